"""Runs our engine and the dense baselines on one store, each in a fresh process, from a cold cache where possible."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np

from storage_adapters import Access, open_matrix
from storage_adapters._internal import evict

from .. import baselines
from .approximate import approximate

_METHODS: dict[str, tuple[Any, dict[str, Any]]] = {
    "superfast-lra": (approximate, {}),
    "superfast-lra, stream": (approximate, {"method": "stream"}),
    "dask randomized SVD": (baselines.randomized_svd, {}),
    "dask randomized SVD, 1 power iteration": (baselines.randomized_svd, {"power_iterations": 1}),
    "dask exact ALS, 5 steps": (baselines.exact_als, {}),
    "dask exact tall-and-skinny SVD": (baselines.tall_skinny_svd, {}),
}
_WIDEST_EXACT = 2500


def peak_memory() -> int | None:
    """Of this process, in bytes."""
    with suppress(OSError, StopIteration), open("/proc/self/status") as file:
        return 1024 * int(next(line for line in file if line.startswith("VmHWM")).split()[1])
    try:
        import resource
    except ImportError:
        return None
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def compare(stores: list[str], opening: dict[str, Any], rank: int, center: bool, seed: int) -> Iterator[dict[str, Any]]:
    """A row for each method. Times are of whole processes."""
    matrix = open_matrix(stores, **opening)
    for name, (function, _) in _METHODS.items():
        if function is baselines.tall_skinny_svd and min(matrix.shape) > _WIDEST_EXACT:
            continue
        if function is baselines.randomized_svd and matrix.dtype.kind == "c":
            continue
        with tempfile.TemporaryDirectory() as folder:
            cold = [evict(os.path.expanduser(store)) for store in stores]
            request, began = (
                json.dumps([name, stores, opening, rank, center, seed, f"{folder}/out.npz"]),
                time.perf_counter(),
            )
            run = subprocess.run([sys.executable, "-m", __name__], input=request, capture_output=True, text=True)
            seconds = time.perf_counter() - began
            if run.returncode:
                raise ValueError(
                    f"{name} failed: {(run.stderr.strip().splitlines() or ['its process was killed'])[-1]}"
                )
            facts = json.loads(run.stdout)
            with np.load(f"{folder}/out.npz") as file:
                factors = baselines.Factors(file["U"], file["s"], file["Vt"], file.get("mean"), Access())
        share = facts["access"]["bytes"] / matrix.stored_bytes
        yield {
            "method": name,
            "seconds": seconds,
            "cold": all(cold),
            **facts,
            "share": share,
            "true_error": baselines.exact_residual(matrix, factors),
        }


def _child() -> None:
    name, stores, opening, rank, center, seed, out = json.load(sys.stdin)
    function, options = _METHODS[name]
    matrix = open_matrix(stores, **opening)
    result = function(
        matrix, rank, center=center, **options, **({} if function is baselines.tall_skinny_svd else {"seed": seed})
    )
    print(json.dumps({"memory": peak_memory(), "access": asdict(matrix.access)}))
    np.savez(out, **{key: value for key in ("U", "s", "Vt", "mean") if (value := getattr(result, key)) is not None})


if __name__ == "__main__":
    _child()
