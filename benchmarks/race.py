"""Times whole processes from a cold cache, and finds the true error of what they return."""

from __future__ import annotations

import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from storage_adapters import open_matrix
from storage_adapters._internal import evict, usable_cores
from superfast_lra import approximate

from .common import ROOT, child_environment

TARGET = 0.05
CONTESTANT, FIELD_CONTESTANT = (
    str(Path(__file__).with_name(name)) for name in ("contestant.py", "field_contestant.py")
)
_LOCK_SAMPLES = 200  # a second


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
    done = subprocess.run([sys.executable, *command], capture_output=True, text=True, env=child_environment())
    if done.returncode:
        raise RuntimeError(done.stderr)
    return time.perf_counter() - began, done.stdout


def median_run(command: list[str], store: str) -> tuple[float, str]:
    """The middle one of five runs, or of as many as start within twelve seconds."""
    runs = [timed(command, store)]
    while len(runs) < 5 and sum(seconds for seconds, _ in runs) < 12:
        runs.append(timed(command, store))
    return sorted(runs)[(len(runs) - 1) // 2]


def _command(store: str, contestant: str, folder: str, script: str = CONTESTANT, **options: Any) -> list[str]:
    request = {"rank": 10, "center": False, "contestant": contestant, "out": f"{folder}/out.npz"}
    return [script, json.dumps({"store": options.pop("url", None) or store} | request | options)]


def contest(store: str, contestant: str, **options: Any) -> tuple[float, dict[str, Any], dict[str, Any]]:
    """Seconds, facts and factors."""
    with tempfile.TemporaryDirectory() as folder:
        seconds, output = median_run(_command(store, contestant, folder, **options), store)
        return seconds, json.loads(output), dict(np.load(f"{folder}/out.npz"))


def facts_of(command: list[str]) -> dict[str, Any]:
    """The line of JSON that a command prints. py-spy prints others."""
    output = subprocess.run(command, capture_output=True, text=True, env=child_environment(), cwd=ROOT)
    for line in output.stdout.splitlines():
        if line.startswith("{"):
            return dict(json.loads(line))
    raise RuntimeError(output.stderr)


def facts_and_share_under_lock(arguments: list[str]) -> tuple[dict[str, Any], float | None]:
    """Of a Python process, and of its processor time, imports aside. The share is None without py-spy."""
    if (spy := shutil.which("py-spy", path=Path(sys.executable).parent)) is None:
        return facts_of([sys.executable, *arguments]), None
    with tempfile.TemporaryDirectory() as folder:
        flags = f"record --gil --nonblocking --rate {_LOCK_SAMPLES} --format raw --output".split()
        facts = facts_of([spy, *flags, str(stacks := Path(folder, "stacks")), "--", sys.executable, *arguments])
        # The process is not paused for a sample, so now and then a frame's name is any bytes at all.
        samples = re.findall(rb"^(.*) (\d+)$", stacks.read_bytes(), re.MULTILINE)
    held = sum(int(count) for stack, count in samples if b"importlib" not in stack)
    return facts, float(held / _LOCK_SAMPLES / facts["processor_seconds"])


def share_under_lock(store: str, **options: Any) -> float | None:
    with tempfile.TemporaryDirectory() as folder:
        return facts_and_share_under_lock(_command(store, "ours", folder, **options))[1]


class Race:
    """`url` is where the contestants read the store. `best` are the facts of a run that is as good as any."""

    def __init__(self, store: str, center: bool = False, url: str | None = None, best: Any = None) -> None:
        self._store, self._request = store, {"url": url, "center": center}
        if best is None:
            result = approximate(store, 10, center=center, method="stream", excess=1e-3)
            best = {"error": result.error.relative, "norm": result.norm}
        self._best, self._total = (best["error"] * best["norm"]) ** 2, best["norm"] ** 2

    def _squared_error(self, factors: Any) -> float:
        """‖M − U s Vt‖², by plain NumPy."""
        matrix, left, right = open_matrix(self._store), factors["U"] * factors["s"], factors["Vt"].astype("f4")
        step = matrix.strip_shape[0] * max(1, 2**23 // (matrix.strip_shape[0] * right.shape[1]))

        def of_band(top: int) -> float:
            band = matrix[top : top + step].astype("f4", copy=False)
            if "mean" in factors:
                band -= factors["mean"].astype("f4")
            band -= left[top : top + step].astype("f4") @ right
            return float(np.vecdot(band, band).sum(dtype="f8"))

        with threadpool_limits(1), ThreadPoolExecutor(usable_cores()) as pool:
            return sum(pool.map(of_band, range(0, len(left), step)))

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
