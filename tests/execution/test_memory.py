"""Every call keeps to the least memory that it asks for, as measured in a fresh process."""

import json
import re
import tracemalloc

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from storage_adapters import from_function
from superfast_lra import approximate, pca, plan

from .. import oracle
from ..support import linked_chunks, linux_only, noisy, python, standardised

MEASURE = """
import json, os, re, sys, warnings, h5py, numpy, scipy.linalg, scipy.sparse, zarr
from superfast_lra import approximate, load, pca, verify
from superfast_lra._api.result import as_result
from superfast_lra._checks import parse_bytes
warnings.simplefilter("ignore")
def status(key): return 1024 * int(next(l for l in open('/proc/self/status') if l.startswith(key)).split()[1])
os.chdir(sys.argv[1])
pca(numpy.eye(50), 2)
limits = {"memory": 1000}
on_disk = lambda path: as_result(path, by_slices=True)
saving = lambda: limits | {"out": "new.zarr", "overwrite": True}
more = lambda memory: limits.update(memory=memory) or limits
open('/proc/self/clear_refs', 'w').write('5')
before = status('VmRSS')
for _ in range(3):
    try:
        result = eval(sys.argv[2])
        break
    except ValueError as refusal:
        limits["memory"] = parse_bytes(re.search("needs (.*) of memory", str(refusal))[1])
print(json.dumps([status('VmHWM') - before, limits["memory"]]))
"""
CALLS = {
    "tall": "pca('tall.zarr', 8, **saving())",
    "wide": "pca('wide.zarr', 8, columns=slice(None, 9, -1), **saving())",
    "wide update": "on_disk('old wide.zarr').update('wide.zarr', rows=slice(5), **saving())",
    "wide update in more memory": "on_disk('old wide.zarr').update('wide.zarr', **saving() | more(260e6))",
    "names and row totals": "pca('cells.h5ad', 3, rows='good', prepare='normalize,log1p', **saving())",
    "high rank": "pca('square.npy', 200, threads=2, **limits)",
    "start": "pca('tall.zarr', start='old.zarr', **saving())",
    "update": "load('old.zarr').update('tall.zarr', rows=slice(1000), **saving())",
    "verify": "verify('tall.zarr', 'old.zarr', **limits)",
    "transform": "load('old.zarr').transform('tall.zarr', **saving())",
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """U with its spare components takes 144 MB."""
    folder, chunk = tmp_path_factory.mktemp("long"), noisy(10_000, 24)
    wide = linked_chunks(folder / "wide.zarr", chunk.T.copy(), 200, axis=1)
    pca(wide, 2, memory="170MB", out=folder / "old wide.zarr")
    chunk[::7] = np.nan
    pca(linked_chunks(folder / "tall.zarr", chunk, 200), 8, memory="100MB", out=folder / "old.zarr")
    np.save(folder / "square.npy", noisy(900, 800, noise=1e-3))
    return folder


def write_cells(path, m=1_500_000):
    """The names take 100 MB."""
    counts = scipy.sparse.csr_matrix(
        (np.arange(2 * m, dtype="f4") % 7 + 1, np.arange(2 * m) % 10, np.arange(m + 1) * 2)
    )
    names = pd.Index(np.char.add("barcode-", np.arange(m).astype("U8")))
    anndata.AnnData(counts, pd.DataFrame({"good": np.arange(m) % 5 > 0}, names)).write_h5ad(path)


@linux_only
@pytest.mark.parametrize("name", CALLS)
def test_the_peak_is_within_the_least_memory(folder, name):
    if "cells.h5ad" in CALLS[name]:
        write_cells(folder / "cells.h5ad")
    peak, least = json.loads(python(MEASURE, folder, CALLS[name]))
    assert peak <= least <= (260e6 if "more" in name else 170e6)


@pytest.mark.parametrize("options", [{}, {"factors": "right"}, {"prepare": "normalize,log1p"}])
def test_a_refusal_states_the_least_memory_that_will_do(tmp_path, options):
    chunk = abs(noisy(5000, 30))
    store = linked_chunks(tmp_path / "a.zarr", chunk, 20)
    with pytest.raises(ValueError, match="needs") as refusal:
        pca(store, 3, memory="1MB", **options)
    least = 1e6 * float(re.search(r"needs ([\d.]+) MB", str(refusal.value))[1])
    result = pca(store, 3, memory=least, **options)
    with pytest.raises(ValueError, match="needs"):
        pca(store, 3, memory=0.97 * least, **options)
    if "prepare" not in options:
        assert_allclose(result.s, 20**0.5 * oracle.spectrum(standardised(chunk, center=True))[:3], rtol=1e-3)


@pytest.mark.parametrize("rows", [None, slice(12345, None)])
def test_planning_and_sampling_a_billion_rows_allocate_nothing_by_the_row(tmp_path, rows):
    chunk = noisy(10007, 12)
    source = from_function(lambda i, j: chunk[i % len(chunk)][:, j], (10**9, 12))
    tracemalloc.start()
    made = plan(source, 3, center=True, precision=1e-3, rows=rows, memory="100MB", out=tmp_path / "o.zarr")
    result = approximate(source, 3, center=True, factors="right", rows=rows, memory="100MB", out=tmp_path / "o.zarr")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6 and made.method == "stream" and "working file of 48 GB" in str(made)
    assert sum(file.stat().st_size for file in (tmp_path / "o.zarr").rglob("*")) < 1e6
    expected = (10**9 / len(chunk)) ** 0.5 * oracle.spectrum(standardised(chunk, center=True))[:3]
    assert result.converged and result.access.entries < 10**6
    assert_allclose(result.s, expected, rtol=0.075)


@pytest.mark.parametrize("rows", [np.arange(2_000_000)[::-1], {"row": np.arange(700_000).astype("U12")}])
def test_a_list_too_long_to_sort_is_refused_before_it_is(rows):
    source = from_function(lambda i, j: np.add.outer(i, j), (2_000_000, 3))
    tracemalloc.start()
    with pytest.raises(ValueError, match="listed rows needs"):
        pca(source, 1, rows=rows, memory="100MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6
