"""Scores that the tasks write themselves."""

import shutil

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from superfast_lra import pca
from superfast_lra._results.score_store import ScoreStore, new_scores

from ..support import ROOT, noisy, with_small_chunks_of_scores, write_zarr


@given(height=st.integers(1, 9), runs=st.lists(st.tuples(st.integers(1, 20), st.booleans()), min_size=1, max_size=6))
def test_any_runs_of_rows_make_the_array(tmp_path_factory, height, runs):
    """Some are written by their tasks, and some come back whole, as from a worker that does not see the folder."""
    values, path, top = noisy(sum(size for size, _ in runs), 3), tmp_path_factory.mktemp("scores") / "a", 0
    with new_scores(path, False, values.shape, "f4", height) as store:
        for size, is_written in runs:
            rows = values[top : top + size]
            store.take(store.writer.write(top, rows)) if is_written else store.add(top, rows)
            top += size
    assert_array_equal(zarr.open_array(path)[...], values)
    assert sorted(own.name for own in path.iterdir()) == ["c", "zarr.json"]


def test_a_lost_chunk_is_an_error_and_nothing_is_left(tmp_path):
    with pytest.raises(OSError, match="c/1/0 is not as this run wrote it"):  # noqa: SIM117
        with new_scores(tmp_path / "a", False, (6, 2), "f4", 2) as store:
            store.add(0, np.ones((6, 2), "f4"))
            (store.writer.place / "c/1/0").unlink()
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("missing", ["refuse", "mean", "impute"])
@pytest.mark.parametrize("parts", [[1003], [333, 407, 263]])
def test_tasks_write_the_scores_of_the_dense_model(tmp_path, monkeypatch, missing, parts):
    with_small_chunks_of_scores(monkeypatch)
    values, by_driver, add = noisy(1003, 40, dtype="f8") + 3, [], ScoreStore.add
    result = pca(values, 3, missing=missing, threads=2)
    values[[0, 500, 1002]] = np.nan
    expected = (values - result.mean) @ result.Vt.T
    monkeypatch.setattr(ScoreStore, "add", lambda self, top, rows: by_driver.append(len(rows)) or add(self, top, rows))
    stack = np.split(values, np.cumsum(parts)[:-1])
    stores = [write_zarr(tmp_path / str(number), part, (10, 20)) for number, part in enumerate(stack)]
    assert_allclose(result.transform(stores, out=tmp_path / "out")[...], expected, atol=1e-9)
    assert sum(by_driver) <= (len(parts) > 1) * len(values) / 3


def test_scores_of_release_1_0_open_and_can_be_replaced(tmp_path):
    values = np.outer(np.arange(6.0), [3, 4])
    path = shutil.copytree(ROOT / "tests" / "fixtures" / "scores-1.zarr", tmp_path / "scores.zarr")
    old = zarr.open_array(path, mode="r")
    assert_allclose(old[:, 0], 5 * np.arange(6), atol=1e-12)
    new = pca(values, 1).transform(values, out=path, overwrite=True)
    assert_allclose(new[:, 0], 5 * np.arange(6) - 12.5, atol=1e-12)
    assert new.metadata.to_dict() == old.metadata.to_dict()
