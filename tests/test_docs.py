"""The manual's examples run, on small files of the names that they use, and give the right values."""

import contextlib
import os
import re
import shlex
import shutil
import signal

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

from storage_adapters import open_matrix
from superfast_lra import load
from superfast_lra._cli import main

from . import oracle
from .support import ROOT, SHARED, needs_shared, noisy, write_bed, write_parquet, write_zarr

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.S | re.M)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    with contextlib.chdir(folder := tmp_path_factory.mktemp("inputs")):
        write_inputs()
    return folder


def write_inputs():
    write_zarr("data.zarr", noisy(1200, 1000), (25, 25))
    sst = noisy(48, 18 * 36).reshape(48, 18, 36) + 15
    sst[:, 5:9, 3:12] = np.nan
    coordinates = {
        "time": pd.date_range("2000", periods=48, freq="MS"),
        "lat": np.arange(-85, 90, 10),
        "lon": np.arange(0, 360, 10),
    }
    (field := xr.DataArray(sst, coordinates, name="sst")).to_netcdf("sst.nc")
    for year, part in field.groupby("time.year"):
        part.to_netcdf(f"sst-{year}.nc")
    rng = np.random.default_rng(0)
    anndata.AnnData(
        scipy.sparse.csr_matrix(rng.poisson(np.exp(0.5 * noisy(150, 2100) + rng.normal(size=2100))), dtype="f4")
    ).write_h5ad("raw.h5ad")
    calls = rng.binomial(2, 1 / (1 + np.exp(1 - noisy(90, 400))))
    write_bed("chr1.bed", calls[:, :300]), write_bed("chr2.bed", calls[:, 300:], range(300, 400), chromosomes=2)
    write_bed("other.bed", calls[:9, :250])
    scipy.sparse.save_npz("counts.npz", scipy.sparse.csr_array(rng.poisson(np.exp(noisy(200, 150) - 1))))
    os.mkdir("embeddings")
    for number in range(2):
        write_parquet(f"embeddings/{number}.parquet", noisy(200, 140, number), 50)
    anndata.AnnData(scipy.sparse.csr_matrix(np.maximum(noisy(500, 300) - 1, 0))).write_h5ad("cells.h5ad")


def assert_saved_spectrum(arguments):
    """What a command saved has the singular values of the dense matrix, as far as its excess promises."""
    result = load(arguments[arguments.index("--out") + 1])
    values = open_matrix(arguments[1])[:, :]
    matrix = oracle.Definition.of(values, center=result.mean is not None).matrix(values)
    squared = np.linalg.norm(matrix - oracle.approximation(matrix, result)) ** 2
    assert oracle.excess(squared, matrix, result.rank) <= 0.05


def run_examples(blocks):
    names = {"np": np, "anndata": anndata}
    for language, code in blocks:
        if language == "python":
            assert "assert " in code, f"this example checks no value:\n{code}"
            exec(code, names)
        for script in re.findall('^python -c "(.*)"', code, re.M):
            exec(script, {})
        for line in re.findall("^superfast-lra (.*)", code, re.M) if language == "sh" else ():
            with pytest.raises(SystemExit) as stop:
                main(arguments := shlex.split(line, comments=True))
            assert stop.value.code == 0, line
            if arguments[0] == "run":
                assert_saved_spectrum(arguments)


@pytest.fixture
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_give_their_values(page, inputs, in_empty_folder):
    if page.name == "cells.md":
        pytest.importorskip("skmisc")
    shutil.copytree(inputs, ".", dirs_exist_ok=True)
    run_examples(examples(page))


def test_the_readmes_first_example_prints_the_pca_of_the_real_digits(in_empty_folder):
    run_examples(examples(ROOT / "README.md")[:1])
    shown = re.search("^singular values(.*)", (ROOT / "README.md").read_text(), re.M)[1].split()
    digits = np.load("digits.npy")
    expected = oracle.spectrum(digits - digits.mean(axis=0))[: len(shown)]
    assert digits.shape == (1797, 64) and np.allclose([float(value) for value in shown], expected, rtol=1e-5)
    assert np.allclose(load("pca.zarr").s, expected, rtol=1e-9)


@needs_shared
def test_the_h5ad_example_gives_scikit_learns_embedding_of_real_blood_cells(in_empty_folder):
    counts = scipy.sparse.csr_matrix(scipy.sparse.load_npz(SHARED / "data" / "pbmc_counts.npz"), dtype="f4")
    anndata.AnnData(counts.multiply(1e4 / counts.sum(axis=1)).tocsr().log1p()).write_h5ad("cells.h5ad")
    run_examples(block for block in examples(ROOT / "docs" / "cells.md") if "cells.h5ad" in block[1])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
