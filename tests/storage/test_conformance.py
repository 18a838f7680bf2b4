"""One suite for every adapter, on data that other libraries wrote."""

import pickle
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import anndata
import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import from_function, open_matrix
from storage_adapters._internal import counted_source_of, system_counts
from superfast_lra import approximate

from ..servers import url_of
from ..support import (
    linux_only,
    noisy,
    write_bed,
    write_csv,
    write_hdf5,
    write_npy,
    write_npz,
    write_parquet,
    write_tenx,
    write_zarr,
)

VALUES = noisy(60, 4800)  # rows of more than four pages, so that flat files have strips of columns
VALUES[abs(VALUES) < 0.5] = 0
CUBE = VALUES.reshape(60, 40, 120)


def zipped(path, compression):
    import zipfile

    write_zarr(path / "z", VALUES, (10, 300), shards=(30, 1200))
    with zipfile.ZipFile(path / "a.zip", "w", compression) as archive:
        for file in (path / "z").rglob("*"):
            archive.write(file, f"top.zarr/{file.relative_to(path / 'z')}")
    shutil.rmtree(path / "z")
    return path / "a.zip"


def raw(path, order):
    (path / "a.bin").write_bytes(b"header!" + VALUES.astype(">f4").tobytes(order))
    return open_matrix(path / "a.bin", shape=VALUES.shape, dtype=">f4", order=order, offset=7)


def netcdf(path, format, unlimited=()):
    data = xr.Dataset({"v": (("t", "y", "x"), CUBE), "other": ("t", np.arange(60.0))})
    data.to_netcdf(path / "a.nc", format=format, unlimited_dims=unlimited)
    return path / "a.nc"


def sparse_file(path, kind):
    matrix = kind(VALUES)
    with h5py.File(path / "a.h5ad", "w") as file:
        group = file.create_group("X")
        group.attrs.update({"encoding-type": f"{matrix.format}_matrix", "shape": VALUES.shape})
        for name in ("data", "indices", "indptr"):
            group.create_dataset(
                name, data=getattr(matrix, name), chunks=(50,) if name == "indptr" else (3000,), compression="gzip"
            )
    return path / "a.h5ad"


def virtual(path):
    layout = h5py.VirtualLayout(VALUES.shape, "f4")
    for top in (0, 30):
        write_hdf5(path / f"part{top}.h5", VALUES[top : top + 30], (10, 600))
        layout[top : top + 30] = h5py.VirtualSource(f"part{top}.h5", "matrix", (30, 4800))
    with h5py.File(path / "a.h5", "w") as file:
        file.create_virtual_dataset("v", layout)
    return path / "a.h5"


def two_variables(path):
    u, v = (xr.DataArray(part, dims=("t", "y", "x")) for part in (CUBE[:, :20], CUBE[:, 20:]))
    xr.Dataset({"u": u, "v": v.transpose("t", "x", "y")}).to_netcdf(path / "a.nc")
    return path / "a.nc"


def in_memory_zarr():
    array = zarr.create_array({}, shape=VALUES.shape, chunks=(10, 300), shards=(30, 1200), dtype="f4")
    array[...] = VALUES
    return array


FILES = {
    "zarr v2": lambda p: write_zarr(p / "a", VALUES, (7, 333), zarr_format=2, order="F"),
    "zarr v3": lambda p: write_zarr(p / "a", VALUES, (7, 333)),
    "zarr sharded": lambda p: write_zarr(p / "a", VALUES, (10, 300), shards=(30, 1200)),
    "zarr 3-d": lambda p: write_zarr(p / "a", CUBE, (8, 7, 50)),
    "zarr zip stored": lambda p: zipped(p, 0),
    "zarr zip deflated": lambda p: zipped(p, 8),
    "hdf5 chunked": lambda p: write_hdf5(p / "a.h5", VALUES, (7, 333)),
    "hdf5 gzip 3-d": lambda p: write_hdf5(
        p / "a.h5", CUBE, (8, 7, 50), compression="gzip", shuffle=True, fletcher32=True
    ),
    "hdf5 lzf": lambda p: write_hdf5(p / "a.h5", VALUES, (7, 333), compression="lzf"),
    "hdf5 contiguous": lambda p: write_hdf5(p / "a.h5", VALUES.astype(">f4")),
    "hdf5 virtual": virtual,
    "npy": lambda p: write_npy(p / "a.npy", VALUES),
    "npy fortran 3-d": lambda p: write_npy(p / "a.npy", np.asfortranarray(CUBE)),
    "raw c": lambda p: raw(p, "C"),
    "raw fortran": lambda p: raw(p, "F"),
    "memmap slice": lambda p: np.load(write_npy(p / "a.npy", np.vstack([VALUES[:3], VALUES])), mmap_mode="r")[3:],
    "netcdf4": lambda p: netcdf(p, "NETCDF4"),
    "netcdf records": lambda p: netcdf(p, "NETCDF3_64BIT", ["t"]),
    "csr file": lambda p: sparse_file(p, scipy.sparse.csr_array),
    "csc file": lambda p: sparse_file(p, scipy.sparse.csc_array),
    "10x": lambda p: write_tenx(p / "a.h5", VALUES),
    "parquet vectors": lambda p: write_parquet(p / "a.parquet", VALUES, 7),
    "npz": lambda p: write_npz(p / "a.npz", VALUES),
    "npz compressed": lambda p: write_npz(p / "a.npz", np.asfortranarray(CUBE), compressed=True),
    "npz csr": lambda p: write_npz(p / "a.npz", scipy.sparse.csr_array(VALUES)),
    "npz csc compressed": lambda p: write_npz(p / "a.npz", scipy.sparse.csc_matrix(VALUES), compressed=True),
    "two variables": lambda p: open_matrix(two_variables(p), ["u", "v"]),
    "stack": lambda p: [write_zarr(p / "a", CUBE[:25], (8, 7, 50)), write_zarr(p / "b", CUBE[25:], (9, 7, 50))],
    "mixed stack": lambda p: [write_zarr(p / "a", CUBE[:25], (8, 7, 50)), write_npy(p / "b.npy", CUBE[25:])],
}
OBJECTS = {
    "array": lambda p: VALUES,
    "fortran array": lambda p: np.asfortranarray(CUBE),
    "strided array": lambda p: np.repeat(CUBE, 2, axis=2)[:, :, ::2],
    "function": lambda p: from_function(lambda i, j: VALUES[np.ix_(i, j)], VALUES.shape),
    "csr": lambda p: scipy.sparse.csr_matrix(VALUES),
    "csc": lambda p: scipy.sparse.csc_array(VALUES),
    "coo": lambda p: scipy.sparse.coo_array(VALUES),
    "dask": lambda p: da.from_array(CUBE, (20, 15, 120)),
    "dask of sparse chunks": lambda p: da.from_array(VALUES, (20, 2400)).map_blocks(scipy.sparse.csr_matrix),
    "anndata": lambda p: anndata.AnnData(scipy.sparse.csr_matrix(VALUES)),
    "npz coo": lambda p: write_npz(p / "a.npz", scipy.sparse.coo_array(VALUES)),
    "xarray": lambda p: xr.DataArray(CUBE, dims=("t", "y", "x")),
    "lazy xarray": lambda p: xr.open_dataset(netcdf(p, "NETCDF4"), cache=False),
    "zarr object": lambda p: zarr.open_array(write_zarr(p / "a", VALUES, (7, 333)), mode="r"),
    "zarr in memory": lambda p: in_memory_zarr(),
    "h5py object": lambda p: h5py.File(write_hdf5(p / "a.h5", VALUES, (7, 333)))["matrix"],
}
BY_URL = ["zarr sharded", "hdf5 contiguous", "npy", "netcdf4", "csr file", "parquet vectors"]
indices = {length: st.lists(st.integers(-length, length - 1), max_size=12) for length in VALUES.shape}


@pytest.fixture(scope="module", params=[*FILES, *OBJECTS, *(f"{name} by URL" for name in BY_URL)])
def matrix(request, tmp_path_factory):
    name, folder = request.param.removesuffix(" by URL"), tmp_path_factory.mktemp("source")
    source = (FILES | OBJECTS)[name](folder)
    return open_matrix(source if name == request.param else url_of(source))


@pytest.fixture(scope="module", params=list(FILES))
def on_disk(request, tmp_path_factory):
    return open_matrix(FILES[request.param](tmp_path_factory.mktemp("source")))


@settings(max_examples=8)
@given(rows=indices[60], columns=indices[4800])
def test_lines_come_in_any_order_with_repeats(matrix, rows, columns):
    assert matrix.shape == VALUES.shape and matrix.dtype == np.float32
    assert_array_equal(matrix.rows(rows), VALUES[rows])
    assert_array_equal(matrix.columns(columns), VALUES[:, columns])
    assert_array_equal(matrix.block(rows, columns), VALUES[rows][:, columns])


def test_an_index_out_of_range_is_named(matrix):
    with pytest.raises(ValueError, match="column 4800"):
        matrix.columns([4800])


def test_counts_are_exact_under_threads(matrix):
    matrix.rows([3, 40])  # shard indexes are fetched once
    start = matrix.access
    matrix.rows([3, 40, 3])
    once = matrix.access - start
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(matrix.rows, [[3, 40]] * 8))
    many = matrix.access - start - once
    assert once.entries == 2 * 4800 and once.bytes > 0
    assert (many.entries, many.chunks) == (8 * once.entries, 8 * once.chunks)
    assert many.bytes == 8 * once.bytes or "HDF5" in repr(matrix)  # HDF5 shares a cache between open handles


def test_a_pass_gives_the_svd(matrix):
    result = approximate(matrix, 3, method="stream", center=True, excess=1e-6)
    assert_allclose(result.s, np.linalg.svd(VALUES - VALUES.mean(0), compute_uv=False)[:3], rtol=1e-4)
    assert_allclose(result.mean, VALUES.mean(0), atol=1e-5)
    assert_allclose((VALUES - result.mean) @ result.Vt.T, result.U * result.s, atol=1e-2 * result.s[0] / 8)


@linux_only
def test_bytes_equal_the_systems_count(on_disk):
    def job():
        on_disk.rows([1, 2, 50])
        on_disk.columns([7, 8, 4000])
        on_disk[:, :]

    job()  # imports read files too
    before, start = system_counts(), on_disk.access
    job()
    counted, called = (on_disk.access - start).bytes, system_counts()["rchar"] - before["rchar"] - before["own"]
    # Where HDF5 itself reads, the counter looks at /proc twice a chunk, and the system counts those looks too.
    looks = 400 * (on_disk.access - start).chunks if re.search("HDF5 in chunks|Parquet", repr(on_disk)) else 0
    assert 0 <= called - counted <= looks


def test_a_source_with_an_address_is_pickled_without_its_data(on_disk):
    data = pickle.dumps(on_disk)
    assert len(data) < VALUES.nbytes / 5
    assert_array_equal(pickle.loads(data).rows([5]), VALUES[[5]])


@pytest.mark.parametrize(
    "key",
    [
        3,
        -1,
        (3, 4),
        slice(2, 9, 3),
        (slice(None, None, -7), 5),
        ([1, 1, 0], [4, 2, 2]),
        np.ix_([5, 1], [9, 3, 3]),
        (..., [7, 2]),
        VALUES[:, 0] > 0,
    ],
)
def test_indexing_follows_numpy(key):
    assert_array_equal(open_matrix(VALUES)[key], VALUES[key], strict=True)


def test_a_request_fetches_each_chunk_once(tmp_path):
    matrix = open_matrix(write_zarr(tmp_path / "a", VALUES, (10, 480)))
    start = matrix.access
    matrix.rows([0, 9, 5, 0, 59])
    files = [file for strip in "05" for file in (tmp_path / "a" / "c" / strip).iterdir()]
    used = matrix.access - start
    assert (used.chunks, used.requests, used.bytes) == (20, 20, sum(file.stat().st_size for file in files))


@linux_only
def test_rows_of_a_flat_file_cost_about_themselves_from_disk(tmp_path):
    from storage_adapters._internal import evict

    matrix = open_matrix(path := write_npy(tmp_path / "a.npy", np.ones((1000, 16000), "f4")))
    evict(path)
    before = system_counts()["read_bytes"]
    rows = matrix.rows(np.arange(0, 1000, 50))
    assert system_counts()["read_bytes"] - before <= 1.2 * rows.nbytes


@settings(max_examples=60)
@given(data=st.data(), kind=st.sampled_from(["zarr", "npy", "fortran", "memory"]))
def test_any_axes_fold_as_numpy_folds_them(tmp_path_factory, data, kind):
    shape = data.draw(st.lists(st.integers(1, 5), min_size=2, max_size=4))
    order = data.draw(st.permutations(range(len(shape))))
    rows = list(order[: data.draw(st.integers(0, len(shape) - 1))])
    values, folder = np.arange(np.prod(shape)).reshape(shape), tmp_path_factory.mktemp("axes")
    if kind == "zarr":
        source = write_zarr(folder / "a", values, tuple(data.draw(st.integers(1, n)) for n in shape))
    else:
        source = (
            values
            if kind == "memory"
            else write_npy(folder / "a.npy", np.asfortranarray(values) if kind == "fortran" else values)
        )
    expected = values.transpose(rows + sorted(set(order) - set(rows))).reshape(
        int(np.prod([shape[a] for a in rows])), -1
    )
    assert_array_equal(open_matrix(source, row_axes=rows)[:, :], expected)


CALLS = np.random.default_rng(0).choice([0, 1, 2, np.nan], (61, 300), p=[0.5, 0.3, 0.15, 0.05])
# Their formats settle the type or the values, so they cannot hold VALUES.
TABLES = {
    "bed": lambda p: write_bed(p / "a.bed", CALLS),
    "csv": lambda p: write_csv(p / "a.csv", CALLS),
    "parquet columns": lambda p: write_parquet(p / "a.parquet", CALLS, 20, vectors=False),
}


@pytest.mark.parametrize("kind", TABLES)
def test_tables_give_their_lines_and_count_their_bytes(tmp_path, kind):
    matrix, rng = open_matrix(TABLES[kind](tmp_path)), np.random.default_rng(1)
    for rows, columns in zip(rng.integers(61, size=(5, 7)), rng.integers(300, size=(5, 9)), strict=True):
        assert_array_equal(matrix.block(rows, columns), CALLS[rows][:, columns])
    assert_array_equal(pickle.loads(pickle.dumps(matrix))[:, :], CALLS)
    before = matrix.access
    matrix[:, :]
    used = matrix.access - before
    assert used.entries == CALLS.size and used.bytes == pytest.approx(
        matrix.stored_bytes - counted_source_of(matrix).opening.bytes, rel=0.02
    )
