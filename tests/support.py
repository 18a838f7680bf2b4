"""Matrices with known spectra, writers for each format, and a dense reference."""

import gzip
import itertools
import json
import os
import subprocess
import sys
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import zarr

from superfast_lra import approximate
from superfast_lra._driver.checkpoint import _FileCheckpoint
from superfast_lra._solvers import other_factor

from .oracle import spectrum

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.exists(), reason="other people's files are not here")
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs signals, limits or terminals that Windows lacks")
linux_only = pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="needs Linux's counters")


@lru_cache(4)
def _bases(m, n, count, seed, is_complex):
    rng = np.random.default_rng(seed)

    def basis(length):
        x = rng.standard_normal((length, count))
        return np.linalg.qr(x + 1j * rng.standard_normal(x.shape) if is_complex else x)[0]

    return basis(m), basis(n)


def with_spectrum(m, n, values, seed=0, dtype="f8"):
    left, right = _bases(m, n, len(values), seed, np.dtype(dtype).kind == "c")
    return (left * values @ right.T).astype(dtype)


def noisy(m, n, seed=0, dtype="f4", noise=0.1):
    """Twenty components of strength 1/k, with entries of about unit size."""
    signal = with_spectrum(m, n, np.sqrt(m * n) / np.arange(1, min(m, n, 20) + 1), seed, dtype)
    return (signal + noise * np.random.default_rng(seed + 1).standard_normal((m, n))).astype(dtype)


def write_zarr(path, values, chunks, **options):
    zarr.create_array(str(path), shape=values.shape, chunks=chunks, dtype=values.dtype, **options)[...] = values
    return str(path)


def write_hdf5(path, values, chunks=None, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("matrix", data=values, chunks=chunks, **options)
    return str(path)


def write_npy(path, values):
    np.save(path, values)
    return str(path)


def standardised(values, center=False, scale=False, weights=None):
    x = values.astype(np.result_type(values.dtype, "f8"))
    spread = np.where(np.ptp(abs(x), axis=0) > 0, x.std(axis=0), 1) if scale else 1
    return (x - center * x.mean(axis=0)) / spread * (1 if weights is None else weights)


def truth(values, result):
    """The true relative error and excess of a result, with its own mean and scale."""
    x = values.astype(np.result_type(values.dtype, "f8"))
    gain = (1 if result.weights is None else result.weights) / (1 if result.scale is None else result.scale)
    ideal = (x - (result.mean is not None) * x.mean(axis=0)) * gain
    x = (x - (0 if result.mean is None else result.mean)) * gain
    if result.U is None:
        model = x @ result.Vt.conj().T @ result.Vt
    elif result.Vt is None:
        model = result.U @ (result.U.conj().T @ x)
    else:
        model = result.U * result.s @ result.Vt
    squares, error = spectrum(ideal) ** 2, np.linalg.norm(x - model) ** 2
    best, total = squares[result.rank :].sum(), squares.sum()
    floor = (100 * np.finfo((result.U if result.Vt is None else result.Vt).dtype).eps) ** 2 * total
    return np.sqrt(error / total), max(0, error - best - floor) / max(min(best, total - best), floor)


def assert_orthonormal(result):
    for factor in (result.U, None if result.Vt is None else result.Vt.T):
        if factor is not None:
            live = factor[~np.isnan(factor[:, 0])]
            np.testing.assert_allclose(live.conj().T @ live, np.eye(result.rank), atol=300 * np.finfo(live.dtype).eps)


def share(result):
    return result.access.bytes / result.stored_bytes


def command(*arguments, **options):
    return subprocess.run(
        [sys.executable, "-m", "superfast_lra", *map(str, arguments)], capture_output=True, text=True, **options
    )


def command_json(*arguments):
    done = command(*arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def python(code, *arguments):
    done = subprocess.run([sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def force(patch, gram):
    """The Gram matrix first, or never. Bands are small, so that a pass has many."""
    patch.setattr("superfast_lra._execution.bands.PIECE_BYTES", 2**12)
    patch.setattr("superfast_lra._planner.loading.KEPT_STORE_BYTES", 0)
    if gram:
        patch.setattr("superfast_lra._planner.policy._cheapest", lambda problem, offers: offers[0])
    else:
        patch.setattr("superfast_lra._solvers.gram.solver.gram_side", lambda layout: None)


def with_small_chunks_of_scores(patch):
    """So that a thousand rows are many tasks, each of which writes its own."""
    patch.setattr("superfast_lra._execution.products.PIECE_BYTES", 2**10)
    patch.setattr("superfast_lra._api.scoring.CHUNK_ENTRIES", 90)


def as_if_long(patch, folds=True, streams=True):
    """Small matrices are treated as those of a billion lines are. With `folds`, no pass may hold the long factor."""
    for name, value in {
        "storage_adapters._core.scratch.MOST_HELD_BYTES": 64,
        "storage_adapters._core.scratch.BAND_BYTES": 512,
        "storage_adapters._core.long.BAND_BYTES": 512,
        "storage_adapters._core.axis._MOST_LISTED_STRIPS": 4,
        "storage_adapters._core.array._VECTOR_BAND": 16,
        "storage_adapters._formats.hdf5.TEXTS_AT_ONCE": 16,
        "storage_adapters._formats.tables.parquet.TEXTS_AT_ONCE": 16,
        "storage_adapters._formats.zarr_text.TEXTS_AT_ONCE": 16,
        "superfast_lra._matrix.marks._PAGE": 24,
        "superfast_lra._results.saved_arrays._CHUNK_BYTES": 1000,
        "superfast_lra._results.score_files._TEXT_VALUES": 500,
        "superfast_lra._results.score_files._ARRAY_VALUES": 500,
        "superfast_lra._results.score_files._GROUP_VALUES": 500,
        "superfast_lra._api.update._SHARE_FOR_U": 10**15,
        "superfast_lra._api.selecting._OTHER_BYTES": 0,
        "superfast_lra._driver.learning._SHARE_FOR_SUMS": 10**15,
        "storage_adapters._formats.plink_tables._LINES_AT_ONCE": 16,
    }.items():
        patch.setattr(name, value)
    if streams:
        patch.setattr("superfast_lra._solvers.other_factor._shape", _never_in_memory)
    if folds:
        patch.setattr("superfast_lra._execution.budget.Budget.long_side_bytes", 10**14)


def _never_in_memory(budget, count, side, is_on_disk, shape=other_factor._shape):
    found = shape(budget, count, side, is_on_disk)
    return found if is_on_disk else replace(found, finishing_bytes=10**14)


def linked_chunks(path, chunk, times, axis=0):
    """A Zarr store of this chunk over and over, which takes the room of one."""
    shape = tuple(size * (times if own == axis else 1) for own, size in enumerate(chunk.shape))
    options = {"zarr_format": 2, "compressors": None}
    zarr.create_array(str(path), shape=shape, chunks=chunk.shape, dtype=chunk.dtype, **options)
    chunk.tofile(path / "0.0")
    for number in range(1, times):
        os.link(path / "0.0", path / (f"0.{number}" if axis else f"{number}.0"))
    return str(path)


def write_bed(path, calls, variants=None, alleles=("A", "G"), chromosomes=1, people=None, names=None):
    """`calls` are people x variants, with NaN where one is missing. `people` are pairs of a FID and an IID."""
    path, (m, n) = Path(path), calls.shape
    codes = np.pad(np.select([calls.T == 2, calls.T == 1, calls.T == 0], [0, 2, 3], 1), ((0, 0), (0, -m % 4)))
    path.write_bytes(
        b"\x6c\x1b\x01" + (codes.reshape(n, -1, 4) << np.arange(0, 8, 2)).sum(axis=2).astype("u1").tobytes()
    )
    people = people or [("family", f"person{i}") for i in range(m)]
    path.with_suffix(".fam").write_text("".join(f"{family} {name} 0 0 0 -9\n" for family, name in people))
    places = np.arange(n) if variants is None else np.array(variants)
    fields = chromosomes, [f"rs{j}" for j in places] if names is None else names, 0, places + 1, *alleles
    pd.DataFrame(dict(enumerate(fields))).to_csv(path.with_suffix(".bim"), sep="\t", header=False, index=False)
    return str(path)


def write_pgen(path, calls):
    """By pgenlib, with the same names as `write_bed` gives."""
    path, (m, n) = Path(path), calls.shape
    with pytest.importorskip("pgenlib").PgenWriter(bytes(path), m, variant_ct=n, nonref_flags=False) as writer:
        writer.append_biallelic_batch(np.nan_to_num(calls.T, nan=-9).astype("i1", "C"))
    path.with_suffix(".psam").write_text("#IID\tSEX\n" + "".join(f"person{i}\tNA\n" for i in range(m)))
    lines = "".join(f"1\t{j + 1}\trs{j}\tG\tA\n" for j in range(n))
    path.with_suffix(".pvar").write_text(f"##source=test\n#CHROM\tPOS\tID\tREF\tALT\n{lines}")
    return str(path)


def write_tenx_folder(path, counts, kinds=None, prefix=""):
    (path := Path(path)).mkdir()
    with gzip.open(path / f"{prefix}matrix.mtx.gz", "wb") as file:
        scipy.io.mmwrite(file, scipy.sparse.csc_array(counts.T).tocoo())
    features = [f"E{j}\tgene{j}\t{kind}" for j, kind in enumerate(kinds or ["Gene Expression"] * counts.shape[1])]
    for name, lines in (("barcodes", [f"cell{i}" for i in range(len(counts))]), ("features", features)):
        (path / f"{prefix}{name}.tsv.gz").write_bytes(gzip.compress("\n".join([*lines, ""]).encode()))
    return str(path)


def write_tenx(path, counts, kinds=None):
    stored, (m, n) = scipy.sparse.csc_array(counts.T), counts.shape
    with h5py.File(path, "w") as file:
        group = file.create_group("matrix")
        group.update({name: getattr(stored, name) for name in ("data", "indices", "indptr", "shape")})
        group["barcodes"], group["features/name"] = [b"cell%d" % i for i in range(m)], [b"gene%d" % j for j in range(n)]
        group["features/feature_type"] = kinds or [b"Gene Expression"] * n
    return str(path)


def write_parquet(path, values, rows_in_group, vectors=True):
    table = pd.DataFrame({"embedding": list(values)}) if vectors else pd.DataFrame(values).add_prefix("x")
    table.to_parquet(path, row_group_size=rows_in_group)
    return str(path)


def write_npz(path, values, compressed=False):
    if scipy.sparse.issparse(values):
        scipy.sparse.save_npz(path, values, compressed=compressed)
    else:
        (np.savez_compressed if compressed else np.savez)(path, matrix=values, note=np.arange(3))
    return str(path)


def write_csv(path, values):
    np.savetxt(path, values, delimiter=",")
    return str(path)


def interrupted(monkeypatch, when, *arguments, **options):
    """Stops a run as Ctrl-C would, at the first state of which `when` holds. False if there is none.

    A number counts the states after the first.
    """
    offer, count = _FileCheckpoint.offer, itertools.count(-1)

    def stopping(checkpoint, state):
        offer(checkpoint, state)
        if when(state) if callable(when) else next(count) == when:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(_FileCheckpoint, "offer", stopping)
        try:
            approximate(*arguments, **options)
        except KeyboardInterrupt:
            return True
    return False
