"""What users type, and that nothing which they have is lost."""

import signal
import subprocess
import sys
import time
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from superfast_lra import load, pca

from .. import oracle
from ..support import noisy, posix_only, standardised, write_bed

VALUES = noisy(30, 6, dtype="f8")


@pytest.mark.parametrize(
    ("typed", "rows"),
    [
        ("2011-01-01T12:30", [12]),
        ("2011-01-01T02:30,2011-01-01T04:30:00", [2, 4]),
        ("2011-01-01T02:30:2011-01-01T04:30", [2, 3, 4]),
        ("2011-01-02T03:", [27, 28, 29]),
        ("11:", None),
        ("11-01-01", None),
    ],
)
def test_times(call, typed, rows):
    times = {"time": pd.date_range("2011-01-01 00:30", periods=30, freq="h")}
    xr.DataArray(VALUES, times, ("time", "x"), name="t").to_netcdf("a.nc")
    status, _, said = call(f"run a.nc --rank 1 --rows time={typed} --out o")
    if rows is None:
        assert status == 2 and "two digits" in said
    else:
        assert load("o").row_positions.tolist() == rows
        assert_allclose(load("o").s, oracle.spectrum(VALUES[rows])[:1])


@pytest.mark.parametrize("stored", ["NFC", "NFD"])
@pytest.mark.parametrize("typed", ["NFC", "NFD"])
def test_accents_match_in_either_form(stored, typed):
    first, second = ([unicodedata.normalize(form, f"Müller {j}") for j in range(6)] for form in (stored, typed))
    result = pca(pd.DataFrame(VALUES, columns=first), 2, columns=second[1:4])
    assert_allclose(result.s, oracle.spectrum(standardised(VALUES[:, 1:4], True))[:2])
    whole = pca(pd.DataFrame(VALUES, columns=first), 2)
    assert_allclose(whole.transform(pd.DataFrame(VALUES, columns=second).iloc[:, ::-1]), whole.scores)


@pytest.mark.parametrize(
    ("typed", "order", "is_told"),
    [("f1 f10 f2", [1, 2, 10], True), ("./f1 f10 f2", [1, 10, 2], False), ("f10 f2", [10, 2], False)],
)
def test_files_keep_the_order_given_unless_a_shell_made_it(call, typed, order, is_told):
    for number in (1, 2, 10):
        np.save(f"f{number}.npy", VALUES[number : number + 1])
    said = call(f"run {typed.replace(' ', '.npy ')}.npy --rank {len(order)} --out o")[2]
    assert_allclose(load("o").block(), VALUES[order])
    assert ("from a glob" in said) == is_told


@pytest.mark.parametrize(
    "line",
    [
        "transform a.npy model --out model",
        "update model a.npy --out new --scores model/s.csv",
        "pca a.npy --rank 2 --start model --out model/inner",
        "pca model/U --rank 1 --out model",
        "report model --out model/.zattrs",
        "pca a.npy --rank 2 --weights w.npy --scores w.npy",
        "pca a.npy --rank 2 --rows @rows.csv --scores rows.csv",
        "pca a.npy --rank 2 --scores link.npy",
        "pca a.bed --rank 2 --checkpoint a.fam",
        "pca a.npy --rank 2 --scores s.csv --checkpoint s.csv",
    ],
)
def test_no_output_replaces_what_the_command_reads(call, line):
    np.save("a.npy", VALUES), np.save("w.npy", np.ones(6)), write_bed("a.bed", np.eye(6)), pca(VALUES, 2).save("model")
    Path("rows.csv").write_text("1\n2\n3\n"), Path("link.npy").symlink_to("a.npy")
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    status, _, said = call(f"{line} --overwrite")
    assert status == 2 and ("never written to" in said or "same place" in said)
    assert before == {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@posix_only
def test_ctrl_c_while_writing_ends_in_one_line_and_leaves_nothing(tmp_path):
    np.save(tmp_path / "a.npy", np.zeros((200_000, 8), "f4"))
    child = subprocess.Popen(
        [sys.executable, "-m", "superfast_lra", "convert", "a.npy", "--out", "o", "--chunks", "20,8"],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while child.poll() is None and not any(tmp_path.glob(".*/c")):
        time.sleep(0.005)
    child.send_signal(signal.SIGINT)
    assert (child.communicate()[1], child.returncode) == ("superfast-lra: interrupted\n", 130)
    assert [path.name for path in tmp_path.iterdir()] == ["a.npy"]
