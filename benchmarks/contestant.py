"""One method on one store, as a whole process that imports only what it needs.

Usage: python contestant.py JSON. The factors go to a file, and a line of facts to standard output.
"""

from __future__ import annotations

import json
import resource
import sys
import time
from typing import Any

import numpy as np

# The fastest of 2**22, 2**24 and 2**26 entries, for chunked and for flat stores.
_DASK_CHUNKED_BLOCK, _DASK_FLAT_BLOCK = 2**22, 2**26


def ours(store: str, rank: int, center: bool, **options: Any) -> dict[str, Any]:
    import superfast_lra

    call = getattr(superfast_lra, options.pop("entrance", "approximate"))
    began, used = time.perf_counter(), time.process_time()
    result = call(store, rank, center=center, **options)
    facts = {
        "share": result.access.bytes / result.stored_bytes,
        "seconds": time.perf_counter() - began,
        "processor_seconds": time.process_time() - used,
        "error": result.error.relative,
        "norm": result.norm,
    }
    return {"U": result.U, "s": result.s, "Vt": result.Vt, "mean": result.mean} | facts


def _opened(store: str, in_flight: int = 10) -> Any:
    if store.endswith(".npy"):
        return np.load(store, mmap_mode="r")
    if store.endswith(".h5"):
        import h5py

        return h5py.File(store)["matrix"]
    import zarr

    if store.startswith("http"):
        from obstore.store import HTTPStore

        zarr.config.set({"async.concurrency": in_flight})
        client = HTTPStore.from_url(store, client_options={"allow_http": True})
        return zarr.open_array(zarr.storage.ObjectStore(client, read_only=True), mode="r")
    return zarr.open_array(store, mode="r")


def dask(store: str, rank: int, center: bool, power: int, seed: int = 0, in_flight: int = 10) -> dict[str, Any]:
    import dask.array as da

    array = _opened(store, in_flight)
    (m, n), (height, width) = array.shape, getattr(array, "chunks", None) or (1, array.shape[1])
    entries = min(
        _DASK_FLAT_BLOCK if store.endswith(".npy") else _DASK_CHUNKED_BLOCK, m * n // 8
    )  # small stores still keep every core busy
    width *= max(1, min(n, max(4000, entries // m)) // width)
    blocks = height * max(1, entries // width // height), width
    x = (
        da.from_zarr(array, chunks=blocks)
        if "zarr" in store
        else da.from_array(array, blocks, name=False, asarray=True)
    )
    x = x.astype("f4")
    mean = x.mean(axis=0).compute() if center else None
    factors = da.linalg.svd_compressed(
        x if mean is None else x - mean, rank, n_power_iter=power, iterator="QR", compute=True, seed=seed
    )
    return dict(zip(("U", "s", "Vt"), da.compute(*factors), strict=True), mean=mean, share=2 + 2 * power + center)


def sklearn(store: str, rank: int, center: bool, power: int, seed: int = 0) -> dict[str, Any]:
    from sklearn.utils.extmath import randomized_svd

    x = _opened(store)
    mean = x.mean(axis=0, dtype="f4") if center else None
    factors = randomized_svd(
        x if mean is None else x - mean, rank, n_iter=power, power_iteration_normalizer="QR", random_state=seed
    )
    return dict(zip(("U", "s", "Vt"), factors, strict=True), mean=mean, share=1)


def incremental(store: str, rank: int, center: bool, seed: int = 0) -> dict[str, Any]:
    from sklearn.decomposition import IncrementalPCA

    x, model = _opened(store), IncrementalPCA(rank)
    bands = [slice(top, top + 1000) for top in range(0, x.shape[0], 1000)]
    for band in bands:
        model.partial_fit(x[band].astype("f4"))
    scores = np.vstack([model.transform(x[band].astype("f4")) for band in bands])
    return {
        "U": scores / model.singular_values_,
        "s": model.singular_values_,
        "Vt": model.components_,
        "mean": model.mean_,
        "share": 2,
    }


def bare_read(store: str, rank: int, center: bool, reader: str) -> dict[str, Any]:
    """Fetch and decode everything on all cores, and do nothing with it. The time leaves out the imports."""
    import glob
    import os
    from concurrent.futures import ThreadPoolExecutor
    from pathlib import Path

    import h5py  # noqa: F401
    import zarr  # noqa: F401
    from numcodecs import Zstd

    from storage_adapters import open_matrix
    from storage_adapters._internal import counted_source_of

    pool, began = ThreadPoolExecutor(cores := os.cpu_count() or 1), time.perf_counter()
    if reader == "files and zstd":
        any(
            ThreadPoolExecutor(2 * cores).map(
                lambda name: Zstd().decode(Path(name).read_bytes()) is None, glob.glob(f"{store}/c/*/*")
            )
        )
    elif reader == "read calls":
        with open(store, "rb", buffering=0) as file:
            buffer = bytearray(2**22)
            while file.readinto(buffer):
                pass
    else:
        tiles = counted_source_of(open_matrix(store))
        pieces = tiles.pieces(tiles.layout.rows.whole, tiles.layout.columns.whole, 2**18)
        any(
            pool.map(
                lambda at: any(block is None for block in tiles.read(pieces[at : at + 40], True)),
                range(0, len(pieces), 40),
            )
        )
    return {"seconds": time.perf_counter() - began}


def peak_memory() -> int:
    """Of this process, or of its largest child."""
    with open("/proc/self/status") as file:
        own = int(next(line for line in file if line.startswith("VmHWM")).split()[1])
    return 1024 * max(own, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)


def answer_request(contestants: dict[str, Any]) -> None:
    """Arrays go to the file, and all else to standard output."""
    request = json.loads(sys.argv[1])
    out, method = request.pop("out"), contestants[request.pop("contestant")]
    answer = method(**request)
    arrays = {name: answer.pop(name) for name in list(answer) if isinstance(answer[name], np.ndarray)}
    print(json.dumps(answer | {"memory": peak_memory()}))
    np.savez(out, **arrays)


if __name__ == "__main__":
    answer_request(globals())
