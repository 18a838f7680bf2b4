"""Stacks of files that are opened by comparison must read as their own library reads each of them."""

import os
import pickle

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import open_matrix
from storage_adapters._core.matrix import counted_source_of
from storage_adapters._formats import hdf5
from superfast_lra import pca

from ..support import noisy, python, write_hdf5

GRID = (4, 6)
FIELDS = noisy(12, 24).reshape(12, 1, *GRID)


def write_day(folder, day, lat=(0, 10, 20, 30), origin=2000, scale=0.5, units="K", history="", **storage):
    with netCDF4.Dataset(path := folder / f"{day}.nc", "w") as file:
        file.history = history
        for name, labels in (("time", [day]), ("lat", lat), ("lon", range(GRID[1]))):
            file.createDimension(name, None if name == "time" and "chunksizes" in storage else len(labels))
            file.createVariable(name, "f8", name)[:] = list(labels)
        file["time"].units = f"days since {origin}-01-01"
        for name, sign in (("u", 1), ("v", -2)):
            variable = file.createVariable(name, "f4", ("time", "lat", "lon"), **storage)
            variable.scale_factor, variable.units = np.float32(scale), units
            variable[:] = sign * FIELDS[day]
    return path


def by_xarray(paths, name="u"):
    days = [xr.load_dataset(path)[name] for path in paths]
    return xr.concat([day.sel(lat=days[0].lat) for day in days], "time")


@pytest.fixture
def opened(monkeypatch):
    """The files that HDF5 was asked to describe."""
    paths, real = [], hdf5.handle_on
    monkeypatch.setattr(
        hdf5, "handle_on", lambda file, tally: paths.append(os.path.basename(file.path)) or real(file, tally)
    )
    return paths


@pytest.mark.parametrize("storage", [{}, {"chunksizes": (1, 2, 3)}, {"chunksizes": (1, *GRID), "fletcher32": True}])
def test_only_two_files_are_opened_in_full(tmp_path, opened, storage):
    paths = [write_day(tmp_path, day, **storage) for day in range(8)]
    matrix, expected = open_matrix(paths, "u"), by_xarray(paths)
    assert opened == ["0.nc", "1.nc"]
    assert_array_equal(matrix[:], expected.values.reshape(8, -1))
    copy = pickle.loads(pickle.dumps(counted_source_of(matrix)))
    assert_array_equal(type(matrix)(copy)[5:7], expected.values[5:7].reshape(2, -1))
    result = pca(matrix, 2)
    assert_array_equal(result.to_xarray().time, expected.time)
    centred = (expected - expected.mean("time")).values.reshape(8, -1)
    assert_allclose(result.s, np.linalg.svd(centred, compute_uv=False)[:2], rtol=1e-4)


def test_joined_variables_keep_the_dates_of_each_twin(tmp_path):
    paths = [write_day(tmp_path, day) for day in range(5)]
    assert_array_equal(pca(paths, 1, dataset=["u", "v"]).row_labels, by_xarray(paths).time)


def test_joined_variables_and_other_row_axes(tmp_path, opened):
    paths = [write_day(tmp_path, day) for day in range(5)]
    expected = np.stack([by_xarray(paths, name).values for name in "uv"], axis=2)
    assert_array_equal(open_matrix(paths, ["u", "v"], row_axes=["time", "lat"])[:], expected.reshape(20, -1))
    assert set(opened) == {"0.nc", "1.nc"}


ODDITIES = [{}, {}, {}, {"lat": (30, 20, 10, 0)}, {"origin": 2001}, {"scale": 0.25}, {"history": "x"}, {"zlib": True}]


@settings(max_examples=settings().max_examples // 6)
@given(st.lists(st.sampled_from(ODDITIES), min_size=4, max_size=8))
def test_files_that_differ_keep_their_own_meaning(tmp_path_factory, oddities):
    folder = tmp_path_factory.mktemp("days")
    paths = [write_day(folder, day, **oddity) for day, oddity in enumerate(oddities)]
    matrix, expected = open_matrix(paths, "u"), by_xarray(paths)
    assert_array_equal(matrix[:], expected.values.reshape(len(paths), -1))
    assert_array_equal(pca(matrix, 1).to_xarray().time, expected.time)


def test_a_new_run_of_twins_gets_a_new_model(tmp_path, opened):
    paths = [write_day(tmp_path, day, origin=2000 + day // 4) for day in range(12)]
    assert_array_equal(pca(paths, 1, dataset="u").to_xarray().time, by_xarray(paths).time)
    assert opened == ["0.nc", "1.nc", "4.nc", "8.nc"]


def test_comparing_stops_where_it_does_not_pay(tmp_path):
    paths = [write_day(tmp_path, day, history=f"{day:02}") for day in range(12)]
    first, ten, all_twelve = (open_matrix(paths[:count], "u").access.bytes for count in (2, 10, 12))
    assert all_twelve - ten == pytest.approx(first, rel=0.01)


@pytest.mark.parametrize(
    "oddity, message", [({"lat": (0, 10, 20, 31)}, r"4\.nc \[u\] has no lat 30"), ({"units": "m"}, r"4\.nc \[u\].*'m'")]
)
def test_a_refusal_names_the_right_file(tmp_path, oddity, message):
    with pytest.raises(ValueError, match=message):
        open_matrix([write_day(tmp_path, day, **(oddity if day == 4 else {})) for day in range(6)], "u")


def test_a_twin_that_is_being_written_is_refused(tmp_path):
    paths = [write_hdf5(tmp_path / f"{day}.h5", FIELDS[day]) for day in range(4)]
    fcntl = pytest.importorskip("fcntl")
    with open(paths[3], "rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        with pytest.raises(OSError, match=r"3\.h5 is locked by a writer"):
            open_matrix(paths)


@pytest.mark.parametrize("shape, chunks", [((2, 6), None), ((2, 6), (1, 3)), ((2, 2**17), (1, 2**17))])
def test_each_twin_is_watched_for_changes(tmp_path, opened, shape, chunks):
    values = np.random.default_rng(0).random((4, *shape), "f4")
    paths = [write_hdf5(tmp_path / f"{number}.h5", part, chunks) for number, part in enumerate(values)]
    matrix, before = open_matrix(paths), counted_source_of(open_matrix(paths))
    assert set(opened) == {"0.h5", "1.h5"}
    assert_array_equal(matrix[:], values.reshape(8, -1))
    fingerprint = before.fingerprint()
    os.utime(paths[3], ns=(0, 0))
    assert counted_source_of(open_matrix(paths)).fingerprint() != fingerprint
    assert_array_equal(matrix[2:4], values[1])
    with pytest.raises(OSError, match=r"3\.h5.*changed"):
        matrix[6:]


@pytest.mark.parametrize("kind", ["link", "virtual", "external"])
def test_equal_files_may_lead_to_different_ones(tmp_path, kind):
    for day in range(4):
        (folder := tmp_path / str(day)).mkdir()
        FIELDS[day].tofile(folder / "values.bin")
        with h5py.File(folder / "values.h5", "w") as file:
            file["a"] = FIELDS[day]
        with h5py.File(folder / "front.h5", "w") as file:
            if kind == "link":
                file["a"] = h5py.ExternalLink("values.h5", "a")
            elif kind == "external":
                file.create_dataset("a", (1, *GRID), "f4", external=[("values.bin", 0, FIELDS[day].nbytes)])
            else:
                layout = h5py.VirtualLayout((1, *GRID), "f4")
                layout[:] = h5py.VirtualSource("values.h5", "a", (1, *GRID))
                file.create_virtual_dataset("a", layout)
    assert_array_equal(open_matrix(f"{tmp_path}/*/front.h5")[:], FIELDS[:4].reshape(4, -1))


def test_sparse_files_of_one_size_keep_their_own_pointers(tmp_path):
    parts = [scipy.sparse.csr_array(np.roll(np.triu(np.arange(1.0, 10).reshape(3, 3)), n, axis=0)) for n in range(4)]
    for number, part in enumerate(parts):
        with h5py.File(tmp_path / f"{number}.h5", "w") as file:
            group = file.create_group("X")
            group.attrs.update({"encoding-type": "csr_matrix", "shape": part.shape})
            group.update({"data": part.data, "indices": part.indices, "indptr": part.indptr})
    assert_array_equal(open_matrix(f"{tmp_path}/*.h5")[:], scipy.sparse.vstack(parts).toarray())


def test_comparing_is_counted_and_leaves_out_the_values(tmp_path):
    paths = [write_hdf5(tmp_path / f"{number}.h5", noisy(100, 300, number)) for number in range(5)]
    four, five = (open_matrix(paths[:count]).access.bytes for count in (4, 5))
    assert five - four == os.path.getsize(paths[4]) - 100 * 300 * 4


def test_a_driver_that_the_environment_names_changes_nothing(tmp_path, monkeypatch):
    paths = [write_hdf5(tmp_path / f"{day}.h5", FIELDS[day], compression="lzf") for day in range(4)]
    monkeypatch.setenv("HDF5_DRIVER", "stdio")
    code = "import sys, numpy, storage_adapters as s; numpy.save(sys.argv[1], s.open_matrix(sys.argv[2:])[:])"
    python(code, tmp_path / "out.npy", *paths)
    assert_array_equal(np.load(tmp_path / "out.npy"), FIELDS[:4].reshape(4, -1))
