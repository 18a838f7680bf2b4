"""Arrays that are read by slices, held to NumPy's own; and the limits of containers and batch jobs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices
from numpy.testing import assert_array_equal

from storage_adapters._core import cores
from storage_adapters._core.axis import GridAxis
from storage_adapters._internal import FileArray, Progression, ScratchFile, chained, collected, lazily
from superfast_lra._execution.machine import available_memory
from superfast_lra._linalg.median import median_of_positive
from superfast_lra._matrix.marks import Marks

from ..support import as_if_long

VALUES = np.random.default_rng(0).random((150, 4))
rows = st.lists(st.integers(-150, 149), max_size=9)


@given(basic_indices((150, 4)) | rows | st.tuples(rows, st.integers(0, 3)) | st.just(VALUES[:, 0] > 0.5))
def test_any_index_gives_what_numpy_does(key):
    with pytest.MonkeyPatch.context() as patch:
        as_if_long(patch)
        on_disk = FileArray.zeros((100, 4), "f8", ScratchFile())
        on_disk[0:100] = VALUES[:100]
        array = chained([on_disk, VALUES[100:]])
        assert_array_equal(array[key], VALUES[key], strict=True)
        if isinstance(key, tuple) and len(key) == 2:
            assert_array_equal(array.T[key[::-1]], VALUES.T[key[::-1]], strict=True)


@given(st.lists(st.integers(0, 60), min_size=1, max_size=300), st.sampled_from(["left", "right"]), st.integers(1, 7))
def test_searching_and_the_median(numbers, side, step):
    values, wanted = np.sort(numbers), np.arange(-2, 70)
    with pytest.MonkeyPatch.context() as patch:
        as_if_long(patch)
        assert_array_equal(lazily(values).searchsorted(wanted, side), values.searchsorted(wanted, side))
        edges = Progression(-(-50 // step) + 1, 0, step, 50)
        assert_array_equal(edges.searchsorted(wanted, side), edges[:].searchsorted(wanted, side))
        totals = np.array(numbers) / step
        expected = np.median(totals[totals > 0]) if totals.any() else None
        assert median_of_positive(collected(np.array_split(totals, min(5, len(totals))))) == expected


@given(st.lists(st.tuples(st.integers(1, 7), st.integers(1, 7)), min_size=2, max_size=3), st.randoms())
def test_the_order_of_lines_in_chunks_is_worked_out_as_it_is_listed(dimensions, random):
    shape, chunks = zip(*dimensions, strict=True)
    axes = random.sample(range(len(shape)), len(shape))
    lines = np.arange(np.prod(shape)).reshape([shape[axis] for axis in axes]).transpose(np.argsort(axes))
    corners = np.ndindex(*(-(-size // chunk) for size, chunk in dimensions))
    boxes = (tuple(slice(i * c, (i + 1) * c) for i, c in zip(corner, chunks, strict=True)) for corner in corners)
    expected = np.concatenate([lines[box].ravel() for box in boxes])
    with pytest.MonkeyPatch.context() as patch:
        as_if_long(patch)
        axis = GridAxis(shape, chunks, [stride // lines.itemsize for stride in lines.strides])
        assert_array_equal(axis.identify(axis.whole), expected)
        assert_array_equal(axis.locate(expected), np.arange(len(expected)))


@given(st.lists(st.tuples(st.integers(0, 99), st.integers(1, 60), st.integers(1, 3), st.booleans()), max_size=8))
def test_marks_are_a_mask(changes):
    with pytest.MonkeyPatch.context() as patch:
        as_if_long(patch)
        marks, expected = Marks.of(100, False), np.zeros(100, bool)
        for start, length, step, is_partial in changes:
            lines = np.arange(start, min(100, start + length), step)
            chosen = lines % 5 < 2 if is_partial else None
            before, earlier = marks, expected.copy()
            marks = marks.with_lines(slice(start, lines[-1] + 1) if step == 1 else lines, chosen)
            expected[lines if chosen is None else lines[chosen]] = True
            assert_array_equal(before[:], earlier)
        assert_array_equal(marks[:], expected)
        assert marks.count == expected.sum()


GROUPS = {
    "a step of a job": (
        "0::/slurm/job/step",
        {"slurm/job/memory.max": 7e8, "slurm/job/step/memory.max": "max", "slurm/cpu.max": "50000 100000"},
    ),
    "a container": (
        "0::/hidden/group",
        {"memory.high": 9e8, "memory.stat": "anon 200000000\nfile 500000000", "cpu.max": "100000 100000"},
    ),
    "version 1": (
        "5:cpu,cpuacct:/job/7\n4:memory:/job/7\n0::/",
        {
            "memory/job/memory.limit_in_bytes": 7e8,
            "memory/job/7/memory.limit_in_bytes": 2**63 - 4096,
            "cpu,cpuacct/job/7/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/job/7/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/job/cpu.cfs_quota_us": 80000,
            "cpu,cpuacct/job/cpu.cfs_period_us": 100000,
        },
    ),
}


@pytest.mark.parametrize("name", GROUPS)
def test_the_tightest_limit_of_any_group_holds(monkeypatch, name):
    membership, files = GROUPS[name]
    texts = {
        f"/sys/fs/cgroup/{path}": text if isinstance(text, str) else str(int(text)) for path, text in files.items()
    }
    monkeypatch.setattr(cores, "_text", lambda path: (texts | {"/proc/self/cgroup": membership}).get(str(path), ""))
    assert (available_memory(), cores.usable_cores()) == (7 * 10**8, 1)


@given(st.integers(1, 200), st.integers(1, 9), st.integers(1, 60), st.floats(0, 0.99), st.booleans())
def test_the_largest_group_is_known_without_looking_at_all(length, chunk, most, skipped, is_long):
    with pytest.MonkeyPatch.context() as patch:
        if is_long:
            as_if_long(patch)
        axis = GridAxis([length], [chunk])
        groups = axis.group(slice(int(skipped * length), length), most)
        assert axis.largest_of(groups) == max(group.stop - group.start for group in groups)
