"""Random problems that are hard on the arithmetic: large offsets, unlike scales, ties, flat tails, and tight caps."""

import re
import tempfile
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from hypothesis import strategies as st

from superfast_lra import AccuracyWarning, approximate, pca, plan

from . import oracle
from .support import as_if_long, assert_orthonormal, force, with_spectrum, write_hdf5, write_npy

CHOICES = {
    "spectrum": ["decaying", "ties", "flat tail", "deficient", "steep", "one-hot", "smooth", "mostly constant"],
    "offset": [0, 0, 300, 3e4, 1e6],
    "scales": ["even", "even", "one large column", "graded columns", "one large row"],
    "dtype": ["f4", "f4", "f8", "u2", "c8"],
    "shape": [(2500, 14), (1200, 150), (400, 380), (150, 1200), (30, 2500)],
    "form": ["dense", "npy", "fortran npy", "tiles", "row chunks", "column chunks", "csr", "csc"],
    "route": ["loaded", "cheapest", "gram", "iteration", "tight", "long gram", "long iteration"],
    "entrance": ["pca", "pca", "approximate"],
    "target": [2, 5, 12, 0.3, 0.03],
    "center": [True, True, False],
    "scale": [False, False, True],
    "factors": ["both", "both", "right", "left"],
}


@dataclass(frozen=True)
class HardCase:
    spectrum: str
    offset: float
    scales: str
    dtype: str
    shape: tuple[int, int]
    form: str
    route: str
    entrance: str
    target: float  # a rank, or a tolerance
    center: bool
    scale: bool
    factors: str
    seed: int

    def _signal(self, rng):
        (m, n), k, kind = self.shape, np.arange(min(self.shape)), "c16" if self.dtype == "c8" else "f8"
        if self.spectrum == "one-hot":
            return np.eye(n)[rng.integers(n, size=m)]
        if self.spectrum == "smooth":
            return np.exp(-30 * (np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)) ** 2)
        s = {
            "ties": 0.7 ** (k // 4),
            "flat tail": np.maximum(0.5**k, 0.1),
            "deficient": (k < 4) / (k + 1),
            "steep": 0.3**k,
        }.get(self.spectrum, (k + 1) ** -0.7)
        values = with_spectrum(m, n, np.sqrt(m * n) * s, self.seed, kind)
        if self.spectrum == "mostly constant":
            values[:, rng.random(n) < 0.7] = 0
        return values

    @cached_property
    def values(self):
        rng, (m, n) = np.random.default_rng([self.seed, 1]), self.shape
        values, largest = self._signal(rng), 100 if self.dtype == "u2" else 1e8
        if self.scales == "one large column":
            values[:, 1] = largest * rng.uniform(1, 2, m)
        elif self.scales == "graded columns":
            values = values * np.geomspace(1, largest**0.6, n)
        elif self.scales == "one large row":
            values[m // 3] = largest**0.6 * rng.standard_normal(n)
        if self.dtype == "u2":
            return np.rint(10 * values + min(self.offset, 3e4) + 100).clip(0, 65535).astype("u2")
        return (values + self.offset * rng.uniform(0.5, 1, n)).astype(self.dtype)

    @cached_property
    def folder(self):
        return tempfile.TemporaryDirectory()

    @cached_property
    def source(self):
        values, (m, n), path = self.values, self.shape, Path(self.folder.name)
        chunks = {"tiles": (m // 10, n // 7), "row chunks": (m // 25, n), "column chunks": (m, n // 14)}
        if self.form in chunks:
            return write_hdf5(path / "a.h5", values, chunks[self.form])
        if self.form in ("csr", "csc"):
            return scipy.sparse.coo_array(values).asformat(self.form)
        if self.form == "dense":
            return values
        return write_npy(path / "a.npy", np.asarray(values, order="F" if self.form == "fortran npy" else "C"))

    @property
    def options(self):
        options = {name: getattr(self, name) for name in ("center", "scale", "factors", "seed")}
        options["rank" if self.target >= 1 else "tolerance"] = self.target
        options["precision"] = 1e-3 if self.entrance == "pca" else None
        return options | {"method": "auto" if self.route == "loaded" else "stream"}

    def least_memory(self):
        with pytest.raises(ValueError, match="needs") as refusal:
            plan(self.source, **self.options, memory=1)
        return 1e6 * float(re.search(r"needs ([\d.]+) MB", str(refusal.value))[1])

    @cached_property
    def result(self):
        with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            if self.route in ("gram", "iteration"):
                force(patch, self.route == "gram")
            if self.route.startswith("long") and self.can_be_read_lengthwise:
                return self._streamed(patch)
            memory = (1 + self.seed % 3 / 10) * self.least_memory() if self.route == "tight" else None
            return {"pca": pca, "approximate": approximate}[self.entrance](self.source, **self.options, memory=memory)

    @property
    def can_be_read_lengthwise(self):
        along_rows = self.form in ("npy", "row chunks", "csr")
        return self.form in ("dense", "tiles") or along_rows == (self.shape[0] > self.shape[1])

    def _streamed(self, patch):
        force(patch, self.route == "long gram")
        as_if_long(patch)
        entrance = {"pca": pca, "approximate": approximate}[self.entrance]
        result = entrance(self.source, **self.options, out=Path(self.folder.name) / "out.zarr")
        return replace(
            result, **{name: np.asarray(x) for name in ("U", "Vt") if (x := getattr(result, name)) is not None}
        )

    @cached_property
    def matrix(self):
        """M, with the scale that the result states: a column that varies in its last digit counts as constant."""
        values = oracle.widened(self.values)
        for _ in range(2 * self.center):  # the second time takes off what rounding left of the mean
            values = values - values.mean(axis=0)
        return values if self.result.scale is None else values / self.result.scale


hard_cases = st.builds(
    HardCase, seed=st.integers(0, 99), **{name: st.sampled_from(choices) for name, choices in CHOICES.items()}
)


def assert_is_true(case):
    """All that the result says of itself: its bars, its error, its shares of variance, and that it has converged."""
    result, matrix = case.result, case.matrix
    left, s, right = np.linalg.svd(matrix, full_matrices=False)
    rank, norm, eps = result.rank, np.linalg.norm(s), np.finfo(np.result_type(case.dtype, "f4")).eps
    # The mean is known to double precision only, here as there.
    oracles_own = 1e-14 * s[0] + 4e-15 * case.center * np.linalg.norm(
        oracle.widened(case.values) / (result.scale if case.scale else 1.0)
    )
    assert_orthonormal(result)
    is_beyond_sparse = case.form in ("csr", "csc") and s[rank - 1] < 1e-6 * s[0]
    is_on_plateau = result.stop_reason == "pass_limit" and rank < len(s) and s[rank] > 0.99 * s[rank - 1]
    assert result.converged or case.route == "tight" or is_beyond_sparse or is_on_plateau, "it has not converged"
    if not result.error.measured:
        assert not result.converged and np.isinf(result.uncertainty.values).all()
        return

    misses = np.maximum(abs(result.s - s[:rank]) - oracles_own, 0)
    bars = np.where(np.isinf(result.uncertainty.values), np.inf, np.minimum(result.uncertainty.values, 1e99) * s[:rank])
    assert (misses <= 10 * bars).all() and (misses > 1.5 * bars).sum() <= 1 + rank // 10, "the bars"
    assert result.norm == pytest.approx(norm, rel=1e-4), "the norm"
    assert result.explained_variance_ratio.sum() <= 1 + 1e-4, "the shares"
    error = np.linalg.norm(matrix - oracle.approximation(matrix, result)) / (norm or 1)
    slack = oracles_own / (norm or 1) + 1e-9 * error
    assert result.error.low - slack <= error <= result.error.high + slack, "the error"

    if result.converged and case.entrance == "pca":
        from_rounded_entries = 16 * eps * ((abs(left[:, :rank]).T @ abs(matrix)) * abs(right[:rank])).sum(axis=1)
        from_rounded_entries += 16 * eps * np.median(abs(matrix)) * np.sqrt(matrix.size)  # since tied vectors mix
        is_real = s[:rank] > from_rounded_entries + 100 * oracles_own
        assert (misses <= 1.5e-3 * s[:rank])[is_real].all(), "the precision"
        shares = (s[:rank] / (norm or 1)) ** 2
        assert np.allclose(result.explained_variance_ratio[is_real], shares[is_real], rtol=4e-3, atol=0), "the shares"
    if result.converged and case.target < 1:
        assert error <= case.target * (1 + 1e-4), "the tolerance"
