"""Each format and convention reads as the program that wrote it meant."""

import json
import shutil
import warnings

import h5py
import netCDF4
import numcodecs
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import from_function, open_matrix
from superfast_lra import approximate

from ..support import SHARED, needs_shared, noisy, posix_only, python, write_hdf5, write_npy, write_parquet, write_zarr

VALUES = np.arange(1, 601, dtype="f4").reshape(30, 20)


def read(*arguments, **options):
    return open_matrix(*arguments, **options)[:, :]


@pytest.mark.parametrize("compressor", ["Blosc", "Zstd", "Zlib", "GZip", "BZ2", "LZ4", "LZMA", None])
@pytest.mark.parametrize(
    "filters",
    [
        None,
        [numcodecs.Delta("<f4"), numcodecs.Shuffle(4)],
        [numcodecs.FixedScaleOffset(0, 1, "<f4", "<i2"), numcodecs.CRC32()],
    ],
)
def test_zarr_v2_codecs_and_filters(tmp_path, compressor, filters):
    codec = compressor and getattr(numcodecs, compressor)()
    assert_array_equal(
        read(write_zarr(tmp_path / "a", VALUES, (7, 9), zarr_format=2, compressors=codec, filters=filters)), VALUES
    )


@pytest.mark.filterwarnings("ignore:.*(specification|disables partial)")
@pytest.mark.parametrize("kind", ["transposed", "delta", "nested shards", "compressed shards"])
def test_zarr_v3_codecs_fall_back_by_themselves(tmp_path, kind):
    from zarr import codecs

    options = {
        "transposed": lambda: {
            "filters": codecs.TransposeCodec(order=(1, 0)),
            "serializer": codecs.BytesCodec(endian="big"),
            "compressors": [codecs.BloscCodec(), codecs.Crc32cCodec()],
        },
        "delta": lambda: {"filters": codecs.Delta(dtype="<f4")},
        "nested shards": lambda: {
            "serializer": codecs.ShardingCodec(chunk_shape=(10, 5), codecs=[codecs.ShardingCodec(chunk_shape=(5, 5))]),
            "compressors": None,
        },
        "compressed shards": lambda: {"serializer": codecs.ShardingCodec(chunk_shape=(5, 5))},
    }[kind]()
    matrix = open_matrix(write_zarr(tmp_path / "a", VALUES, (20, 10), **options))
    assert_array_equal(matrix[:, :], VALUES)
    assert matrix.access.bytes == sum(f.stat().st_size for f in (tmp_path / "a").rglob("*") if f.is_file())


def test_a_group_with_one_matrix_needs_no_name_and_several_are_listed(tmp_path):
    group = zarr.open_group(tmp_path / "g.zarr", mode="w")
    group.create_array("deep/one", data=VALUES)
    group.create_array("vector", data=VALUES[0])
    assert_array_equal(read(tmp_path / "g.zarr"), VALUES)
    archive = shutil.make_archive(str(tmp_path / "zipped"), "zip", tmp_path, "g.zarr")
    for dataset in (None, "deep/one", "g.zarr/deep/one"):
        assert_array_equal(read(archive, dataset), VALUES)
    group.create_array("two", data=VALUES)
    for dataset in (None, "three"):
        with pytest.raises(ValueError, match=r"deep/one \(30, 20\), two"):
            open_matrix(tmp_path / "g.zarr", dataset)


def test_the_format_comes_from_the_content(tmp_path):
    shutil.move(write_npy(tmp_path / "a.npy", VALUES), tmp_path / "a.h5")
    with h5py.File(tmp_path / "b.npy", "w", userblock_size=2048) as file:
        file.create_dataset("x", data=VALUES, chunks=(7, 9))
    assert_array_equal(read([tmp_path / "a.h5", tmp_path / "b.npy"]), np.vstack([VALUES, VALUES]))


@pytest.mark.parametrize("version", [(1, 0), (2, 0), (3, 0)])
def test_npy_header_versions(tmp_path, version):
    with open(tmp_path / "a.npy", "wb") as file:
        np.lib.format.write_array(file, VALUES.astype(">c16"), version)
    assert_array_equal(read(tmp_path / "a.npy"), VALUES)


@pytest.mark.parametrize("name", ["Blosc", "Blosc2", "Zstd", "LZ4", "Bitshuffle", "BZip2"])
def test_hdf5_plugin_filters(tmp_path, name):
    import hdf5plugin

    path = write_hdf5(tmp_path / "a.h5", VALUES.astype(">i4"), (16, 16), **getattr(hdf5plugin, name)())
    assert_array_equal(read(path), VALUES)


def test_a_missing_plugin_is_named_with_the_remedy(tmp_path):
    import hdf5plugin

    path = write_hdf5(tmp_path / "a.h5", VALUES, (16, 16), **hdf5plugin.BZip2())
    code = """import os, sys; sys.modules['hdf5plugin'] = None; os.environ.pop('HDF5_PLUGIN_PATH', None)
from storage_adapters import open_matrix
try: open_matrix(sys.argv[1])
except ValueError as error: print(error)"""
    message = python(code, path)
    assert "bzip2" in message and "superfast-lra[hdf5]" in message


def test_hdf5_links_and_external_storage(tmp_path):
    write_hdf5(tmp_path / "target.h5", VALUES)
    VALUES.tofile(tmp_path / "raw.bin")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["link"] = h5py.ExternalLink("target.h5", "matrix")
        file.create_dataset("outside", VALUES.shape, "f4", external=[("raw.bin", 0, VALUES.nbytes)])
        file.create_dataset(
            "halves", VALUES.shape, "f4", external=[(str(tmp_path / "raw.bin"), at, 1200) for at in (0, 1200)]
        )
    for dataset in ("link", "outside", "halves"):
        assert_array_equal(read(tmp_path / "a.h5", dataset), VALUES)


def test_an_hdf5_file_is_closed_between_reads(tmp_path):
    matrix = open_matrix(write_hdf5(tmp_path / "a.h5", VALUES, (7, 9), compression="lzf"))
    matrix.rows([0])
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        assert file["matrix"].shape == (30, 20)


def test_an_hdf5_file_in_memory(tmp_path):
    with h5py.File(tmp_path / "none.h5", "w", driver="core", backing_store=False) as file:
        assert_array_equal(read(file.create_dataset("x", data=VALUES, chunks=(7, 9))), VALUES)


@pytest.mark.filterwarnings("ignore:Consolidated")
@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC", 2, 3])
@pytest.mark.parametrize(
    "encoding", [{"dtype": "i2", "scale_factor": 0.5, "add_offset": 100.0, "_FillValue": -99}, {"_FillValue": 1e20}]
)
def test_packed_and_missing_values_decode_as_in_xarray(tmp_path, format, encoding):
    data, path = xr.Dataset({"v": (("y", "x"), np.where(VALUES % 7, VALUES, np.nan))}), tmp_path / "a"
    if format in (2, 3):
        data.to_zarr(path, zarr_format=format, encoding={"v": encoding})
    else:
        data.to_netcdf(path, format=format, encoding={"v": encoding})
    assert_array_equal(read(path), data.v.values)


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_unwritten_netcdf_cells_are_missing_and_unsigned_is_honoured(tmp_path, format):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format=format) as file:
        file.set_auto_maskandscale(False)
        file.createDimension("t", None), file.createDimension("x", 3)
        file.createVariable("short", "f4", ("t", "x"))[:2] = 1
        unsigned = file.createVariable("unsigned", "i2", ("t", "x"), fill_value=-1)
        unsigned[:4] = np.tile(np.array([-2, -1, 5], "i2"), (4, 1))
        unsigned._Unsigned = "true"
    assert_array_equal(read(tmp_path / "a.nc", "short"), np.repeat([[1], [1], [np.nan], [np.nan]], 3, axis=1))
    assert_array_equal(read(tmp_path / "a.nc", "unsigned")[0], [65534, np.nan, 5])


def test_matlab_is_read_in_its_own_orientation(tmp_path):
    values, sparse = (VALUES * (1 + 2j)).astype("c16"), scipy.sparse.csc_array(np.triu(VALUES))
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["z"] = np.ascontiguousarray(values.T).view([("real", "f8"), ("imag", "f8")])
        file["cube"], file["text"], file["none"] = (
            VALUES.reshape(30, 4, 5).T,
            np.ones((5, 2), "u2"),
            np.zeros((2, 2), "u8"),
        )
        file["s/data"], file["s/ir"], file["s/jc"] = (
            sparse.data,
            sparse.indices.astype("u8"),
            sparse.indptr.astype("u8"),
        )
        for name in file:
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if name == "text" else "double")
        file["s"].attrs["MATLAB_sparse"], file["none"].attrs["MATLAB_empty"] = np.uint64(30), 1
    for name, expected in (("z", values), ("cube", VALUES), ("s", np.triu(VALUES))):
        assert_array_equal(read(tmp_path / "a.mat", name), expected)
    for name, words in (("text", "char"), ("none", "empty")):
        with pytest.raises(ValueError, match=words):
            open_matrix(tmp_path / "a.mat", name)


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
@pytest.mark.parametrize("writer", ["write_h5ad", "write_zarr"])
def test_anndata_gives_x_by_default(tmp_path, kind, writer):
    with warnings.catch_warnings(action="ignore"):
        import anndata

        getattr(anndata.AnnData(kind(np.triu(VALUES)), layers={"other": VALUES}), writer)(tmp_path / "a.h5ad")
    assert_array_equal(read(tmp_path / "a.h5ad"), np.triu(VALUES))
    assert_array_equal(read(tmp_path / "a.h5ad", "layers/other"), VALUES)


def test_loom_gives_its_matrix_by_default(tmp_path):
    with h5py.File(tmp_path / "a.loom", "w") as file:
        file["matrix"], file["row_attrs/xy"], file["col_attrs/xy"] = VALUES, np.ones((30, 2)), np.ones((20, 2))
    assert_array_equal(read(tmp_path / "a.loom"), VALUES)


def test_repeated_sparse_entries_add_and_the_input_is_untouched():
    matrix = scipy.sparse.csr_array(([1.0, 2, 4], [1, 0, 1], [0, 3, 3]), (2, 2))
    assert_array_equal(read(matrix), [[2, 5], [0, 0]])
    assert matrix.indices.tolist() == [1, 0, 1]


@posix_only
def test_a_glob_stacks_in_natural_order_with_few_file_handles(tmp_path):
    for number in range(150):
        write_hdf5(tmp_path / f"snapshot{number}.h5", np.full((3, 4), number), (3, 2))
    code = """import resource, sys; resource.setrlimit(resource.RLIMIT_NOFILE, (40, 40))
from storage_adapters import open_matrix
matrix = open_matrix(sys.argv[1], row_axes=())
print(matrix.shape, matrix[:, 0].tolist() == list(range(150)))"""
    assert python(code, tmp_path / "snapshot*.h5").strip() == "(150, 12) True"


def test_files_that_do_not_stack_are_named(tmp_path):
    with pytest.raises(ValueError, match=r"b\.npy has 30 columns.*a\.npy has 20"):
        open_matrix([write_npy(tmp_path / "a.npy", VALUES), write_npy(tmp_path / "b.npy", VALUES.T)])


def test_row_axes_by_name_and_folding_back(tmp_path):
    field = xr.DataArray(np.random.default_rng(0).random((4, 9, 5)), dims=("lat", "time", "lon"), name="v")
    field.to_netcdf(tmp_path / "a.nc", encoding={"v": {"chunksizes": (2, 3, 2)}})
    result = approximate(open_matrix(tmp_path / "a.nc", row_axes="time"), 9)
    left, right = result.fold()
    assert_allclose(np.einsum("tk,k,kyx->ytx", left, result.s, right), field, atol=1e-12)
    with pytest.raises(ValueError, match="lat, time, lon"):
        open_matrix(tmp_path / "a.nc", row_axes="depth")


def test_masked_arrays_give_nan():
    assert_array_equal(read(np.ma.masked_equal([[1, 2], [3, 4]], 2)), [[1, np.nan], [3, 4]])


def test_an_entry_function_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match="returned shape"):
        from_function(lambda i, j: i + j, (5, 5))


def shared_arrays():
    manifest = SHARED / "formats" / "manifest.json"
    return json.loads(manifest.read_text()) if manifest.exists() else []


@needs_shared
@pytest.mark.parametrize("entry", shared_arrays(), ids=lambda entry: f"{entry['path']}:{entry['dataset']}")
def test_files_that_other_programs_wrote(entry):
    values = read(SHARED / "formats" / entry["path"], entry["dataset"])
    terms = values.real.astype("f8").ravel() * (np.arange(values.size) % 97 + 1)
    assert (len(values), np.isnan(values).sum()) == (entry["shape"][0], entry["nan_count"])
    assert np.nansum(terms) == pytest.approx(entry["weighted_sum"], abs=1e-6 * np.nansum(abs(terms)))


def test_a_glob_leaves_out_unfinished_parts_and_warns_of_a_delta_table(tmp_path):
    values = noisy(20, 5)
    for folder in ("day=1", "_temporary"):
        (tmp_path / folder).mkdir()
        write_parquet(tmp_path / folder / "part.parquet", values, 10)
    assert_array_equal(open_matrix(tmp_path / "*/*.parquet")[:, :], values)
    (tmp_path / "_delta_log").mkdir()
    with pytest.warns(UserWarning, match="Delta table"):
        open_matrix(tmp_path / "*/*.parquet")
