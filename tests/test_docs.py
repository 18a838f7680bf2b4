"""The manual's examples run, on small files of the names that they use."""

import re
import shlex
import signal
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

from superfast_lra._cli import main

from .support import ROOT, noisy, write_zarr

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.S | re.M)


def write_inputs():
    write_zarr("data.zarr", noisy(1200, 1000), (25, 25))
    sst = noisy(48, 18 * 36).reshape(48, 18, 36) + 15
    sst[:, 5:9, 3:12] = np.nan
    coordinates = {
        "time": pd.date_range("2000", periods=48, freq="MS"),
        "lat": np.arange(-85, 90, 10),
        "lon": np.arange(0, 360, 10),
    }
    xr.DataArray(sst, coordinates, name="sst").to_netcdf("sst.nc")
    with warnings.catch_warnings(action="ignore"):
        import anndata

        anndata.AnnData(scipy.sparse.csr_matrix(np.maximum(noisy(500, 300) - 1, 0))).write_h5ad("cells.h5ad")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    write_inputs()
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
        for line in re.findall("^superfast-lra (.*)", code, re.M) if language == "sh" else ():
            with pytest.raises(SystemExit) as stop:
                main(shlex.split(line, comments=True))
            assert stop.value.code == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
