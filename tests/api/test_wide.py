"""Columns too many to hold anything for, against the dense oracle."""

import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import open_matrix
from superfast_lra import AccuracyWarning, approximate, load, pca, verify

from .. import oracle
from ..cases import cases
from ..matrix.test_preparation_oracle import RANK, M, expects_warnings, problems
from ..support import (
    as_if_long,
    assert_orthonormal,
    force,
    interrupted,
    noisy,
    standardised,
    write_bed,
    write_hdf5,
    write_npy,
)
from .test_long import in_memory
from .test_oracle import assert_close, assert_stated_error_holds

pytestmark = pytest.mark.usefixtures("no_loading")
BY_COLUMNS = ["dense", "fortran", "csc", "tiles", "column chunks", "3-d tiles", "twin files"]
wide_cases = st.sampled_from(["refuse", "refuse", "mean"]).flatmap(
    lambda missing: cases(["both", "right"], BY_COLUMNS, rows=40, method="stream", missing=missing, started=False)
)


@settings(max_examples=settings().max_examples // 6)
@given(wide_cases, st.booleans())
def test_a_streamed_result_and_all_that_is_made_from_it(case, gram):
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        force(patch, gram)
        as_if_long(patch)
        patch.setattr("superfast_lra._execution.products.PIECE_BYTES", 2**10)
        patch.setattr("superfast_lra._solvers.gram.shape.band_heights", lambda *_: [50])
        found = pca(case.source, **case.options, out=case.path("fit.zarr"))
        check = verify(case.source, case.path("fit.zarr"))
        scores = load(case.path("fit.zarr")).transform(case.source)
        new = case.more_rows(20, 1)
        grown = found.update(new, out=case.path("grown.zarr"))
        assert not isinstance(found.Vt, np.ndarray) and not isinstance(grown.Vt, np.ndarray)
        found, grown = in_memory(found), in_memory(grown)
    definition = case.definition(found)
    assert_allclose(found.s, oracle.spectrum(case.exact.matrix(case.values))[: found.rank], rtol=1e-3)
    assert check.error.relative == pytest.approx(case.errors(found)[0], rel=case.rounding)
    assert_stated_error_holds(case, found)
    assert_close(scores, definition.scores(case.values, found.Vt), case.rounding)
    assert_orthonormal(grown)
    if case.missing == "refuse":
        values = np.vstack([case.values, new])
        whole = oracle.Definition.of(values, case.center, case.scale, case.weights)
        matrix = whole.as_in(grown).matrix(values)
        error = np.linalg.norm(matrix - oracle.approximation(matrix, grown))
        assert grown.error.relative * grown.norm == pytest.approx(error, rel=0.03)
        if case.center:
            assert_close(matrix, whole.matrix(values), 1e-4)


@settings(max_examples=settings().max_examples // 4)
@given(problems())
@expects_warnings
def test_steps_and_selections_of_very_many_columns(problem):
    with pytest.MonkeyPatch.context() as patch:
        as_if_long(patch, folds=False, streams=False)
        patch.setattr("superfast_lra._execution.products.PIECE_BYTES", 2**8)
        source, (values, columns) = problem.stored(0), problem.expected()
        result = pca(source, RANK, method="stream", precision=1e-5, **problem.options)
        definition = oracle.Definition.of(values, center=True)
        assert_array_equal(result.column_positions, columns)
        assert_array_equal(result.row_positions, problem.kept_rows())
        assert_allclose(result.s, oracle.spectrum(definition.matrix(values))[:RANK], rtol=1e-4)
        assert_close(result.scores, definition.scores(values, result.Vt), 1e-2)
        result.save(path := f"{problem.folder.name}/out.zarr")
        again = {"prepare": [step for step in problem.steps if callable(step)] or None}
        other, (new, _) = problem.stored(1), problem.expected(1, np.arange(M))
        with warnings.catch_warnings(action="ignore"):
            patch.setattr("superfast_lra._results.store._room_for", lambda facts: 0)
            loaded = pickle.loads(pickle.dumps(load(path)))
        assert_array_equal(loaded.column_labels, result.column_labels)
        assert_close(loaded.transform(other, **again), definition.scores(new, result.Vt), 1e-4)


@pytest.mark.parametrize("missing", ["refuse", "mean"])
@pytest.mark.parametrize("steps", [2, 6, 14])
def test_an_interrupted_run_keeps_the_moments_that_it_has_found(tmp_path, monkeypatch, missing, steps):
    force(monkeypatch, gram=True)
    as_if_long(monkeypatch)
    monkeypatch.setattr("superfast_lra._execution.products.PIECE_BYTES", 2**11)
    monkeypatch.setattr("superfast_lra._solvers.gram.shape.band_heights", lambda *_: [50])
    values = noisy(30, 600, dtype="f8") + np.arange(600)
    store = write_hdf5(tmp_path / "a.h5", values, (10, 25))
    options = {"center": True, "scale": True, "missing": missing, "method": "stream", "precision": 1e-6}
    options |= {"out": tmp_path / "o.zarr", "checkpoint": tmp_path / "c"}
    assert interrupted(monkeypatch, steps, store, 3, **options)
    result = approximate(matrix := open_matrix(store), 3, **options)
    assert matrix.access.bytes < result.access.bytes
    assert_allclose(result.mean, values.mean(axis=0))
    assert_allclose(result.scale, values.std(axis=0))
    assert_allclose(result.s, oracle.spectrum(standardised(values, center=True, scale=True))[:3])


def test_very_long_rows_of_a_flat_file_are_read_in_runs(tmp_path, monkeypatch):
    monkeypatch.setattr("storage_adapters._core.counted._LONGEST_WHOLE_ROW", 0)
    monkeypatch.setattr("superfast_lra._execution.products.PIECE_BYTES", 2**10)
    as_if_long(monkeypatch)
    monkeypatch.setattr("superfast_lra._results.saved_arrays._CHUNK_BYTES", 30_000)  # or a result is thousands of files
    values = noisy(6, 40_000, dtype="f8") + 1
    values[2, ::7] = np.nan
    store = write_npy(tmp_path / "a.npy", values)
    result = pca(store, 2, columns=slice(100, None), missing="mean", out=tmp_path / "o.zarr")
    matrix = np.nan_to_num(values - np.nanmean(values, axis=0))[:, 100:]
    assert_allclose(result.s, oracle.spectrum(matrix)[:2])
    assert_allclose(result.transform(store), matrix @ np.asarray(result.Vt).T, atol=1e-9)
    assert result.access.bytes < 3.1 * values.nbytes
    left = pca(store, 2, columns=slice(100, None), missing="mean", factors="left")
    for again in (left.complete(store, out=tmp_path / "c.zarr"), pca(store, start=result, out=tmp_path / "s.zarr")):
        assert not isinstance(again.Vt, np.ndarray)
        assert_allclose(np.asarray(again.Vt), np.asarray(result.Vt), atol=1e-8)


def test_the_alleles_of_very_many_variants_are_still_compared(tmp_path, monkeypatch):
    as_if_long(monkeypatch)
    calls = np.random.default_rng(0).integers(3, size=(12, 90)).astype(float)
    result = pca(write_bed(tmp_path / "a.bed", calls), 2, prepare="genotype", out=tmp_path / "o.zarr")
    backwards = write_bed(tmp_path / "b.bed", calls[:, ::-1], range(89, -1, -1))
    assert_allclose(result.transform(backwards), result.scores, atol=1e-4)
    assert_allclose(result.transform(write_bed(tmp_path / "c.bed", 2 - calls, alleles="GA")), result.scores, atol=1e-4)
    with pytest.raises(ValueError, match="one strand"):
        result.transform(write_bed(tmp_path / "d.bed", calls, alleles="TC"))
