"""Real matrices that a sample serves, beside scikit-learn on all their rows and on just enough random ones."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import eigsh

from storage_adapters._internal import Array

from . import field_inputs, subset_contestant
from .common import REAL_DATA, Mode, size_text
from .race import contest
from .summary import share_text

_SEEDS, _BAND = range(3), 4000


class Case(NamedTuple):
    """A symmetric one is to give both factors, and any other its centred loadings."""

    name: str
    store: str
    rank: int
    is_symmetric: bool = False


def _cases(shrink: int) -> Iterator[Case]:
    yield Case("word embeddings", field_inputs.vocabulary(250_002 // shrink), 50)
    if store := field_inputs.patches(795 // shrink):
        yield Case("video patches", store, 50)
    if REAL_DATA.exists():
        yield Case("distances between images", field_inputs.distances(20_000 // shrink), 10, is_symmetric=True)


def _bands(values: Array) -> Iterator[Array]:
    return (values[top : top + _BAND].astype("f8") for top in range(0, len(values), _BAND))


class Loadings:
    """Judges a mean and a right factor by the covariance of all rows."""

    def __init__(self, values: Array, rank: int) -> None:
        self._count, self._mean = len(values), np.mean(values, axis=0, dtype="f8")
        self._gram = np.zeros((values.shape[1],) * 2)
        for band in _bands(values):
            band -= self._mean
            self._gram += band.T @ band
        self.total, self.kept = np.trace(self._gram), np.linalg.eigvalsh(self._gram)[-rank:].sum()

    def squared_error(self, factors: dict[str, Any]) -> float:
        shift, basis = self._mean - factors["mean"], np.linalg.qr(factors["Vt"].T.astype("f8"))[0]
        gram = self._gram + self._count * np.outer(shift, shift)
        return float(np.trace(gram) - np.trace(basis.T @ gram @ basis))


class BothFactors:
    def __init__(self, values: Array, rank: int) -> None:
        self._values, self.total = values, sum(np.vdot(band, band) for band in _bands(values))
        self.kept = (eigsh(values, rank, return_eigenvectors=False).astype("f8") ** 2).sum()

    def squared_error(self, factors: dict[str, Any]) -> float:
        left, right = (factors["U"] * factors["s"]).astype("f8"), factors["Vt"].astype("f8")
        product = np.vstack([band @ right.T for band in _bands(self._values)])
        return float(self.total - 2 * np.vdot(left, product) + np.vdot(left.T @ left, right @ right.T))


def _excess(truth: Loadings | BothFactors, factors: dict[str, Any]) -> float:
    best = truth.total - truth.kept
    return float(max(0, truth.squared_error(factors) - best) / min(best, truth.kept))


def _rows_that_match(case: Case, truth: Loadings | BothFactors, excess: float) -> int:
    """The fewest, in steps of √2, for which the median seed does as well. A user could not know this number."""
    method = getattr(subset_contestant, _peer(case))
    rows = 8 * case.rank
    while np.median([_excess(truth, method(case.store, case.rank, True, rows, seed)) for seed in _SEEDS]) > excess:
        rows = round(rows * 2**0.5)
    return rows


def _peer(case: Case) -> str:
    return "svd_of_symmetric" if case.is_symmetric else "loadings"


def main(mode: Mode) -> None:
    details, headlines = [], []
    for case in _cases(4 if mode.quick else 1):
        values = np.load(case.store, mmap_mode="r")
        truth = (BothFactors if case.is_symmetric else Loadings)(values, case.rank)
        request: dict[str, Any] = {"rank": case.rank, "center": not case.is_symmetric}
        seconds, facts, factors = contest(
            case.store, "ours", factors="both" if case.is_symmetric else "right", **request
        )
        name, excess = "{:,} x {:,} {}".format(*values.shape, case.name), _excess(truth, factors)
        share, memory = share_text(facts["share"]), size_text(facts["memory"])
        details.append([name, case.rank, "**ours**", share, f"{seconds:.1f} s", memory, f"{excess:.4f}"])
        headlines.append([name, share, f"{seconds:.1f} s"])
        for rows in (len(values), _rows_that_match(case, truth, excess)):
            peer_seconds, facts, factors = contest(
                case.store, _peer(case), script=subset_contestant.__file__, rows=rows, **request
            )
            label = "all rows" if rows == len(values) else f"{rows:,} random rows"
            costs = share_text(rows / len(values)), f"{peer_seconds:.1f} s", size_text(facts["memory"])
            details.append(["", "", f"scikit-learn, {label}", *costs, f"{_excess(truth, factors):.4f}"])
            headlines[-1].append(f"{peer_seconds:.1f} s ({peer_seconds / seconds:.1f}x)")
        headlines[-1][-1] += f", from {share_text(rows / len(values))}"
        print(details[-3:], flush=True)
    mode.publish("benchmarks.md", "sampled", ["case", "rank", "method", "reads", "time", "memory", "excess"], details)
    header = ["real matrix, .npy", "bytes read", "time", "scikit-learn on all rows", "on just enough random rows"]
    mode.publish("../README.md", "sampled", header, headlines)
