"""The engine's promises, held against dense SVDs."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import from_function, open_matrix
from superfast_lra import AccuracyWarning, approximate, gallery, plan
from superfast_lra._planted import Planted

from ..support import (
    SHARED,
    assert_orthonormal,
    needs_shared,
    noisy,
    share,
    standardised,
    truth,
    with_spectrum,
    write_hdf5,
    write_npy,
    write_zarr,
)

pytestmark = pytest.mark.usefixtures("no_loading")
TYPES = ["f2", "f4", "f8", "c8", "c16", "i2", "u1", "i8"]


@st.composite
def problems(draw, least=1, most=160):
    m, n = draw(st.integers(least, most)), draw(st.integers(least, most))
    dtype = np.dtype(draw(st.sampled_from(TYPES)))
    values = noisy(
        m, n, draw(st.integers(0, 99)), "c16" if dtype.kind == "c" else "f8", draw(st.sampled_from([0, 1e-4, 0.05]))
    )
    values = (values * 8 + 100).clip(0, 255) if dtype.kind in "iu" else values + draw(st.sampled_from([0, 30]))
    options = {
        "rank": draw(st.integers(1, min(m, n, 8))),
        "center": draw(st.booleans()),
        "scale": draw(st.booleans()),
        "factors": draw(st.sampled_from(["both", "right", "left"])),
        "weights": draw(st.sampled_from([None, np.linspace(3, 0.1, n)])),
        "seed": draw(st.integers(0, 99)),
    }
    return values.astype(dtype), options


def source_of(values, layout, folder):
    m, n = values.shape
    if layout == "sparse" and values.dtype != "f2":
        return scipy.sparse.csc_array(values) if m % 2 else scipy.sparse.csr_array(values)
    chunks = {"tiles": (min(m, 9), min(n, 11)), "rows": (min(m, 5), n), "columns": (m, min(n, 5))}.get(layout)
    return write_hdf5(folder / "a.h5", values, chunks) if chunks else values


@given(
    problem=problems(), layout=st.sampled_from(["memory", "tiles", "rows", "columns", "sparse"]), loaded=st.booleans()
)
def test_passes_meet_the_target_and_measure_the_error(tmp_path_factory, problem, layout, loaded):
    values, options = problem
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("superfast_lra._planner.loading.SMALL_STORE_BYTES", 10**9)
        result = approximate(
            source_of(values, layout, tmp_path_factory.mktemp("a")), method="auto" if loaded else "stream", **options
        )
    assert_orthonormal(result)
    assert result.converged and result.error.measured
    assert (result.U is None, result.Vt is None) == (options["factors"] == "right", options["factors"] == "left")
    reference = standardised(values, options["center"], options["scale"], options["weights"])
    assert result.norm == pytest.approx(np.linalg.norm(reference), rel=1e-3, abs=1e-4)
    if np.linalg.norm(reference) > 1e-4:
        error, excess = truth(values, result)
        rounding = 2e-4  # of a mean thirty times the signal, in single precision
        assert excess <= 0.05 or error < rounding
        assert error <= result.error.high + 1e-3 * error + rounding
        assert options["factors"] != "both" or error >= result.error.low - 1e-3 * error - rounding


@given(problem=problems(300, 420), layout=st.sampled_from(["memory", "tiles"]))
def test_a_converged_sample_is_near_optimal_and_its_error_is_near_the_truth(tmp_path_factory, problem, layout):
    values, options = problem
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        result = approximate(
            source_of(values, layout, tmp_path_factory.mktemp("a")), method="sample", max_read=1.5, **options
        )
    error, excess = truth(values, result)
    assert_orthonormal(result)
    assert not result.error.measured and share(result) <= 1.5
    assert not result.converged or excess <= 0.075
    assert result.error.relative == pytest.approx(error, rel=0.3, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{}, {"center": True}, {"factors": "left"}, {"factors": "right", "center": True}])
def test_an_easy_matrix_is_done_from_a_sample(tiled, options, seed):
    values, store = tiled  # too few strips for the guarantee of auto, which a cap gives up
    result = approximate(store, 5, seed=seed, max_read=0.6, **options)
    error, excess = truth(values, result)
    assert result.converged and not result.error.measured and excess < 0.05
    assert share(result) < (0.6 if "factors" in options else 0.3)
    assert result.error.low <= error <= result.error.high


@pytest.mark.parametrize(("shift", "most"), [(0.01, 2.2), (0, 2.35)])  # a symmetric one is first tested for that
def test_sampling_gives_way_early_on_a_banded_matrix(tmp_path, shift, most):
    x = np.linspace(0, 1, 1500)
    values = np.exp(-(((x[:, None] - x - shift) / 0.04) ** 2)).astype("f4")
    store = write_hdf5(tmp_path / "a.h5", values, (30, 30))
    result = approximate(store, 10)
    assert result.error.measured and truth(values, result)[1] < 0.05 and share(result) < most
    with pytest.warns(AccuracyWarning, match="raise max_read"):
        assert not approximate(store, 10, method="sample").converged


def test_a_block_that_the_sample_has_no_trace_of_is_found_by_the_pass(tmp_path):
    values = np.zeros((900, 900))
    values[:880, :880], values[890:, 890:] = with_spectrum(880, 880, 0.9 ** np.arange(80)), 0.5
    result = approximate(write_hdf5(tmp_path / "a.h5", values, (10, 10)), 3, method="stream")
    assert_allclose(result.s, [5, 1, 0.9], rtol=1e-2)


@pytest.mark.parametrize("name", gallery.__all__)
def test_the_papers_matrices_take_a_fraction_of_its_reads(name):
    matrix = getattr(gallery, name)(1000)
    result = approximate(matrix, 11 if "potential" in name else 10, method="sample", excess=0.002, max_read=1.0)
    assert truth(matrix[:, :], result)[1] < 0.004 and result.access.entries < 0.3 * 750 * 2000


@pytest.mark.parametrize("chunks", [(20, 600), (1500, 10)])
def test_strips_that_span_the_matrix_cost_one_pass_or_one_factor(tmp_path, chunks):
    values = noisy(1500, 600) + 5
    store, cheap = write_hdf5(tmp_path / "a.h5", values, chunks), "right" if chunks[0] == 20 else "left"
    both = approximate(store, 3, center=True, scale=True)
    assert share(both) < 1.1 and truth(values, both)[1] < 0.05
    lone = approximate(store, 3, factors=cheap, method="sample", excess=0.2, max_read=0.5)
    assert share(lone) < 0.31 and truth(values, lone)[1] < 0.05
    with pytest.raises(ValueError, match=f"factors='{cheap}'"):
        approximate(store, 3, method="sample")


@pytest.mark.parametrize("method", ["sample", "stream"])
@pytest.mark.parametrize("options", [{}, {"center": True}, {"center": True, "scale": True}])
@pytest.mark.parametrize(("dtype", "size"), [("f4", 1e30), ("f4", 1e-30), ("f8", 1e200), ("f8", 1e-200)])
def test_extreme_scales_neither_overflow_nor_vanish(dtype, size, options, method):
    values = noisy(700, 500, dtype=dtype, noise=0.01)
    plain, extreme = (approximate(x, 3, method=method, max_read=5.0, **options) for x in (values, values * size))
    assert_allclose(extreme.s / (1 if "scale" in options else size), plain.s, rtol=1e-3)
    assert extreme.error.relative == pytest.approx(plain.error.relative, rel=1e-3)


@pytest.mark.parametrize("options", [{"method": "sample", "max_read": 1.0}, {"method": "stream"}])
@pytest.mark.parametrize("chunks", [(20, 20), (25, 10)])
def test_a_large_mean_does_not_cancel_the_signal(tmp_path, chunks, options):
    signal = noisy(600, 400, noise=0.01)
    values = signal + np.float32(1e4)
    values[:, 7] = -1e36
    result = approximate(write_hdf5(tmp_path / "a.h5", values, chunks), 3, center=True, **options)
    assert truth(values, result)[1] < 0.05


@pytest.mark.parametrize(("dtype", "size"), [("f4", 1e-5), ("f8", 1e-11)])
def test_an_error_below_the_root_of_epsilon_is_measured_rightly(dtype, size):
    values = with_spectrum(500, 400, np.r_[1, 0.5, 0.1, np.full(100, size / 10)], dtype=dtype)
    result = approximate(values, 3, method="stream")
    assert result.error.relative == pytest.approx(truth(values, result)[0], rel=0.02)


@pytest.mark.parametrize("method", ["auto", "stream"])
@pytest.mark.parametrize(("tolerance", "rank"), [(0.5, 4), (1e-2, 21), (1e-8, 83)])
def test_a_tolerance_gives_the_smallest_rank_that_meets_it(method, tolerance, rank):
    values = with_spectrum(1500, 1200, 0.8 ** np.arange(150))
    result = approximate(values, tolerance=tolerance, method=method)
    assert rank <= result.rank <= rank + 1 + rank // 10 and truth(values, result)[0] <= tolerance


def test_a_tolerance_that_memory_cannot_meet_warns():
    with pytest.warns(AccuracyWarning, match="raise memory"):
        result = approximate(noisy(3000, 1000, noise=1), tolerance=0.01, memory="50MB", excess=1)
    assert not result.converged


@pytest.mark.parametrize("method", ["sample", "stream"])
def test_the_answer_does_not_depend_on_the_thread_count(tiled, method):
    first, second = (approximate(tiled[1], 5, method=method, threads=threads, center=True) for threads in (1, 5))
    assert_array_equal(first.U, second.U)
    assert first.access == second.access


def test_signs_survive_ties_seeds_and_layouts(tmp_path):
    k = np.arange(1, 4)
    left, right = (np.cos(np.pi * np.outer(np.arange(n) + 0.5, k) / n) for n in (300, 200))
    values = left / k @ right.T
    sources = (
        values,
        write_zarr(tmp_path / "a", values, (300, 20)),
        write_npy(tmp_path / "a.npy", np.asfortranarray(values)),
    )
    first, *others = (approximate(source, 3, seed=seed).Vt for source in sources for seed in range(2))
    for other in others:
        assert_allclose(other, first, atol=1e-8)


@pytest.mark.parametrize(("dtype", "expected"), [("f2", "f4"), ("u2", "f4"), ("?", "f4"), ("i4", "f8"), ("c8", "c8")])
def test_arithmetic_is_single_where_the_data_is_no_wider(dtype, expected):
    assert approximate(np.eye(40, 30, dtype=dtype), 2).U.dtype == expected


def test_the_zero_matrix_gives_zeros_and_orthonormal_factors():
    result = approximate(np.zeros((500, 400)), 3)
    assert_orthonormal(result)
    assert not result.s.any() and result.error.measured and result.error.relative == 0


@pytest.mark.parametrize("cap", [0.11, 0.15, 0.4, 1.0, 1.5])
@pytest.mark.parametrize("method", ["auto", "sample"])
def test_max_read_is_never_passed(tiled, cap, method, monkeypatch):
    monkeypatch.setattr("superfast_lra._planner.loading.KEPT_STORE_BYTES", 0)
    matrix = open_matrix(tiled[1])
    with pytest.warns(AccuracyWarning, match="max_read"):
        result = approximate(matrix, 5, excess=1e-9, max_read=cap + 0.01, method=method)
    assert 0 < result.access.bytes <= (cap + 0.01) * matrix.stored_bytes


def test_a_cap_of_one_allows_exactly_one_pass(tiled):
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        assert share(approximate(tiled[1], 5, method="stream", max_read=1.0)) == 1


def test_sparse_input_stays_sparse_when_centred():
    import tracemalloc

    rng = np.random.default_rng(0)
    values = scipy.sparse.random_array((40000, 30000), density=1e-4, rng=rng).tolil()
    values[:50, :40] = 3
    values = values.tocsr()
    tracemalloc.start()
    result = approximate(values, 1, center=True, method="stream")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**8 and result.s[0] == pytest.approx(3 * np.sqrt(2000), rel=0.01)


def test_an_entry_function_is_never_formed_whole():
    x = np.random.default_rng(0).random(50000)
    result = approximate(from_function(lambda i, j: np.exp(-10 * (x[i, None] - x[j]) ** 2), (50000, 50000)), 8)
    assert result.access.entries < 0.01 * 50000**2
    assert_allclose(result.block(slice(50), slice(50)), np.exp(-10 * (x[:50, None] - x[:50]) ** 2), atol=1e-3)


def test_a_saved_result_is_improved_and_not_started_over(tiled, tmp_path):
    values, store = tiled
    rough = approximate(store, 5, center=True)
    rough.save(tmp_path / "rough.zarr")
    better = approximate(store, 5, center=True, start=tmp_path / "rough.zarr")
    assert share(better) < 1.05 and truth(values, better)[1] < truth(values, rough)[1] / 20


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rank": 0}, "rank.*1 to 30"),
        ({"rank": 2.5}, "rank.*2.5"),
        ({"rank": None}, "one of rank and tolerance"),
        ({"tolerance": 0.1}, "one of rank and tolerance"),
        ({"rank": None, "tolerance": 1e-20}, "rounding"),
        ({"excess": float("nan")}, "excess"),
        ({"factors": "all"}, "'both', 'right', 'left'"),
        ({"memory": "1,5GB"}, "no comma"),
        ({"memory": 1000}, r"needs \d+.* MB"),
        ({"method": "stream", "max_read": 0.5}, "max_read"),
        ({"seed": -1}, "seed"),
        ({"weights": np.ones(7)}, "30 columns"),
        ({"weights": -np.ones(30)}, "negative"),
    ],
)
def test_bad_arguments_are_named_before_any_read(options, words):
    matrix = open_matrix(np.ones((40, 30)))
    for entrance in (approximate, plan):
        with pytest.raises(ValueError, match=words):
            entrance(matrix, **{"rank": 2, **options})
    assert matrix.access.entries == 0


@needs_shared
@pytest.mark.parametrize(
    ("name", "writer", "chunks"), [("indian_pines", write_zarr, (500, 200)), ("etopo5", write_hdf5, (64, 128))]
)
def test_real_data_agrees_with_numpy_to_the_reported_accuracy(tmp_path, name, writer, chunks):
    values = np.load(SHARED / "data" / f"{name}.npz")["matrix"][::2, ::2]
    result = approximate(writer(tmp_path / "a", values, (chunks[0], min(chunks[1], values.shape[1]))), 10, center=True)
    error, excess = truth(values, result)
    assert excess <= 0.05 and result.error.relative == pytest.approx(error, rel=1e-3)


def test_a_first_round_of_few_lines_is_not_taken_for_hopeless(tmp_path):
    values = np.empty((6400, 6400), "f4")
    Planted(*values.shape).fill(values, 400)
    assert share(approximate(write_hdf5(tmp_path / "a.h5", values, (32, 32)), 10)) < 0.3


def test_a_small_store_in_single_precision_is_polished_only_as_far_as_rounding_allows(tmp_path):
    values = noisy(900, 700)
    result = approximate(write_zarr(tmp_path / "a", values, (100, 100)), 5)
    assert_allclose(result.s, np.linalg.svd(values.astype("f8"), compute_uv=False)[:5], rtol=2e-6)
    assert len(result.provenance["solvers"]) <= 4
