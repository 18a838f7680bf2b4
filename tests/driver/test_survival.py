"""Runs that are killed, interrupted, out of disk or in each other's way."""

import errno
import json
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from superfast_lra import approximate, load
from superfast_lra._driver.state_file import read_header, read_state
from superfast_lra._linalg.loops import LOOPS

from ..servers import serving
from ..support import ROOT, command, command_json, force, interrupted, noisy, posix_only, write_hdf5, write_zarr

VALUES = noisy(1200, 500) + 2


@pytest.fixture
def small_tasks(monkeypatch):
    monkeypatch.setattr("superfast_lra._execution.bands.PIECE_BYTES", 2**14)


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize(
    "options",
    [
        {"rank": 3, "method": "sample", "max_read": 2.0, "excess": 0.01, "center": True},
        {"rank": 3, "method": "stream", "excess": 1e-6, "center": True, "scale": True},
        {"rank": 3, "method": "stream", "missing": "impute", "center": True},
        {"rank": 3, "center": True},
        {"tolerance": 0.036, "method": "stream", "excess": 2},
    ],
)
def test_a_run_stopped_at_any_point_goes_on_to_the_same_answer(tmp_path, monkeypatch, options):
    values = VALUES.copy()
    values[:, 100:130] = np.nan
    values[::7, 3] = np.nan if "missing" in options else 1
    store, file = write_hdf5(tmp_path / "a.h5", values, (20, 20)), tmp_path / "state"
    expected, stops = approximate(store, **options), 0
    while interrupted(monkeypatch, 2 * stops**2, store, checkpoint=file, **options):
        assert file.exists()
        resumed = approximate(store, checkpoint=file, **options)
        assert_array_equal(resumed.U, expected.U)
        assert resumed.error == expected.error and not file.exists()
        stops += 1
    assert stops


@pytest.mark.parametrize("gram", [False, True])
def test_every_solver_of_passes_goes_on_from_a_checkpoint(tmp_path, monkeypatch, gram):
    force(monkeypatch, gram)
    values = VALUES[:, :150]
    store, options = write_hdf5(tmp_path / "a.h5", values, (50, 150)), {"method": "stream", "center": True}
    options |= {"precision": 1e-3 if gram else 1e-5, "checkpoint": tmp_path / "state"}
    expected, seen, after = approximate(store, 15, **options), set(), 0
    while interrupted(monkeypatch, after, store, 15, **options):
        seen.add(type(read_state(tmp_path / "state", read_header(tmp_path / "state"), []).work).__name__)
        assert_array_equal(approximate(store, 15, **options).U, expected.U)
        after += 1 if gram else 3
    assert seen >= ({"Gram", "OtherFactor"} if gram else {"Updating", "Krylov"})
    assert_allclose(expected.s, np.linalg.svd(values - values.mean(axis=0, dtype="f8"))[1][:15], rtol=1e-4)


@pytest.mark.usefixtures("small_tasks")
@pytest.mark.parametrize("change", ["options", "input", "kernels"])
def test_a_checkpoint_of_something_else_is_noticed(tmp_path, monkeypatch, change):
    store, options = (
        write_zarr(tmp_path / "a", VALUES, (100, 250)),
        {"method": "stream", "checkpoint": tmp_path / "state"},
    )
    assert interrupted(monkeypatch, 3, store, 3, **options)
    if change == "kernels":
        monkeypatch.setattr("superfast_lra._driver.checkpoint.LOOPS", not LOOPS)
    if change == "input":
        write_zarr(tmp_path / "a", VALUES[::-1], (100, 250), overwrite=True)
        time.sleep(0.02)
    with pytest.warns(UserWarning, match=f"{change}.*afresh"):
        result = approximate(store, 3, center=change == "options", **options)
    assert_array_equal(result.U, approximate(store, 3, center=change == "options", method="stream").U)


def test_a_file_that_is_no_checkpoint_is_left_alone(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(ValueError, match="not a readable checkpoint"):
        approximate(VALUES, 2, checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "mine"


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_an_earlier_release_makes_the_run_say_so_and_start_afresh(tmp_path, version):
    file = shutil.copy(ROOT / "tests" / "fixtures" / f"checkpoint-{version}.npz", tmp_path)
    with pytest.warns(UserWarning, match="another version.*afresh"):
        result = approximate(VALUES, 2, checkpoint=file)
    assert_allclose(result.s, np.linalg.svd(VALUES, compute_uv=False)[:2], rtol=1e-5)


def test_a_checkpoint_of_version_3_is_read(tmp_path):
    """It is of a pass over rows of ones, of which the first 40 have been summed."""
    file = ROOT / "tests" / "fixtures" / "checkpoint-3.npz"
    assert_array_equal(read_state(file, read_header(file), []).work.total, np.full((3, 3), 40))


@pytest.fixture
def interruptible_children():
    """A suite started in the background ignores SIGINT, which its children would inherit."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.fixture
def slow_run(tmp_path, interruptible_children):
    """Starts a pass over a slow server, and returns once it has saved some of it."""
    write_zarr(tmp_path / "a.zarr", noisy(6000, 1500), (100, 1500))
    with serving(tmp_path, delay=0.1) as server:
        arguments = [
            "run",
            f"{server.url}/a.zarr",
            "--rank",
            3,
            "--method",
            "stream",
            "--threads",
            1,
            "--out",
            tmp_path / "out.zarr",
            "--checkpoint-every",
            0.01,
            "--overwrite",
        ]
        approximate(VALUES, 2).save(tmp_path / "out.zarr")
        file, deadline = tmp_path / "out.zarr.checkpoint", time.monotonic() + 60
        with subprocess.Popen(
            [sys.executable, "-m", "superfast_lra", *map(str, arguments)],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        ) as process:
            while not (file.exists() and waves_done(file) >= 7):
                assert process.poll() is None and time.monotonic() < deadline
                time.sleep(0.03)
            yield process, arguments, server
            process.kill()


def waves_done(file):
    try:
        return len(read_state(file, read_header(file), []).work.rotations)
    except (KeyError, AttributeError):  # replaced between the two reads, or not yet in the pass
        return 0


@pytest.mark.parametrize("stop", ["SIGKILL", "SIGINT", "SIGTERM"])
@posix_only
def test_a_killed_command_goes_on_from_the_middle_of_its_pass(tmp_path, slow_run, stop):
    process, arguments, server = slow_run
    process.send_signal(getattr(signal, stop))
    errors = process.communicate()[1]
    assert process.returncode in (-9, 130) and "Traceback" not in errors and load(tmp_path / "out.zarr").rank == 2
    server.delay, server.log = 0, []
    command_json(*arguments)
    fetched = sum(size for _, size in server.log)
    resumed, fresh = load(tmp_path / "out.zarr"), approximate(arguments[1], 3, method="stream")
    assert fetched < 0.7 * fresh.access.bytes
    assert_array_equal(resumed.U, fresh.U)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.zarr", "out.zarr"]


@posix_only
def test_a_second_run_at_one_output_is_refused(tmp_path, slow_run):
    process, arguments, _ = slow_run
    process.send_signal(signal.SIGSTOP)
    second = command(*arguments)
    process.send_signal(signal.SIGCONT)
    assert second.returncode == 2 and "another run is writing" in second.stderr
    assert process.wait() == 0 and load(tmp_path / "out.zarr").rank == 3


@posix_only
def test_a_full_disk_loses_neither_the_old_result_nor_the_run(tmp_path):
    import resource

    store, out = write_zarr(tmp_path / "a", VALUES, (100, 250)), tmp_path / "out.zarr"
    approximate(VALUES, 2).save(out)
    arguments = [
        "run",
        store,
        "--rank",
        9,
        "--method",
        "stream",
        "--out",
        out,
        "--overwrite",
        "--checkpoint-every",
        1e-9,
    ]
    full = command(*arguments, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20000, 20000)))
    assert (
        full.returncode == 2
        and "could not be written" in full.stderr
        and "no room" in full.stderr
        and load(out).rank == 2
    )
    assert json.loads(command(*arguments, "--json").stdout)["rank"] == load(out).rank == 9


@pytest.mark.usefixtures("small_tasks")
def test_a_checkpoint_that_cannot_be_written_leaves_the_last_good_one(tmp_path, monkeypatch):
    store, file, savez, calls = write_hdf5(tmp_path / "a.h5", VALUES, (20, 20)), tmp_path / "state", np.savez, []

    def filling_up(target, **arrays):
        if len(calls) == 3:
            target.write(b"PK")
            raise OSError(errno.ENOSPC, "No space left on device")
        calls.append(savez(target, **arrays))

    monkeypatch.setattr(np, "savez", filling_up)
    monkeypatch.setattr("superfast_lra._api.approximate.discard_checkpoint", lambda request: None)
    with pytest.warns(UserWarning, match="No space"):
        approximate(store, 3, method="stream", checkpoint=file, checkpoint_every=1e-9)
    # The three good ones: after the warm start, before the pass, and after its first task.
    assert read_state(file, read_header(file), []).work.sums.tasks == 1


@pytest.mark.parametrize("exchange", [True, False])
@pytest.mark.parametrize("moment", ["flush", "rename", "rmtree"])
def test_a_writer_killed_while_saving_leaves_a_whole_result(tmp_path, moment, exchange):
    approximate(VALUES, 2).save(out := tmp_path / "out.zarr")
    code = f"""import os, sys, shutil, numpy
from superfast_lra import approximate, _atomic
if not {exchange}: _atomic._exchange = lambda a, b: False
owner = {{'flush': _atomic, 'rename': os, 'rmtree': shutil}}['{moment}']
real = getattr(owner, '{moment}')
def dying(path, *arguments, **options):
    written = os.path.exists(path) and os.listdir(path) or os.path.exists(str(path).replace('partial', 'previous'))
    if 'partial' in str(path) and written: os.kill(os.getpid(), 9)
    return real(path, *arguments, **options)
setattr(owner, '{moment}', dying)
approximate(numpy.eye(9), 3).save(sys.argv[1], overwrite=True)"""
    status = subprocess.run([sys.executable, "-c", code, out]).returncode
    assert status == (0 if (moment, exchange) == ("rename", True) else -9)
    assert load(out).rank == (3 if moment == "rmtree" or not status else 2)
    approximate(VALUES, 4).save(out, overwrite=True)
    assert load(out).rank == 4 and [path.name for path in tmp_path.iterdir()] == ["out.zarr"]
