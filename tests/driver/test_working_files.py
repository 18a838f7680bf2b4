"""A run that streams its factor, or learns its steps, goes on from wherever it was cut off."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import open_matrix
from superfast_lra import approximate, load
from superfast_lra._driver.journal import _FileJournal

from .. import oracle
from ..support import as_if_long, force, interrupted, noisy, standardised, write_hdf5

pytestmark = pytest.mark.usefixtures("no_loading")


@pytest.fixture
def small_pieces(monkeypatch):
    as_if_long(monkeypatch)
    monkeypatch.setattr("superfast_lra._execution.products.PIECE_BYTES", 2**10)


def is_in_second_half(state):
    return getattr(state.work, "steps", 0) > 20 and state.turns[-1] == "other factor"


@pytest.mark.parametrize("gram", [False, True])
def test_an_interrupted_run_leaves_the_earlier_output_and_goes_on(tmp_path, monkeypatch, small_pieces, gram):
    force(monkeypatch, gram)
    values = noisy(1200, 60, dtype="f8")
    store, out = write_hdf5(tmp_path / "a.h5", values, (30, 60)), tmp_path / "o.zarr"
    options = {"center": True, "method": "stream", "out": out, "overwrite": True, "checkpoint": tmp_path / "c"}
    whole = approximate(store, 3, **options)
    earlier, reads = np.asarray(whole.U), whole.access.bytes
    assert interrupted(monkeypatch, is_in_second_half, store, 3, **options)
    assert_array_equal(load(out).U, earlier)

    matrix = open_matrix(store)
    result = approximate(matrix, 3, **options)
    assert matrix.access.bytes < values.nbytes / 2 < reads
    assert_array_equal(result.U[:], earlier)
    assert_allclose(result.scores[:], standardised(values, center=True) @ result.Vt.T, atol=1e-9)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.h5", "o.zarr"]


@pytest.mark.parametrize("damage", ["removed", "cut short"])
def test_a_checkpoint_without_its_working_file_is_not_used(tmp_path, monkeypatch, small_pieces, damage):
    values = noisy(1200, 20, dtype="f8")
    store = write_hdf5(tmp_path / "a.h5", values, (30, 20))
    options = {"method": "stream", "out": tmp_path / "o.zarr", "checkpoint": tmp_path / "c"}
    assert interrupted(monkeypatch, is_in_second_half, store, 3, **options)
    [file] = tmp_path.glob("c.factor-*")
    file.unlink() if damage == "removed" else file.write_bytes(b"")
    with pytest.warns(UserWarning, match="starts afresh"):
        result = approximate(store, 3, **options)
    assert_allclose(result.scores[:], values @ result.Vt.T, atol=1e-9)


def cut_off_while_learning(monkeypatch, offers, *arguments, **options):
    offer, count = _FileJournal.offer, itertools.count(1)

    def stopping(journal, gathering, **keywords):
        offer(journal, gathering, **keywords)
        if next(count) == offers:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_FileJournal, "offer", stopping)
        approximate(*arguments, **options)


@pytest.mark.parametrize("chunks", [(20, 60), (400, 5)])
@pytest.mark.parametrize("share", [0.4, 0.9])
def test_learning_goes_on_where_it_was_cut_off(tmp_path, monkeypatch, small_pieces, chunks, share):

    monkeypatch.setattr("superfast_lra._driver.learning._LARGEST_STRIP", 0)
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(1, 2, (1200, 3)) @ rng.random((3, 60))).astype("f8")
    store, plain = write_hdf5(tmp_path / "a.h5", counts, chunks), {"factors": "right", "method": "stream"}
    plain |= {"prepare": "normalize,log1p,variable:20", "center": True}
    whole, options = approximate(store, 3, **plain), plain | {"checkpoint": tmp_path / "c"}
    pieces = (1200 // chunks[0]) * (60 // chunks[1]) * (2 if chunks[1] < 60 else 1)
    cut_off_while_learning(monkeypatch, int(share * pieces), store, 3, **options)
    matrix = open_matrix(store)
    result = approximate(matrix, 3, **options)
    assert matrix.access.bytes < whole.access.bytes - 0.3 * counts.nbytes
    assert 0.98 * whole.access.bytes <= result.access.bytes <= 1.2 * whole.access.bytes
    assert_array_equal(result.column_positions, whole.column_positions)
    totals = counts.sum(axis=1, keepdims=True)
    expected = np.log1p(counts / totals * np.median(totals))[:, result.column_positions]
    assert_allclose(result.s, oracle.spectrum(standardised(expected, center=True))[:3], rtol=1e-6)
    assert [path.name for path in tmp_path.iterdir()] == ["a.h5"]


def test_what_was_learnt_from_other_input_is_not_used(tmp_path, monkeypatch, small_pieces):
    calls = np.random.default_rng(0).integers(3, size=(2, 600, 30)).astype("f8")
    options = {"prepare": "genotype", "factors": "right", "method": "stream", "checkpoint": tmp_path / "c"}
    cut_off_while_learning(monkeypatch, 10, calls[0], 2, **options)
    with pytest.warns(UserWarning, match="learnt afresh"):
        result = approximate(calls[1], 2, **options)
    p = calls[1].mean(axis=0) / 2
    assert_allclose(result.s, oracle.spectrum((calls[1] - 2 * p) / np.sqrt(2 * p * (1 - p)))[:2], rtol=1e-6)
