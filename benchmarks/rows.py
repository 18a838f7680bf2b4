"""Time and peak memory against the rows, under one cap. Each job runs in a process of its own."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from storage_adapters._internal import Array
from superfast_lra import approximate, load, pca
from superfast_lra._planted import Planted
from superfast_lra._report import new_figure

from .common import ROOT, SCRATCH, Mode, child_environment, real_matrix, size_text
from .contestant import peak_memory

_CHUNKS, _HEIGHT, _WIDTH, _RANK = 33, 25_000, 56, 4
_MEMORY = "100MB"
_PASSES, _SAMPLE = ("loadings", "loadings and U", "transform"), "sampled loadings"


def _distinct_chunks() -> Array:
    """Pairs of lines of Fashion-MNIST's images; or without those, a planted spectrum."""
    images, count = real_matrix("fashion_mnist"), _CHUNKS * _HEIGHT
    if images is None:
        images = Planted(count, _WIDTH).block(slice(0, count), slice(0, _WIDTH))
    return images.reshape(-1, _WIDTH)[:count].astype("f4").reshape(_CHUNKS, _HEIGHT, _WIDTH)


def _linked_store(path: Path, chunks: Array, rows: int) -> Array:
    """Returns its exact singular values, once centred."""
    order = np.r_[:_CHUNKS, np.random.default_rng(0).integers(_CHUNKS, size=rows // _HEIGHT - _CHUNKS)]
    options: Any = {"zarr_format": 2, "compressors": None, "overwrite": True}
    zarr.create_array(path, shape=(rows, _WIDTH), chunks=(_HEIGHT, _WIDTH), dtype="f4", **options)
    for number, original in enumerate(order):
        if number < _CHUNKS:
            chunks[number].tofile(path / f"{number}.0")
        else:
            os.link(path / f"{original}.0", path / f"{number}.0")
    times = np.bincount(order)
    mean = times @ chunks.mean(axis=1, dtype="f8") / len(order)
    gram = sum(count * (chunk - mean).T @ (chunk - mean) for count, chunk in zip(times, chunks, strict=True))
    return np.sqrt(np.linalg.eigvalsh(gram)[::-1][:_RANK])


def measure(job: str, store: str, folder: Path) -> dict[str, Any]:
    options: dict[str, Any] = {"memory": _MEMORY, "out": folder / job, "overwrite": True}
    began, used = time.perf_counter(), os.times().user
    if job == "transform":
        result = load(folder / "loadings")
        result.transform(store, **options)
    elif job == _SAMPLE:
        result = approximate(store, _RANK, center=True, factors="right", **options)
    else:
        result = pca(store, _RANK, factors="right" if job == "loadings" else "both", **options)
    seconds, share = time.perf_counter() - began, result.access.bytes / result.stored_bytes
    used = os.times().user - used
    return {"seconds": seconds, "cpu": used, "memory": peak_memory(), "share": share, "s": result.s.tolist()}


def _measured(job: str, store: Path, turns: int) -> dict[str, Any]:
    command = [sys.executable, "-m", "benchmarks.rows", job, str(store), str(store.parent)]
    runs = [json.loads(subprocess.check_output(command, cwd=ROOT, env=child_environment())) for _ in range(turns)]
    return dict(sorted(runs, key=lambda run: run["seconds"])[turns // 2])


def _draw(mode: Mode, found: dict[str, dict[int, dict[str, Any]]]) -> None:
    figure = new_figure(9, 3.4)
    memory, pace = figure.subplots(1, 2)
    for job, runs in found.items():
        memory.plot(list(runs), [run["memory"] / 1e6 for run in runs.values()], "o-", label=job)
        pace.plot(list(runs), [1e9 * run["seconds"] / rows for rows, run in runs.items()], "o-")
    memory.set(xscale="log", xlabel="rows (linked chunks)", ylabel="peak of the process, MB", ylim=(0, None))
    pace.set(xscale="log", yscale="log", xlabel="rows (linked chunks)", ylabel="nanoseconds for a row")
    for ax in (memory, pace):
        ax.spines[["top", "right"]].set_visible(False)
    memory.legend(frameon=False)
    figure.savefig(mode.docs / "images" / "rows.png", dpi=100)


def main(mode: Mode) -> None:
    folder, chunks, table = SCRATCH / "rows", _distinct_chunks(), []
    found: dict[str, dict[int, dict[str, Any]]] = {job: {} for job in (*_PASSES, _SAMPLE)}
    try:
        for rows in (10**6, 2 * 10**6) if mode.quick else (10**6, 10**7, 10**8, 10**9):
            exact = _linked_store(folder / "store.zarr", chunks, rows)
            for job in found if rows < 10**9 else [_SAMPLE]:
                found[job][rows] = run = _measured(job, folder / "store.zarr", 3 if rows < 10**8 else 1)
                run["off"] = abs(run["s"] / exact - 1).max()
    finally:
        shutil.rmtree(folder, ignore_errors=True)
    for job, runs in found.items():
        for rows, run in runs.items():
            paces = [f"{1e9 * run[name] / rows:.3g} ns" for name in ("seconds", "cpu")]
            cost = [f"{run['seconds']:.2f} s", *paces, size_text(run["memory"])]
            table.append([job, f"{rows:,}", f"{run['share']:.3g}", *cost, f"{run['off']:.0e}"])
    header = ["job", "rows", "passes", "time", "for a row", "CPU outside the system", "peak memory", "values differ"]
    mode.publish("benchmarks.md", "rows", header, table)
    _draw(mode, found)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], sys.argv[2], Path(sys.argv[3]))))
