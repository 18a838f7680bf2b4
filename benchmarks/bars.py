"""Do the bars of single components hold 95% of the time? Real matrices, against a dense eigensolver."""

from __future__ import annotations

import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator

import h5py
import numpy as np

from storage_adapters._internal import Array
from superfast_lra import AccuracyWarning, Result, approximate, pca

from .calibration import synthetic
from .common import Mode
from .real_matrices import real_matrices

RANKS = (10, 30)


def dense_svd(values: Array, rank: int) -> tuple[Array, Array, Array]:
    """(Uᵀ, s, Vt) of the centred matrix, from its Gram matrix in double precision."""
    centred = values - values.mean(axis=0, dtype="f8")
    tall = centred if len(centred) >= centred.shape[1] else centred.T
    squares, vectors = np.linalg.eigh(tall.T @ tall)
    s, short = np.sqrt(squares[::-1][:rank]), vectors[:, ::-1][:, :rank]
    long = tall @ short / s
    return (long.T, s, short.T) if tall is centred else (short.T, s, long.T)


def misses(result: Result, truth: tuple[Array, Array, Array]) -> Array:
    """For each component: the error of its value, its bar, the larger angle of its vectors, and its bar."""
    angles = np.zeros(result.rank)
    for found, true in ((None if result.U is None else result.U.T, truth[0]), (result.Vt, truth[2])):
        if found is not None:
            along = (found * true[: result.rank]).sum(axis=1)
            off = np.linalg.norm(found - along[:, None] * true[: result.rank], axis=1)
            angles = np.maximum(angles, np.degrees(np.arctan2(off, abs(along))))
    errors = abs(result.s / truth[1][: result.rank] - 1)
    return np.stack([errors, result.uncertainty.values, angles, result.uncertainty.angles], axis=1)


def results_on(values: Array, folder: str, seeds: range) -> Iterator[tuple[str, Result]]:
    m, n = values.shape
    with h5py.File(path := f"{folder}/store.h5", "w") as file:
        file.create_dataset("tiles", data=values, chunks=(-(-m // 64), -(-n // 64)))
        file.create_dataset("rows", data=values, chunks=(-(-m // 128), n))
    for rank in RANKS:
        for seed in seeds:
            yield "`pca`", pca(path, rank, dataset="rows", method="stream", seed=seed)
            yield (
                "passes, default excess",
                approximate(path, rank, dataset="rows", center=True, method="stream", seed=seed),
            )
            yield (
                "`update` with the last quarter",
                pca(values[: 3 * m // 4], rank, seed=seed).update(values[3 * m // 4 :]),
            )
            for name, dataset, factors in (("both factors", "tiles", "both"), ("right factor", "rows", "right")):
                yield (
                    f"sample, {name}",
                    approximate(
                        path,
                        rank,
                        dataset=dataset,
                        center=True,
                        factors=factors,
                        method="sample",
                        max_read=0.5,
                        seed=seed,
                    ),
                )


def main(mode: Mode) -> None:
    found: dict[str, list[Array]] = defaultdict(list)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        for name, values in [next(synthetic(1000, 800))] if mode.quick else real_matrices():
            truth = dense_svd(values, max(RANKS))
            with tempfile.TemporaryDirectory() as folder:
                for method, result in results_on(values, folder, range(1 if mode.quick else 3)):
                    found[method].append(misses(result, truth))
            print(name, flush=True)
    rows = []
    for method, parts in found.items():
        errors, bars, angles, angle_bars = np.vstack(parts).T
        width = np.median(bars[errors > 1e-6] / errors[errors > 1e-6])
        rows.append(
            [
                method,
                len(errors),
                f"{np.mean(errors <= bars):.1%}",
                f"{np.mean(angles <= angle_bars):.1%}",
                f"{width:.1f}",
            ]
        )
    mode.publish(
        "calibration.md",
        "bars",
        ["answer", "components", "value within its bar", "vector within its angle", "bar / error"],
        rows,
    )
