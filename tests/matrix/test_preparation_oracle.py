"""Holds every entrance to the dense oracle, across selections and the steps of `prepare`."""

import tempfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from unittest import mock

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import open_matrix
from superfast_lra import load, pca, plan, refine, verify
from superfast_lra._driver import learning
from superfast_lra.sklearn import PCA

from .. import oracle
from ..support import write_bed, write_hdf5, write_npy, write_pgen, write_tenx, write_tenx_folder

M, N, RANK = 96, 60, 3
LATITUDES = np.linspace(80, -80, 6)
GROUPS = np.where(np.arange(M) % 5 < 2, "a", "b")
expects_warnings = pytest.mark.filterwarnings(
    "ignore::superfast_lra.AccuracyWarning", "ignore:each step's", "ignore:columns acts after", "ignore:.* people lack"
)
STEPS = {
    "counts": [
        [],
        ["normalize:100", "log1p"],
        ["normalize", "log1p", "variable:20"],
        ["log1p", "variable:25", "unit"],
        ["normalize", np.sqrt],
        [np.cos, "unit"],
        [np.log1p, "variable:20"],
        ["filter_rows:36", "filter_columns:30", "normalize", "log1p", "variable:20"],
        ["filter_columns:3", "normalize:100", "log1p", "variable:25:flavor=seurat_v3", "standardize:2"],
        ["log1p", "filter_rows:36", "standardize"],
        ["filter_columns:30", "tfidf"],
    ],
    "batches": [
        ["filter_rows:36", "filter_columns:30", "normalize", "log1p", "variable:20:by=batch"],
        ["normalize", "log1p", "variable:20:flavor=seurat_v3:by=batch"],
    ],
    "calls": [["genotype"], ["genotype:0.05:missing=0.06"], ["genotype:0.1"], ["genotype:0.1", "unit"]],
    "field": [
        ["anomalies:month"],
        ["coslat"],
        ["anomalies:month", "coslat"],
        ["coslat", "unit", "anomalies:month"],
        ["anomalies:month:base=2001..2006", "detrend", "coslat"],
        ["detrend", "standardize:2", "coslat"],
    ],
}
FORMS = {
    "counts": ["dense", "csr", "csc", "tiles", "column chunks", "fortran file", "h5ad", "10x", "10x folder"],
    "batches": ["h5ad", "dense h5ad"],
    "calls": ["dense", "bed", "pgen", "filesets", "marked tiles"],
    "field": ["xarray", "netcdf tiles"],
}
LINES = [None, slice(3, None, 2), slice(None, 5, -1), "mask", "positions"]


def dates_of(batch):
    return pd.date_range(f"{2000 + 8 * batch}", periods=M, freq="MS")


@dataclass(frozen=True)
class Problem:
    kind: str
    form: str
    steps: list
    row_choice: object
    column_choice: object
    method: str
    cheap_rows: bool
    seed: int

    def more_rows(self, batch):
        shared, own = (np.random.default_rng([self.seed, k]) for k in (0, batch + 1))
        signal = own.standard_normal((M, RANK)) * [1, 0.7, 0.5] @ shared.standard_normal(
            (RANK, N)
        ) + shared.standard_normal(N)
        if self.kind in ("counts", "batches"):
            return own.poisson(np.exp(0.6 * signal)) * (np.arange(M) != 7)[:, None] * (np.arange(N) != 9.0)
        if self.kind == "calls":
            calls = own.binomial(2, 1 / (1 + np.exp(2 - signal))) * (np.arange(N) != 9.0)
            return np.where(own.random(calls.shape) < 0.05, np.nan, calls)
        season = np.outer(np.sin(np.arange(M) * np.pi / 6), shared.standard_normal(N))
        return np.where(np.arange(N) % 13 == 0, np.nan, signal + season + 0.1 * own.standard_normal((M, N)))

    @cached_property
    def folder(self):
        return tempfile.TemporaryDirectory()

    def stored(self, batch):
        values, path = self.more_rows(batch), Path(self.folder.name) / str(batch)
        if self.kind == "field":
            grid = {
                "time": dates_of(batch),
                "lat": LATITUDES,
                "lon": np.arange(10),
            }
            field = xr.DataArray(values.reshape(M, 6, 10), grid, name="t")
            if self.form == "netcdf tiles":
                field.to_netcdf(path, encoding={"t": {"chunksizes": (20, 4, 3)}})
            return field if self.form == "xarray" else path
        if self.form.endswith("h5ad"):
            obs = pd.DataFrame({"batch": pd.Categorical(GROUPS)}, np.arange(M).astype(str))
            anndata.AnnData(scipy.sparse.csr_matrix(values) if self.form == "h5ad" else values, obs).write_h5ad(path)
            return path
        return {
            "dense": lambda: values,
            "csr": lambda: scipy.sparse.csr_array(values),
            "csc": lambda: scipy.sparse.csc_array(values),
            "tiles": lambda: write_hdf5(path, values.astype("u2"), (10, 7)),
            "column chunks": lambda: write_hdf5(path, values, (M, 7)),
            "fortran file": lambda: write_npy(path.with_suffix(".npy"), np.asfortranarray(values)),
            "10x": lambda: write_tenx(path, values.astype("i4")),
            "10x folder": lambda: write_tenx_folder(path, values.astype("i4")),
            "pgen": lambda: write_pgen(path, values),
            "filesets": lambda: [
                write_bed(f"{path}-{k}", values[:, own], own) for k, own in enumerate(np.split(np.arange(N), [7, 40]))
            ],
            "bed": lambda: write_bed(path, values),
            "marked tiles": lambda: open_matrix(
                write_hdf5(path, np.nan_to_num(values, nan=-1).astype("i1"), (10, 7)), missing_value=-1
            ),
        }[self.form]()

    def lines(self, choice, length):
        rng = np.random.default_rng(self.seed)
        if isinstance(choice, str):
            return rng.random(length) < 0.8 if choice == "mask" else rng.permutation(length)[: 4 * length // 5]
        return choice

    @cached_property
    def options(self):
        rows, columns = self.lines(self.row_choice, M), self.lines(self.column_choice, N)
        return {"rows": rows, "columns": columns, "prepare": self.steps}

    @cached_property
    def rows(self):
        return np.arange(M)[slice(None) if self.options["rows"] is None else self.options["rows"]]

    def _prepared(self, batch, rows, learnt=None, filters=True):
        values, dates = self.more_rows(batch)[rows], dates_of(batch)[rows]
        return oracle.prepared(values, self.steps, dates, np.repeat(LATITUDES, 10), learnt, GROUPS[rows], filters)

    @cached_property
    def learnt(self):
        return self._prepared(0, self.rows)[2]

    def kept_rows(self, batch=0, rows=None):
        rows = self.rows if rows is None else rows
        return rows[self._prepared(batch, rows, self.learnt)[2]["rows"]]

    def expected(self, batch=0, rows=None):
        """The prepared matrix, and its columns. Rows that are given are not filtered."""
        values, kept, _ = self._prepared(batch, self.kept_rows() if rows is None else rows, self.learnt, filters=False)
        wanted = np.arange(N)[slice(None) if self.options["columns"] is None else self.options["columns"]]
        wanted = wanted[np.isin(wanted, kept)]
        return values[:, kept.searchsorted(wanted)], wanted


@st.composite
def problems(draw):
    def pick(choices):
        return draw(st.sampled_from(choices))

    kind = pick(["counts", "counts", "batches", "calls", "field"])
    rows = pick(
        [lines for lines in LINES if kind != "field" or lines != slice(3, None, 2)]
    )  # every month must be there
    choices = rows, pick(LINES), pick(["auto", "stream"]), draw(st.booleans())
    return Problem(kind, pick(FORMS[kind]), pick(STEPS[kind]), *choices, draw(st.integers(0, 99)))


def assert_close(found, expected, share=1e-4):
    assert_allclose(found, expected, rtol=0, atol=share * np.nanmax(abs(expected)))


@settings(max_examples=settings().max_examples // 2)
@given(problems())
@expects_warnings
def test_every_entrance_sees_the_prepared_matrix(problem):
    with mock.patch.object(learning, "_LARGEST_STRIP", 2**27 * problem.cheap_rows):
        source, (values, columns) = problem.stored(0), problem.expected()
        result = pca(source, RANK, method=problem.method, precision=1e-5, **problem.options)
        definition = oracle.Definition.of(values, center=True)
        spectrum = oracle.spectrum(definition.matrix(values))
        assert_array_equal(result.row_positions, problem.kept_rows())
        assert_array_equal(result.column_positions, columns)
        assert_allclose(result.s, spectrum[:RANK], rtol=1e-4)
        assert_close(result.scores, definition.scores(values, result.Vt), 1e-2)
        assert plan(source, RANK, **problem.options).shape[0] == len(problem.rows)

        result.save(path := Path(problem.folder.name) / "out.zarr")
        loaded, again = load(path), {"prepare": [step for step in problem.steps if callable(step)] or None}
        assert_array_equal(loaded.column_labels, result.column_labels)
        assert_array_equal(loaded.row_labels, result.row_labels)
        error = np.linalg.norm(spectrum[RANK:]) / np.linalg.norm(spectrum)
        assert verify(source, loaded, **again).error.relative == pytest.approx(error, rel=1e-3)
        assert_allclose(pca(source, start=loaded, **again).s, spectrum[:RANK], rtol=1e-3)

        other, (new, _) = problem.stored(1), problem.expected(1, np.arange(M))
        assert_close(loaded.transform(other, **again), definition.scores(new, result.Vt))
        appended = problem.kept_rows(1, np.arange(24, M))
        both, updated = np.vstack([values, new[appended]]), result.update(other, rows=slice(24, None))
        assert_array_equal(updated.row_positions, np.r_[problem.kept_rows(), M + appended])
        assert_allclose(updated.s, oracle.spectrum(oracle.Definition.of(both, True).matrix(both))[:RANK], rtol=0.02)

        cur = result.cur(source)
        chosen = [list(problem.kept_rows()).index(row) for row in cur.row_indices]
        assert_close(cur.R.toarray() if scipy.sparse.issparse(cur.R) else cur.R, values[chosen])
        if problem.kind != "field":
            assert_close(refine(source, result, solver="exact", steps=1).B, np.linalg.pinv(result.U) @ values)


@settings(max_examples=settings().max_examples // 4)
@given(problems())
@expects_warnings
def test_the_estimator_and_completion_see_it_too(problem):
    source, (values, _), (every, _) = problem.stored(0), problem.expected(), problem.expected(0, np.arange(M))
    definition, estimator = oracle.Definition.of(values, center=True), PCA(RANK, **problem.options)
    assert_close(estimator.fit_transform(source), definition.scores(every, estimator.components_))
    whole = estimator.result_.complete(source)
    assert_allclose(whole.s, oracle.spectrum(definition.matrix(values))[:RANK], rtol=1e-3)
    assert_array_equal(whole.row_positions, problem.kept_rows())
    assert_close(whole.transform(source), definition.scores(every, whole.Vt))
