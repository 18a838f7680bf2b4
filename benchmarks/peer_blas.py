"""The BLAS on which each peer runs. A peer on a slow one would flatter us, so that is refused."""

from __future__ import annotations

import os
import re
import subprocess
import sys

from .common import child_environment

_TUNED = {"openblas": "OpenBLAS", "mkl": "MKL", "blis": "BLIS"}


def blas_of(peer: str) -> str:
    if peer == "plink2":
        return _of_plink2()
    code = "import numpy, threadpoolctl; print(*(found['internal_api'] for found in threadpoolctl.threadpool_info()))"
    return _tuned(peer, subprocess.check_output([sys.executable, "-c", code], text=True, env=child_environment()))


def _of_plink2() -> str:
    """The loader names the libraries that it starts. A static build names its own in its version."""
    environment = child_environment() | {"LD_DEBUG": "libs"}
    done = subprocess.run(["plink2", "--version"], capture_output=True, text=True, env=environment, check=True)
    libraries = [
        os.path.realpath(path) for path in re.findall(r"calling init: (\S*(?:libblas|libmkl)\S*)", done.stderr)
    ]
    return _tuned("plink2", " ".join(libraries) or done.stdout.replace("Intel", "mkl"))


def _tuned(peer: str, evidence: str) -> str:
    for word, name in _TUNED.items():
        if word in evidence.lower():
            return name
    raise SystemExit(
        f"{peer} does not run on a tuned BLAS ({evidence.strip()}); on Debian, install libopenblas0-pthread"
    )
