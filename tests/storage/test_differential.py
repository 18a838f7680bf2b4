"""Random, legitimate files must read back as the libraries that wrote them read them.

HYPOTHESIS_PROFILE=explore is the longer mode.
"""

import warnings

import anndata
import h5py
import hdf5plugin
import netCDF4
import numcodecs
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import open_matrix
from storage_adapters._internal import counted_source_of
from superfast_lra._matrix.selection import Selection

pytestmark = pytest.mark.filterwarnings("ignore")
fewer = settings(max_examples=settings().max_examples // 2)
seeds = st.integers(0, 2**32)
TYPES = ["u1", "i1", "<i2", ">u2", ">i4", "<i8", "<f2", "<f4", ">f4", "<f8", ">f8", "<c8", "?"]


class Dice:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.shape = tuple(self.rng.integers(1, 13, self.rng.integers(2, 5)).tolist())
        self.chunks = tuple(int(self.rng.integers(1 + n // 5, n + 1)) for n in self.shape)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def values(self, dtype, shape=None):
        values = self.rng.uniform(0, 100, self.shape if shape is None else shape)
        return (values * (1 + 1j if np.dtype(dtype).kind == "c" else 1) if dtype != "?" else values > 50).astype(dtype)

    def box(self):
        """All of the array, or a part, so that some chunks stay unwritten."""
        starts = [int(self.rng.integers(n)) for n in self.shape]
        part = tuple(
            slice(start, int(self.rng.integers(start, n)) + 1) for start, n in zip(starts, self.shape, strict=True)
        )
        return self.pick(part, tuple(map(slice, self.shape)))

    def check(self, source, expected, dataset=None, rtol=0):
        matrix, expected = open_matrix(source, dataset), expected.reshape(len(expected), -1)
        rows, columns = (self.rng.integers(n, size=4) for n in expected.shape)
        assert_allclose(matrix[:, :] * 1, expected * 1, rtol=rtol)
        assert_allclose(matrix.block(rows, columns) * 1, expected[rows][:, columns] * 1, rtol=rtol)


def hdf5_options(dice, dtype):
    filters = dice.pick(
        {}, {"compression": "gzip"}, {"compression": "lzf"}, hdf5plugin.Zstd(), hdf5plugin.Blosc(), hdf5plugin.LZ4()
    )
    most = tuple(dice.pick(n, n, 2 * n + 3, None) for n in dice.shape)
    chunked = {
        "chunks": dice.chunks,
        "maxshape": most,
        "shuffle": dice.pick(False, True),
        "fletcher32": dice.pick(False, True),
    }
    fill = dice.pick({}, {"fillvalue": 7}) if np.dtype(dtype).kind in "iuf" else {}
    return fill | dice.pick({}, *[chunked | dict(filters)] * 4)


@settings(max_examples=2 * settings().max_examples)
@given(seeds)
def test_hdf5(tmp_path_factory, seed):
    dice, path = Dice(seed), tmp_path_factory.mktemp("hdf5") / "a.h5"
    dtype, box = dice.pick(*TYPES), dice.box()
    with h5py.File(
        path, "w", libver=dice.pick("earliest", "v110", "latest"), userblock_size=dice.pick(0, 0, 512)
    ) as file:
        dataset = file.create_dataset("x", dice.shape, dtype, **hdf5_options(dice, dtype))
        dataset[box] = dice.values(dtype)[box]
        if dataset.chunks and dice.pick(False, True):
            dataset.resize(
                [
                    dice.pick(n, max(1, n - 2), most or n + 5)
                    for n, most in zip(dice.shape, dataset.maxshape, strict=True)
                ]
            )
    with h5py.File(path) as file:
        dice.check(dice.pick(path, file["x"]), file["x"][...])


@fewer
@given(seeds)
def test_virtual_and_external_hdf5(tmp_path_factory, seed):
    dice, folder = Dice(seed), tmp_path_factory.mktemp("virtual")
    count, axis = dice.pick(1, 3, 30), int(dice.rng.integers(len(dice.shape)))
    n = dice.shape[axis]
    layout = h5py.VirtualLayout((*dice.shape[:axis], count * n, *dice.shape[axis + 1 :]), "f8")
    interleaved, is_chunked = dice.pick(False, True), dice.pick(False, True)
    for number in range(count):
        with h5py.File(folder / f"{number}.h5", "w") as file:
            box = dice.box()
            file.create_dataset("x", dice.shape, "f4", chunks=dice.chunks if is_chunked else None)[box] = dice.values(
                "f4"
            )[box]
        place = slice(number, None, count) if interleaved else slice(number * n, (number + 1) * n)
        layout[(*[slice(None)] * axis, place)] = h5py.VirtualSource(
            dice.pick(f"{number}.h5", str(folder / f"{number}.h5")), "x", dice.shape
        )
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_virtual_dataset("virtual", layout)
        cut = int(dice.rng.integers(1, 2 * np.prod(dice.shape) + 1))
        files = [(str(folder / "first"), 5, cut), (str(folder / "second"), 0, h5py.h5f.UNLIMITED)]
        file.create_dataset("external", data=dice.values(">i2"), external=files)
    with h5py.File(folder / "a.h5") as file:
        expected = {name: file[name][...] for name in file}
    for name, values in expected.items():
        dice.check(folder / "a.h5", values, name)


def zarr_options(dice, dtype):
    if dice.pick(2, 3) == 2:
        packers = (
            numcodecs.Zstd(checksum=True),
            numcodecs.Blosc(),
            numcodecs.GZip(),
            numcodecs.LZ4(),
            numcodecs.BZ2(),
            numcodecs.LZMA(),
        )
        filters = [[], [numcodecs.Shuffle(np.dtype(dtype).itemsize)], [numcodecs.CRC32()]]
        filters += [[numcodecs.Delta(dtype)]] if np.dtype(dtype).kind in "iu" else []
        keys = {"name": "v2", "separator": dice.pick(".", "/")}
        options = {
            "compressors": dice.pick(None, *packers),
            "filters": dice.pick(*filters),
            "order": dice.pick("C", "F"),
        }
        return options | {"zarr_format": 2, "chunk_key_encoding": keys}
    codecs = zarr.codecs
    packers = [codecs.ZstdCodec(), codecs.GzipCodec(), codecs.BloscCodec(shuffle="bitshuffle"), codecs.Crc32cCodec()]
    turns = [
        codecs.TransposeCodec(order=dice.rng.permutation(len(dice.shape)).tolist()) for _ in range(dice.pick(0, 1, 2))
    ]
    shards = {"shape": [c * dice.pick(1, 2, 3) for c in dice.chunks], "index_location": dice.pick("start", "end")}
    return {
        "compressors": [dice.pick(*packers) for _ in range(dice.pick(0, 1, 2))],
        "filters": turns,
        "serializer": codecs.BytesCodec(endian=dice.pick("little", "big")),
        "shards": dice.pick(None, shards),
        "chunk_key_encoding": {"name": dice.pick("default", "v2"), "separator": dice.pick(".", "/")},
    }


@given(seeds)
def test_zarr(tmp_path_factory, seed):
    dice, path = Dice(seed), tmp_path_factory.mktemp("zarr") / "a"
    dtype, box = dice.pick(*TYPES), dice.box()
    fill = dice.pick(0, 1, np.nan) if np.dtype(dtype).kind in "fc" else dice.pick(0, 1)
    array = zarr.create_array(
        path, shape=dice.shape, chunks=dice.chunks, dtype=dtype, fill_value=fill, **zarr_options(dice, dtype)
    )
    array[box] = dice.values(dtype)[box]
    with pytest.MonkeyPatch.context() as patch:  # or the guard would mend what this is to find
        patch.setattr("storage_adapters._formats.zarr_chunks._CHECKED_BYTES", 0)
        dice.check(dice.pick(path, array), zarr.open_array(path, mode="r")[...])


@given(seeds)
def test_netcdf(tmp_path_factory, seed):
    dice, path = Dice(seed), tmp_path_factory.mktemp("netcdf") / "a.nc"
    format = dice.pick(
        "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4", "NETCDF4", "NETCDF4_CLASSIC"
    )
    names, dtype, name = (
        ["größe", "b", "c", "d"][: len(dice.shape)],
        dice.pick("i2", "i4", "f4", "f8"),
        dice.pick("x", "température"),
    )
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.setncatts({"mode": "é", "variables": np.arange(dice.pick(1, 3), dtype="i2")})
        for axis, (title, n) in enumerate(zip(names, dice.shape, strict=True)):
            file.createDimension(title, dice.pick(n, None) if axis == 0 or format == "NETCDF4" else n)
        variable = file.createVariable(
            name, dtype, names, chunksizes=dice.chunks, zlib=dice.pick(False, True), fill_value=dice.pick(None, -9)
        )
        variable.setncatts(
            dice.pick({}, {"scale_factor": 0.5, "add_offset": 3.0}, {"missing_value": np.array([5, 6], dtype)})
        )
        variable.set_auto_maskandscale(False)
        box = dice.box()
        variable[box] = dice.values(dtype)[box]
        for axis in range(dice.pick(0, 1, 2)):
            file.createVariable(f"other{axis}", dice.pick("i1", "i2", "f8"), names[axis])[: dice.shape[axis]] = 1
    with netCDF4.Dataset(path) as file:
        shape = file[name].shape
        # netCDF4 misplaces values in a read that runs past the written end of an inner unlimited dimension.
        expected = np.full(shape, np.nan)
        written = tuple(slice(part.stop) for part in box)
        expected[written] = file[name][written].astype("f8").filled(np.nan)
    dice.check(path, expected, name, rtol=1e-6)


@fewer
@given(seeds)
def test_xarray(tmp_path_factory, seed):
    dice, path = Dice(seed), tmp_path_factory.mktemp("xarray") / "a"
    values = np.where(dice.values("?"), dice.values("f8"), np.nan)
    data = xr.Dataset({"x": (list("abcd")[: values.ndim], values)}, {"a": pd.date_range("2000", periods=len(values))})
    packed = {"dtype": dice.pick("i2", "u2"), "scale_factor": 0.01, "add_offset": -3.0, "_FillValue": 32000}
    encoding = {
        "x": dice.pick({}, packed, {"dtype": "f4", "_FillValue": -1e30}, {"missing_value": -1.0, "_FillValue": None})
    }
    if (version := dice.pick(None, 2, 3)) is None:
        data.to_netcdf(path, encoding=encoding)
    else:
        data.to_zarr(path, zarr_format=version, encoding=encoding)
    with xr.open_dataset(path, engine="zarr" if version else "netcdf4") as opened:
        dice.check(path, opened.x.values, rtol=1e-6)
        dice.check(opened, opened.x.values, rtol=1e-6)
    assert_array_equal(Selection(counted_source_of(open_matrix(path)).labels(0)).of_each_line(0), data.a)


@fewer
@given(seeds)
def test_anndata(tmp_path_factory, seed):
    dice, path = Dice(seed), tmp_path_factory.mktemp("anndata") / "a"
    values = dice.values(dice.pick("u2", "i8", "f4", "f8", "?"), shape := (dice.shape[0] * 9, dice.shape[1]))
    values[dice.rng.random(shape) < dice.pick(0.5, 0.9, 1)] = 0
    stored = dice.pick(np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix)(values)
    data = anndata.AnnData(stored, pd.DataFrame(index=[f"é{i}" for i in range(len(values))]), layers={"again": stored})
    with warnings.catch_warnings(action="ignore"):
        data.write_zarr(path) if dice.pick(False, True) else data.write_h5ad(
            path, compression=dice.pick(None, "gzip", "lzf")
        )
    dice.check(path, values, dice.pick(None, "layers/again"))
    assert_array_equal(Selection(counted_source_of(open_matrix(path)).labels(0)).of_each_line(0), data.obs_names)
