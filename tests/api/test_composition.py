"""Options that must hold together, and beyond the call that they were given to."""

import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from storage_adapters import from_function, open_matrix
from superfast_lra import approximate, load, plan, refine, verify
from superfast_lra.sklearn import PCA

from .. import oracle
from ..support import command, noisy, share, truth, with_spectrum, write_hdf5, write_npy

VALUES = noisy(60, 40, dtype="f8")


@pytest.mark.parametrize("known", [0.9, 0.6])
@pytest.mark.parametrize("true_rank", [2, 5, 30])
def test_a_tolerance_finds_the_rank_of_the_matrix_and_not_of_its_gaps(true_rank, known):
    rng = np.random.default_rng(0)
    whole = with_spectrum(800, 200, np.linspace(400, 200, true_rank)) + 10
    holes = np.where(rng.random(whole.shape) < known, whole + 0.02 * rng.standard_normal(whole.shape), np.nan)
    result = approximate(holes, tolerance=0.05, center=True, missing="impute", method="stream")
    assert result.converged and result.rank == true_rank
    assert np.sqrt(((result.block() - whole) ** 2).mean()) < 0.02
    assert_allclose(result.transform(holes), result.U * result.s, atol=1e-3 * abs(result.U * result.s).max())


def test_a_row_with_fewer_values_than_components_gets_the_smallest_scores_that_fit_it():
    result, row = approximate(VALUES, 4, missing="impute"), np.full((1, 40), np.nan)
    row[0, :2] = 1
    assert_allclose(result.transform(row)[0], np.linalg.lstsq(result.Vt[:, :2].T, [1, 1])[0])


def test_blank_rows_do_not_count_in_the_variances_of_a_sample(tmp_path):
    values = noisy(6000, 100)
    values[np.random.default_rng(0).random(6000) < 0.4] = np.nan
    store, live = write_hdf5(tmp_path / "a.h5", values, (50, 100)), values[oracle.live_rows(values)]
    result = approximate(store, 5, center=True, factors="right", method="sample", max_read=0.6)
    assert result.explained_variance.sum() == pytest.approx(np.linalg.eigvalsh(np.cov(live.T))[-5:].sum(), rel=0.1)


def test_columns_that_the_fit_masked_are_ignored_in_new_rows():
    result, new = approximate(np.where(np.arange(40) < 3, np.nan, VALUES), 3), VALUES.copy()
    new[::2, 1] = np.nan
    for source in (new, scipy.sparse.csr_array(VALUES)):
        assert_allclose(result.transform(source), VALUES[:, 3:] @ result.Vt[:, 3:].T)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("size", [1e-6, 1e3])
def test_null_components_are_not_whitened_into_noise(dtype, kind, size):
    values = kind((size * (with_spectrum(300, 20, [90, 50, 0.1]) + 5)).astype(dtype))
    assert_allclose(PCA(6, whiten=True).fit_transform(values).std(axis=0, ddof=1), [1, 1, 1, 0, 0, 0], atol=1e-2)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array, scipy.sparse.csc_array])
@pytest.mark.parametrize("factors", ["right", "left"])
def test_completing_an_exact_answer_converges(kind, factors):
    values = with_spectrum(900, 400, [3, 2, 1])
    whole = approximate(kind(values), 3, factors=factors, method="stream").complete(kind(values))
    assert whole.converged
    assert_allclose(whole.block(), values, atol=1e-12)


@pytest.mark.parametrize("factors", ["right", "left"])
@pytest.mark.parametrize("rank", [40, 55, 59])
def test_verify_takes_a_lone_factor_of_nearly_full_rank(factors, rank):
    values = noisy(60, 400, dtype="f8", noise=1)
    result = approximate(values, rank, factors=factors)
    assert verify(values, result).error.relative == pytest.approx(truth(values, result)[0])


def test_a_lone_factor_along_the_stored_lines_costs_one_more_pass_and_no_more_memory(tmp_path):
    values = noisy(20000, 500)
    store = write_npy(tmp_path / "a.npy", values)
    result = approximate(store, 3, factors="left", memory="45MB", method="stream")
    check, whole = verify(store, result), result.complete(store)
    assert check.error.relative == pytest.approx(truth(values, result)[0], rel=1e-4)
    assert whole.error.relative <= result.error.high
    assert check.access.bytes <= 2 * result.stored_bytes and share(whole) - share(result) < 2.1


@pytest.mark.parametrize("call", ["complete", "transform", "verify", "start"])
def test_later_calls_inherit_the_memory_cap(tmp_path, call):
    store = write_hdf5(tmp_path / "a.h5", noisy(100, 60000), (1, 60000))
    approximate(store, 5, center=True, factors="right", memory="60MB", excess=1).save(tmp_path / "a.zarr")
    result = load(tmp_path / "a.zarr")
    calls = {"verify": lambda s: verify(s, result), "start": lambda s: approximate(s, start=result, excess=1)}
    tracemalloc.start()
    calls.get(call, getattr(result, call, None))(store)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 60e6


def test_scores_that_exceed_the_cap_are_refused_with_the_remedies(tmp_path):
    result, many = approximate(VALUES, 30, memory="30MB"), np.broadcast_to(VALUES[0], (200_000, 40))
    with pytest.raises(ValueError, match="raise memory, or write the scores to disk"):
        result.transform(many)
    assert_allclose(result.transform(many, memory="200MB")[-1], VALUES[0] @ result.Vt.T, atol=1e-12)


def test_later_calls_inherit_a_single_thread():
    callers, x = set(), np.linspace(0, 1, 3000)

    def block(rows, columns):
        callers.add(threading.get_ident())
        return np.exp(-((x[rows, None] - x[columns]) ** 2))

    matrix = from_function(block, (3000, 3000))
    result = approximate(matrix, 3, factors="right", threads=1).complete(matrix)
    result.transform(matrix), verify(matrix, result), result.cur(matrix, lines=500)
    assert callers == {threading.get_ident()}


def test_a_tilde_works_in_every_path(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", VALUES), np.save("w.npy", np.ones(40))
    result = approximate("~/a.npy", 3, weights="~/w.npy", checkpoint="~/state", checkpoint_every=0, method="stream")
    result.save("~/a.zarr"), result.cur("~/a.npy").save("~/cur.zarr")
    assert_allclose(load("~/a.zarr").transform("~/a*.npy", out="~/scores.zarr")[:], VALUES @ result.Vt.T, atol=1e-12)
    assert_allclose(approximate("~/a.npy", start="~/a.zarr").s, refine("~/a.npy", "~/a.zarr", solver="exact").svd()[1])
    assert verify("~/a.npy", "~/a.zarr").agrees
    assert command("run", "~/a.npy", "--start=~/a.zarr", "--out=~/b.zarr", "--weights=~/w.npy").returncode == 0
    assert "inside the input" in command("run", "~/a.zarr", "--dataset=U", "--rank=1", "--out=~/a.zarr/x").stderr
    assert (tmp_path / "b.zarr").exists() and not (tmp_path / "~").exists()


RESULT = approximate(VALUES, 2)
UNREADABLE = {
    "several datasets": lambda: approximate(VALUES, 2, dataset=["u", "v"]),
    "a number for a dataset": lambda: plan(VALUES, 2, dataset=3),
    "nothing": lambda: approximate(None, 2),
    "a generator": lambda: approximate(iter(VALUES), 2),
    "ragged rows": lambda: approximate([[1, 2], [3]], 1),
    "text": lambda: approximate([["a", "b"], [None, 2]], 1),
    "numbers as text": lambda: approximate(pd.DataFrame({"a": [1, 2], "b": ["1.5", "2"], "id": [3, 4]}), 1),
    "open matrices in a list": lambda: approximate([open_matrix(VALUES)] * 2, 1),
    "a path among numbers": lambda: approximate([__file__, 3], 1),
    "axes": lambda: open_matrix(VALUES, row_axes=np.array([0.5, 1])),
    "storage options": lambda: open_matrix(VALUES, storage_options=3),
    "an offset": lambda: open_matrix(__file__, shape=(2, 2), dtype="f4", offset="1"),
    "center": lambda: approximate(VALUES, 2, center=VALUES[0]),
    "weights of text": lambda: approximate(VALUES, 2, weights=["a"] * 40),
    "weights in a dict": lambda: approximate(VALUES, 2, weights={"a": 1}),
    "complex weights": lambda: approximate(VALUES, 2, weights=np.full(40, 1j)),
    "a checkpoint": lambda: approximate(VALUES, 2, checkpoint=5),
    "a start": lambda: approximate(VALUES, 2, start=VALUES),
    "A0": lambda: refine(VALUES, None),
    "a path to save": lambda: RESULT.save(None),
    "a path to load": lambda: load(3),
    "a path for scores": lambda: RESULT.transform(VALUES, out=3),
    "scores": lambda: RESULT.inverse_transform([["a", "b"]]),
    "an index": lambda: RESULT.block([1.5]),
    "a slice": lambda: RESULT.block(slice("a")),
    "a row beyond the end": lambda: RESULT.block([60]),
}


@pytest.mark.parametrize("what", UNREADABLE)
def test_what_cannot_be_read_gets_one_line_that_says_what_would_do(what):
    with pytest.raises((ValueError, OSError), match=r"^[^\n]*(must|; |expected|outside)[^\n]*$"):
        UNREADABLE[what]()


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, scipy.sparse.csc_array])
@pytest.mark.parametrize("constant", [0.1, 273.15, -1.8])
def test_a_constant_column_is_not_scaled_by_the_rounding_of_its_mean(form, constant):
    values = noisy(5000, 10, dtype="f8")
    values[:, 5] = constant
    result, varying = approximate(form(values), 3, center=True, scale=True), np.delete(values, 5, axis=1)
    assert result.scale[5] == 1
    assert_allclose(result.s, np.linalg.svd((varying - varying.mean(0)) / varying.std(0), compute_uv=False)[:3])
