"""The paper's algorithm, its theorems, and CUR."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import from_function
from superfast_lra import approximate, canonical_cur, gallery, load, refine, theory
from superfast_lra._linalg.drawing import draw_lines

from ..support import noisy, with_spectrum, write_zarr

SPECTRUM = np.r_[np.ones(5), 0.5 ** np.arange(1, 30)]
VALUES = with_spectrum(400, 300, SPECTRUM)
OPTIMUM = np.linalg.norm(SPECTRUM[5:])


def ratio(steps):
    return np.linalg.norm(VALUES - steps.A @ steps.B) / OPTIMUM


@pytest.mark.parametrize("start", ["range", "cross", "columns"])
@pytest.mark.parametrize(
    ("solver", "sampling", "low", "high"),
    [
        ("leverage", "exactly", 1.04, 1.11),
        ("leverage", "expected", 1.03, 1.1),
        ("gaussian", "exactly", 1.04, 1.11),
        ("exact", "exactly", 1, 1.001),
    ],
)
def test_the_error_settles_where_the_paper_says(start, solver, sampling, low, high):
    ratios = [ratio(refine(VALUES, start, rank=5, solver=solver, sampling=sampling, seed=seed)) for seed in range(6)]
    assert low <= np.mean(ratios) <= high


def test_a_step_is_the_printed_formula():
    start, rng = noisy(400, 5, dtype="f8"), np.random.default_rng(3)

    def half_step(factor, matrix):
        chances = 0.5 * theory.leverage_scores(factor) / 5 + 0.5 / len(factor)
        drawn = rng.choice(len(factor), 75, p=chances)
        sampler = np.eye(len(factor))[drawn] / np.sqrt(75 * chances[drawn, None])
        return np.linalg.pinv(sampler @ factor) @ sampler @ matrix

    right = half_step(start, VALUES)
    steps = refine(VALUES, start, steps=1, beta=0.5, seed=3)
    assert_allclose(steps.B, right, atol=1e-12)
    assert_allclose(steps.A, half_step(right.T, VALUES.T).T, atol=1e-9)


@pytest.mark.parametrize("sampling", ["exactly", "expected"])
def test_sampling_and_scaling_is_unbiased(sampling):
    rng, totals = np.random.default_rng(0), np.zeros(6)
    chances = np.array([0.4, 0.2, 0.15, 0.1, 0.1, 0.05])
    for _ in range(4000):
        indices, scales = draw_lines(chances, 5, sampling, rng)
        totals[indices] += scales**2 / 4000
    assert_allclose(totals, 1, atol=0.08)


def test_each_half_step_asks_for_each_sampled_line_once():
    asked, states = np.zeros(VALUES.shape, int), []

    def block(rows, columns):
        np.add.at(asked, np.ix_(rows, columns), 1)
        return VALUES[np.ix_(rows, columns)]

    steps = refine(from_function(block, VALUES.shape, dtype="f8"), VALUES[:, :5], steps=1, callback=states.append)
    cur = steps.cur()
    assert_array_equal(
        asked, np.isin(np.arange(400), cur.row_indices)[:, None] * 1 + np.isin(np.arange(300), cur.column_indices)
    )
    assert steps.access.entries == steps.history[0].access.entries == asked.sum() <= 75 * 700 and states == [steps]


@given(
    rank=st.integers(1, 6),
    true_rank=st.integers(0, 8),
    samples=st.integers(1, 40),
    dtype=st.sampled_from(["f8", "c16"]),
    seed=st.integers(0, 99),
)
def test_cur_and_svd_equal_the_product_whatever_the_ranks(rank, true_rank, samples, dtype, seed):
    values = with_spectrum(50, 40, np.ones(true_rank), seed, dtype) if true_rank else np.zeros((50, 40))
    steps = refine(values, np.ones((50, rank)), samples=samples, steps=2, seed=seed)
    product, cur, (left, s, right) = steps.A @ steps.B, steps.cur(), steps.svd()
    assert_array_equal(cur.C, values[:, cur.column_indices])
    assert_array_equal(cur.R, values[cur.row_indices])
    for other in (cur.C @ cur.U @ cur.R, left * s @ right):
        assert_allclose(other, product, atol=1e-8 * (1 + abs(product).max()))
    if true_rank <= rank and samples >= 5 * rank:
        assert_allclose(product, values, atol=1e-8)


def test_sparse_lines_stay_sparse_and_are_saved_so(tmp_path):
    values = scipy.sparse.csr_array(np.where(abs(VALUES) > 0.01, VALUES, 0))
    for number, cur in enumerate((refine(values, "cross", rank=5).cur(), approximate(values, 5).cur(values))):
        cur.save(tmp_path / f"{number}.zarr")
        again = load(tmp_path / f"{number}.zarr")
        assert scipy.sparse.issparse(again.C) and scipy.sparse.issparse(again.R)
        assert_array_equal(again.C.toarray(), values.toarray()[:, again.column_indices])
        assert_array_equal(again.U, cur.U)


def test_a_saved_result_is_a_start(tmp_path):
    approximate(VALUES, 5).save(tmp_path / "a.zarr")
    assert ratio(refine(VALUES, tmp_path / "a.zarr", solver="exact", steps=1)) == pytest.approx(1)


def test_scattered_lines_on_a_chunked_store_get_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="superfast-lra run"):
        refine(write_zarr(tmp_path / "a", VALUES, (100, 100)), "cross", rank=5, steps=1)


@pytest.mark.parametrize("solver", ["leverage", "exact"])
def test_missing_values_are_refused_with_a_position(solver):
    values = VALUES.copy()
    values[:, 17] = np.nan
    with pytest.raises(ValueError, match="column 17 is missing"):
        refine(values, np.ones((400, 1)), solver=solver)


@pytest.mark.parametrize("options", [{}, {"center": True, "scale": True}])
@pytest.mark.parametrize("rank", [5, 60])
def test_the_cur_of_a_result_is_nearly_as_good_and_stable(options, rank):
    values = VALUES + 0.01 * bool(options)
    result = approximate(values, rank, **options)
    cur = result.cur(values)
    assert cur.U.shape == (rank + 5, rank + 5)
    assert np.linalg.norm(values - cur.C @ cur.U @ cur.R) < 2 * np.linalg.norm(values - result.block()) + 1e-6


def test_the_canonical_cur_inverts_the_truncated_generator():
    values, rows, columns = with_spectrum(40, 30, [3, 2, 1], dtype="c16"), [4, 1, 9, 30], [7, 2, 11, 0, 5]
    cur = canonical_cur(values, rows, columns)
    assert_allclose(cur.C @ cur.U @ cur.R, values, atol=1e-12)
    assert (
        np.linalg.matrix_rank(canonical_cur(values, rows, columns, 2).U) == 2 and cur.access.entries == 4 * 30 + 5 * 40
    )


@pytest.mark.parametrize("angle", [1e-13, 1e-8, 0.3, np.pi / 2])
def test_the_distance_is_the_sine_of_the_angle_on_tall_bases(angle):
    first, second = np.zeros((2, 200_000, 2))
    first[0, 0] = first[1, 1] = second[0, 0] = 1
    second[1:3, 1] = np.cos(angle), np.sin(angle)
    assert theory.principal_angle_distance(first, second @ [[2, 1], [0, 3]]) == pytest.approx(
        np.sin(angle), rel=1e-2 if angle < 1e-10 else 1e-6
    )
    assert theory.principal_angle_distance(first, second[:, :1]) == 1


@given(seed=st.integers(0, 999), size=st.floats(1e-6, 0.05))
def test_theorem_3_1_contracts_an_exact_half_step(seed, size):
    values = with_spectrum(60, 50, SPECTRUM, seed)
    left, _, right = np.linalg.svd(values)
    start = left[:, :5] + size * np.random.default_rng(seed).standard_normal((60, 5))
    distance = theory.principal_angle_distance(start, left[:, :5])
    after = theory.principal_angle_distance(refine(values, start, solver="exact", steps=1).B.T, right[:5].T)
    assert after < theory.contraction_factor(SPECTRUM, 5, distance) * distance < distance


def test_the_sampled_solve_nears_the_best_as_the_sample_grows():
    start = VALUES[:, :5]
    best = np.linalg.norm(VALUES - start @ np.linalg.pinv(start) @ VALUES)
    for samples in (75, 750):
        errors = [
            np.linalg.norm(VALUES - start @ refine(VALUES, start, steps=1, samples=samples, seed=seed).B)
            for seed in range(20)
        ]
        assert best <= min(errors) and np.quantile(errors, 0.9) <= (1 + 2 * 5 / samples) * best


def test_example_2_1_defeats_sampling():
    def spike(rows, columns):
        return np.outer(rows == 1234, columns == 4321) * 1.0

    matrix = from_function(spike, (5000, 5000))
    steps = refine(matrix, "columns", rank=1)
    assert not (steps.A[1234] @ steps.B).any()
    assert refine(matrix, "range", rank=1, solver="exact", steps=1).svd()[1] == pytest.approx([1])


def test_the_theorems_figures():
    assert theory.sample_size(10, 0.5, 1 / 3) == pytest.approx(1296 * 100 * 4 * 81, abs=1)
    steps = theory.step_count(2, 1e-6)
    assert 0.5 * 0.87 ** (2 * steps) <= 4 * 2 * 1e-3 < 0.5 * 0.87 ** (2 * steps - 2)
    assert theory.check_assumptions(SPECTRUM, 5, 0.4).holds
    bad = theory.check_assumptions([1, 0.9, 0.1], 1, 0.6, 0.1)
    assert len(bad.failures) == 3 and not bad.contracts


def test_the_gallery_follows_its_formulas():
    t = -np.pi / 2 + (np.array([3, 40]) + 0.5) * np.pi / 100
    u = np.pi * np.sin(t).sum()
    assert gallery.shaw(100)[3, 40] == pytest.approx(np.pi / 100 * (np.cos(t).sum() * np.sin(u) / u) ** 2)
    assert gallery.single_layer_potential(100)[0, 0] == pytest.approx(3.5**0.5 * np.log(3 - 3.5**0.5))
    assert_allclose(np.linalg.svd(gallery.slow_decay(50)[:, :], compute_uv=False)[9:12], [1, 1 / 4, 1 / 9])
    assert_allclose(np.linalg.svd(gallery.fast_decay(50)[:, :], compute_uv=False)[9:12], [1, 1 / 2, 1 / 4])
    assert (gallery.cauchy(50)[:, :] < -1 / 200).all()
