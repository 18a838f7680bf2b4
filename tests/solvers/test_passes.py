"""Each solver of passes against NumPy, on spectra and scales that are hard for it."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from superfast_lra import AccuracyWarning, approximate, pca, plan, verify

from .. import oracle
from ..support import assert_orthonormal, force, noisy, share, standardised, truth, with_spectrum, write_hdf5

pytestmark = pytest.mark.usefixtures("no_loading")
SPECTRA = {
    "slow": 1 / np.arange(1, 121) ** 0.3,
    "steep": 0.3 ** np.arange(120),
    "cliff": np.r_[1e4, 0.9 ** np.arange(119)],
    "ties": np.repeat(0.7 ** np.arange(30), 4),
    "low rank": np.r_[3, 2, 1, np.zeros(117)],
}


@given(
    gram=st.booleans(),
    spectrum=st.sampled_from(list(SPECTRA)),
    dtype=st.sampled_from(["f4", "f8", "c8", "c16"]),
    form=st.sampled_from([np.asarray, np.asfortranarray, scipy.sparse.csr_array, scipy.sparse.csc_array]),
    shape=st.sampled_from([(900, 130), (130, 900)]),
    mean=st.sampled_from([0, 10]),
    center=st.booleans(),
    factors=st.sampled_from(["both", "right", "left"]),
    seed=st.integers(0, 99),
)
@example(False, "steep", "f8", scipy.sparse.csc_array, (900, 130), 10, False, "both", 66)
def test_every_value_is_within_the_precision(gram, spectrum, dtype, form, shape, mean, center, factors, seed):
    wide = "c16" if "c" in dtype else "f8"
    values = (with_spectrum(*shape, 100 * SPECTRA[spectrum], seed, wide) + mean).astype(dtype)
    with pytest.MonkeyPatch.context() as patch:
        force(patch, gram)
        result = pca(form(values), 8, center=center, factors=factors, seed=seed, precision=1e-4)
    assert (result.provenance["solvers"][0] == "Gram matrix") == gram
    matrix = oracle.Definition.of(values, center).matrix(values)
    expected, eps = oracle.spectrum(matrix)[:8], np.finfo(dtype).eps
    rounding = max(8 * eps, 1e-14 if form in (np.asarray, np.asfortranarray) else 1e-7)
    assert result.converged
    assert_orthonormal(result)
    assert_allclose(result.s, expected, rtol=1e-4, atol=rounding * np.linalg.norm(values))
    error = np.linalg.norm(matrix - oracle.approximation(matrix, result)) / np.linalg.norm(matrix)
    unresolved = rounding * np.linalg.norm(values) / np.linalg.norm(matrix)
    assert result.error.low <= np.hypot(error + 30 * eps, unresolved)
    assert error <= np.hypot(result.error.high + 30 * eps, unresolved)


def test_the_gram_matrix_of_single_precision_survives_a_large_mean(tmp_path):
    values = (noisy(20000, 60, dtype="f8") + 1e5).astype("f4")
    result = pca(write_hdf5(tmp_path / "a.h5", values, (500, 60)), 10, factors="right")
    assert result.provenance["solvers"] == ["Gram matrix"] and share(result) < 1.01
    assert_allclose(result.s, oracle.spectrum(oracle.Definition.of(values, True).matrix(values))[:10], rtol=1e-4)


def drifting(m, n):
    """Like a video or a map: neighbouring rows are alike, and distant ones are not."""
    rng = np.random.default_rng(0)
    return (np.cumsum(rng.standard_normal((m, 200)), axis=0) @ rng.standard_normal((200, n))).astype("f4")


@pytest.mark.parametrize("chunks", [(16, 2400), (1200, 16), (40, 40)])
def test_one_pass_meets_the_default_excess(tmp_path, chunks):
    values = drifting(1200, 2400)
    result = approximate(write_hdf5(tmp_path / "a.h5", values, chunks), 10, method="stream")
    error, excess = truth(values, result)
    assert share(result) < 1.15 and excess <= result.excess <= 0.05
    assert result.error.low <= error <= result.error.high


def test_block_krylov_takes_fewer_passes_than_subspace_iteration(monkeypatch):
    values = with_spectrum(1500, 600, 1 / np.arange(1, 601) ** 0.1)
    force(monkeypatch, gram=False)
    krylov = pca(values, 10, center=False, precision=1e-5)
    assert "block Krylov" in krylov.provenance["solvers"]
    assert_allclose(krylov.s, 1 / np.arange(1, 11) ** 0.1, rtol=1e-5)
    monkeypatch.setattr("superfast_lra._solvers.iteration.krylov._is_stable", lambda *arguments: False)
    plain = pca(values, 10, center=False, precision=1e-5)
    assert len(krylov.provenance["solvers"]) < len(plain.provenance["solvers"])


def test_a_store_that_needs_several_passes_is_read_once_and_kept(tmp_path):
    values = np.random.default_rng(0).integers(0, 3, (700, 3000), dtype="i1")
    store = write_hdf5(tmp_path / "a.h5", values, (50, 3000))
    result = pca(store, 5)
    assert share(result) < 1.01 and "memory" in str(plan(store, 5, center=True, precision=1e-3))
    assert_allclose(result.s, oracle.spectrum(values - values.mean(axis=0))[:5], rtol=1e-3)


def test_components_that_the_data_cannot_tell_apart_get_a_wide_angle():
    result = pca(with_spectrum(400, 300, [9, 5, 5, 2, *[0.1] * 50]), 4, center=False)
    assert (result.uncertainty.angles[[0, 3]] < 1).all() and (result.uncertainty.angles[[1, 2]] > 45).all()


@pytest.mark.parametrize("gram", [False, True])
def test_a_tolerance_gets_the_smallest_rank_far_beyond_the_first_guess(monkeypatch, gram):
    values = with_spectrum(1200, 500, 1 / np.arange(1, 501) ** 0.7)
    force(monkeypatch, gram)
    assert pca(values, tolerance=0.2, center=False).rank == oracle.smallest_rank(values, 0.2) > 80


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("options", [{"center": True, "scale": True}, {"center": False}])
def test_very_long_lines_are_worked_on_in_pieces_and_read_once_a_pass(tmp_path, monkeypatch, turned, options):
    force(monkeypatch, gram=False)
    monkeypatch.setattr("superfast_lra._execution.bands.LONG_LINE", 1000)
    monkeypatch.setattr("superfast_lra._solvers.iteration.shape.PIECE_BYTES", 2**12)
    values = (noisy(300, 2000) * 20 + 100).clip(0, 255).astype("u1")
    values, chunks = (values.T, (2000, 1)) if turned else (values, (1, 2000))
    store = write_hdf5(tmp_path / "a.h5", values, chunks)
    result, matrix = pca(store, 5, **options), oracle.Definition.of(values, **options).matrix(values)
    assert_allclose(result.s, oracle.spectrum(matrix)[:5], rtol=1e-3)
    assert share(result) < len(result.provenance["solvers"]) + 0.1
    assert verify(store, result).error.relative == pytest.approx(truth(values, result)[0], rel=1e-4)


@pytest.mark.parametrize("gram", [True, False])
@pytest.mark.parametrize(("dtype", "strength"), [("f4", 30), ("f4", 1e4), ("f8", 1e4), ("f8", 1e9)])
def test_weak_values_beside_a_dominant_one_meet_the_precision(monkeypatch, gram, dtype, strength):
    force(monkeypatch, gram)
    rng = np.random.default_rng(0)
    values = strength * np.outer(rng.standard_normal(2000), rng.standard_normal(100)) + rng.standard_normal((2000, 100))
    result = pca(values := values.astype(dtype), 3, method="stream")
    assert_allclose(result.s, oracle.spectrum(standardised(values, center=True))[:3], rtol=1e-3)


def test_a_precision_that_single_arithmetic_cannot_give_is_not_called_converged(tmp_path):
    values = (np.random.default_rng(0).standard_normal((4000, 100)) + 1e4).astype("f4")
    with pytest.warns(AccuracyWarning):
        result = pca(values, 3, center=False, method="stream", max_read=4.5)
    assert not result.converged
    assert (abs(result.s / oracle.spectrum(values.astype("f8"))[:3] - 1) <= result.uncertainty.values).all()


@pytest.mark.parametrize("shape", [(2000, 200), (200, 2000)])
def test_the_rounding_of_a_large_mean_leaves_no_trace(shape):
    values = (0.1 * np.random.default_rng(0).standard_normal(shape) + 1e6).astype("f4")
    result, centred = pca(values, 3, precision=1e-5), standardised(values, center=True)
    assert_allclose(result.s, oracle.spectrum(centred)[:3], rtol=1e-5)
    assert_allclose(result.transform(values), centred @ result.Vt.T, atol=1e-5)


@pytest.mark.parametrize(("old", "new", "rank"), [(6, 1, 5), (10, 1, 5), (6, 2, 3)])
def test_a_few_rows_take_one_more(old, new, rank):
    values = np.random.default_rng(0).standard_normal((old + new, 120))
    result = pca(values[:old], rank).update(values[old:])
    assert_allclose(result.s, oracle.spectrum(standardised(values, center=True))[:rank], rtol=1e-9)


def test_an_exact_update_has_converged():
    values = np.random.default_rng(0).normal(size=(900, 7)) @ np.random.default_rng(1).normal(size=(7, 200))
    result = pca(values[:800], 20).update(values[800:])
    assert result.converged
    assert_allclose(result.s[:7], oracle.spectrum(standardised(values, True))[:7], rtol=1e-12)


def test_an_update_that_misses_the_tolerance_says_so():
    rng = np.random.default_rng(0)
    result = pca(rng.standard_normal((600, 40)) * 0.7 ** np.arange(40), tolerance=0.3)
    with pytest.warns(AccuracyWarning, match="tolerance 0.3"):
        assert result.update(rng.standard_normal((3000, 40))).stop_reason == "target_missed"


def test_real_rows_are_centred_by_a_complex_mean():
    values = noisy(300, 40, dtype="c16") + 5j
    result = pca(values, 3)
    assert_allclose(result.transform(values.real), (values.real - result.mean) @ result.Vt.conj().T, atol=1e-9)


PLATEAUS = {
    "level": np.ones(3000),
    "sloping": np.linspace(1, 0.999, 3000),
    "above a lower one": np.repeat([1, 0.5], [1000, 2000]),
    "below some peaks": np.r_[5, 3, np.ones(2998)],
}


@pytest.mark.parametrize("name", PLATEAUS)
@pytest.mark.parametrize("height", [1, 1.003, 1.01, 1.03])
def test_a_value_just_above_a_plateau_is_found_or_allowed_for(name, height, monkeypatch):
    force(monkeypatch, gram=False)
    diagonal = PLATEAUS[name].copy()
    diagonal[10] *= height
    matrix, spectrum = scipy.sparse.diags_array(diagonal, shape=(3000, 5000)).tocsr(), np.sort(diagonal)[::-1][:5]
    precise, rough = pca(matrix, 5, center=False), approximate(matrix, 5, method="stream")
    assert_allclose(precise.s, spectrum, rtol=1e-3)
    for result in (precise, rough):
        assert (abs(result.s / spectrum - 1) <= np.maximum(result.uncertainty.values, 1e-13)).all()
