"""No worker thread is the first to import anything: two that race on a module can see it half made."""

import itertools
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ..storage.test_conformance import FILES, VALUES, netcdf
from ..support import python, write_zarr

WATCHED = """
import json, sys, threading
late = []
def watch(event, arguments):
    if event == "import" and threading.current_thread().name.startswith(("lra", "ThreadPoolExecutor")):
        late.append(arguments[0])
sys.addaudithook(watch)
import numpy as np
from superfast_lra import approximate, pca
path = sys.argv[1]
{}
first = {}
loaded = pca(source, 2, threads=2)
print(json.dumps([late, loaded.s.tolist()]))
"""
CALLS = {
    "sample": "approximate(source, 1, method='sample', max_read=9.0, excess=9, factors='right', threads=2)",
    "stream": "pca(source, 2, method='stream', threads=2).transform(source)",
    "load": "None",
}
DASK = "import dask.array; source = dask.array.from_array(np.load(path), (5, 4800)) * 1"
SOURCES = {name: (FILES[name], "source = path") for name in ("zarr sharded", "zarr zip deflated", "hdf5 gzip 3-d")}
SOURCES |= {name: (FILES[name], "source = path") for name in ("hdf5 lzf", "csr file", "parquet vectors", "npz csr")}
SOURCES |= {
    "lzma": (
        lambda p: write_zarr(p / "a", VALUES, (7, 4800), zarr_format=2, compressors={"id": "lzma"}),
        "source = path",
    ),
    "dask": (FILES["npy"], DASK),
    "dask in a stack": (FILES["npy"], f"{DASK}; source = [np.load(path)[:30], source[30:]]"),
    "sparse dask": (FILES["npy"], f"{DASK}; import scipy.sparse; source = source.map_blocks(scipy.sparse.csr_matrix)"),
    "xarray on dask": (
        lambda p: netcdf(p, "NETCDF4"),
        "import xarray; source = xarray.open_dataset(path, chunks={'t': 9})",
    ),
    "function": (
        FILES["npy"],
        "from storage_adapters import from_function\n"
        "def block(i, j):\n    import colorsys\n    return np.load(path, mmap_mode='r')[np.ix_(i, j)]\n"
        "source = from_function(block, (60, 4800), dtype='f4')",
    ),
}
EXPECTED = np.linalg.svd(VALUES - VALUES.mean(axis=0), compute_uv=False)[:2]


@pytest.mark.parametrize(
    ("name", "call"), [*zip(SOURCES, itertools.cycle(CALLS)), ("dask", "sample"), ("dask", "stream")]
)
def test_every_import_is_made_on_the_calling_thread(tmp_path, name, call):
    write, opening = SOURCES[name]
    late, s = json.loads(python(WATCHED.format(opening, CALLS[call]), write(tmp_path)))
    assert late == []
    assert_allclose(s, EXPECTED, rtol=1e-3)
