"""HDF5, netCDF, Parquet, .npy and PLINK by URL, and globs in a bucket. All servers are on loopback."""

import os

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import open_matrix
from storage_adapters._internal import RemoteStore
from superfast_lra import pca

from ..servers import s3_server, serving, upload
from ..support import noisy, write_bed, write_csv, write_hdf5, write_npy, write_parquet, write_zarr

VALUES = noisy(4000, 200)
VALUES[abs(VALUES) < 0.3] = 0
NAMES = [f"cell {number}" for number in range(len(VALUES))]


def h5ad(path):
    anndata.AnnData(scipy.sparse.csr_matrix(VALUES), obs=pd.DataFrame(index=NAMES)).write_h5ad(path)


def netcdf(path, format):
    data = xr.Dataset({"v": (("t", "y", "x"), VALUES.reshape(-1, 10, 20)), "other": ("t", np.arange(4000.0))})
    data.to_netcdf(path, format=format, unlimited_dims=["t"] if "3" in format else [])


WRITERS = {
    "a.npy": lambda path: write_npy(path, VALUES),
    "by columns.npy": lambda path: write_npy(path, np.asfortranarray(VALUES)),
    "plain.h5": lambda path: write_hdf5(path, VALUES),
    "gzip.h5": lambda path: write_hdf5(path, VALUES, (100, 100), compression="gzip", compression_opts=1),
    "lzf, with no suffix": lambda path: write_hdf5(path, VALUES, (100, 200), compression="lzf"),
    "a.h5ad": h5ad,
    "classic.nc": lambda path: netcdf(path, "NETCDF3_64BIT"),
    "a.nc": lambda path: netcdf(path, "NETCDF4"),
    "vectors.parquet": lambda path: write_parquet(path, VALUES, 250),
    "columns.parquet": lambda path: (
        pd.DataFrame(VALUES, NAMES).rename(columns=str).to_parquet(path, row_group_size=800)
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_is_read_by_counted_ranges(tmp_path, name):
    WRITERS[name](tmp_path / name)
    size = (tmp_path / name).stat().st_size
    with serving(tmp_path) as server:
        matrix = open_matrix(f"{server.url}/{name}?signature=secret")
        if name.startswith("by columns"):
            assert_array_equal(matrix.columns([7]), VALUES[:, [7]])
        else:
            assert_array_equal(scipy.sparse.csr_array(matrix.rows([2000, 2001])).toarray(), VALUES[2000:2002])
        assert matrix.access.bytes < 0.35 * size
        before = matrix.access
        assert_array_equal(scipy.sparse.csr_array(matrix[:, :]).toarray(), VALUES)
        assert (matrix.access - before).bytes < 1.3 * size and (matrix.access - before).requests <= 45
        result, local = pca(matrix, 3), pca(tmp_path / name, 3)
        assert (matrix.access.requests, matrix.access.bytes) == (len(server.log), sum(n for _, n in server.log))
    assert_allclose(result.s, np.linalg.svd(VALUES - VALUES.mean(axis=0), compute_uv=False)[:3], rtol=1e-3)
    assert_array_equal(result.row_labels, local.row_labels)
    assert "secret" not in str(result.provenance)


def test_a_fileset(tmp_path):
    write_bed(tmp_path / "a.bed", calls := np.random.default_rng(0).integers(3, size=(50, 3000)))
    with serving(tmp_path) as server:
        matrix = open_matrix(f"{server.url}/a.bed")
        assert_array_equal(matrix[:, :], calls)
        assert matrix.access.bytes == sum(size for _, size in server.log)
        (tmp_path / "a.bim").unlink()
        with pytest.raises(FileNotFoundError, match=r"needs http.*a\.bim"):
            open_matrix(f"{server.url}/a.bed")


@pytest.mark.parametrize("name", ["a.npy", "lzf, with no suffix", "vectors.parquet"])
def test_a_file_that_changes_or_is_denied_is_not_taken_for_damage(tmp_path, name):
    WRITERS[name](tmp_path / name)
    with serving(tmp_path) as server:
        matrix = open_matrix(f"{server.url}/{name}")
        server.faults[name] = [403]
        with pytest.raises(PermissionError):
            matrix.rows([2000])
        os.utime(tmp_path / name, (0, 0))
        with pytest.raises(OSError, match="it changed after it was opened"):
            matrix.rows([2000])


def test_what_lies_in_other_files_is_refused(tmp_path):
    """HDF5 would look for it in the file that it has open, and find other values under that name."""
    with h5py.File(tmp_path / "b.h5", "w") as other, h5py.File(tmp_path / "a.h5", "w") as file:
        other["x"], file["x"] = np.ones((4, 4)), np.zeros((4, 4))
        file["link"], file["soft"] = h5py.ExternalLink("b.h5", "x"), h5py.SoftLink("/link")
        layout = h5py.VirtualLayout((4, 4), "f8")
        layout[:] = h5py.VirtualSource("b.h5", "x", (4, 4))
        file.create_virtual_dataset("virtual", layout)
    write_csv(tmp_path / "a.csv", VALUES[:5])
    with serving(tmp_path) as server:
        for dataset in ("link", "soft", "virtual"):
            with pytest.raises(OSError, match="lies in other files"):
                open_matrix(f"{server.url}/a.h5", dataset)
        with pytest.raises(ValueError, match="text file, which is not read by URL"):
            open_matrix(f"{server.url}/a.csv")


def test_globs_in_a_bucket(tmp_path):
    for place, number in enumerate((1, 2, 10)):
        (folder := tmp_path / f"day={number} #").mkdir()
        write_parquet(folder / "part.parquet", VALUES[10 * place : 10 * place + 10], 5)
        (folder / "_SUCCESS").touch()
        write_zarr(tmp_path / f"part{number}.zarr", VALUES[10 * place : 10 * place + 10], (10, 200))
    write_npy(tmp_path / "a[1].npy", VALUES[:3])
    write_npy(tmp_path / "a1.npy", VALUES[3:6])
    with s3_server() as client:
        upload(client, tmp_path, "globs")
        client.put_object(Bucket="globs", Key="day=1 #/")  # as the console makes a folder
        client.put_object(Bucket="globs", Key="day=1 #/_temporary/part.parquet", Body=b"unfinished")
        client.create_bucket(Bucket="bare")
        client.put_object(Bucket="bare", Key="y=0_$folder$")
        client.put_object(Bucket="bare", Key="y=0/query_0", Body=(tmp_path / "day=1 #/part.parquet").read_bytes())
        assert_array_equal(open_matrix("s3://bare")[:, :], VALUES[:10])
        for folders in ("s3://globs/day=1 %23", ["s3://globs/day=1 %23/", "s3://globs/part2.zarr"]):
            assert_array_equal(open_matrix(folders)[:, :], VALUES[: 10 if isinstance(folders, str) else 20])
        for pattern in ("part*.zarr", "day=*/*"):
            assert_array_equal(open_matrix(f"s3://globs/{pattern}")[:, :], VALUES[:30])
        assert_array_equal(open_matrix("s3://globs/a[1].npy")[:, :], VALUES[:3])
        client.put_object(Bucket="globs", Key="delta/_delta_log/0.json")
        refused = {
            "typo*": "matches no object",
            "typo": "neither a file",
            "a1.npy?": "goes on with",
            "a1.npy#2": "goes on with",
        }
        for name, words in (
            refused | {"delta/*": "Delta table", "delta": "Delta table", "day=1 %23/_SUCCESS": "it is empty"}
        ).items():
            with pytest.raises((OSError, ValueError), match=words):
                open_matrix(f"s3://globs/{name}")


def test_no_thread_is_waited_for_while_h5py_holds_its_lock(tmp_path, monkeypatch):
    """That thread may come to free an object of h5py's, and would then wait for the lock in turn."""
    real = RemoteStore._download

    def download(*arguments):
        assert h5py._objects.phil.acquire(blocking=False)
        h5py._objects.phil.release()
        return real(*arguments)

    monkeypatch.setattr(RemoteStore, "_download", download)
    write_hdf5(tmp_path / "a.h5", VALUES, (100, 200), compression="lzf")
    with serving(tmp_path) as server:
        assert_array_equal(open_matrix(f"{server.url}/a.h5").rows([2000]), VALUES[[2000]])
