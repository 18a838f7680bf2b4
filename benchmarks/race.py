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


class Race:
    """`url`, if given, is where the contestants read the store."""

    def __init__(self, store: str, repeats: int, rank: int = 10, center: bool = False, url: str | None = None) -> None:
        self._store, self._repeats, self._request = store, repeats, {"store": url or store, "rank": rank, "center": center}
        best = approximate(store, rank, center=center, method="stream", excess=1e-3)
        self._best, self._total = self._energies({"U": best.U, "s": best.s, "Vt": best.Vt, "mean": best.mean})

    def _energies(self, factors: Any) -> tuple[float, float]:
        """‖M − U s Vt‖² and ‖M‖², by plain NumPy."""
        matrix, left, right, mean = open_matrix(self._store), factors["U"] * factors["s"], factors["Vt"].astype("f4"), factors.get("mean")
        error = total = 0.0
        for top in range(0, len(left), step := matrix.strip_shape[0] * max(1, 2**23 // (matrix.strip_shape[0] * right.shape[1]))):
            band = matrix[top : top + step].astype("f4", copy=False)
            band -= 0 if mean is None else mean.astype("f4")
            total += float(np.vecdot(band, band).sum(dtype="f8"))
            band -= left[top : top + step].astype("f4") @ right
            error += float(np.vecdot(band, band).sum(dtype="f8"))
        return error, total

    def run(self, label: str, contestant: str, repeats: int | None = None, **options: Any) -> Entry:
        with tempfile.TemporaryDirectory() as folder:
            request = json.dumps({**self._request, **options, "contestant": contestant, "out": f"{folder}/out.npz"})
            runs = [timed([str(Path(__file__).with_name("contestant.py")), request], self._store) for _ in range(repeats or self._repeats)]
            error = self._energies(dict(np.load(f"{folder}/out.npz")))[0]
        facts, excess = json.loads(runs[-1][1]), (error - self._best) / min(self._best, self._total - self._best)
        entry = Entry(label, statistics.median(run[0] for run in runs), facts["memory"], facts["share"], (error / self._total) ** 0.5, excess)
        print(entry, flush=True)
        return entry

    def until_matching(self, contestant: str, first: int = 0) -> list[Entry]:
        """A randomized SVD with more and more power iterations; the last is the first to meet the target."""
        entries: list[Entry] = []
        while not entries or entries[-1].excess > TARGET:
            power = first + len(entries)
            entries.append(self.run(f"{contestant}, {power} power iterations".removesuffix("s" * (power == 1)), contestant, power=power))
        return entries
