"""A plan reads no data, and its bytes and memory hold."""

import json

import numpy as np
import pytest

from storage_adapters import open_matrix
from superfast_lra import approximate, plan
from superfast_lra._checks import parse_bytes
from superfast_lra._planted import Planted

from ..support import force, linux_only, noisy, python, write_hdf5

MEASURE = """
import json, sys, numpy, h5py, numcodecs, threadpoolctl
from superfast_lra import approximate, plan
def status(key): return 1024 * int(next(l for l in open('/proc/self/status') if l.startswith(key)).split()[1])
store, options = sys.argv[1], json.loads(sys.argv[2])
predicted = plan(store, **options).memory
open('/proc/self/clear_refs', 'w').write('5')
before = status('VmRSS')
result = approximate(store, **options)
print(json.dumps([status('VmHWM') - before, predicted, result.error.relative]))
"""


@pytest.mark.usefixtures("no_loading")
@pytest.mark.parametrize("options", [{"excess": 1}, {"method": "stream"}, {"factors": "right", "excess": 1}])
def test_predicted_bytes_are_those_read(tiled, options):
    matrix = open_matrix(tiled[1])
    made = plan(matrix, 5, **options)
    assert matrix.access.chunks == made.access.bytes == 0
    assert approximate(matrix, 5, **options).access.bytes == pytest.approx(made.bytes, rel=0.02)


@pytest.mark.usefixtures("no_loading")
def test_the_plan_says_what_would_read_less(tmp_path):
    text = str(plan(write_hdf5(tmp_path / "a.h5", np.zeros((12000, 12000), "u1"), (40, 12000)), 5))
    assert "columns costs the whole store" in text and "factors='right'" in text and "chunks of 200 x 200" in text


def test_a_small_store_is_simply_read_once(tmp_path):
    store = write_hdf5(tmp_path / "a.h5", noisy(900, 700), (50, 50))
    result = approximate(store, 5)
    assert (
        plan(store, 5).method == "load"
        and result.access.bytes == result.stored_bytes
        and result.access.entries == 900 * 700
    )


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    values, folder = np.empty((2400, 16000), "f4"), tmp_path_factory.mktemp("large")
    Planted(*values.shape).fill(values, 400)
    layouts = {"tiles": (100, 200), "rows": (50, 16000), "columns": (2400, 100), "big strips": (1200, 400)}
    yield {name: write_hdf5(folder / f"{name}.h5", values, chunks) for name, chunks in layouts.items()} | {
        "flat": write_hdf5(folder / "flat.h5", values)
    }
    for file in folder.iterdir():
        file.unlink()


@linux_only
@pytest.mark.parametrize(
    ("layout", "options"),
    [
        ("tiles", {"memory": "70MB"}),
        ("tiles", {"method": "sample", "center": True, "max_read": 0.6}),
        ("rows", {"memory": "60MB", "center": True, "scale": True}),
        ("columns", {"center": True, "rank": 60}),
        ("flat", {"memory": "60MB", "method": "stream"}),
        ("big strips", {"memory": "50MB"}),
    ],
)
def test_peak_memory_in_a_fresh_process_is_within_the_prediction(large, layout, options):
    peak, predicted, error = json.loads(python(MEASURE, large[layout], json.dumps({"rank": 10, **options})))
    assert peak <= predicted <= parse_bytes(options.get("memory", "400MB")) and error < 0.45


def test_a_band_that_does_not_fit_is_read_twice(tmp_path):
    values = np.empty((4000, 4000), "f4")
    Planted(*values.shape).fill(values, 400)
    store = write_hdf5(tmp_path / "a.h5", values, (800, 800))
    roomy, tight = (
        approximate(store, 5, method="stream", center=True, memory=memory, excess=1e-3) for memory in ("1GB", "39MB")
    )
    assert tight.access.bytes > roomy.access.bytes and "not twice" in str(
        plan(store, 5, method="stream", center=True, memory="39MB")
    )
    np.testing.assert_allclose(tight.s, roomy.s, rtol=1e-4)


def test_the_figure_in_a_refusal_is_enough(tiled):
    with pytest.raises(ValueError, match="needs") as caught:
        approximate(tiled[1], 50, memory="5MB")
    assert approximate(tiled[1], 50, excess=1, memory=str(caught.value).split("needs ")[1].split(" of")[0]).rank == 50


@pytest.mark.parametrize(
    ("text", "size"),
    [("2GB", 2 * 10**9), (" 1.5 gib ", 3 * 2**29), ("500M", 5 * 10**8), ("1e9", 10**9), ("２\u00a0ＧＢ", 2 * 10**9)],
)
def test_sizes_are_read_as_people_type_them(text, size):
    assert parse_bytes(text) == size


def test_auto_samples_when_only_a_sample_fits(monkeypatch):
    force(monkeypatch, gram=False)
    monkeypatch.setattr(
        "superfast_lra._solvers.iteration.short_side.folding_shape", lambda *arguments, **keywords: None
    )
    matrix = np.broadcast_to(np.arange(100, dtype="f4"), (10**6, 100))
    assert plan(matrix, 3, factors="right", memory="90MB").bytes_if_hard <= 4 * 10**8
    assert "`pca` would not" in str(plan(matrix, 3, factors="right", memory="90MB", center=True, precision=1e-3))
    assert not approximate(matrix, 3, factors="right", memory="90MB").error.measured
