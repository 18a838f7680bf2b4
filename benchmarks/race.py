"""Times whole processes from a cold cache, and finds the true error of what they return."""

from __future__ import annotations

import json
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from storage_adapters import open_matrix
from storage_adapters._internal import evict
from superfast_lra import approximate

TARGET = 0.05


@dataclass
class Entry:
    label: str
    seconds: float
    memory: int
    share: float
    error: float
    excess: float


def timed(command: list[str], store: str) -> tuple[float, str]:
    evict(store)
    began = time.perf_counter()
    done = subprocess.run([sys.executable, *command], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return time.perf_counter() - began, done.stdout


def median_run(command: list[str], store: str) -> tuple[float, str]:
    """Of five runs, or of as many as start within fifteen seconds."""
    runs = [timed(command, store)]
    while len(runs) < 5 and sum(seconds for seconds, _ in runs) < 15:
        runs.append(timed(command, store))
    return statistics.median(seconds for seconds, _ in runs), runs[-1][1]


def contest(store: str, contestant: str, **options: Any) -> tuple[float, dict[str, Any], dict[str, Any]]:
    """Seconds, facts and factors."""
    with tempfile.TemporaryDirectory() as folder:
        request = {"store": store, "rank": 10, "center": False, "contestant": contestant, "out": f"{folder}/out.npz"}
        address = options.pop("url", None) or store
        seconds, output = median_run(
            [str(Path(__file__).with_name("contestant.py")), json.dumps(request | options | {"store": address})], store
        )
        return seconds, json.loads(output), dict(np.load(f"{folder}/out.npz"))


class Race:
    """`url`, if given, is where the contestants read the store."""

    def __init__(self, store: str, rank: int = 10, center: bool = False, url: str | None = None) -> None:
        self._store, self._request = store, {"url": url, "rank": rank, "center": center}
        best = approximate(store, rank, center=center, method="stream", excess=1e-3)
        self._best, self._total = (best.error.relative * best.norm) ** 2, best.norm**2

    def _squared_error(self, factors: Any) -> float:
        """‖M − U s Vt‖², by plain NumPy."""
        matrix, left, right, mean = (
            open_matrix(self._store),
            factors["U"] * factors["s"],
            factors["Vt"].astype("f4"),
            factors.get("mean"),
        )
        error = 0.0
        for top in range(
            0, len(left), step := matrix.strip_shape[0] * max(1, 2**23 // (matrix.strip_shape[0] * right.shape[1]))
        ):
            band = matrix[top : top + step].astype("f4", copy=False)
            if mean is not None:
                band -= mean.astype("f4")
            band -= left[top : top + step].astype("f4") @ right
            error += float(np.vecdot(band, band).sum(dtype="f8"))
        return error

    def run(self, label: str, contestant: str, **options: Any) -> Entry:
        seconds, facts, factors = contest(self._store, contestant, **self._request, **options)
        error = self._squared_error(factors)
        excess = (error - self._best) / min(self._best, self._total - self._best)
        entry = Entry(label, seconds, facts["memory"], facts["share"], (error / self._total) ** 0.5, max(excess, 0))
        print(entry, flush=True)
        return entry

    def until_matching(self, contestant: str, first: int = 0, note: str = "", **options: Any) -> list[Entry]:
        """A randomized SVD with more and more power iterations q; the last is the first to meet the target."""
        entries: list[Entry] = []
        while not entries or entries[-1].excess > TARGET:
            power = first + len(entries)
            entries.append(self.run(f"{contestant}, q = {power}{note}", contestant, power=power, **options))
        return entries
