"""What the benchmarks share: where things go, and how a table gets into the docs."""

from __future__ import annotations

import os
import platform
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import numpy as np

from storage_adapters._internal import Array, usable_cores

ROOT = Path(__file__).resolve().parent.parent
REAL_DATA = Path(os.environ.get("SUPERFAST_LRA_DATA", ROOT.parent / "shared" / "data"))
SCRATCH = Path(tempfile.gettempdir()) / "superfast-lra-benchmarks"
_LIBRARIES = ("numpy", "scipy", "zarr", "h5py", "dask", "scikit-learn", "scanpy")


@dataclass(frozen=True)
class Mode:
    """A quick mode uses small sizes and leaves the docs alone."""

    quick: bool

    @property
    def docs(self) -> Path:
        folder = SCRATCH / "quick" / "docs" if self.quick else ROOT / "docs"
        (folder / "images").mkdir(parents=True, exist_ok=True)
        return folder

    def publish(self, page: str, name: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        """Print a table, and put it between its markers on a page of the docs."""
        lines = [header, ["---"] * len(header), *rows]
        self.publish_text(page, name, "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines))

    def publish_text(self, page: str, name: str, table: str) -> None:
        print(f"\n{table}\n", flush=True)
        path, marked = self.docs / page, f"<!-- {name} -->\n{table}\n<!-- end -->"
        text = path.read_text() if path.exists() else ""
        text, found = re.subn(f"<!-- {name} -->.*?<!-- end -->", lambda _: marked, text, flags=re.S)
        path.write_text(text if found else f"{text}\n{marked}\n")


def size_text(size: float) -> str:
    return f"{size / 1e6:.0f} MB"


def real_matrix(name: str) -> Array | None:
    path = REAL_DATA / f"{name}.npz"
    return np.load(path)["matrix"] if path.exists() else None


def child_environment() -> dict[str, str]:
    """Without the settings that hold OpenBLAS to an older kernel or to fewer threads, for us and for peers alike."""
    return {name: value for name, value in os.environ.items() if not name.startswith("OPENBLAS_")}


def machine() -> str:
    """As the timed processes find it."""

    def said(*arguments: str) -> str:
        return subprocess.check_output([sys.executable, *arguments], text=True, env=child_environment()).strip()

    blas = said("-c", "import numpy, threadpoolctl; print(threadpoolctl.threadpool_info()[0].get('architecture'))")
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    system = f"{platform.system()} on {platform.machine()}, Python {platform.python_version()}"
    names = {found.name.lower(): found.version for found in metadata.distributions()}
    versions = ", ".join(f"{name} {names[name]}" for name in _LIBRARIES if name in names)
    return (
        f"{usable_cores()} cores, {memory:.0f} GiB, {system}; OpenBLAS's {blas} kernel;\n"
        f"{said('-m', 'superfast_lra', '--version')};\n{versions}."
    )
