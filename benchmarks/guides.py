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
import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr
from sklearn.datasets import load_digits

from superfast_lra import load, plot
from superfast_lra._matrix.steps.registry import table_of_steps
from superfast_lra._report import new_figure

from .common import REAL_DATA, ROOT, Mode, real_matrix


def write_inputs() -> None:
    """Under the names that the guides use."""
    counts = scipy.sparse.load_npz(REAL_DATA / "pbmc_counts.npz")
    anndata.AnnData(scipy.sparse.csr_matrix(counts, dtype="f4")).write_h5ad("raw.h5ad")
    variants = pd.read_csv(REAL_DATA / "genomes.bim", sep="\t", header=None)
    calls = np.fromfile(REAL_DATA / "genomes.bed", "u1", offset=3).reshape(len(variants), -1)
    for chromosome, own in variants.groupby(0):
        Path(f"chr{chromosome}.bed").write_bytes(b"\x6c\x1b\x01" + calls[own.index].tobytes())
        Path(f"chr{chromosome}.fam").symlink_to(REAL_DATA / "genomes.fam")
        own.to_csv(f"chr{chromosome}.bim", sep="\t", header=False, index=False)
    with xr.open_dataset(REAL_DATA / "ersst.nc") as data:
        for year, part in data[["sst"]].drop_encoding().groupby("time.year"):
            part.to_netcdf(f"sst-{year}.nc")
    Path("embeddings").mkdir()
    images = real_matrix("fashion_mnist").astype("f4")
    for number in range(3):
        table = pd.DataFrame({"embedding": list(images[20000 * number :][:20000])})
        table.to_parquet(f"embeddings/part-{number}.parquet", row_group_size=2000)


def _first_command(page: Path) -> tuple[list[str], str]:
    """Its words, and what it prints in the present folder."""
    blocks = "".join(page.read_text().split("```")[1::2])  # a sentence may begin with the name too
    words = shlex.split(re.findall("^superfast-lra (.*)", blocks, re.M)[0], comments=True)
    output = subprocess.check_output([sys.executable, "-m", "superfast_lra", *words], text=True)
    return words, output.replace(f"{Path.cwd().resolve()}/", "")


def main(mode: Mode) -> None:
    mode.publish_text("preparing.md", "steps", table_of_steps())
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        np.save("digits.npy", load_digits().data)
        mode.publish_text("../README.md", "output", f"```text\n{_first_command(ROOT / 'README.md')[1]}```")
    if not REAL_DATA.exists():
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_inputs()
        for name in ("cells", "genotypes", "climate", "embeddings"):
            words, output = _first_command(ROOT / "docs" / f"{name}.md")
            mode.publish_text(f"{name}.md", "output", f"```text\n{output}```")
            result = load(words[words.index("--out") + 1])
            figure = new_figure(10, 6.5 if name == "climate" else 3.2)
            if name == "climate":
                maps, series = figure.subfigures(2, height_ratios=(4, 3))
                plot.components(result, maps, count=2)
                plot.scores(result, series, count=2)
            elif name == "embeddings":
                plot.components(result, figure, count=3, shape=(28, 28))
            elif name == "cells":
                elbow, pairs = figure.subfigures(1, 2, width_ratios=(1, 3))
                ax = elbow.subplots()
                ax.semilogy(np.arange(1, result.rank + 1), result.explained_variance_ratio, ".", color="#1f3a5f")
                ax.set(xlabel="component", ylabel="share of variance")
                ax.spines[["top", "right"]].set_visible(False)
                plot.scores(result, pairs)
            else:
                plot.scores(result, figure)
            figure.savefig(mode.docs / "images" / f"{name}.png", dpi=80)
