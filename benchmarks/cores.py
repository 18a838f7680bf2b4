"""What bounds the gain from many cores and from a cluster, for each solver. Each job runs in a process of its own."""

from __future__ import annotations

import json
import os
import shutil
import sys
import time
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import zarr

from storage_adapters._internal import Array
from superfast_lra import approximate, load, pca

from . import field_inputs
from .common import REAL_DATA, SCRATCH

_FOLDER, _DISTINCT = SCRATCH / "cores", 32
_THREADS, _LATENCY = 64, 0.25


class Case(NamedTuple):
    store: str
    call: str
    options: dict[str, Any]


_CASES = {
    "Gram matrix": Case("tall", "pca", {"rank": 20, "factors": "right", "method": "stream"}),
    "both factors": Case("tall", "pca", {"rank": 20}),
    "updating": Case("square", "approximate", {"rank": 10, "method": "stream"}),
    "block Krylov": Case("square", "pca", {"rank": 10, "precision": 1e-5}),
    "updating, one factor": Case("square", "approximate", {"rank": 10, "factors": "right", "excess": 0.002}),
    "sample of both sides": Case("square", "approximate", {"rank": 10}),
    "prepare": Case("cells", "pca", {"rank": 50, "factors": "right", "prepare": "normalize:1e4,log1p,variable:2000"}),
    "transform": Case("tall", "transform", {}),
}


def _linked_store(name: str, shape: tuple[int, int], chunks: tuple[int, int]) -> None:
    """Sixty components of strength 1/k under noise. Its strips are hard links to a few, so it fits the page cache."""
    rng, (height, width), path = np.random.default_rng(0), chunks, _FOLDER / name
    array = zarr.create_array(path, shape=shape, chunks=chunks, dtype="f4", overwrite=True)
    right = rng.standard_normal((60, shape[1]), "f4") / np.arange(1, 61, dtype="f4")[:, None]
    distinct = min(shape[0] // height, max(2, _DISTINCT * width // shape[1]))
    for top in range(0, distinct * height, height):
        noise = 0.3 * rng.standard_normal((height, shape[1]), "f4")
        array[top : top + height] = rng.standard_normal((height, 60), "f4") @ right + noise
    for strip in range(distinct, shape[0] // height):
        shutil.copytree(path / "c" / str(strip % distinct), path / "c" / str(strip), copy_function=os.link)


def _write_stores(quick: bool) -> None:
    _linked_store("tall", (204_800 if quick else 2_048_000, 768), (4096, 768))
    _linked_store("square", (20_000, 8000) if quick else (100_000, 20_000), (1000, 1000))
    if (REAL_DATA / "pbmc_counts.npz").exists():
        for part in range(1 if quick else 6):
            os.link(field_inputs.cells(2 if quick else 15), _FOLDER / f"cells-{part:02}.h5ad")
    pca(_FOLDER / "tall", 50, factors="right", out=_FOLDER / "loadings")


def _run(case: Case, **options: Any) -> list[str]:
    store = str(_FOLDER / case.store) + "-*.h5ad" * (case.store == "cells")
    if case.call == "transform":
        result = load(_FOLDER / "loadings")
        with mock.patch("superfast_lra._execution.budget.usable_cores", return_value=options.pop("threads", 2)):
            result.transform(store, out=_FOLDER / "scores", overwrite=True, **options)
        return []
    result = {"pca": pca, "approximate": approximate}[case.call](store, **case.options, **options)
    return list(dict.fromkeys(result.provenance["solvers"]))


def on_threads(case: Case) -> dict[str, Any]:
    began, own = time.process_time(), time.thread_time()
    solvers = _run(case)
    used = time.process_time() - began
    return {"solvers": solvers, "processor_seconds": used, "serial": (time.thread_time() - own) / used}


def on_a_cluster(case: Case) -> dict[str, Any]:
    """The scheduler has a process of its own, as on a real cluster."""
    import subprocess

    from distributed import Client

    def workers_and_scheduler() -> Array:
        return np.array([sum(client.run(time.process_time).values()), client.run_on_scheduler(time.process_time)])

    serve = (
        "import sys, distributed\n"
        "with distributed.LocalCluster(threads_per_worker=1, host='127.0.0.1', dashboard_address=None) as cluster:\n"
        "    print(cluster.scheduler_address, flush=True), sys.stdin.read()"
    )
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", serve], **pipes) as server:
        assert server.stdout is not None
        with Client(server.stdout.readline().strip()) as client:
            client.run(exec, "from superfast_lra import pca")
            before, began = workers_and_scheduler(), time.process_time()
            _run(case, client=client)
            driver, (workers, scheduler) = time.process_time() - began, workers_and_scheduler() - before
    total = driver + workers + scheduler
    return {"driver": driver / total, "scheduler": scheduler / total, "workers": workers}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](_CASES[sys.argv[2]])))
