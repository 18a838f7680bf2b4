"""Sound files, objects and servers that are easy to misread; and spoilt files, which must not crash."""

import ctypes
import json
import multiprocessing
import os
import subprocess
import sys
import time
import traceback

import dask.array
import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import settings
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import open_matrix
from superfast_lra import approximate

from .. import oracle
from ..servers import serving
from ..support import ROOT, linux_only, noisy, posix_only, python, write_hdf5, write_npy, write_zarr

VALUES = noisy(20, 30, dtype="f8")


def read(source, dataset=None, **options):
    return open_matrix(source, dataset, **options)[:, :]


@linux_only
def test_spoilt_files_give_values_or_a_clear_error(tmp_path):
    from ..fuzzing import WRITERS

    command = [sys.executable, "-m", "tests.fuzzing", tmp_path, ",".join(WRITERS), str(2 * settings().max_examples)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr


def test_a_wrong_list_of_hdf5_chunks_is_noticed(tmp_path, monkeypatch):
    from storage_adapters._formats import hdf5_chunks

    real = hdf5_chunks._chunk_table
    monkeypatch.setattr(hdf5_chunks, "_chunk_table", lambda *given: real(*given)[:, [0, 1, 2, 4, 3]])
    assert_array_equal(read(write_hdf5(tmp_path / "a.h5", VALUES[:, :20], (5, 5))), VALUES[:, :20])


def test_a_wrong_decoding_of_zarr_chunks_is_noticed(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "storage_adapters._formats.zarr_chunks._decode", lambda encoding, payload, shape, place: np.ones(shape)
    )
    assert_array_equal(read(write_zarr(tmp_path / "a", VALUES, (5, 5))), VALUES)


def low_level(path, kind, change):
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    change(properties, ctypes.CDLL(h5py.h5p.__file__), ctypes.c_int64(properties.id))
    with h5py.File(path, "w", libver="latest") as file:
        dataset = h5py.Dataset(h5py.h5d.create(file.id, b"x", kind, h5py.h5s.create_simple(VALUES.shape), properties))
        dataset[...] = VALUES.round()
    return path


@linux_only
@pytest.mark.parametrize("what", ["raw edges", "no fill value", "bfloat16", "external bfloat16", "shuffle last"])
def test_unusual_hdf5_storage(tmp_path, what):
    kind = h5py.h5t.IEEE_F32LE.copy()
    if "bfloat16" in what:
        kind.set_fields(15, 7, 8, 0, 7)
        kind.set_precision(16)
        kind.set_size(2)

    def change(properties, library, number):
        if what == "external bfloat16":
            properties.set_external(os.fsencode(tmp_path / "raw"), 0, 1200)
        elif what != "bfloat16":
            properties.set_chunk((8, 8))
            if what == "shuffle last":
                properties.set_deflate(1)
            properties.set_shuffle()
        if what == "raw edges":
            assert library.H5Pset_chunk_opts(number, 2) >= 0
        elif what == "no fill value":
            assert library.H5Pset_fill_value(number, ctypes.c_int64(kind.id), None) >= 0

    assert_array_equal(read(low_level(tmp_path / "a.h5", kind, change)), VALUES.round())


def virtual(folder, count, name="{}.h5", chunks=None):
    layout = h5py.VirtualLayout((count, 6), "f8")
    for number in range(count):
        with h5py.File(folder / f"{number}.h5", "w") as file:
            file.create_dataset("x", (6,), "f8", chunks=chunks)[: 3 if chunks else 6] = number + 1
        layout[number] = h5py.VirtualSource(name.format(number), "x", (6,))
    with h5py.File(folder / "v.h5", "w") as file:
        file.create_virtual_dataset("x", layout)
    return folder / "v.h5"


@linux_only
def test_a_virtual_dataset_with_more_sources_than_descriptors(tmp_path):
    code = """import resource, sys, h5py
from storage_adapters import open_matrix
resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))
print(open_matrix(sys.argv[1])[:, :].sum())
try:
    print(open_matrix(h5py.File(sys.argv[1])["x"])[:, :].sum())
except OSError:
    print("refused")"""
    by_path, as_object = python(code, virtual(tmp_path, 100)).split()
    assert float(by_path) == 6 * 5050 and as_object in (by_path, "refused")


def test_a_virtual_dataset_never_hides_what_is_missing(tmp_path):
    with pytest.raises(OSError, match=r"raw/0\.h5 is missing"):
        read(virtual(tmp_path, 2, "raw/{}.h5"))
    matrix = open_matrix(path := virtual(tmp_path, 2, chunks=(3,)))
    assert matrix[:, :].sum() == 9 and matrix.access.absent == 2
    with pytest.raises(OSError, match="absent"):
        read(path, strict=True)
    (tmp_path / "1.h5").unlink()
    with pytest.raises(OSError, match="changed"):
        matrix[:, :]


def test_records_that_netcdf_never_wrote_are_missing_even_without_filling(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.set_fill_off()
        file.createDimension("time", None)
        file.createDimension("b", 30)
        file.createVariable("time", "f8", "time")[:] = np.arange(31)
        file.createVariable("b", "f8", ("time", "b"), chunksizes=(8, 8))[:20] = VALUES
    assert_array_equal(read(tmp_path / "a.nc", "b"), np.vstack([VALUES, np.full((11, 30), np.nan)]))


@pytest.mark.parametrize("kind", ["h5py", "h5py without locks", "memmap"])
@pytest.mark.parametrize("event", ["chdir", "replaced", "renamed"])
def test_an_open_object_is_read_and_not_what_now_has_its_name(tmp_path, monkeypatch, kind, event):
    write = write_npy if kind == "memmap" else lambda path, values: write_hdf5(path, values, (5, 5), compression="lzf")
    (tmp_path / "other").mkdir()
    monkeypatch.chdir(tmp_path)
    write("a.npy", VALUES), write("other/a.npy", -VALUES)
    source = (
        np.load("a.npy", mmap_mode="r") if kind == "memmap" else h5py.File("a.npy", locking=kind == "h5py")["matrix"]
    )
    if event == "chdir":
        monkeypatch.chdir("other")
    else:
        os.rename("a.npy", "moved") if event == "renamed" else None
        os.replace("other/a.npy", "a.npy")
    assert_array_equal(read(source), VALUES)


def test_a_zarr_array_keeps_the_shape_that_it_was_opened_with(tmp_path):
    array = zarr.open_array(write_zarr(tmp_path / "a", VALUES, (5, 5)), mode="r")
    zarr.open_array(tmp_path / "a").append(VALUES)
    assert_array_equal(read(array), VALUES)


def test_a_file_that_its_swmr_writer_left_is_read(tmp_path):
    code = """import os, sys, h5py, numpy
file = h5py.File(sys.argv[1], "w", libver="latest")
data = file.create_dataset("x", data=numpy.eye(9), chunks=(3, 3), maxshape=(None, 9), compression="lzf")
file.swmr_mode = True
data.flush()
os._exit(0)"""
    python(code, tmp_path / "a.h5")
    assert_array_equal(read(tmp_path / "a.h5"), np.eye(9))


def test_conventions_apply_only_where_they_belong(tmp_path):
    image = zarr.open_group(
        tmp_path / "a", mode="w", zarr_format=2, attributes={"multiscales": [{"datasets": [{"path": "0"}]}]}
    )
    image.create_array("0", data=np.eye(4, dtype="u2"), fill_value=0, attributes={"_ARRAY_DIMENSIONS": ["y", "x"]})
    for source in (tmp_path / "a", tmp_path / "a" / "0", image["0"]):
        assert_array_equal(read(source), np.eye(4))

    def with_attributes(**attributes):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file.create_dataset("x", data=np.eye(2)).attrs.update(attributes)
        return tmp_path / "a.h5"

    assert_array_equal(
        read(with_attributes(scale_factor=[2, 2], missing_value="N/A", add_offset="1.f")), 2 * np.eye(2) + 1
    )
    for factor in ([2, 3], 2j, "twice"):
        with pytest.raises(ValueError, match="only one real number"):
            read(with_attributes(scale_factor=factor))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("version", [2, 3])
def test_a_complex_fill_value(tmp_path, version):
    values = np.where(VALUES > 1, np.nan, VALUES * 1j)
    xr.Dataset({"x": (("a", "b"), values)}).to_zarr(
        tmp_path / "a", zarr_format=version, encoding={"x": {"_FillValue": -9 - 9j}}
    )
    assert_array_equal(read(tmp_path / "a"), values)


def test_an_unknown_zarr_field_is_refused_unless_it_may_be_ignored(tmp_path):
    metadata = tmp_path / write_zarr(tmp_path / "a", VALUES, (5, 5)) / "zarr.json"
    document = json.loads(metadata.read_text())
    metadata.write_text(json.dumps(document | {"offset": {"must_understand": False}}))
    assert_array_equal(read(tmp_path / "a"), VALUES)
    metadata.write_text(json.dumps(document | {"offset": {}}))
    with pytest.raises(ValueError, match="'offset', which must be understood"):
        read(tmp_path / "a")


def test_a_file_servers_clock_may_run_ahead(tmp_path):
    store, ahead = write_zarr(tmp_path / "a", VALUES, (10, 10)), time.time() + 0.2
    for path in (tmp_path / "a").rglob("*"):
        os.utime(path, (ahead, ahead))
    matrix = open_matrix(store)
    time.sleep(0.3)
    assert_array_equal(matrix[:, :], VALUES)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("version", [2, 3])
def test_a_server_that_denies_what_is_absent_and_every_head(tmp_path, version):
    zarr.open_group(tmp_path / "a", mode="w", zarr_format=version).create_array("g/x", data=VALUES, chunks=(10, 10))
    zarr.consolidate_metadata(tmp_path / "a")
    (tmp_path / "a/g/x/.zattrs").unlink(missing_ok=True)
    with serving(tmp_path) as server:
        server.absent_status, server.head_status = 403, 405
        assert_array_equal((matrix := open_matrix(f"{server.url}/a"))[:, :], VALUES)
        assert matrix.stored_bytes == pytest.approx(matrix.access.bytes, rel=0.01)
        (tmp_path / "a/g/x" / ("1.1" if version == 2 else "c/1/1")).unlink()
        with pytest.raises(PermissionError):
            read(f"{server.url}/a")


@pytest.mark.parametrize("login", ["me:SEC/RET@", "me:SEC%2FRET@"])
def test_credentials_arrive_and_are_never_shown(tmp_path, login):
    write_zarr(tmp_path / "a", VALUES, (10, 10))
    with serving(tmp_path) as server:
        url = f"{server.url}/a?sig=SECRET/".replace("//", f"//{login}")
        approximate(url, 2).save(tmp_path / "out")
        assert server.credentials == {("Basic bWU6U0VDL1JFVA==", "sig=SECRET/")}
        server.faults["a/zarr.json"] = [400] * 9
        for source in (url, url.replace("//", "/"), url.replace("http", "ftp")):
            with pytest.raises((OSError, ValueError)) as failure:
                open_matrix(source)
            assert "RET" not in "".join(traceback.format_exception(failure.value)).replace("_RETRIES", "")
    assert "SEC" not in (tmp_path / "out" / ".zattrs").read_text()


@linux_only
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_url_in_a_forked_process_is_an_error_and_not_a_hang(tmp_path):
    write_zarr(tmp_path / "a", VALUES, (10, 10))
    with serving(tmp_path) as server:
        read(f"{server.url}/a")
        with multiprocessing.get_context("fork").Pool(1) as pool, pytest.raises(OSError, match="spawn"):
            pool.apply_async(read, [f"{server.url}/a"]).get(20)


def test_a_cluster_that_adapts_from_no_workers_and_an_array_persisted_on_it(tmp_path):
    import distributed

    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        distributed.LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
        for source in (
            lambda: write_zarr(tmp_path / "a", VALUES, (10, 10)),
            lambda: (dask.array.from_array(VALUES, 10) * 1).persist(),
        ):
            assert_allclose(approximate(source(), 3, method="stream", client=client).s, oracle.spectrum(VALUES)[:3])


@linux_only
@pytest.mark.parametrize("method", ["auto", "stream"])
@posix_only
def test_a_signal_ends_a_run_on_tiny_chunks_before_it_reads_on(tmp_path, method):
    """The signal is sent from within the 2000th read, and the chunks that are still read after it are counted."""
    zarr.create_array(tmp_path / "a", shape=(1000, 1000), chunks=(1, 1), dtype="f4", fill_value=1)[0, :9] = 2
    code = f"""import itertools, os, signal, sys, time
from storage_adapters._transport.stores import FolderStore
from superfast_lra._cli import main
real, count = FolderStore._start, itertools.count()
def start(*arguments):
    if (number := next(count)) == 2000:
        os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(0.001 if 2000 < number < 4000 else 0)
    return real(*arguments)
FolderStore._start = start
try:
    main(["run", sys.argv[1], "--rank", "2", "--method", "{method}", "--out", sys.argv[1] + ".out"])
except SystemExit as stop:
    print(stop.code, next(count))"""
    status, reads = map(int, python(code, tmp_path / "a").split())
    assert status == 130 and reads < 4000


def test_zarr_that_netcdf_wrote_with_its_shuffle_filter(tmp_path):
    with netCDF4.Dataset(f"file://{tmp_path}/a.zarr#mode=nczarr,file", "w") as file:
        file.createDimension("a", 20)
        file.createDimension("b", 30)
        file.createVariable("x", "f8", ("a", "b"), compression="zlib")[:] = VALUES
    assert_array_equal(read(tmp_path / "a.zarr"), VALUES)


def test_a_virtual_dataset_behind_a_link_or_open_for_writing(tmp_path):
    for folder in ("blobs", "run"):
        (tmp_path / folder).mkdir()
    (tmp_path / "run/v.h5").symlink_to(virtual(tmp_path / "blobs", 1))
    with h5py.File(tmp_path / "run/0.h5", "w") as file:
        file["x"] = np.full(6, 9.0)
    assert_array_equal(read(tmp_path / "run/v.h5"), np.full((1, 6), 9))
    with h5py.File(tmp_path / "blobs/v.h5", "r+") as file:
        assert read(file["x"]).sum() == read(tmp_path / "blobs/v.h5").sum() == 6


@pytest.mark.filterwarnings("ignore")
def test_attributes_that_are_really_denied_are_not_taken_for_absent(tmp_path):
    packed = {"x": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -99}}
    xr.Dataset({"x": (("a", "b"), VALUES.round())}).to_zarr(tmp_path / "a", zarr_format=2, encoding=packed)
    with serving(tmp_path) as server:
        server.faults["a/x/.zattrs"] = [403] * 99
        with pytest.raises(PermissionError):
            read(f"{server.url}/a", "x")
        server.absent_status = 403
        assert_array_equal(read(f"{server.url}/a", "x"), VALUES.round())


def test_links_that_lead_in_circles_are_passed_over(tmp_path):
    values = noisy(20, 10)
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["g/x"], file["loop"] = values, h5py.SoftLink("/loop")
        file["g/up"] = file["/"]
    assert_array_equal(open_matrix(path)[:, :], values)
    with pytest.raises(OSError, match="its target /loop is missing"):
        open_matrix(path, "loop")
