import gc
import os
import shlex
import signal

import hdf5plugin  # noqa: F401  (before netCDF4, whose own plugins do not work with h5py)
import pytest
from hypothesis import HealthCheck, Phase, settings

from superfast_lra._cli import main

from .servers import dummy_aws
from .support import noisy, write_zarr

# Seeded, so that a failure repeats. HYPOTHESIS_PROFILE=explore searches further.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.register_profile("explore", settings.get_profile("seeded"), derandomize=False, max_examples=2000)
settings.register_profile("quick", settings.get_profile("seeded"), phases=[Phase.generate])  # does not shrink
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "seeded"))
os.environ["MPLBACKEND"] = "Agg"
# Without these, an S3 client would look for a metadata service, or use the developer's own account.
os.environ |= dummy_aws("http://127.0.0.1:9")


def pytest_collection_finish():
    gc.freeze()  # the collector need not go through every imported library again and again


@pytest.fixture(scope="session")
def tiled(tmp_path_factory):
    """(values, store): easy to sample, and below the size that `auto` simply reads."""
    values = noisy(2000, 1600)
    return values, write_zarr(tmp_path_factory.mktemp("tiled") / "tiled.zarr", values, (50, 50))


@pytest.fixture
def no_loading(monkeypatch):
    """Makes `auto` treat small stores as it does large ones."""
    monkeypatch.setattr("superfast_lra._planner.loading.SMALL_STORE_BYTES", 0)


@pytest.fixture
def call(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, in a folder with a.zarr, and gives (status, output, errors)."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    write_zarr("a.zarr", noisy(300, 200), (50, 50))

    def run(line):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line))
        return stop.value.code, *capsys.readouterr()

    return run
