"""Audits and verification."""

import json

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from storage_adapters import open_matrix
from superfast_lra import approximate, audit, audit_scaling, verify

from ..support import linux_only, noisy, truth, with_spectrum, write_hdf5, write_npy, write_zarr


def test_phases_add_up_and_crossings_count_as_repeats(tiled):
    report = audit(tiled[1], 5, method="sample", excess=1, limit=0.01)
    opening, rows, columns = report.phases
    crossings = rows.access.chunks // 32 * (columns.access.chunks // 40)
    assert (opening.name, rows.name, columns.name) == ("open", "sample 1, rows", "sample 1, columns")
    assert report.access == opening.access + report.result.access and rows.repeated.bytes == 0
    assert (columns.repeated.chunks, columns.repeated.requests, columns.repeated.entries) == (
        crossings,
        crossings,
        crossings * 2500,
    )
    assert (report.read_map == 2).sum() == crossings and not report.within_limit and "EXCEEDED" in str(report)
    assert json.loads(json.dumps(report.to_dict()))["paper_bound"] == 75 * 3600


def test_the_papers_iterations_keep_within_their_bound(tmp_path):
    with pytest.warns(UserWarning, match="scattered columns"):
        report = audit(write_npy(tmp_path / "a.npy", noisy(900, 700)), 3, job="refine", steps=2)
    for step in ("step 1", "step 2"):
        assert (
            0
            < sum(p.access.entries for p in report.phases if p.name.startswith(step))
            <= report.paper_bound
            == 45 * 1600
        )
    assert report.distinct.bytes <= report.stored_bytes < report.access.bytes


@given(
    st.lists(st.tuples(st.lists(st.integers(0, 11), min_size=1), st.lists(st.integers(0, 8), min_size=1)), max_size=8)
)
def test_users_own_code_is_counted(requests):
    seen = np.zeros((12, 9), int)
    for rows, columns in requests:
        seen[np.ix_(np.unique(rows), np.unique(columns))] += 1
    report = audit(np.ones((12, 9)), job=lambda matrix: [matrix[np.ix_(*request)] for request in requests])
    assert (report.access.entries, report.distinct.entries) == (seen.sum(), np.count_nonzero(seen))


@linux_only
def test_the_systems_count_stands_beside_ours(tiled):
    approximate(tiled[1], 5, method="stream")  # imports read files too
    report = audit(tiled[1], 5, method="stream")
    assert report.system["read_calls"] == pytest.approx(
        report.access.bytes, abs=5e5
    )  # BLAS is found in /proc/self/maps


def test_reads_grow_with_the_root_of_the_size_when_sampling():
    report = audit_scaling((1200, 2400), rank=3, chunk=200 // 2)
    assert report.exponent("sample", "bytes") == pytest.approx(0.5, abs=0.25)
    assert report.exponent("dask randomized SVD", "entries") == pytest.approx(1)


def test_verify_finds_the_spike_that_sampling_missed(tmp_path):
    values = with_spectrum(2000, 1500, [3, 2, 1])
    values[123, 77] += 100
    store = write_zarr(tmp_path / "a", values.reshape(2000, 30, 50), (100, 3, 25))
    result = approximate(store, 3, method="sample", max_read=0.3)
    check = verify(store, result)
    assert result.s[0] < 4 and not result.error.measured
    assert check.error.measured and not check.agrees and check.excess_at_least > 100
    assert check.worst_entries[0][:3] == (123, 77, pytest.approx(100))
    (top, bottom), (left, right), share = check.worst_blocks[0]
    assert top <= 123 <= bottom and left <= 77 <= right and share > 0.99
    assert check.access.bytes == result.stored_bytes


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"center": True},
        {"center": True, "scale": True, "weights": np.linspace(1, 9, 1600)},
        {"factors": "right", "center": True},
        {"factors": "left"},
    ],
)
def test_verify_measures_the_error_and_brackets_the_excess(tiled, options):
    values, store = tiled
    result = approximate(store, 5, method="sample", excess=1, **options)
    (error, excess), check = truth(values, result), verify(store, result)
    assert check.error.relative == pytest.approx(error, rel=1e-4)
    assert 0.8 * excess < check.excess_at_least <= 1.01 * excess and check.excess >= check.excess_at_least


@pytest.mark.parametrize(("dtype", "size"), [("f4", 1), ("f8", 1), ("c16", 1), ("f4", 1e-25)])
@pytest.mark.parametrize("shape", [(300, 200), (100, 900), (500, 12)])
def test_verify_is_right_near_rounding_level(tmp_path, dtype, size, shape):
    values = with_spectrum(*shape, size * np.array([3, 2, 1]), dtype=dtype)
    result = approximate(store := write_hdf5(tmp_path / "a.h5", values, (25, 10)), 3)
    assert verify(store, result).error.relative == pytest.approx(
        truth(values, result)[0], rel=1e-3 if dtype == "f4" else 0.5
    )


def test_verify_takes_sparse_data_and_refuses_another_matrix():
    values = scipy.sparse.random_array((300, 200), density=0.1, rng=0).tocsc()
    result = approximate(values, 3, center=True)
    assert verify(values, result).error.relative == pytest.approx(result.error.relative)
    with pytest.raises(ValueError, match="shape"):
        verify(open_matrix(np.ones((10, 200))), result)


def test_a_lone_factor_from_passes_agrees_with_its_verification(tiled):
    assert verify(tiled[1], approximate(tiled[1], 5, method="stream", factors="right")).agrees
