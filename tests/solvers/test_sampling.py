"""What a sample has not seen: the guarantee of `auto`, the blind spot, and symmetric matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from storage_adapters import from_function, open_matrix
from storage_adapters._internal import counted_source_of
from superfast_lra import AccuracyWarning, approximate, audit, load, plan
from superfast_lra._linalg.lattice import crossing_strips

from .. import oracle
from ..support import noisy, share, truth, with_spectrum, write_hdf5

pytestmark = pytest.mark.usefixtures("no_loading")


def watched(values, **options):
    """The values as an entry function, and a map of those that it was asked for."""
    seen = np.zeros(values.shape, bool)

    def block(rows, columns):
        seen[np.ix_(rows, columns)] = True
        return values[np.ix_(rows, columns)]

    return from_function(block, values.shape, dtype=values.dtype, **options), seen


def has_unread_block(seen, height, width):
    sums = np.pad(seen.cumsum(axis=0).cumsum(axis=1), ((1, 0), (1, 0)))
    inside = sums[height:, width:] - sums[:-height, width:] - sums[height:, :-width] + sums[:-height, :-width]
    return bool((inside == 0).any())


@given(st.lists(st.integers(1, 40), min_size=2, max_size=2), st.integers(1, 9), st.floats(0, 0.99), st.integers(1, 12))
def test_a_lattice_crosses_every_run_in_the_matrixs_own_order(tmp_path_factory, shape, chunk, phase, thickness):
    store = write_hdf5(tmp_path_factory.mktemp("a") / "a.h5", np.zeros((2, *shape)), (1, *np.minimum(chunk, shape)))
    axis = counted_source_of(open_matrix(store)).layout.columns
    read = np.zeros(axis.length, bool)
    for group in crossing_strips(axis, 0.1, phase, thickness=thickness):
        read[axis.identify(axis.lines_of(group))] = True
    assert not has_unread_block(read[None], 1, max(1, axis.length // 10))


def test_auto_crosses_every_block_and_states_the_largest_unread_one(tmp_path):
    values = noisy(3000, 2600, noise=0.02)
    matrix, seen = watched(values)
    result = approximate(matrix, 3)
    assert not result.error.measured and result.converged and seen.mean() < 0.2
    assert not has_unread_block(seen, 150, 130)
    height, width = (round(part * length) for part, length in zip(result.blind_spot, values.shape, strict=True))
    assert has_unread_block(seen, height, width)
    assert not has_unread_block(seen, height + 1, width) and not has_unread_block(seen, height, width + 1)
    result.save(tmp_path / "out.zarr")
    assert load(tmp_path / "out.zarr").blind_spot == result.blind_spot


@pytest.mark.parametrize("method", ["auto", "sample"])
def test_the_blind_spot_of_sampled_rows_is_their_longest_gap(method):
    matrix, seen = watched(noisy(30000, 60))
    report = audit(matrix, 3, factors="right", method=method)
    longest = np.diff([-1, *np.flatnonzero(seen.any(axis=1)), 30000]).max() - 1
    assert report.result.blind_spot == (longest / 30000, 1) and 0 < longest < 600
    assert "of the rows went unread" in str(report)


@pytest.mark.parametrize("seed", range(5))
def test_auto_finds_a_class_of_two_percent_of_the_rows(tmp_path, seed):
    values, top = noisy(30000, 80), 3000 + 4321 * seed
    values[top : top + 600] += 5 * np.random.default_rng(0).standard_normal(80).astype("f4")
    result = approximate(write_hdf5(tmp_path / "a.h5", values, (50, 80)), 3, factors="right", seed=seed)
    assert_allclose(result.s, oracle.spectrum(values)[:3], rtol=0.05)


def test_spot_checks_find_a_block_that_no_strip_has_crossed(tmp_path):
    values = noisy(3000, 3000, noise=0.02)
    values[1210:1360, 2010:2160] += 12
    store, caught = write_hdf5(tmp_path / "a.h5", values, (25, 25)), 0
    for seed in range(3):
        report = audit(store, 3, seed=seed)
        caught += "spot checks" in [phase.name for phase in report.phases] and report.result.error.measured
        assert np.linalg.norm(values - report.result.block()) < 1.01 * report.result.error.high * np.linalg.norm(values)
    assert caught


def test_where_the_guarantee_costs_too_much_auto_makes_a_pass(tmp_path):
    store = write_hdf5(tmp_path / "a.h5", noisy(8000, 50), (80, 50))
    assert "crosses every part" in str(plan(store, 3, factors="right"))
    assert approximate(store, 3, factors="right").error.measured
    assert share(approximate(store, 3, factors="right", max_read=0.5)) < 0.5


def test_weak_components_in_noise_are_not_lost_in_the_sketch(tmp_path):
    strengths = np.sqrt(12000) * 8 / np.sqrt(np.arange(1, 61))
    values = with_spectrum(12000, 600, strengths) + np.random.default_rng(5).standard_normal((12000, 600))
    store = write_hdf5(tmp_path / "a.h5", values.astype("f4"), (200, 600))
    result = approximate(store, 10, factors="right", method="sample", max_read=0.6)
    assert result.converged and (abs(result.s / oracle.spectrum(values)[:10] - 1) <= 0.05).all()


def test_too_small_a_sample_says_that_it_has_no_interval():
    with pytest.warns(AccuracyWarning):
        result = approximate(noisy(600, 600, noise=3), 5, method="sample", max_read=0.2)
    assert not result.error.reliable and "no reliable interval" in str(result.error)


def test_a_truncated_sample_is_judged_at_its_own_rank():
    """Two components that trade places from one sample to the next cost nothing together, and much apart."""
    values = with_spectrum(20000, 40, [1.0, 0.93, 0.01])
    for seed in range(4):
        result = approximate(values, 2, factors="right", method="sample", excess=0.2, seed=seed)
        assert result.excess < 0.2 and truth(values, result.truncate(1))[1] <= 2 * result.truncate(1).excess


def symmetric_matrices():
    points = np.random.default_rng(0).random((1500, 3))
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    return {"kernel": np.exp(-4 * distances**2), "indefinite": distances}


@pytest.mark.parametrize("name", ["kernel", "indefinite"])
@pytest.mark.parametrize("options", [{"method": "sample"}, {}, {"method": "stream", "precision": 1e-6}])
def test_a_symmetric_matrix_gets_a_symmetric_answer(name, options):
    values = symmetric_matrices()[name]
    result = approximate(watched(values, symmetric=True)[0], 8, **options)
    (error, excess), answer = truth(values, result), result.block()
    assert_allclose(answer, answer.T, atol=1e-12)
    assert result.converged and excess <= 0.05 and result.error.low <= error <= result.error.high
    assert_allclose(result.s, oracle.spectrum(values)[:8], rtol=options.get("precision", 0.05))


def test_symmetry_gives_the_same_error_from_half_the_entries():
    values = symmetric_matrices()["kernel"]
    with pytest.warns(AccuracyWarning):
        half, whole = (
            approximate(watched(values, symmetric=symmetric)[0], 8, method="sample", excess=1e-9, max_read=cap)
            for symmetric, cap in ((True, 0.05), (False, 0.1))
        )
    assert truth(values, half)[1] <= truth(values, whole)[1] + 1e-3


def test_centring_undoes_the_symmetry():
    values = symmetric_matrices()["kernel"]
    result = approximate(watched(values, symmetric=True)[0], 8, center=True, method="sample", max_read=0.5)
    assert truth(values, result)[1] <= 0.075


@pytest.mark.parametrize(
    ("values", "cause"), [(noisy(9, 9), "not symmetric"), (np.ones((3, 4)), "square"), (1j * np.eye(3), "real")]
)
def test_a_false_claim_of_symmetry_is_refused(values, cause):
    with pytest.raises(ValueError, match=cause):
        watched(values, symmetric=True)


@pytest.mark.parametrize("seed", range(3))
def test_auto_does_not_keep_step_with_a_cycle(tmp_path, seed):
    values = noisy(36000, 80)
    values += np.outer(3 * np.sin(2 * np.pi * np.arange(36000) / 720), np.random.default_rng(0).standard_normal(80))
    result = approximate(write_hdf5(tmp_path / "a.h5", values, (30, 80)), 3, factors="right", center=True, seed=seed)
    assert truth(values, result)[1] < 0.075


@pytest.mark.parametrize("seed", range(4))
def test_auto_reads_on_where_a_few_strips_hold_much_of_the_error(tmp_path, seed):
    values = noisy(40000, 80)
    values[20000:20900] += 2 * np.random.default_rng(0).standard_normal((900, 80))
    result = approximate(write_hdf5(tmp_path / "a.h5", values, (50, 80)), 3, factors="right", seed=seed)
    assert result.error.high <= 1.151 * result.error.relative and truth(values, result)[1] < 0.05


def test_the_interval_of_a_truncated_sample_allows_for_the_dropped_values(tmp_path):
    store = write_hdf5(tmp_path / "a.h5", values := noisy(30000, 80), (50, 80))
    results = [approximate(store, 5, factors="right", seed=seed).truncate(2) for seed in range(6)]
    assert not any(result.error.measured for result in results)
    assert sum(result.error.low <= truth(values, result)[0] <= result.error.high for result in results) >= 5


def test_the_bars_of_a_kernel_with_a_ridge_hold():
    points = np.random.default_rng(0).random((2400, 2))
    kernel = np.exp(-4 * ((points[:, None] - points) ** 2).sum(axis=2)) + 3 * np.eye(2400)
    true = np.linalg.eigvalsh(kernel)[::-1][:5]
    results = [approximate(watched(kernel, symmetric=True)[0], 5, seed=seed) for seed in range(4)]
    assert not any(result.error.measured for result in results)
    assert np.mean([abs(result.s / true - 1) <= result.uncertainty.values for result in results]) >= 0.9
