"""What bounds the gain from many cores and from a cluster, for each solver. Each job runs in a process of its own."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import time
from typing import Any, NamedTuple
from unittest import mock

import h5py  # noqa: F401  (so that no job counts its import)
import numpy as np
import scipy.sparse  # noqa: F401
import zarr

from storage_adapters._internal import Array
from storage_adapters._transport import files
from superfast_lra import approximate, load, pca

from . import field_inputs
from .common import REAL_DATA, SCRATCH, Mode
from .race import facts_and_share_under_lock, facts_of

_FOLDER, _DISTINCT = SCRATCH / "cores", 32
_THREADS, _BYTES_A_SECOND = 32, 15e6
_TIMES_ON_A_CLUSTER = 3
_SERVE = """import sys, distributed
with distributed.LocalCluster(threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
    print(cluster.scheduler_address, flush=True)
    sys.stdin.read()
"""


class Case(NamedTuple):
    store: str
    call: str
    options: dict[str, Any]


_CELLS = "normalize:1e4,log1p,variable:2000"
_CASES = {
    "Gram matrix, loadings": Case("tall", "pca", {"rank": 20, "factors": "right", "method": "stream"}),
    "Gram matrix, then U": Case("tall", "pca", {"rank": 20, "method": "stream", "max_read": 2.1}),
    "a sample, then one pass": Case("tall", "pca", {"rank": 20}),
    "updating": Case("square", "approximate", {"rank": 10, "method": "stream"}),
    "updating, then block Krylov": Case("square", "pca", {"rank": 30, "precision": 1e-5}),
    "a sample of both sides": Case("square", "approximate", {"rank": 10}),
    "`prepare`, then Gram matrix": Case("cells", "pca", {"rank": 50, "factors": "right", "prepare": _CELLS}),
    "`transform` to Zarr": Case("tall", "transform", {}),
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


def _run(case: Case, times: int = 1, **options: Any) -> list[str]:
    store = sorted(_FOLDER.glob(f"{case.store}*")) * times
    if case.call == "transform":
        load(_FOLDER / "loadings").transform(store, out=_FOLDER / f"scores-{os.getpid()}", **options)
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
    from distributed import Client

    def workers_and_scheduler() -> Array:
        return np.array([sum(client.run(time.process_time).values()), client.run_on_scheduler(time.process_time)])

    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", _SERVE], **pipes) as server:
        assert server.stdout is not None
        with Client(server.stdout.readline().strip()) as client:
            client.run(exec, "from superfast_lra import pca")
            before, began = workers_and_scheduler(), time.process_time()
            solvers = _run(case, _TIMES_ON_A_CLUSTER, client=client)
            driver, (workers, scheduler) = time.process_time() - began, workers_and_scheduler() - before
    total = driver + workers + scheduler
    return {"driver": driver / total, "scheduler": scheduler / total, "workers": workers, "solvers": solvers}


def with_latency(case: Case) -> dict[str, Any]:
    """As if there were many cores. Each read takes long, and a thread that waits for one needs no core."""
    waits, read = [], files.read_into

    def slow_read(descriptor: int, target: memoryview, offset: int, place: str) -> None:
        waits.append(seconds := target.nbytes / _BYTES_A_SECOND)
        time.sleep(seconds)
        read(descriptor, target, offset, place)

    cores = mock.patch("superfast_lra._execution.budget.usable_cores", return_value=_THREADS)
    with cores, mock.patch.object(files, "read_into", slow_read):
        began = time.perf_counter()
        _run(case)
    return {"busy": sum(waits) / (time.perf_counter() - began)}


def _row(name: str) -> list[str]:
    def arguments(job: str) -> list[str]:
        return ["-m", "benchmarks.cores", job, name]

    local, slow, remote = (
        facts_of([sys.executable, *arguments(job)]) for job in ("on_threads", "with_latency", "on_a_cluster")
    )
    locked = facts_and_share_under_lock(arguments("on_threads"))[1]
    if remote["solvers"] != local["solvers"]:  # the longer job has not measured the same thing
        remote = {"driver": None, "scheduler": None}
    print(name, local, slow, remote, locked, flush=True)
    shares = local["serial"], locked, remote["driver"], remote["scheduler"]
    serial, lock, driver, scheduler = ("-" if share is None else f"{share:.1%}" for share in shares)
    return [name, f"{local['processor_seconds']:.0f} s", serial, lock, f"{slow['busy']:.0f}", driver, scheduler]


def main(mode: Mode) -> None:
    shutil.rmtree(_FOLDER, ignore_errors=True)
    _FOLDER.mkdir(parents=True)
    try:
        _write_stores(mode.quick)
        rows = [_row(name) for name, case in _CASES.items() if any(_FOLDER.glob(f"{case.store}*"))]
    finally:
        shutil.rmtree(_FOLDER)
    header = ["job", "CPU", "serial", "under the lock", f"busy threads of {_THREADS}", "driver", "scheduler"]
    mode.publish("benchmarks.md", "cores", header, rows)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](_CASES[sys.argv[2]])))
