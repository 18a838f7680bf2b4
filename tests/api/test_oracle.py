"""Holds every entrance to the dense oracle, across sources, methods and options."""

import json
import signal
import warnings
from contextlib import redirect_stdout
from dataclasses import replace
from io import StringIO
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from superfast_lra import AccuracyWarning, load, pca, refine, verify
from superfast_lra._cli import main
from superfast_lra.sklearn import PCA, TruncatedSVD

from .. import oracle
from ..cases import cases
from ..support import assert_orthonormal

fewer = settings(max_examples=settings().max_examples // 3)
WITH_VT, BOTH = ("both", "right"), ("both",)
FILE_FORMS = ["tiles", "row chunks", "column chunks", "3-d tiles", "npy"]


def assert_close(found, expected, share):
    """NaN in the same places, and the rest within a share of the largest value."""
    assert_allclose(found, expected, rtol=0, atol=share * np.nanmax(abs(expected)))


def assert_stated_error_holds(case, result, definition=None):
    error, excess = case.errors(result, definition)
    if result.error.measured:
        assert result.error.low - case.rounding <= error <= result.error.high + case.rounding
    else:  # a 95% interval; how often it holds is the calibration's business
        assert result.error.relative == pytest.approx(error, rel=0.25)
    return error, excess


@given(cases())
def test_approximate(case):
    result, exact = case.result, case.exact
    error, excess = assert_stated_error_holds(case, result)
    assert result.error.measured == (case.method != "sample")
    assert result.converged or case.method == "sample"
    assert result.blind_spot == (0, 0) or case.method == "sample"
    assert not result.converged or (excess <= case.excess and error <= (case.tolerance or np.inf))
    assert_orthonormal(result)
    assert (result.U is None, result.Vt is None) == (case.factors == "right", case.factors == "left")
    if result.U is not None:
        assert_array_equal(np.isnan(result.U).any(axis=1), ~oracle.live_rows(case.values))
    if result.Vt is not None:
        assert_array_equal(np.isnan(result.Vt).any(axis=0), ~exact.live)
    if case.tolerance and result.converged and case.missing != "impute":
        smallest = oracle.smallest_rank(case.definition().matrix(case.values), case.tolerance)
        assert result.rank <= smallest + 1 + smallest // 10


@given(cases())
def test_moments_norm_and_explained_variance(case):
    result, exact, rows = case.result, case.exact, oracle.live_rows(case.values).sum()
    matrix = case.definition().matrix(case.values)
    assert (result.mean is not None, result.scale is not None) == (case.center, case.scale)
    assert_array_equal(result.weights, case.weights)
    if case.method == "sample":  # all are estimates, so only what they are divided by can be held to a tolerance
        assert_allclose(result.s**2 / result.explained_variance, rows - 1, rtol=0.15)
        return
    settled = 1e-2 if case.missing == "impute" else case.rounding
    if case.center and case.missing == "impute":  # the mean is that of the filled matrix
        assert abs(matrix.sum(axis=0)).max() <= settled * rows * abs(matrix).max()
    elif case.center:
        assert_close(result.mean, np.where(exact.live, exact.mean, np.nan), case.rounding)
    if case.scale:
        assert_close(result.scale, np.where(exact.live, exact.scale, np.nan), case.rounding)
    assert result.norm == pytest.approx(np.linalg.norm(matrix), rel=settled)
    squares = oracle.spectrum(matrix)[: result.rank] ** 2
    assert result.explained_variance.sum() == pytest.approx(squares.sum() / (rows - 1), rel=case.excess)
    assert_allclose(result.explained_variance_ratio, result.s**2 / np.linalg.norm(matrix) ** 2, rtol=3 * settled)


@given(cases(WITH_VT), st.sampled_from(["dense", "csr", "csc", "tiles"]))
def test_transform_and_its_inverse(case, other_form):
    result, definition, new = case.result, case.definition(), case.more_rows(30, 1)
    for values, source in ((case.values, case.source), (new, case.stored(new, "new", other_form))):
        expected = definition.scores(values, result.Vt)
        assert_close(result.transform(source), expected, case.rounding)
    rows = definition.in_source_units(expected @ np.nan_to_num(result.Vt))
    assert_close(result.inverse_transform(expected), rows, case.rounding)


@fewer
@given(cases(BOTH))
def test_block(case):
    result = case.result
    expected = case.definition().in_source_units(result.U * result.s @ np.nan_to_num(result.Vt))
    assert_close(result.block(), expected, case.rounding)
    assert_close(result.block([7, 2, -1], slice(3, 60, 2)), expected[[7, 2, -1], 3:60:2], case.rounding)


@given(cases())
def test_verify(case):
    check, (error, excess) = verify(case.source, case.result), case.errors(case.result)
    settled = 1e-3 if case.missing == "impute" else case.rounding
    estimated_mean = 0.05 if case.center and case.method == "sample" and case.factors == "left" else 0
    assert check.error.measured and check.error.relative == pytest.approx(error, rel=settled + estimated_mean)
    assert check.excess_at_least <= excess + 10 * settled + estimated_mean
    assert check.agrees or not case.result.error.measured


@given(cases(("right", "left")))
def test_complete(case):
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        whole = case.result.complete(case.source)
    _, excess = assert_stated_error_holds(case, whole)
    assert whole.error.measured and whole.rank == case.result.rank and whole.U is not None and whole.Vt is not None
    assert (whole.converged and excess <= 0.05) or not case.result.converged
    if case.method != "sample" and case.missing != "impute":
        assert_array_equal(whole.mean, case.result.mean)


@fewer
@given(cases(tolerance=None, rank=4), st.integers(1, 3))
def test_truncate(case, rank):
    result, definition = case.result.truncate(rank), case.definition()
    assert_array_equal(result.s, case.result.s[:rank])
    error, excess = assert_stated_error_holds(case, result, definition)
    assert excess <= case.excess or not result.converged
    assert verify(case.source, result).error.relative == pytest.approx(error, rel=0.02)
    if result.Vt is not None:
        assert_close(result.transform(case.source), definition.scores(case.values, result.Vt), case.rounding)


@fewer
@given(cases(BOTH, missing="refuse", tolerance=None, rank=4))
def test_cur(case):
    cur, model = case.result.cur(case.source), np.nan_to_num(case.result.block())
    columns, rows = (part.toarray() if scipy.sparse.issparse(part) else part for part in (cur.C, cur.R))
    assert_array_equal(columns, case.values[:, cur.column_indices])
    assert_array_equal(rows, case.values[cur.row_indices])
    columns, rows = (np.nan_to_num(oracle.widened(part)) for part in (columns, rows))
    best = columns @ np.linalg.pinv(columns) @ model @ np.linalg.pinv(rows) @ rows
    assert_close(columns @ cur.U @ rows, best, 10 * case.rounding)


@fewer
@given(cases(BOTH, missing="refuse", masked=False, tolerance=None), st.sampled_from(["exact", "leverage", "gaussian"]))
@pytest.mark.filterwarnings("ignore:each step's")
def test_refine(case, solver):
    values, start = oracle.widened(case.values), case.result.U
    steps = refine(case.source, case.result, solver=solver, steps=1, seed=case.seed)
    if solver == "exact":
        right = np.linalg.pinv(oracle.widened(start)) @ values
        assert_close(steps.B, right, case.rounding)
        assert_close(steps.A, values @ np.linalg.pinv(right), 10 * case.rounding)
    else:  # the same draws from the same values in memory; test_refine.py holds those to the printed formula
        plain = refine(values, start, solver=solver, steps=1, seed=case.seed)
        assert_close(steps.A @ steps.B, plain.A @ plain.B, 10 * case.rounding)


@fewer
@given(cases())
def test_a_saved_result_answers_as_the_one_in_memory(case):
    result = case.result.truncate(max(1, case.result.rank - 1))
    result.save(case.path("saved.zarr"))
    again = load(case.path("saved.zarr"))
    for name in ("U", "s", "Vt", "mean", "scale", "weights", "explained_variance", "error", "converged", "norm"):
        np.testing.assert_equal(getattr(again, name), getattr(result, name), name)
    assert verify(case.source, again).error.relative == pytest.approx(verify(case.source, result).error.relative)
    if result.Vt is not None:
        assert_close(again.transform(case.source), case.definition().scores(case.values, result.Vt), case.rounding)


def assert_bars_hold(result, matrix, slack=1.0, floor=1e-9):
    values, angles = oracle.misses(result, matrix)
    assert (values <= slack * result.uncertainty.values + floor).all()
    assert (angles <= slack * result.uncertainty.angles + np.degrees(100 * floor)).all()


@fewer
@given(cases(method="stream", started=False), st.sampled_from([1e-2, 1e-3, 1e-5]), st.sampled_from(["auto", "stream"]))
def test_pca(case, precision, method):
    precision = 1e-2 if case.missing == "impute" else precision
    result = pca(case.source, **case.options | {"method": method}, precision=precision)
    assert result.converged and result.error.measured
    if case.missing == "impute" and result.Vt is None:
        return
    matrix = case.definition(result).matrix(case.values)
    assert_allclose(result.s, oracle.spectrum(matrix)[: result.rank], rtol=precision)
    if case.tolerance and case.missing != "impute":
        assert result.rank == oracle.smallest_rank(matrix, case.tolerance)


@given(cases(BOTH, tolerance=None))
def test_uncertainty_and_scores(case):
    result, definition = case.result, case.definition()
    matrix = (definition if case.missing == "impute" else replace(definition, mean=case.exact.mean)).matrix(case.values)
    # These are 95% bars, so one in twenty may be missed by a little.
    assert_bars_hold(result, matrix, slack=2 if case.method == "sample" else 1.3, floor=case.rounding / 10)
    if case.method != "sample":
        apart = np.linalg.norm(np.nan_to_num(result.scores - definition.scores(case.values, result.Vt)), axis=0)
        allowed = np.radians(result.uncertainty.angles) + result.uncertainty.values + case.rounding
        assert (apart <= allowed * result.s).all()


@fewer
@given(cases(WITH_VT, method="stream", tolerance=None), st.sampled_from(["dense", "csr", "tiles"]), st.booleans())
@pytest.mark.filterwarnings("ignore::superfast_lra.AccuracyWarning")
def test_update(case, form, saved):
    result, batches = case.result, [case.more_rows(60, 1), case.more_rows(9, 2)]
    for number, batch in enumerate(batches):
        if saved:
            result.save(case.path(f"{number}.zarr"))
            result = load(case.path(f"{number}.zarr"))
        result = result.update(case.stored(batch, f"new{number}", form))
    values = np.vstack([case.values, *batches])
    exact = oracle.Definition.of(values, case.center, case.scale, case.weights)
    assert result.shape == values.shape
    assert_orthonormal(result)
    if case.missing == "refuse":
        if case.center:
            assert_close(result.mean, np.where(exact.live, exact.mean, np.nan), case.rounding)
        if case.center and case.scale:
            assert_close(result.scale, np.where(exact.live, exact.scale, np.nan), case.rounding)
    # Gaps keep the filling that they had, which the oracle would work out afresh.
    near = {"refuse": 0.01, "mean": 0.1, "impute": 0.25}[case.missing]
    matrix = exact.as_in(result).matrix(values)
    error = np.linalg.norm(matrix - oracle.approximation(matrix, result))
    assert result.norm == pytest.approx(np.linalg.norm(matrix), rel=near / 5)
    assert result.error.relative * result.norm == pytest.approx(error, rel=near)
    if case.missing == "refuse":
        assert oracle.excess(error**2, matrix, result.rank) <= 0.01
        assert_bars_hold(result, matrix, slack=1.3, floor=case.rounding / 10)


plain = {"scale": False, "weighted": False, "missing": "refuse", "started": False, "tolerance": None}


@fewer
@given(cases(BOTH, dtypes=("f4", "f8"), **plain), st.booleans())
def test_estimators(case, whiten):
    source = case.source
    if case.masked and case.form not in [
        *FILE_FORMS,
        "stack",
        "npz",
        "parquet",
    ]:  # scikit-learn's checks refuse a plain NaN
        source = np.ma.masked_invalid(case.values)
    options = {"n_components": case.rank, "method": case.method, "max_read": case.options["max_read"]}
    estimator = PCA(whiten=whiten, **options) if case.center else TruncatedSVD(**options)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        scores = estimator.fit_transform(source)
    result, rounding = estimator.result_, 10 * case.rounding
    expected = case.definition(result).scores(case.values, estimator.components_)
    deviations = np.sqrt(estimator.explained_variance_) if case.center and whiten else 1
    assert_close(scores, expected / deviations, rounding)
    rows = case.definition(result).in_source_units(expected @ np.nan_to_num(estimator.components_))
    assert_close(estimator.inverse_transform(scores), rows, rounding)
    assert not result.converged or case.errors(result)[1] <= case.excess
    if case.method == "auto":
        live = case.values[oracle.live_rows(case.values)][:, case.exact.live]
        variances = np.nanvar(expected, axis=0, ddof=int(case.center))
        assert_allclose(estimator.explained_variance_, variances, rtol=1e-3)
        total = live.var(axis=0, ddof=int(case.center)).sum()
        assert_allclose(estimator.explained_variance_ratio_, variances / total, rtol=1e-3)
        if case.center:
            rest = (total - variances.sum()) / (min(live.shape) - case.rank)
            assert estimator.noise_variance_ == pytest.approx(rest, rel=1e-2)


def command_json(*words):
    with mock.patch.object(signal, "signal"), redirect_stdout(StringIO()) as text, pytest.raises(SystemExit) as stop:
        main([*map(str, words), "--json"])
    assert stop.value.code == 0
    return json.loads(text.getvalue())


@fewer
@given(cases(WITH_VT, forms=FILE_FORMS, started=False))
@pytest.mark.filterwarnings("default::superfast_lra.AccuracyWarning")
def test_the_command(case):
    out, options = case.path("out.zarr"), case.options | {"weights": case.weighted and case.path("weights.npy")}
    if case.weighted:
        np.save(options["weights"], case.weights)
    flags = [
        f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")
        for name, value in options.items()
        if value
    ]
    said, result = command_json("run", case.source, *flags, "--out", out), load(out)
    error, excess = assert_stated_error_holds(case, result)
    assert said["singular_values"] == result.s.tolist() and (excess <= case.excess or not said["converged"])
    assert command_json("verify", case.source, out)["error"]["relative"] == pytest.approx(error, rel=1e-3)
    command_json("transform", case.source, out, "--out", case.path("scores.zarr"))
    scores = zarr.open_array(case.path("scores.zarr"), mode="r")[:]
    assert_close(scores, case.definition(result).scores(case.values, result.Vt), case.rounding)


@settings(max_examples=10)
@given(cases(WITH_VT, forms=FILE_FORMS, method="auto", masked=False, **plain))
@pytest.mark.filterwarnings("ignore::superfast_lra.AccuracyWarning")
def test_the_commands_pca_and_update(case):
    flags = ["--rank", case.rank, "--factors", case.factors, "--center" if case.center else "--no-center"]
    said = command_json("pca", case.source, *flags, "--precision", 1e-4, "--out", case.path("old.zarr"))
    assert_allclose(said["singular_values"], oracle.spectrum(case.exact.matrix(case.values))[: case.rank], rtol=1e-4)
    new = case.more_rows(50, 1)
    command_json("update", case.path("old.zarr"), case.stored(new, "new", case.form), "--out", case.path("all.zarr"))
    values = np.vstack([case.values, new])
    expected = oracle.spectrum(oracle.Definition.of(values, case.center).matrix(values))
    assert_allclose(load(case.path("all.zarr")).s, expected[: case.rank], rtol=1e-3)
