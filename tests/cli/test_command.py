"""The command, as a user meets it."""

import base64
import json
import os
import re
import sys

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose

from superfast_lra import __version__, approximate, load
from superfast_lra._cli import command as group

from ..support import ROOT, command, noisy, posix_only, python, with_spectrum, write_npy, write_zarr

VALUES = noisy(300, 200)
pytestmark = pytest.mark.filterwarnings("default::superfast_lra.AccuracyWarning")


def test_run_prints_a_summary_and_saves(call):
    status, text, errors = call("run a.zarr --rank 3 --center --out out.zarr")
    assert (status, errors) == (0, "") and "measured" in text and "1 pass (" in text
    assert f"{load('out.zarr').s[0]:.6g}" in text
    assert call("run a.zarr --rank 2 --out out.zarr")[0] == 2 and load("out.zarr").rank == 3


def test_json_is_one_object_and_warnings_go_elsewhere(call):
    status, text, errors = call("run a.zarr --rank 3 --method sample --max-read 0.95 --excess 1e-9 --json")
    facts = json.loads(text)
    assert status == 0 and not facts["error"]["measured"] and not facts["converged"] and facts["access"]["chunks"] > 0
    assert re.fullmatch("warning: not converged.*max_read.*\n", errors)


def test_every_command_that_takes_a_result(call):
    assert call("run a.zarr --rank 3 --cur --verify --out out.zarr")[0] == 0
    result, cur = load("out.zarr"), load("out.zarr/cur")
    assert_allclose(cur.R, VALUES[cur.row_indices])
    assert json.loads(call("verify a.zarr out.zarr --json")[1])["error"]["relative"] == pytest.approx(
        result.error.relative
    )
    assert call("transform a.zarr out.zarr --out scores.zarr")[0] == 0
    assert_allclose(zarr.open_array("scores.zarr", mode="r")[:], result.U * result.s, atol=0.02)
    assert json.loads(call("run a.zarr --start out.zarr --out out.zarr --overwrite --json")[1])["rank"] == 3
    assert "step 2" in call("refine a.zarr --start out.zarr --steps 2 --out refined.zarr")[1]
    assert (
        1 < load("refined.zarr").error.relative / result.error.relative < 1.3 and load("refined.zarr/cur").U.ndim == 2
    )
    assert call("report refined.zarr --out refined.html")[0] == 0


def test_run_with_verify_does_not_call_a_missed_spike_converged(call):
    values = with_spectrum(20000, 100, [3, 2, 1])
    values[123, 77] += 100
    write_npy("b.npy", values)
    _, text, errors = call("run b.npy --rank 3 --method sample --factors right --excess 0.3 --verify")
    assert "NOT converged" in text and "row 123, column 77" in text and "--start" in errors


def test_plan_and_audit(call):
    assert json.loads(call("plan a.zarr --rank 3 --json")[1])["access"]["chunks"] == 0
    assert call("audit a.zarr --rank 3 --limit 1 --plot map.png")[0] == 0 and os.path.getsize("map.png") > 1000
    for name, cause in (("map.png", "already exists"), ("map.xyz", "no kind of picture")):
        status, text, errors = call(f"audit a.zarr --rank 3 --plot {name}")
        assert (status, text) == (2, "") and cause in errors  # before the job is run
    status, text, errors = call("audit a.zarr --job refine --rank 3 --limit 0.5")
    assert status == 1 and "step 5, columns" in text and "over the limit" in errors
    facts = json.loads(call("audit --scaling --sizes 1000,1250 --rank 2 --json --plot scaling.svg")[1])
    assert facts["exponents"]["stream"]["bytes"] > 0.5


def test_stacks_raw_files_and_weights(call):
    for number in range(8, 12):
        VALUES[number].tofile(f"t{number}.bin")
    np.save("w.npy", weights := np.linspace(1, 2, 10)[:, None])
    line = "run t10.bin t11.bin t8.bin t9.bin --shape '10 x 20' --dtype float32 --row-axes none"
    line += " --rank 4 --weights w.npy --out o"
    assert call(line)[0] == 0
    assert_allclose(load("o").block(), VALUES[8:12], atol=1e-4)
    assert_allclose(load("o").weights, np.repeat(weights, 20))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run typo.zarr --rank 2", "typo.zarr does not exist"),
        ("run a.zarr", "--rank"),
        ("run a.zarr --rank 999", "1 to 200"),
        ("run a.zarr --rank two", "--rank"),
        ("run a.zarr --tolerance 0,1", "0,1"),
        ("run a.zarr --rank 2 --memory 1MB", "needs"),
        ("run a.zarr --rank 2 --out a.zarr --overwrite", "never written"),
        ("run a.zarr --rank 2 --out a.zarr/c/x", "inside the input"),
        ("run a.zarr --rank 2 --out nowhere/out.zarr", "does not exist"),
        ("run a.zarr --rank 2 --out s3:/bucket/out.zarr", "lost a slash"),
        ("run a.zarr --rnak 2", "--rank"),
        ("verify a.zarr a.zarr", "not a saved result"),
        ("refine a.zarr --rank 2 --start nonsense", "range, cross, columns"),
        ("audit a.zarr --job refine --rank 2 --center", "does not apply"),
        ("audit", "STORE"),
        ("factor", "No such command"),
    ],
)
def test_bad_input_gets_one_line(call, line, words):
    status, text, errors = call(line)
    assert (status, text, errors.count("\n")) == (2, "", 1) and words in errors
    assert os.listdir() == ["a.zarr"]


def test_names_from_files_cannot_drive_the_terminal(call):
    with h5py.File("b.h5", "w") as file:
        file["\x1b[2Jone\nline"], file["two"] = VALUES, VALUES
    errors = call("run b.h5 --rank 2")[2]
    assert "\x1b" not in errors and errors.count("\n") == 1 and r"\x1b[2Jone\nline" in errors


@pytest.mark.parametrize("options", ["", "--factors left", "--method sample --max-read 2"])
def test_the_report_is_self_contained_and_escaped(call, options):
    evil = "<script>alert(1)$\\bad{$"
    group = zarr.open_group("b.zarr", mode="w")
    group.create_array(
        "<script>", data=VALUES.reshape(300, 10, 20), chunks=(10, 1, 10), dimension_names=("t", evil, "x")
    )
    assert call(f"run b.zarr --rank 4 --out out.zarr {options}")[0] == call("report out.zarr --out page.html")[0] == 0
    with open("page.html", encoding="utf-8") as file:
        page = file.read()
    images = re.findall('src="data:image/png;base64,(.*?)"', page)
    assert (
        "<script" not in page
        and "&lt;script&gt;" in page
        and ("estimated from" if "sample" in options else "measured on") in page
    )
    assert len(images) == page.count("src=") == (2 if "right" in page.partition("factors=")[2][:5] else 3) and all(
        base64.b64decode(image).startswith(b"\x89PNG") for image in images
    )
    assert call("report out.zarr --out page.html")[0] == 2


def test_plots_are_callable_from_python():
    from matplotlib import pyplot

    from superfast_lra import plot

    result = approximate(
        xr.DataArray(VALUES.reshape(300, 10, 20), {"y": np.arange(10), "x": np.arange(20)}, ("t", "y", "x")), 4
    )
    assert_allclose(plot.spectrum(result).lines[0].get_ydata(), result.s)
    assert plot.convergence(result).lines and plot.read_map(result).images
    assert plot.components(result).axes[0].get_ylabel() == "y"
    assert_allclose(plot.components(result, shape=(20, 10)).axes[1].images[0].get_array(), result.Vt[1].reshape(20, 10))
    pyplot.close("all")


def test_the_demo_shows_the_estimate_beside_the_truth(call):
    facts = json.loads(call("demo --size 2000 --json")[1])
    assert facts["error"]["relative"] == pytest.approx(facts["true_error"], rel=0.05)


def test_help_imports_nothing_heavy():
    code = "import sys\nfrom superfast_lra._cli import main\n"
    code += "try: main(['--help'])\nexcept SystemExit: print('numpy' in sys.modules)"
    assert python(code).endswith("False\n")
    assert command("--version").stdout.startswith(f"superfast-lra {__version__} (")


@posix_only
def test_progress_bars_show_on_a_terminal(tmp_path):
    import pty
    import subprocess
    import termios

    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    store = write_zarr(tmp_path / "a", VALUES, (50, 50))
    subprocess.run(
        [sys.executable, "-m", "superfast_lra", "run", store, "--rank", "2", "--method", "stream"],
        stderr=theirs,
        stdout=subprocess.DEVNULL,
        check=True,
    )
    assert b"pass 1" in os.read(ours, 10**5)
    os.close(ours), os.close(theirs)


def test_every_flag_is_in_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text()
    flags = {
        name
        for sub in group.commands.values()
        for parameter in sub.params
        for name in parameter.opts
        if name.startswith("--")
    }
    assert sorted(flag for flag in flags if f"`{flag}" not in reference) == []


def test_a_start_brings_what_defined_its_matrix(call):
    write_zarr("b.zarr", VALUES.reshape(30, 10, 200) + 5, (7, 4, 50))
    call("run b.zarr --row-axes 0,1 --rank 3 --center --scale --out old.zarr")
    again = json.loads(call("run b.zarr --start old.zarr --json")[1])
    assert_allclose(again["singular_values"], load("old.zarr").s, rtol=1e-4)
