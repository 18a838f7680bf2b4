"""Many threads: the same answer and counts as one gives, with all of them at work and within the memory."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import from_function
from superfast_lra import approximate, plan
from superfast_lra._execution import budget, read_ahead, sweeper
from superfast_lra._kernels.products import BandMemory
from superfast_lra._matrix.gaps import Gaps, Sighting, joined_sightings

from ..support import force, noisy, write_zarr

VALUES = noisy(1500, 400)


@pytest.fixture
def fetched_ahead(monkeypatch):
    force(monkeypatch, gram=False)
    calls, start = [], read_ahead.in_background
    monkeypatch.setattr(read_ahead, "in_background", lambda function: calls.append(1) or start(function))
    return calls


@pytest.mark.parametrize(
    ("unit", "options"),
    [(1, {}), (1, {"center": True, "scale": True}), (1e25, {"center": True}), (1e-25, {})],
)
def test_reading_ahead_changes_no_number(tmp_path, fetched_ahead, unit, options):
    store = write_zarr(tmp_path / "a", VALUES * np.float32(unit), (20, 100))
    one, many = (approximate(store, 4, method="stream", threads=count, **options) for count in (1, 24))
    assert fetched_ahead and "updating" in many.provenance["solvers"]
    assert_array_equal(many.U, one.U)
    assert many.access == one.access or unit != 1  # a pass that starts again in other units may have gone further
    exact = VALUES.astype("f8") - options.get("center", 0) * VALUES.mean(axis=0)
    exact = exact / exact.std(axis=0) if options.get("scale") else exact * unit
    assert_allclose(many.s, np.linalg.svd(exact, compute_uv=False)[:4], rtol=1e-2)


def test_the_next_waves_are_fetched_while_one_is_held_up(fetched_ahead):
    """The reads of a pass wait until twelve are under way, which no one wave has."""
    lock, crowd, waiting = threading.Lock(), threading.Event(), [0]

    def block(rows, columns):
        if fetched_ahead:
            with lock:
                waiting[0] += 1
                if waiting[0] == 12:
                    crowd.set()
            assert crowd.wait(20)
        return VALUES[np.ix_(rows, columns)]

    result = approximate(from_function(block, VALUES.shape, dtype="f4"), 4, method="stream", threads=16)
    assert crowd.is_set()
    assert_allclose(result.s, np.linalg.svd(VALUES, compute_uv=False)[:4], rtol=1e-2)


def test_a_failed_read_ahead_is_an_error(tmp_path, fetched_ahead):
    store = write_zarr(tmp_path / "a", VALUES, (20, 100))
    (tmp_path / "a/c/31/2").write_bytes(b"broken!")
    with pytest.raises(OSError, match="c/31/2: it is corrupt"):
        approximate(store, 4, method="stream", threads=24)


def test_every_core_gets_a_thread_and_the_memory_for_it(monkeypatch):
    monkeypatch.setattr(budget, "usable_cores", lambda: 96)
    monkeypatch.setattr(budget, "available_memory", lambda: 500 * 10**9)
    source = from_function(lambda i, j: np.ones((len(i), len(j)), "f4"), (200_000, 200_000), dtype="f4")
    few, one_more, default = (plan(source, 10, method="stream", threads=count) for count in (2, 3, None))
    assert few.steps == default.steps and few.memory < 10**9
    assert default.memory - few.memory >= 94 * (one_more.memory - few.memory) > 0


@pytest.mark.parametrize(
    ("memory", "free", "keeps"), [(None, 10**10, True), ("9GB", 10**10, False), (None, 5 * 10**8, False)]
)
def test_threads_keep_freed_blocks_only_where_no_limit_could_be_broken(monkeypatch, memory, free, keeps):
    monkeypatch.setattr(budget, "available_memory", lambda: free)
    monkeypatch.setattr(sweeper, "keep_freed", (sizes := []).append)
    result = approximate(VALUES, 4, memory=memory, threads=2)
    result.transform(VALUES)
    assert bool(sizes) == keeps


def test_bands_are_kept_for_as_many_tasks_as_have_run_at_once():
    memory, seen = BandMemory(), []

    def task():
        with memory.places() as places:
            seen.append(places)

    for _ in range(5):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(task).result()
    with memory.places() as first, memory.places() as second:
        assert all(own is first for own in seen) and second is not first


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3), st.booleans()), max_size=12))
def test_joined_sightings_mark_the_same_lines(tiles):
    live = np.array([True, False])
    seen = [
        Sighting((slice(2 * i, 2 * i + 2), slice(2 * j, 2 * j + 2)), (live, live) if gap else None)
        for i, j, gap in tiles
    ]
    expected = np.zeros((2, 8), bool)
    for i, j, gap in tiles:
        expected[0, 2 * i : 2 * i + 2 - gap] = expected[1, 2 * j : 2 * j + 2 - gap] = True
    assert_array_equal([marks[:] for marks in Gaps.unseen((8, 8)).after(joined_sightings(seen), True).live], expected)


def test_the_tiles_of_a_run_of_bands_are_one_sighting():
    tiles = [Sighting((slice(i, i + 1), slice(j, j + 1)), None) for i in range(3) for j in range(4)]
    assert joined_sightings(tiles) == (Sighting((slice(0, 3), slice(0, 4)), None),)
