"""Stacks of many files: the workers open them, and nothing for each row stays in the driver's memory."""

import shutil
import tracemalloc

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import _parts, open_matrix
from storage_adapters._internal import Tally, compact, counted_source_of, open_like
from superfast_lra import audit, pca, plan

from .. import oracle
from ..servers import serving
from ..support import command_json, noisy, standardised, write_csv, write_hdf5, write_npy

COUNTS = np.random.default_rng(0).poisson(np.exp(noisy(600, 30) / 2 - 1)).astype("f4")
CELLS, GENES = np.char.add("cell", np.arange(600).astype("U3")), np.char.add("gene", np.arange(30).astype("U2"))


@pytest.fixture(scope="module")
def atlas(tmp_path_factory):
    """Six files, of which the fourth has its genes in another order."""
    folder = tmp_path_factory.mktemp("atlas")
    for number, rows in enumerate(np.split(np.arange(600), 6)):
        genes = np.arange(30)[:: -1 if number == 3 else 1]
        obs, var = pd.DataFrame({"good": rows % 7 > 0}, CELLS[rows]), pd.DataFrame({"kind": genes % 3}, GENES[genes])
        cells = anndata.AnnData(scipy.sparse.csr_matrix(COUNTS[rows][:, genes]), obs, var)
        cells.write_h5ad(folder / f"{number}.h5ad", compression="gzip" if number % 2 else None)
    return folder


@pytest.fixture
def opened_here(monkeypatch):
    sources, real = [], _parts._open_wanted
    monkeypatch.setattr(_parts, "_open_wanted", lambda source, *rest: sources.append(source) or real(source, *rest))
    return sources


@pytest.mark.parametrize("are_pointers_long", [False, True])
def test_workers_open_a_stack_and_read_its_labels(client, atlas, monkeypatch, opened_here, are_pointers_long):
    monkeypatch.chdir(atlas)  # which the workers do not
    monkeypatch.setattr(_parts, "is_too_long", lambda *_: are_pointers_long)
    result = pca("*.h5ad", 3, rows="good", columns={"kind": [0, 2]}, method="stream", client=client)
    rows, columns = np.arange(600) % 7 > 0, np.arange(30) % 3 != 1
    assert opened_here == ["0.h5ad"]
    assert_allclose(result.s, oracle.spectrum(standardised(COUNTS[rows][:, columns], True))[:3], rtol=1e-3)
    assert_array_equal(result.row_labels, CELLS[rows])
    assert_array_equal(result.column_labels, GENES[columns])


def test_what_the_workers_fetch_on_opening_is_counted(client, atlas, tmp_path, opened_here):
    anndata.AnnData(scipy.sparse.csr_matrix((5, 30), dtype="f4"), var=pd.DataFrame(index=GENES)).write_h5ad(
        tmp_path / "6.h5ad"
    )
    write_npy(tmp_path / "7.npy", np.zeros((5, 30), "f4"))  # which the driver opens again
    shutil.copytree(atlas, tmp_path, dirs_exist_ok=True)
    with serving(tmp_path) as server:
        report = audit([f"{server.url}/{path.name}" for path in sorted(tmp_path.iterdir())], rank=3, client=client)
    assert len(opened_here) == 2 and report.access.bytes == sum(size for _, size in server.log)
    assert_allclose(report.result.s, oracle.spectrum(COUNTS)[:3], rtol=1e-3)


def test_the_dates_of_daily_files_come_from_the_workers(client, tmp_path, opened_here):
    field = xr.DataArray(noisy(40, 6), {"time": pd.date_range("2000", periods=40)}, ("time", "x"), name="t")
    for day in range(0, 40, 2):
        field[day : day + 2].to_netcdf(tmp_path / f"{day}.nc")
    result = pca(f"{tmp_path}/*.nc", 2, rows={"time.month": [2]}, client=client)
    assert len(opened_here) == 1
    assert_allclose(result.s, oracle.spectrum(standardised(field.values[31:], True))[:2], rtol=1e-5)


def test_workers_read_the_annotations_of_zarr_stores(client, atlas, tmp_path):
    for number in range(3):
        anndata.read_h5ad(atlas / f"{number}.h5ad").write_zarr(tmp_path / f"{number}.zarr")
    result = pca(f"{tmp_path}/*.zarr", 3, rows="good", method="stream", client=client)
    assert_allclose(result.s, oracle.spectrum(standardised(COUNTS[:300][np.arange(300) % 7 > 0], True))[:3], rtol=1e-3)


def test_the_driver_opens_what_a_worker_cannot(client, tmp_path, opened_here):
    values = noisy(80, 5, dtype="f8")
    parts = [write_hdf5(tmp_path / f"{top}.h5", values[top : top + 20]) for top in (0, 20, 40)]
    parts.append(write_csv(tmp_path / "last.csv", values[60:]))
    assert_allclose(pca(parts, 2, client=client).s, oracle.spectrum(standardised(values, True))[:2], rtol=1e-5)
    assert list(map(str, opened_here)) == [str(parts[0]), str(parts[3])]
    (tmp_path / "20.h5").write_bytes((tmp_path / "20.h5").read_bytes()[:1000])
    with pytest.raises(OSError, match=r"20\.h5: HDF5 cannot open it"):
        pca(parts, 2, client=client)


def test_the_command_plans_for_a_cluster(client, atlas):
    facts = command_json(
        "plan", f"{atlas}/*.h5ad", "--rank", 3, "--method", "stream", "--scheduler", client.scheduler.address
    )
    assert facts["steps"] == list(plan(f"{atlas}/*.h5ad", 3, method="stream", client=client).steps)
    assert "on the cluster" in facts["steps"][-1]


@pytest.fixture
def long_names(monkeypatch):
    monkeypatch.setattr("superfast_lra._api.preparing.label_bytes", lambda *_: 10**15)


def test_loadings_and_scores_in_zarr_do_without_names_that_would_fill_the_memory(atlas, tmp_path, long_names):
    result, reads = pca(f"{atlas}/*.h5ad", 3, factors="right", prepare="log1p,variable:30"), []
    for out in (None, tmp_path / "out"):
        scores = result.transform(matrix := open_matrix(f"{atlas}/*.h5ad"), out=out)
        reads.append(matrix.access.bytes)
        assert_allclose(scores[...], standardised(np.log1p(COUNTS), True) @ result.Vt.T, atol=1e-4)
    assert reads[1] < reads[0] and result.row_labels is None


@pytest.mark.parametrize("step", ["detrend", "anomalies:month"])
def test_a_step_that_goes_by_the_labels_of_rows_always_gets_them(tmp_path, long_names, step):
    times = pd.date_range("2000", periods=48, freq="MS")
    field = xr.DataArray(noisy(48, 6, dtype="f8"), {"time": times}, ("time", "x"), name="t")
    field.to_netcdf(tmp_path / "a.nc")
    field[::-1].to_netcdf(tmp_path / "reversed.nc")
    result = pca(tmp_path / "a.nc", 2, factors="right", prepare=step)
    known = np.vander((times - times[0]).days, 2) if step == "detrend" else np.eye(12)[times.month - 1]
    rest = field.values - known @ np.linalg.lstsq(known, field.values)[0]
    assert_allclose(
        result.transform(tmp_path / "reversed.nc", out=tmp_path / "out")[...], rest[::-1] @ result.Vt.T, atol=1e-9
    )


def test_neither_row_pointers_nor_repeated_names_pile_up(tmp_path, monkeypatch):
    monkeypatch.setattr("storage_adapters._core.scratch.MOST_HELD_BYTES", 2**19)
    counts = scipy.sparse.eye(60_000, 500, -59_700, "f4", "csr")
    names = pd.DataFrame(index=np.char.add("gene" * 60, np.arange(500).astype("U3")))
    anndata.AnnData(counts, var=names).write_h5ad(tmp_path / "a.h5ad")
    tracemalloc.start()
    matrix = open_matrix([tmp_path / "a.h5ad"] * 15)  # 7 MB of pointers, and as much of names
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6
    assert_array_equal(matrix[-200:], counts[-200:].toarray())


@pytest.fixture(scope="module")
def uneven(tmp_path_factory):
    """Rows from empty to full, in several strips, whose pointers are read again with them."""
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("uneven") / "a.zarr"
    values = noisy(300, 900) * (rng.random((300, 900)) < rng.choice([0, 0.01, 1], (300, 1)))
    stored, group = scipy.sparse.csr_array(values), zarr.create_group(path)
    group.attrs.update({"encoding-type": "csr_matrix", "shape": values.shape})
    for name, chunk in (("data", 1000), ("indices", 1000), ("indptr", 40)):
        group.create_array(name, data=getattr(stored, name), chunks=(chunk,))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_parts, "is_too_long", lambda *_: True)
        return values, counted_source_of(open_like(None, str(path), delegates=lambda *_: None))


@given(st.integers(0, 299), st.integers(1, 300), st.sampled_from([0.02, 0.5, 0.9, 1]), st.booleans())
def test_rows_whose_pointers_are_read_again_are_right_and_within_their_cost(uneven, top, count, share, exact):
    (values, source), lines = uneven, np.arange(top, min(300, top + count))
    lines = lines[(np.random.default_rng(top).random(len(lines)) < share) | (lines == top)]
    wanted, reader = [(compact(lines), slice(0, 900))], source._reader
    [block] = reader.read(wanted, tally := Tally(detailed=True))
    assert_array_equal(block.toarray(), values[lines])
    assert any("indptr" in place for place, _, _ in tally.ranges)
    assert tally.bytes <= reader.cost(wanted, Tally(), exact)
