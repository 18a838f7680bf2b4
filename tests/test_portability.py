"""Without Linux's calls, and without the extras."""

import pytest

from .support import noisy, python, write_hdf5, write_npy, write_zarr

ELSEWHERE = """
import builtins, os, sys, types
import h5py, numpy, zarr
for name in ["posix_fadvise", "preadv", "pread", "sched_getaffinity"] + ["sysconf"] * (sys.argv[1] == "windows"):
    delattr(os, name)
os.process_cpu_count = os.cpu_count
real_open = builtins.open
def without_proc(path, *arguments, **options):
    if str(path).startswith(("/proc", "/sys")) and path != "/proc/self/maps": raise FileNotFoundError(path)
    return real_open(path, *arguments, **options)
builtins.open = without_proc
import superfast_lra._atomic as atomic
atomic.sys = types.SimpleNamespace(platform="darwin")
locks = []
if sys.argv[1] == "windows":
    sys.modules["fcntl"] = None
    sys.modules["msvcrt"] = types.SimpleNamespace(LK_NBLCK=2, locking=lambda *arguments: locks.append(arguments))
from superfast_lra import audit, load
for store in sys.argv[3:]:
    report = audit(store, 3, method="sample", max_read=2.0, excess=1)
    report.result.save(sys.argv[2], overwrite=True)
    assert report.system is None and report.access.bytes > 10**5 and bool(locks) == (sys.argv[1] == "windows")
    print(load(sys.argv[2]).s[0])
"""


@pytest.mark.parametrize("system", ["macos", "windows"])
def test_linux_only_calls_have_fallbacks(tmp_path, system):
    values = noisy(100, 5000, noise=0.01)
    stores = (
        write_npy(tmp_path / "a.npy", values),
        write_zarr(tmp_path / "a", values, (5, 250)),
        write_hdf5(tmp_path / "a.h5", values, (5, 250), compression="lzf"),
    )
    printed = python(ELSEWHERE, system, tmp_path / "out.zarr", *stores).split()
    assert list(map(float, printed)) == pytest.approx([(100 * 5000) ** 0.5] * 3, rel=0.02)


def test_a_missing_extra_gives_its_install_line():
    code = """import sys
sys.modules.update(dict.fromkeys("obstore dask distributed xarray sklearn matplotlib isal hdf5plugin".split()))
import numpy, superfast_lra as lra
from superfast_lra import baselines, plot
result = lra.approximate(numpy.eye(5), 2)
calls = [lambda: lra.approximate("http://127.0.0.1:9/a", 2), lambda: baselines.exact_als(numpy.eye(5), 2),
         result.to_xarray,
         lambda: __import__("superfast_lra.sklearn"), lambda: plot.spectrum(result)]
for call in calls:
    try: call()
    except ImportError as error: print(str(error).partition(": ")[2])"""
    assert python(code).splitlines() == [
        f'pip install "superfast-lra[{extra}]"' for extra in ("remote", "dask", "xarray", "sklearn", "plot")
    ]
