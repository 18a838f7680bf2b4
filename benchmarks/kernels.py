"""Entries against error on a Gaussian kernel of real images, beside the usual landmark methods."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse.linalg import eigsh
from sklearn.kernel_approximation import Nystroem

from storage_adapters import from_function
from storage_adapters._internal import Array
from superfast_lra import AccuracyWarning, approximate

from .common import Mode, real_matrix

RANKS, WITHIN, SEEDS = (10, 50), 1.01, range(3)
Answer = tuple[Array, Array, int]  # the two factors, and the entries computed


class Kernel:
    """It is formed whole here, so that errors are exact; the methods are charged for the entries that they take."""

    def __init__(self, points: Array) -> None:
        squares = (points**2).sum(axis=1)
        self.values = np.maximum(squares[:, None] + squares - 2 * points @ points.T, 0)
        self.points, self.gamma = points, 0.5 / float(np.median(self.values[:1000, :1000]))
        np.exp(-self.gamma * self.values, out=self.values)
        self.total = float(np.vdot(self.values, self.values))
        self.spectrum = np.sort(eigsh(self.values, max(RANKS), return_eigenvectors=False))[::-1]

    def error_ratio(self, left: Array, right: Array) -> float:
        squared = self.total - 2 * np.vdot(left, self.values @ right) + np.vdot(left.T @ left, right.T @ right)
        return float(np.sqrt(squared / (self.total - (self.spectrum[: left.shape[1]] ** 2).sum())))


def truncated(features: Array, rank: int, entries: int) -> Answer:
    leading = features @ np.linalg.eigh(features.T @ features)[1][:, -rank:]
    return leading, leading, entries


def ours(kernel: Kernel, rank: int, lines: int, seed: int, symmetric: bool = True) -> Answer:
    matrix = from_function(lambda i, j: kernel.values[np.ix_(i, j)], kernel.values.shape, symmetric=symmetric)
    result = approximate(matrix, rank, method="sample", max_read=lines / len(kernel.values), excess=1e-3, seed=seed)
    assert result.Vt is not None
    return result.scores, result.Vt.T, matrix.access.entries


def nystroem(kernel: Kernel, rank: int, lines: int, seed: int) -> Answer:
    features = Nystroem(gamma=kernel.gamma, n_components=lines, random_state=seed).fit_transform(kernel.points)
    return truncated(features, rank, features.size)


def pivoted_cholesky(kernel: Kernel, rank: int, lines: int, seed: int) -> Answer:
    """Randomly pivoted Cholesky (Chen, Epperly, Tropp and Webber, arXiv:2207.06503)."""
    rng, size = np.random.default_rng(seed), len(kernel.values)
    factor, left = np.zeros((lines, size)), kernel.values.diagonal().copy()
    for step in range(lines):
        pivot = rng.choice(size, p=left / left.sum())
        line = kernel.values[pivot] - factor[:step, pivot] @ factor[:step]
        factor[step] = line / np.sqrt(line[pivot])
        left = np.maximum(left - factor[step] ** 2, 0)
    return truncated(factor.T, rank, factor.size + size)


METHODS: dict[str, Callable[[Kernel, int, int, int], Answer]] = {
    "**ours**, `symmetric=True`": ours,
    "ours": lambda *arguments: ours(*arguments, symmetric=False),
    "scikit-learn's `Nystroem`": nystroem,
    "randomly pivoted Cholesky": pivoted_cholesky,
}


def curve(kernel: Kernel, method: str, rank: int) -> Iterator[tuple[float, float]]:
    """(share of the entries, error over the optimum) in steps of √2, medians over the seeds, until within 1%."""
    lines, ratio = 5.0 * rank, np.inf
    while ratio > WITHIN and lines < len(kernel.values) / 2:
        answers = [METHODS[method](kernel, rank, round(lines), seed) for seed in SEEDS]
        ratio = float(np.median([kernel.error_ratio(left, right) for left, right, _ in answers]))
        yield float(np.median([answer[2] for answer in answers])) / kernel.values.size, ratio
        lines *= 2**0.5


def main(mode: Mode) -> None:
    if (images := real_matrix("fashion_mnist")) is None:
        return
    kernel, rows = Kernel(images[: 3000 if mode.quick else 10000] / 255), []
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        for rank in RANKS[: 1 if mode.quick else None]:
            for method in METHODS:
                shares, ratios = np.array(list(curve(kernel, method, rank))).T
                needed = np.exp(np.interp(np.log(WITHIN - 1), np.log(ratios[:-3:-1] - 1), np.log(shares[:-3:-1])))
                points = ", ".join(
                    f"{ratio:.3f} at {share:.1%}" for share, ratio in zip(shares[-3:], ratios[-3:], strict=True)
                )
                rows.append([rank, method, f"{needed:.2%}" if ratios[-1] <= WITHIN else "not reached", points])
                print(*rows[-1], flush=True)
    mode.publish(
        "benchmarks.md",
        "kernels",
        ["rank", "method", "entries for an error within 1%", "error / optimum, by entries"],
        rows,
    )
