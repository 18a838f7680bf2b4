"""Does `auto` ever accept a bad sample? Matrices built to fool it, each held against its exact spectrum."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import h5py
import numpy as np
from scipy.sparse.linalg import svds

from storage_adapters._internal import Array
from superfast_lra import Result, approximate
from superfast_lra._planner import loading, policy
from superfast_lra._solvers.early.gram import GramSampleSolver
from superfast_lra._solvers.early.updating import UpdatingSampleSolver

from .common import Mode
from .real_matrices import real_matrices

TARGET, RANK = 0.05, 10
# A fading transient has 98% of its energy in half of its run.
BELOW_THE_GUARANTEE = {("class of 1%", "right"), ("fading transient", "right")}


class Accepted(NamedTuple):
    excess: float
    is_covered: bool
    values_covered: float
    share: float


class GaveWay(Exception):
    """A pass is about to begin. Its answer would be measured, so it is not waited for."""


def families(m: int, n: int, least: float) -> Iterator[tuple[str, Array]]:
    """`least` is the share of the lines that the guarantee covers. A class is as strong as the second component."""
    rng = np.random.default_rng(3)
    scores = rng.standard_normal((m, 15), "f4") / np.arange(1, 16, dtype="f4") ** 0.7
    plain = scores @ rng.standard_normal((15, n), "f4") + 0.3 * rng.standard_normal((m, n), "f4")
    pattern, time = rng.standard_normal(n, "f4"), np.arange(m, dtype="f4") / m

    def within(length: int, start: float, share: float) -> Array:
        marks = np.zeros(length, "f4")
        marks[int(start * length) : int((start + share) * length)] = 1
        return marks

    def with_odd_part(down: Array, across: Array, strength: float = 0.7) -> Array:
        return np.asarray(plain + np.outer(down * strength / down.std(), across / np.sqrt(np.mean(across**2))))

    yield "plain", plain
    for share in (0.01, 0.02, 0.05, 0.1):
        yield f"class of {share:.0%}", with_odd_part(within(m, 0.613, share), pattern)
    yield f"faint class of {least:.0%}", with_odd_part(within(m, 0.613, least), pattern, 0.3)
    yield "transient", with_odd_part(within(m, 0.3, least) * np.sin(700 * time), pattern)
    fading = within(m, 0.5006, least) * np.exp(-4 * np.maximum(time - 0.5006, 0) / least)
    yield "fading transient", with_odd_part(fading, pattern)
    yield f"cycle of {least:.0%}", with_odd_part(np.sin(2 * np.pi * time / least), pattern)
    yield "late trend", with_odd_part(np.exp(12 * (time - 1)), pattern)
    for name, strength in (("block", 0.7), ("faint block", 0.3)):
        odd = with_odd_part(within(m, 0.594, least), pattern * within(n, 0.188, 0.05), strength)
        yield f"{name} with its own columns", odd
    weak = rng.standard_normal((m, 60), "f4") * 8 / np.sqrt(np.arange(1, 61, dtype="f4") * min(n, 1000))
    yield "weak components in noise", weak @ rng.standard_normal((60, n), "f4") + rng.standard_normal((m, n), "f4")


def jobs(quick: bool) -> Iterator[tuple[str, Array, tuple[int, int], str]]:
    """(name, matrix, chunks, factors)."""
    yield from ((name, values, (100, 300), "right") for name, values in families(60000, 300, 0.02))
    if quick:
        return
    for name, values in real_matrices():
        if len(values) > 10000:
            centred = values.astype("f4") - values.mean(axis=0, dtype="f8").astype("f4")
            order = np.argsort(svds(centred, 1, random_state=0)[0][:, 0])
            yield f"{name}, sorted by score", values[order], (len(values) // 600, values.shape[1]), "right"
    yield from ((name, values, (60, 60), "both") for name, values in families(7200, 7200, 0.05))


class Truth:
    def __init__(self, values: Array) -> None:
        self.mean = values.mean(axis=0, dtype="f8")
        self.centred = values.astype("f4") - self.mean.astype("f4")
        self.total = float(np.einsum("ij,ij->", self.centred, self.centred, dtype="f8"))
        self.s = np.sort(svds(self.centred, RANK, random_state=0, return_singular_vectors=False))[::-1].astype("f8")

    def judged(self, result: Result) -> Accepted:
        assert result.Vt is not None and result.mean is not None
        shift, right = self.mean - result.mean, result.Vt.T
        scores = self.centred @ right + shift @ right
        model = scores if result.U is None else result.scores
        squared = self.total + len(scores) * shift @ shift - (scores**2).sum() + ((scores - model) ** 2).sum()
        best = self.total - (self.s**2).sum()
        return Accepted(
            (squared - best) / min(best, self.total - best),
            result.error.low <= np.sqrt(squared / self.total) <= result.error.high,
            float(np.mean(abs(result.s / self.s - 1) <= result.uncertainty.values)),
            result.access.bytes / result.stored_bytes,
        )


def accepted_samples(values: Array, chunks: tuple[int, int], factors: str, runs: int) -> Iterator[Accepted]:
    truth = Truth(values)
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(path := f"{folder}/store.h5", "w") as file:
            file.create_dataset("matrix", data=values, chunks=chunks)
        for seed in range(runs):
            try:
                yield truth.judged(approximate(path, RANK, center=True, factors=factors, seed=seed))
            except GaveWay:
                continue


def row_of(found: list[Accepted], runs: int) -> list[Any]:
    if not found:
        return [runs, 0, 0, "-", "-", "-", "-"]
    excess, covered, values, share = np.array(found).T
    figures = f"{excess.max():.3f}", f"{covered.mean():.0%}", f"{values.mean():.0%}", f"{np.median(share):.0%}"
    return [runs, len(found), int((excess > 1.5 * TARGET).sum()), *figures]


def main(mode: Mode, runs: int = 42) -> None:
    rows, every, runs = [], [], 3 if mode.quick else runs
    with (
        mock.patch.multiple(loading, SMALL_STORE_BYTES=0, KEPT_STORE_BYTES=0),  # or these stores would be loaded
        mock.patch.object(policy, "_first_pass", side_effect=GaveWay),
        mock.patch.object(GramSampleSolver, "going_on", side_effect=GaveWay),
        mock.patch.object(UpdatingSampleSolver, "going_on", side_effect=GaveWay),
    ):
        for name, values, chunks, factors in jobs(mode.quick):
            found = list(accepted_samples(values, chunks, factors, runs))
            if (name, factors) not in BELOW_THE_GUARANTEE:
                every += found
            rows.append([name, factors, *row_of(found, runs)])
            print(*rows[-1], flush=True)
    rows.append(["**all within the guarantee**", "", *row_of(every, runs * (len(rows) - len(BELOW_THE_GUARANTEE)))])
    header = ["matrix", "factors", "runs", "sample accepted", "fooled", "worst excess", "interval covers", "bars cover"]
    mode.publish("calibration.md", "adversary", [*header, "median read"], rows)
