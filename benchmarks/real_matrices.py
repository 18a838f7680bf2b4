"""The real matrices, as their fields prepare them. Those whose files are absent are left out."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from storage_adapters import open_matrix
from storage_adapters._internal import Array

from .common import REAL_DATA, real_matrix


def real_matrices() -> Iterator[tuple[str, Array]]:
    for name in ("fashion_mnist", "indian_pines", "etopo5"):
        if (values := real_matrix(name)) is not None:
            yield name, values
    for name, file, read in (
        ("ersst", "ersst.nc", ocean),
        ("cells", "pbmc_counts.npz", _cells),
        ("genomes", "genomes.bed", _genotypes),
    ):
        if (REAL_DATA / file).exists():
            yield name, read(str(REAL_DATA / file))


def ocean(path: str) -> Array:
    field: Array = open_matrix(path)[:, :]
    return field[:, ~np.isnan(field[0])]


def _cells(path: str) -> Array:
    """Log counts for each 10,000, of the 2000 genes that vary most."""
    counts = scipy.sparse.csr_array(scipy.sparse.load_npz(path), dtype="f4")
    counts.data = np.log1p(counts.data * np.repeat(1e4 / counts.sum(axis=1), np.diff(counts.indptr))).astype("f4")
    variances = counts.power(2).mean(axis=0) - counts.mean(axis=0) ** 2
    return np.asarray(counts[:, np.sort(np.argsort(variances)[-2000:])].toarray())


def _genotypes(path: str) -> Array:
    """2504 people by every third variant, each divided by its binomial deviation. No call is missing."""
    packed = np.fromfile(path, "u1", offset=3).reshape(-1, 626, 1)[::3]
    calls = np.array([2, 0, 1, 0], "f4")[(packed >> np.arange(0, 8, 2, dtype="u1")) & 3].reshape(len(packed), -1).T
    shares = calls.mean(axis=0) / 2
    common = np.minimum(shares, 1 - shares) >= 0.01
    return np.ascontiguousarray(calls[:, common] / np.sqrt(2 * shares * (1 - shares))[common])
