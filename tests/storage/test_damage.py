"""Damaged, hostile or unsupported input gets an error that names the place, and is left as it was."""

import json
import pickle
import time
from pathlib import Path

import h5py
import numcodecs
import numpy as np
import pytest
import scipy.io
import xarray as xr
import zarr

from storage_adapters import open_matrix
from superfast_lra import approximate

from ..support import noisy, write_hdf5, write_npy, write_zarr

VALUES = noisy(60, 40)


def refused(source, words, **options):
    with pytest.raises((ValueError, OSError), match=words) as caught:
        approximate(open_matrix(source, **options), 2)
    assert "\n" not in str(caught.value)


def cut(path, keep):
    data = Path(path).read_bytes()
    Path(path).write_bytes(data[: int(keep * len(data))])


def edit_metadata(path, **changes):
    Path(path).write_text(json.dumps(json.loads(Path(path).read_text()) | changes))


@pytest.mark.parametrize("kind", ["npy", "hdf5", "classic", "zip"])
def test_a_short_file_is_refused_and_untouched(tmp_path, kind):
    import shutil

    path = tmp_path / "short.npy"
    if kind == "classic":
        xr.DataArray(VALUES, name="v").to_netcdf(path, format="NETCDF3_CLASSIC")
    elif kind == "zip":
        shutil.move(shutil.make_archive(str(tmp_path / "z"), "zip", write_zarr(tmp_path / "a", VALUES, (10, 10))), path)
    else:
        (write_npy if kind == "npy" else write_hdf5)(path, VALUES)
    cut(path, 0.8)
    kept = path.read_bytes()
    refused(path, "short.npy.*(cut short|truncated)")
    assert path.read_bytes() == kept


@pytest.mark.parametrize("keep", [0, 0.01, 0.5, 0.99])
@pytest.mark.parametrize(
    "codec", [numcodecs.Zstd(), numcodecs.Blosc(), numcodecs.Zlib(), numcodecs.LZ4(), numcodecs.BZ2(), None]
)
def test_a_cut_chunk_is_named(tmp_path, codec, keep):
    store = write_zarr(tmp_path / "a", VALUES, (20, 20), zarr_format=2, compressors=codec)
    cut(tmp_path / "a" / "1.1", keep)
    refused(store, r"a/1\.1: it is corrupt")


@pytest.mark.parametrize("keep", [0, 0.7])
def test_an_empty_or_cut_shard_is_named(tmp_path, keep):
    store = write_zarr(tmp_path / "a", VALUES, (10, 10), shards=(20, 20))
    cut(tmp_path / "a/c/1/1", keep)
    refused(store, "c/1/1")


@pytest.mark.parametrize(
    "filters", [{"compression": "gzip"}, {"fletcher32": True}, {"compression": "lzf", "fletcher32": True}]
)
def test_a_corrupt_hdf5_chunk_is_named(tmp_path, filters):
    path = write_hdf5(tmp_path / "a.h5", VALUES, (20, 20), **filters)
    with h5py.File(path) as file:
        offset = file["matrix"].id.get_chunk_info_by_coord((40, 20)).byte_offset
    with open(path, "r+b") as file:
        file.seek(offset + 30)
        file.write(b"\x13" * 50)
    refused(path, r"chunk \(2, 1\)")


def test_absent_chunks_are_counted_reported_and_refused_if_strict(tmp_path):
    store = write_zarr(tmp_path / "a", VALUES, (20, 20))
    (tmp_path / "a/c/2/1").unlink()
    with h5py.File(tmp_path / "a.h5", "w") as file:
        partial = file.create_dataset("x", (60, 40), "f4", chunks=(20, 20))
        partial[:40], partial[40:, :20] = VALUES[:40], VALUES[40:, :20]
    for source in (store, tmp_path / "a.h5"):
        with pytest.warns(UserWarning, match="1 of the reads.*strict"):
            assert approximate(source, 2).access.absent == 1
        refused(source, r"chunk \(2, 1\).*absent", strict=True)


def test_data_in_other_files_must_be_there(tmp_path):
    layout = h5py.VirtualLayout((60, 40), "f4")
    layout[:] = h5py.VirtualSource("part.h5", "matrix", (60, 40))
    (tmp_path / "raw.bin").write_bytes(bytes(100))
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=512) as file:
        file.create_virtual_dataset("virtual", layout)
        file["link"] = h5py.ExternalLink("gone.h5", "matrix")
        file.create_dataset("outside", (60, 40), "f4", external=[("raw.bin", 0, 9600)])
        file.create_dataset("blank", (60, 40), "f4")
    for name, words in (
        ("virtual", "part.h5 is missing"),
        ("link", "gone.h5"),
        ("outside", "raw.bin.*cut short"),
        ("blank", "never written"),
    ):
        refused(tmp_path / "a.h5", words, dataset=name)
    write_hdf5(tmp_path / "part.h5", VALUES[:10])
    refused(tmp_path / "a.h5", "too small", dataset="virtual")


@pytest.mark.parametrize(
    ("pointers", "indices", "words"),
    [
        ([0, 2, 1, 3], [0, 1, 2], "falls at line 1"),
        ([0, 1, 2, 9], [0, 1, 2], "does not run"),
        ([0, 1, 2, 3], [0, 99, 2], "99"),
        ([0, 1, 2, 3], [0, -1, 2], "-1"),
        ([0, 3], [0, 1, 2], "do not fit"),
    ],
)
def test_a_broken_sparse_index_is_named(tmp_path, pointers, indices, words):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["X/data"], file["X/indices"], file["X/indptr"] = np.ones(3), indices, pointers
        file["X"].attrs.update({"encoding-type": "csr_matrix", "shape": (3, 3)})
    refused(tmp_path / "a.h5", words)


@pytest.mark.parametrize("change", ["npy", "hdf5", "chunk rewritten", "chunk deleted"])
def test_input_that_changes_after_opening_is_refused(tmp_path, change):
    store = write_zarr(tmp_path / "a", VALUES, (20, 20))
    writer = {"npy": write_npy, "hdf5": write_hdf5}.get(change)
    matrix = open_matrix(writer(tmp_path / "a.npy", VALUES) if writer else store)
    time.sleep(0.03)
    if writer:
        writer(tmp_path / "a.npy", 2 * VALUES)
    elif change == "chunk deleted":
        (tmp_path / "a/c/1/1").unlink()
    else:
        zarr.open_array(store, mode="r+")[25, 25] = 7
    refused(matrix, "changed")


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    trap = Trap(tmp_path / "sprung")
    np.save(tmp_path / "objects.npy", np.array([[trap]], object))
    refused(tmp_path / "objects.npy", "not numbers")
    store = write_zarr(tmp_path / "a", VALUES, (60, 40), zarr_format=2, compressors=None)
    for path in (tmp_path / "a/0.0", tmp_path / "a.pkl"):
        path.write_bytes(pickle.dumps(trap))
    edit_metadata(tmp_path / "a/.zarray", filters=[{"id": "pickle"}])
    refused(store, "'pickle'")
    refused(tmp_path / "a.pkl", "a pickle")
    assert not trap.path.exists()


@pytest.mark.parametrize(
    "claims",
    [
        {"shape": [10**15, 10**15]},
        {"shape": [10**7, 10**7]},
        {"chunks": [10**6, 10**6]},
        {"chunks": [0, 5]},
        {"shape": [-1, 5]},
    ],
)
def test_absurd_zarr_headers_are_refused(tmp_path, claims):
    store = write_zarr(tmp_path / "a", VALUES, (20, 20), zarr_format=2)
    edit_metadata(tmp_path / "a/.zarray", **claims)
    refused(store, "claims|not valid")


def test_absurd_hdf5_and_npy_headers_are_refused(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", (10**9, 10**9), "f4", chunks=(10, 10))[:10, :10] = 1
    refused(tmp_path / "a.h5", "claims")
    with open(tmp_path / "a.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": (10**9, 10**9)})
    refused(tmp_path / "a.npy", "cut short")


@pytest.mark.parametrize("codec", [numcodecs.Zstd(), numcodecs.Blosc(), numcodecs.Zlib(), numcodecs.LZ4()])
def test_a_chunk_that_expands_beyond_its_size_is_not_expanded(tmp_path, codec):
    import tracemalloc

    store = write_zarr(tmp_path / "a", VALUES, (20, 20), zarr_format=2, compressors=codec)
    (tmp_path / "a/0.0").write_bytes(codec.encode(np.zeros(10**8, "u1")))
    tracemalloc.start()
    refused(store, "0.0: it is corrupt")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * 10**7


def test_other_unsupported_files_are_named_with_a_way_to_convert(tmp_path):
    scipy.io.savemat(tmp_path / "old.mat", {"x": VALUES})
    (tmp_path / "a.vcf").write_text("##fileformat=VCFv4.2\n")
    VALUES.tofile(tmp_path / "a.bin")
    (tmp_path / "empty").touch()
    for name, words in (
        ("old.mat", "-v7.3"),
        ("a.vcf", "plink2 --vcf"),
        ("a.bin", "--shape"),
        ("empty", "is empty"),
        ("", "glob"),
        ("typo", "does not exist"),
    ):
        refused(tmp_path / name, words)
    refused(tmp_path / "a.bin", "9600 bytes", shape=(50, 40), dtype="f4")
    refused(VALUES[0], "two dimensions")
    refused({"a": 1}, "not a matrix")
    assert not (tmp_path / "typo").exists()
