"""Every solver against the dense oracle, on problems that are hard on the arithmetic and on the error bars."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from numpy.testing import assert_allclose

from superfast_lra import AccuracyWarning, approximate, pca, verify
from superfast_lra.sklearn import PCA

from .. import oracle
from ..hard_cases import HardCase, assert_is_true, hard_cases
from ..support import force, noisy, standardised, write_hdf5, write_npy


@settings(max_examples=2 * settings().max_examples)
@given(hard_cases)
def test_all_that_a_result_says_of_itself_is_true(case):
    assert_is_true(case)


def assert_bars_cover(result, s):
    assert (abs(result.s / s[: result.rank] - 1) <= result.uncertainty.values).mean() >= 0.9


@pytest.mark.parametrize("blank_rows", [0, 700])
@pytest.mark.parametrize("gram", [False, True])
@pytest.mark.parametrize(("dtype", "offset"), [("u2", 3e4), ("f4", 1e6), ("f8", 1.7e9)])
def test_a_first_pass_takes_off_a_large_mean_before_it_squares(tmp_path, monkeypatch, gram, dtype, offset, blank_rows):
    force(monkeypatch, gram)
    values = (20 * noisy(6000, 12, dtype="f8") + offset).astype(dtype)
    s, stored = oracle.spectrum(standardised(values, center=True)), values
    if blank_rows:
        stored = np.vstack([np.full((blank_rows, 12), np.nan, np.result_type(dtype, "f4")), values])
    result = pca(write_hdf5(tmp_path / "a.h5", stored, (100, 12)), 2, factors="right", method="stream")
    assert len(result.provenance["solvers"]) == 1
    assert_allclose(result.explained_variance_ratio, s[:2] ** 2 / (s @ s), rtol=1e-5)
    assert result.error.relative == pytest.approx(np.linalg.norm(s[2:]) / np.linalg.norm(s), rel=1e-4)


def with_unix_times(m, n):
    values = noisy(m, n)
    values[:, 0] = 1.7e9 + np.random.default_rng(1).uniform(0, 3e8, m)
    return values


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize("gram", [False, True])
def test_small_values_beside_one_huge_line_are_real(monkeypatch, gram, turn):
    force(monkeypatch, gram)
    values = turn(with_unix_times(900, 300))
    s = oracle.spectrum(standardised(values, center=True))
    assert_allclose(pca(values, 8, method="stream").s, s[:8], rtol=1e-3)
    assert_allclose(approximate(values, 8, center=True, method="stream").s, s[:8], rtol=0.03)


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.parametrize("seed", range(10))
def test_that_does_not_hang_on_how_they_happen_to_round(monkeypatch, seed, turn):
    force(monkeypatch, gram=seed % 2)
    values, count = turn(noisy(900, 300)).copy(), 1 + seed % 3
    values[:count] = 1e11 * (1 + np.random.default_rng(seed).uniform(0, 0.2, values[:count].shape))
    values = turn(values)
    s = oracle.spectrum(standardised(values, center=True))
    assert_allclose(approximate(values, 8, center=True, method="stream", seed=seed).s, s[:8], rtol=0.03)


@pytest.mark.parametrize(("blank", "size"), [(slice(1, 2), 1e12), (slice(1, None, 2), 1e10), (slice(3, 30), 1e11)])
@pytest.mark.parametrize("seed", range(4))
def test_nor_on_blank_rows(seed, blank, size):
    rng = np.random.default_rng(seed)
    values = (rng.normal(size=(200, 4)) * [1, 0.6, 0.4, 0.2] @ rng.normal(size=(4, 30))).astype("f4")
    values[34], values[blank] = size * rng.normal(size=30), np.nan
    s = oracle.spectrum(standardised(values[~np.isnan(values[:, 0])], center=True))
    assert_allclose(pca(values, 4).s, s[:4], rtol=1e-3)


@pytest.mark.parametrize("shape", [(33, 200), (33, 20)])
@pytest.mark.parametrize("has_huge_column", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_values_that_centring_rounds_to_exact_zeros_are_found(seed, has_huge_column, shape):
    """With 32 other rows, taking off the mean leaves no rounding error that would give the loss away."""
    values, rng = noisy(*shape, seed), np.random.default_rng(seed)
    values[7] = 1e12 * rng.normal(size=shape[1])
    if has_huge_column:
        values[:, 3] = 1e12 * rng.normal(size=shape[0])
    assert_allclose(pca(values, 6).s, oracle.spectrum(standardised(values, center=True))[:6], rtol=1e-3)


@pytest.mark.parametrize("center", [False, True])
def test_small_values_beside_a_huge_row_and_a_huge_column_have_bars_and_can_be_updated(center):
    values = noisy(100, 30)
    values[16] = values[:, 3] = 3.7e8
    s = oracle.spectrum(standardised(values, center))
    for result in (pca(values, 7, center=center), pca(values[:50], 20, center=center).update(values[50:])):
        assert_allclose(result.s[:7], s[:7], rtol=1e-3)
        assert (result.uncertainty.values[:7] < 0.01).all()


def test_values_that_are_only_rounding_cost_no_double_precision():
    result = pca(noisy(900, 300, noise=0), 25, method="stream")
    assert result.converged and result.Vt.dtype == "f4" and np.isinf(result.uncertainty.values[20:]).all()


def test_whitening_keeps_small_real_components_and_drops_only_rounding():
    values = with_unix_times(3000, 8)
    values[:, 7] = 5
    assert_allclose(PCA(whiten=True).fit_transform(values).std(axis=0, ddof=1), [1] * 7 + [0], atol=1e-3)


@pytest.mark.parametrize("factors", ["both", "right"])
def test_the_bars_of_an_update_allow_for_a_flat_tail(factors):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((60_000, 2)) @ rng.standard_normal((2, 45)) + rng.standard_normal((60_000, 45))
    with pytest.warns(match="not converged"):
        result = pca(values[:30_000], 7, factors=factors).update(values[30_000:])
    assert_bars_cover(result, oracle.spectrum(standardised(values, center=True)))


def test_the_bars_allow_for_tied_values_that_have_not_come_out_yet():
    covered = []
    for seed in range(8):
        classes = np.random.default_rng(seed).integers(700, size=2500)
        values = scipy.sparse.csr_array((np.ones(2500), (np.arange(2500), classes)), (2500, 700))
        result, s = approximate(values, 8, method="stream"), np.sqrt(np.sort(np.bincount(classes))[::-1])
        covered += list(abs(result.s / s[:8] - 1) <= result.uncertainty.values)
    assert np.mean(covered) >= 0.9


def test_a_krylov_step_that_exhausts_the_matrix_spoils_no_value(monkeypatch):
    force(monkeypatch, gram=False)
    values = np.random.default_rng(0).standard_normal((700, 500)).astype("f4") * np.float32(0.99) ** np.arange(500)
    values[:, 100:] = 0
    result = pca(values := values.astype("f4"), 30, method="stream")
    assert (
        result.provenance["solvers"][-1] == "block Krylov" and "subspace iteration" not in result.provenance["solvers"]
    )
    assert_bars_cover(result, oracle.spectrum(standardised(values, center=True)))


def test_a_smooth_kernel_gets_no_invented_values(tmp_path):
    values = np.exp(-20 * (np.linspace(0, 1, 400)[:, None] - np.linspace(0, 1, 3000)) ** 2).astype("f4")
    result, centred = (
        approximate(write_npy(tmp_path / "a.npy", values), 20, center=True, method="stream"),
        standardised(values, True),
    )
    assert_allclose(result.s, oracle.spectrum(centred)[:20], rtol=1e-3, atol=1e-6 * result.s[0])
    assert np.linalg.norm(centred - oracle.approximation(centred, result)) <= result.error.high * np.linalg.norm(
        centred
    )


@pytest.mark.parametrize("function", [approximate, pca])
def test_bars_after_an_update_allow_for_a_tied_direction_that_was_dropped(function):
    values = np.eye(100)[np.r_[np.arange(1000) % 100, np.random.default_rng(1).integers(0, 100, 300)]]
    with pytest.warns(AccuracyWarning):
        result = function(values[:1000], 10).update(values[1000:])
    assert_bars_cover(result, oracle.spectrum(standardised(values, center=function is pca)))


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array, scipy.sparse.csc_array])
@pytest.mark.parametrize("stamp", [1700000000123.0, 1.700000000123456e18])
def test_a_constant_time_stamp_makes_no_component(kind, stamp):
    classes = np.eye(30)[np.random.default_rng(0).zipf(1.5, 20000) % 30]
    result = pca(kind(np.c_[classes, np.full(20000, stamp)]), 3)
    assert result.mean[-1] == stamp
    assert_allclose(result.s, oracle.spectrum(standardised(classes, center=True))[:3], rtol=1e-6)


def test_a_sample_gives_the_share_of_a_huge_column(tmp_path):
    values = noisy(1000, 800, dtype="f8")
    values[:, 1] *= 1e4
    result = approximate(write_hdf5(tmp_path / "a.h5", values, (40, 40)), 2, method="sample", max_read=0.5)
    s = oracle.spectrum(values)
    assert result.explained_variance_ratio[0] == pytest.approx(s[0] ** 2 / (s @ s), abs=1e-3)


def test_a_left_factor_fills_gaps_in_a_dominant_column_as_the_fit_did():
    values = noisy(100, 2000, dtype="f8")
    values[:, 0] = 1.7e9 + 60 * np.arange(100)
    values[[3, 70], 0] = values[5, 9] = np.nan
    result = approximate(values, 5, center=True, factors="left", missing="impute")
    assert verify(values, result).error.relative == pytest.approx(result.error.relative, rel=0.01)


@pytest.mark.parametrize(("dtype", "offset"), [("u2", 6e4), ("f4", 101325)])
def test_updates_keep_their_digits_beside_a_large_mean(dtype, offset):
    values = (3 * noisy(4000, 12, dtype="f8") + offset).astype(dtype)
    result = pca(values[:500], 4)
    for top in range(500, 4000, 500):
        result = result.update(values[top : top + 500])
    assert_allclose(result.s, oracle.spectrum(standardised(values, center=True))[:4], rtol=1e-6)


def test_whitening_gives_unit_variance_beside_a_row_of_fill_values():
    values = noisy(1000, 60)
    values[0] = -9999e3
    assert_allclose(PCA(20, whiten=True).fit(values).transform(values).std(axis=0, ddof=1), 1, rtol=0.02)


def test_ties_that_single_precision_cannot_settle_are_solved_in_double():
    values = np.eye(200, dtype="u1")[np.arange(2000) % 200]
    first = approximate(values, 5, center=True, scale=True, factors="right")
    result = approximate(values, 5, start=first, precision=1e-5)
    assert result.converged
    assert_allclose(result.s, oracle.spectrum(standardised(values, center=True, scale=True))[:5], rtol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_biased_rounding_of_whole_numbers_stays_out_of_the_error(seed):
    data = {
        "spectrum": "decaying",
        "offset": 300,
        "scales": "even",
        "dtype": "u2",
        "shape": (2500, 14),
        "form": "dense",
    }
    call = {"route": "cheapest", "entrance": "pca", "target": 2, "center": False, "scale": False, "factors": "right"}
    assert_is_true(HardCase(**data, **call, seed=seed))
