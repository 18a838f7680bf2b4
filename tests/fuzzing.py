"""Spoils sound files at random, and reads them. Usage: python -m tests.fuzzing FOLDER KIND,KIND RUNS

It runs in a process of its own, under a cap on memory and on the time for each file, and prints what was neither
values nor a clear error.
"""

import faulthandler
import json
import resource
import sys
import traceback
import warnings
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr
import zarr

from storage_adapters import open_matrix
from storage_adapters._internal import counted_source_of
from superfast_lra import load, pca
from superfast_lra._api.convert import convert
from superfast_lra._api.sources import opened

from .support import write_bed, write_npy, write_npz, write_zarr

VALUES = np.random.default_rng(0).integers(0, 3, (24, 6)).astype("f4")
FIELD = xr.DataArray(VALUES, {"time": pd.date_range("2000", periods=24, freq="MS"), "lat": np.arange(6.0)})
ODD_VALUES = [None, -1, 0, 2**40, 1.5, "", "x", "0x", [], [0], [[]], {}, {"array": "s"}, True]


def classic(path):
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("t", None)
        file.createDimension("x", 6)
        file.createVariable("t", "i2", "t")[:] = np.arange(24)
        file.createVariable("v", "f4", ("t", "x"))[:] = VALUES
        file["v"].setncatts({"scale_factor": 2.0, "units": "K"})
    return [path]


def sharded(path):
    codec = zarr.codecs.ShardingCodec(
        chunk_shape=(6, 3), codecs=[zarr.codecs.BytesCodec()], index_codecs=[zarr.codecs.BytesCodec()]
    )
    write_zarr(path, VALUES, (24, 6), serializer=codec, compressors=None)
    return [path / "zarr.json", path / "c/0/0"]


def recipe(path):
    pca(FIELD, 2, rows=slice(1, None), prepare="genotype,unit,anomalies:month,coslat", columns=[4, 0, 1]).save(path)
    return [*[path / ".zattrs"] * 30, *path.glob("_recipe*/0*"), *path.glob("_recipe*/.zarray")]


def converted(path):
    convert(opened(FIELD, None), path, None, None, False)
    return [path / "labels.json"]


def text(path):
    pd.DataFrame(VALUES, [f"r {i}" for i in range(24)]).to_csv(path, sep=";", decimal=",")
    return [path]


WRITERS = {
    "npy": lambda path: [Path(write_npy(path.with_suffix(".npy"), VALUES)).rename(path)],
    "npz": lambda path: [Path(write_npz(path.with_suffix(".npz"), scipy.sparse.csr_array(VALUES))).rename(path)],
    "bed": lambda path: [Path(write_bed(path, VALUES)), path.with_suffix(".bim"), path.with_suffix(".fam")],
    "zarr2": lambda path: [Path(write_zarr(path, VALUES, (9, 4), zarr_format=2)) / ".zarray", path / "0.0"],
    "classic": classic,
    "sharded": sharded,
    "text": text,
    "recipe": recipe,
    "converted": converted,
}


def with_odd_value(document, rng):
    if not isinstance(document, dict | list) or not document or rng.random() < 0.1:
        return ODD_VALUES[rng.integers(len(ODD_VALUES))]
    key = list(document)[rng.integers(len(document))] if isinstance(document, dict) else rng.integers(len(document))
    document[key] = with_odd_value(document[key], rng)
    return document


def spoilt(data, rng):
    if data.startswith(b"{") and rng.random() < 0.85:
        return json.dumps(with_odd_value(json.loads(data), rng)).encode()
    if rng.random() < 0.2:
        return data[: rng.integers(len(data))]
    data = bytearray(data)
    for place in rng.integers(-min(len(data), 150), min(len(data), 300), rng.integers(1, 4)):
        data[place] = rng.choice([0, 1, 10, 34, 127, 255, rng.integers(256)])
    return bytes(data)


def read(kind, path):
    if kind == "recipe":
        return load(path).transform(FIELD)
    matrix = open_matrix(path)
    return matrix[:50, :50], counted_source_of(matrix).labels(0), counted_source_of(matrix).labels(1)


def main(folder, kind, runs):
    warnings.simplefilter("ignore")
    files, rng = WRITERS[kind](path := Path(folder) / kind), np.random.default_rng(0)
    read(kind, path)
    held = 4096 * int(Path("/proc/self/statm").read_text().split()[0])
    resource.setrlimit(resource.RLIMIT_AS, (held + 3 * 2**30, resource.getrlimit(resource.RLIMIT_AS)[1]))
    for _ in range(int(runs)):
        sound = (file := files[rng.integers(len(files))]).read_bytes()
        file.write_bytes(spoilt(sound, rng))
        faulthandler.dump_traceback_later(20, exit=True)
        try:
            read(kind, path)
        except Exception as error:
            # A clear error is one of ours, which says what to do after a semicolon.
            if not (isinstance(error, ValueError | OSError) and "; " in str(error)):
                print(kind, file.name, repr(error)[:150], traceback.extract_tb(error.__traceback__)[-1])
        file.write_bytes(sound)
    faulthandler.cancel_dump_traceback_later()


if __name__ == "__main__":
    for kind in sys.argv[2].split(","):
        main(sys.argv[1], kind, sys.argv[3])
