"""Passes that stop early or go on, the shortcut to both factors, and stored matrices that may be symmetric."""

import anndata
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import svds

from storage_adapters._internal import Axis
from superfast_lra import approximate, audit, gallery, pca, plan
from superfast_lra._linalg.spread import Spread
from superfast_lra._solvers.early.gram import GramSampleSolver

from .. import oracle
from ..support import (
    assert_orthonormal,
    interrupted,
    noisy,
    share,
    standardised,
    truth,
    with_spectrum,
    write_hdf5,
    write_npy,
    write_parquet,
    write_zarr,
)


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch, no_loading):
    monkeypatch.setattr("superfast_lra._planner.loading.KEPT_STORE_BYTES", 0)


@pytest.fixture(params=["Gram matrix", "sampled updating"])
def solver(request, monkeypatch):
    """The name of the pass that a sample goes on as."""
    if request.param == "sampled updating":
        monkeypatch.setattr(GramSampleSolver, "roles", set())
    return request.param


@given(st.integers(2, 3000), st.floats(0.01, 0.6), st.lists(st.integers(1, 3000), max_size=4), st.integers(0, 99))
def test_the_spread_order_takes_each_strip_once_and_keeps_even(total, spacing, counts, seed):
    spread = Spread.crossing(Axis(np.arange(total + 1)), spacing, np.random.default_rng(seed))
    seen = np.zeros(total, int)
    for count in [*sorted(counts), total]:
        before, spread = spread, spread.grown(count)
        seen[spread.strips(before)] += 1
        assert_array_equal(spread.has_taken(np.arange(total)), seen)
        assert spread.count == max(min(count, total), len(spread.firsts))
        assert abs(seen[: total // 2].sum() - spread.count / 2) <= 3 + len(spread.firsts) / 2 + spacing * spread.count
    assert (seen == 1).all()


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.parametrize("side", ["right", "left"])
def test_a_sample_that_will_not_do_reads_the_rest_and_nothing_twice(tmp_path, solver, dtype, side):
    values, center = noisy(6000, 70, dtype=dtype, noise=0.02) + 5, side == "right"
    values[3::17], live = np.nan, np.arange(6000) % 17 != 3
    store = write_hdf5(tmp_path / "a.h5", *((values, (20, 70)) if center else (values.T, (70, 20))))
    result = approximate(store, 3, factors=side, center=center, excess=1e-3)
    assert result.provenance["solvers"][0] == solver and result._stages[0].name == "sample 1"
    assert result.access.entries == values.size * len(result.provenance["solvers"]) and result.error.measured
    s = oracle.spectrum(standardised(values[live], center))
    assert_allclose(result.s, s[:3], rtol=1e-4)
    assert result.error.relative == pytest.approx(np.linalg.norm(s[3:]) / np.linalg.norm(s), rel=1e-3)
    if center:
        assert_allclose(result.mean, values[live].mean(axis=0, dtype=np.result_type(dtype, "f8")), rtol=1e-6)


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    rates = rng.gamma(2, 1, (40_000, 4)) @ (rng.random((4, 120)) ** 8 * [[3], [2], [1.5], [1]])
    return rng.poisson(rates).astype("f4")


def write_counts(form, path, counts):
    if form == "h5ad":
        anndata.AnnData(scipy.sparse.csr_matrix(counts)).write_h5ad(path / "a.h5ad")
        return path / "a.h5ad"
    writers = {"zarr": (write_zarr, (100, 120)), "h5": (write_hdf5, (100, 120)), "parquet": (write_parquet, 100)}
    write, *more = writers.get(form, [write_npy])
    return write(path / f"a.{form}", counts, *more)


@pytest.mark.parametrize(
    ("form", "prepare"),
    [("npy", "unit"), ("zarr", ""), ("h5", "unit"), ("parquet", ""), ("h5ad", "normalize:50,log1p")],
)
def test_a_sample_of_each_format_after_steps(tmp_path, monkeypatch, counts, solver, form, prepare):
    monkeypatch.setattr("storage_adapters._formats.sparse._STRIP_NONZEROS", 2**8)
    values, store = counts, write_counts(form, tmp_path, counts)
    result = approximate(store, 3, center=True, factors="right", prepare=prepare, method="sample", max_read=0.9)
    if prepare == "unit":
        values = values / np.linalg.norm(values, axis=1, keepdims=True)
    elif prepare:
        values = np.log1p(50 * values / values.sum(axis=1, keepdims=True))
    error, excess = truth(values, result)
    assert result.converged and excess < 0.05 and result.error.low <= error <= result.error.high
    assert (
        abs(result.s / oracle.spectrum(standardised(values, True))[:3] - 1) <= 1.5 * result.uncertainty.values
    ).all()
    assert share(result) < (0.6 if form == "h5ad" else 0.3)  # logarithms of few counts are mostly noise


def test_the_bars_and_the_interval_of_sorted_rows_cover(solver):
    values = noisy(40_000, 60, noise=0.3) * np.exp(np.linspace(0, 1, 40_000, dtype="f4"))[:, None]
    values = values[np.argsort(values[:, 0])]
    s, results = oracle.spectrum(standardised(values, True)), []
    for seed in range(12):
        results.append(approximate(values, 4, center=True, factors="right", seed=seed))
    assert not any(result.error.measured for result in results)
    assert np.mean([abs(result.s / s[:4] - 1) <= result.uncertainty.values for result in results]) >= 0.9
    found = [(result, *truth(values, result)) for result in results[:6]]
    assert all(r.error.low <= error <= r.error.high and excess <= r.excess for r, error, excess in found)


@pytest.mark.parametrize("form", ["stack", "mask", "mask, backwards"])
def test_a_batch_in_thin_strips_counts_in_full(tmp_path, solver, form):
    values, rows = noisy(80_000, 50, noise=0.1), None
    values[:20_000] += 1
    if form == "stack":
        parts = (("a", values[:20_000], 10), ("b", values[20_000:], 80))
        store = [write_hdf5(tmp_path / name, part, (height, 50)) for name, part, height in parts]
    else:
        rows = np.flatnonzero((np.arange(80_000) >= 20_000) | (np.arange(80_000) % 5 == 0))
        rows = rows[::-1] if form.endswith("backwards") else rows
        store, values = write_hdf5(tmp_path / "a", values, (40, 50)), values[rows]
    s = oracle.spectrum(standardised(values, True))[:4]
    for seed in range(2):
        result = approximate(store, 4, center=True, factors="right", rows=rows, seed=seed)
        assert (form.endswith("backwards") or not result.error.measured) and truth(values, result)[1] < 0.05
        assert (abs(result.s / s - 1) <= 1.5 * result.uncertainty.values).all()
        assert result.mean.mean() == pytest.approx(values.mean(), abs=0.04)


@given(st.lists(st.integers(1, 40), min_size=100, max_size=400), st.floats(0.02, 0.3), st.integers(0, 99))
def test_the_firsts_of_uneven_strips_cross_every_run(heights, share, seed):
    axis = Axis(np.cumsum([0, *heights]))
    firsts = Spread.crossing(axis, share, np.random.default_rng(seed)).firsts
    unread = np.r_[axis.edges[firsts], axis.length] - np.r_[0, axis.edges[firsts + 1]]
    assert unread.max() <= share * axis.length


def test_a_tolerance_finds_a_rank_beyond_the_first_room(solver):
    values = with_spectrum(30_000, 200, np.r_[np.ones(27), np.full(100, 0.01)])
    result = approximate(values, tolerance=0.1, factors="right")
    assert result.rank == 27 and not result.error.measured and truth(values, result)[0] <= 0.1


def test_an_error_that_squares_would_lose_gets_a_sample_that_squares_nothing(solver):
    values = with_spectrum(30_000, 60, 10.0 ** -np.linspace(0, 7, 7))
    result = approximate(values, 6, factors="right")
    assert result.converged and not result.error.measured and share(result) < 0.3
    assert_allclose(result.s, 10.0 ** -np.linspace(0, 7, 7)[:6], rtol=0.06)


@pytest.mark.parametrize("steps", [3, 12, 20])
def test_an_interrupted_sample_goes_on_to_the_same_answer(tmp_path, monkeypatch, solver, steps):
    store = write_hdf5(tmp_path / "a.h5", noisy(6000, 70) + 1, (20, 70))
    options = {"center": True, "factors": "right", "excess": 2e-3}
    whole = approximate(store, 3, **options)
    assert interrupted(
        monkeypatch, steps // (1 if solver == "Gram matrix" else 2), store, 3, **options, checkpoint=tmp_path / "c"
    )
    again = approximate(store, 3, **options, checkpoint=tmp_path / "c")
    assert_array_equal(again.Vt, whole.Vt)


def steep(m=30_000, n=100):
    return with_spectrum(m, n, np.sqrt(m) / np.arange(1, n + 1), dtype="f4") + 2


@pytest.mark.parametrize("is_wide", [False, True])
def test_both_factors_from_a_sample_and_one_pass(tmp_path, is_wide):
    values = steep().T if is_wide else steep()
    store = write_hdf5(tmp_path / "a.h5", values, (100, 100))
    result, matrix = pca(store, 4), standardised(values, center=True)
    assert result.converged and share(result) < 1.25 and len(result.provenance["solvers"]) == 1
    assert plan(store, 4, center=True, precision=1e-3).bytes == pytest.approx(result.access.bytes, rel=0.1)
    assert (abs(result.s / oracle.spectrum(matrix)[:4] - 1) <= result.uncertainty.values).all()
    assert np.linalg.norm(result.scores - matrix @ result.Vt.T) <= 0.01 * np.linalg.norm(result.s)
    assert_allclose(result.mean, values.mean(axis=0, dtype="f8"), rtol=1e-6)
    assert_orthonormal(result)


@pytest.mark.parametrize("is_wide", [False, True])
def test_on_a_flat_spectrum_the_shortcut_costs_no_further_read(tmp_path, is_wide):
    values = np.random.default_rng(0).standard_normal((100, 30_000) if is_wide else (30_000, 100)).astype("f4") + 2
    report = audit(write_hdf5(tmp_path / "a.h5", values, (100, 100)), 4, center=True, precision=1e-3)
    assert any(phase.name.startswith("sample") for phase in report.phases)
    assert report.result.access.entries == 2 * values.size
    assert_allclose(report.result.s, oracle.spectrum(standardised(values, center=True))[:4], rtol=1e-5)


@pytest.mark.parametrize("rows", [slice(12345, 12346), slice(20_100, 20_300)])
@pytest.mark.parametrize("has_own_columns", [False, True])
def test_the_shortcut_does_not_miss_what_its_sample_has(tmp_path, rows, has_own_columns):
    values, direction = steep(), np.random.default_rng(1).standard_normal(100)
    if has_own_columns:
        values[:, 90:], direction[:90] = 0, 0
    strength = 1.1 * np.sqrt(len(values)) / 4 / np.sqrt(rows.stop - rows.start)
    values[rows] += (strength * direction / np.linalg.norm(direction)).astype("f4")
    store, s = write_hdf5(tmp_path / "a.h5", values, (100, 100)), oracle.spectrum(standardised(values, center=True))
    for seed in range(3):
        assert_allclose(pca(store, 4, seed=seed).s, s[:4], rtol=1e-3)


@pytest.fixture(scope="module")
def distances():
    points = np.random.default_rng(0).standard_normal((2400, 12)) / np.arange(1, 13)
    points = points[np.argsort(points[:, 0])]
    squares = (points**2).sum(axis=1)
    values = np.sqrt(abs(squares[:, None] + squares - 2 * points @ points.T)).astype("f4")
    return values, np.sort(abs(np.linalg.eigvalsh(values.astype("f8"))))[::-1]


def excess_of(values, result, s):
    best = s[result.rank :] @ s[result.rank :]
    return (np.linalg.norm(values - result.block()) ** 2 - best) / best


@pytest.mark.parametrize("chunks", [None, (20, 20), (10, 40), (4, 2400)])
def test_a_stored_symmetric_matrix_is_sampled_by_its_rows(tmp_path, distances, chunks):
    values, s = distances
    store = write_hdf5(tmp_path / "a.h5", values, chunks)
    result = approximate(store, 4, method="sample", max_read=0.5) if chunks != (20, 20) else approximate(store, 4)
    assert result.converged and not result.error.measured and excess_of(values, result, s) < 0.05
    assert_allclose(result.block(), result.block().T, atol=1e-5)
    assert (abs(result.s / s[:4] - 1) <= result.uncertainty.values).all()
    assert result.blind_spot.columns == 1 and "symmetric" in str(plan(store, 4, method="sample", max_read=0.5))


@pytest.mark.parametrize("flaw", ["block", "scattered rows", "upper triangle"])
def test_one_that_is_only_nearly_symmetric_is_not_taken_for_it(tmp_path, distances, flaw):
    values = distances[0].copy()
    if flaw == "block":
        values[1500:1620, 300:420] *= 1.02
    elif flaw == "scattered rows":
        values[7::41] *= 1.5
    else:
        values += 0.002 * np.triu(values)
    result = approximate(write_hdf5(tmp_path / "a.h5", values, (20, 20)), 4)
    assert abs(result.block() - result.block().T).max() > 1e-4
    wide = values.astype("f8")
    optimum = np.linalg.norm(wide) ** 2 - (svds(wide, 4, return_singular_vectors=False, random_state=0) ** 2).sum()
    assert np.linalg.norm(values - result.block()) ** 2 < 1.075 * optimum


@pytest.mark.parametrize("name", gallery.__all__)
def test_the_papers_matrices_converge_from_tiles(tmp_path, name):
    values = getattr(gallery, name)(1024)[:, :]
    store, s = write_hdf5(tmp_path / "a.h5", values, (16, 16)), oracle.spectrum(values)
    result = approximate(store, 10, method="sample", max_read=0.7)
    assert result.converged and excess_of(values, result, s) < 0.05
    assert (abs(result.s / s[:10] - 1) <= result.uncertainty.values).all()


@pytest.mark.filterwarnings("ignore::superfast_lra.AccuracyWarning")
def test_a_sample_too_small_to_fit_still_bounds_its_leading_values(tmp_path):
    x = np.linspace(0, 1, 1200)
    values = np.exp(-(((x[:, None] - x - 0.1) / 0.1) ** 2)) + noisy(1200, 1200, dtype="f8") / 20
    result = approximate(write_hdf5(tmp_path / "a.h5", values, (20, 20)), 10, method="sample", max_read=0.3)
    bars = result.uncertainty.values
    assert not result.converged and np.isfinite(bars[:3]).all()
    assert (abs(result.s / oracle.spectrum(values)[:10] - 1) <= bars).all()
