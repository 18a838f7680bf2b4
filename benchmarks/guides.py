"""Runs the first command of each field's guide on real data, and puts its output and a picture on that page."""

from __future__ import annotations

import contextlib
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import anndata
import pandas as pd
import scipy.sparse
import xarray as xr

from superfast_lra import load, plot
from superfast_lra._report import new_figure

from .common import REAL_DATA, ROOT, Mode, real_matrix


def write_inputs() -> None:
    """Under the names that the guides use."""
    counts = scipy.sparse.load_npz(REAL_DATA / "pbmc_counts.npz")
    anndata.AnnData(scipy.sparse.csr_matrix(counts, dtype="f4")).write_h5ad("raw.h5ad")
    for suffix in ("bed", "bim", "fam"):
        Path(f"cohort.{suffix}").symlink_to(REAL_DATA / f"genomes.{suffix}")
    with xr.open_dataset(REAL_DATA / "ersst.nc") as data:
        for year, part in data[["sst"]].drop_encoding().groupby("time.year"):
            part.to_netcdf(f"sst-{year}.nc")
    Path("embeddings").mkdir()
    images = real_matrix("fashion_mnist").astype("f4")
    for number in range(3):
        table = pd.DataFrame({"embedding": list(images[20000 * number :][:20000])})
        table.to_parquet(f"embeddings/part-{number}.parquet", row_group_size=2000)


def main(mode: Mode) -> None:
    if not REAL_DATA.exists():
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_inputs()
        for name in ("cells", "genotypes", "climate", "embeddings"):
            words = shlex.split(re.findall("^superfast-lra (.*)", (ROOT / "docs" / f"{name}.md").read_text(), re.M)[0])
            done = subprocess.run(
                [sys.executable, "-m", "superfast_lra", *words], capture_output=True, text=True, check=True
            )
            output = done.stdout.replace(f"{Path(folder).resolve()}/", "")
            for page in (f"{name}.md", "../README.md")[: 2 if name == "cells" else 1]:
                mode.publish_text(page, "output", f"```text\n{output}```")
            result = load(words[words.index("--out") + 1])
            figure = new_figure(10, 5 if name == "climate" else 3.2)
            if name == "climate":
                maps, series = figure.subfigures(2, height_ratios=(2, 3))
                plot.components(result, maps, count=2)
                plot.scores(result, series, count=2)
            elif name == "embeddings":
                plot.components(result, figure, count=3, shape=(28, 28))
            else:
                plot.scores(result, figure)
            figure.savefig(mode.docs / "images" / f"{name}.png", dpi=80)
