"""Table 6.1 of Luan and Pan, and the figure that their paper describes but does not contain."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import numpy as np

from storage_adapters._internal import Array
from superfast_lra import Refinement, approximate, gallery, refine, theory
from superfast_lra._report import new_figure

from .common import Mode

# The paper's mean error ratios: the start, then five steps.
PRINTED = {
    ("shaw", "range"): (9.2486, 1.3920, 1.1726, 1.0892, 1.0727, 1.0772),
    ("shaw", "cross"): (8.5939, 1.0782, 1.0723, 1.0754, 1.0674, 1.0752),
    ("single_layer_potential", "range"): (3.5421, 1.4720, 1.1462, 1.0971, 1.0912, 1.0825),
    ("single_layer_potential", "cross"): (6.2216, 1.4372, 1.1017, 1.0796, 1.0764, 1.0782),
    ("cauchy", "range"): (5.7180, 1.4783, 1.1383, 1.0764, 1.0826, 1.0747),
    ("cauchy", "cross"): (1703.7035, 2.4336, 1.1003, 1.0829, 1.0797, 1.0773),
    ("slow_decay", "range"): (3.1190, 1.7194, 1.0826, 1.0726, 1.0715, 1.0680),
    ("slow_decay", "cross"): (2.5236, 1.1128, 1.0691, 1.0726, 1.0710, 1.0683),
    ("fast_decay", "range"): (2.0612, 1.6596, 1.2429, 1.1054, 1.0756, 1.0735),
    ("fast_decay", "cross"): (2.0717, 1.3539, 1.1595, 1.0898, 1.0743, 1.0752),
}


class Problem:
    """One of the matrices, with its dense SVD."""

    def __init__(self, name: str, quick: bool) -> None:
        self.name, self.rank = name, 11 if "potential" in name else 10
        self.values = getattr(gallery, name)(*[500] * quick)[:, :]
        left, self._s, right = np.linalg.svd(self.values)
        self.leading = left[:, : self.rank]
        self._left, self._right = left[:, :300], right[:300]

    def ratio(self, a: Array, b: Array) -> float:
        """‖M − a b‖ over the optimum, split along the leading singular vectors so that only small terms are summed."""
        x, y = _coordinates(self._left, a), _coordinates(self._right.T, b.T)
        difference = np.diag(np.r_[self._s[:300], np.zeros(self.rank)]) - x @ y.T
        return float(
            np.hypot(np.linalg.norm(difference), np.linalg.norm(self._s[300:])) / np.linalg.norm(self._s[self.rank :])
        )


def _coordinates(basis: Array, factor: Array) -> Array:
    inside = basis.T @ factor
    return np.vstack([inside, np.linalg.qr(factor - basis @ inside, "r")])


@cache
def problems(quick: bool) -> list[Problem]:
    return [Problem(name, quick) for name in dict.fromkeys(name for name, _ in PRINTED)]


def _states(problem: Problem, start: str, seed: int, **options: str) -> list[Refinement]:
    states = [refine(problem.values, start, rank=problem.rank, seed=seed, steps=0)]
    refine(problem.values, start, rank=problem.rank, seed=seed, callback=states.append, **options)  # type: ignore[arg-type]
    return states


def _table_rows(problem: Problem, runs: int) -> Iterator[list[object]]:
    budget = 750 * sum(problem.values.shape)
    for start in ("range", "cross"):
        found = [_states(problem, start, seed) for seed in range(runs)]
        ours, theirs = (
            np.mean([[problem.ratio(s.A, s.B) for s in states] for states in found], axis=0),
            PRINTED[problem.name, start],
        )
        entries = np.mean([sum(step.access.entries for step in states[-1].history) for states in found])
        yield [problem.name, f"{start}: paper", *(f"{x:.4f}" for x in theirs), "", ""]
        yield [
            "",
            f"{start}: `refine`",
            *(f"{x:.4f}" for x in ours),
            f"{ours[-1] - theirs[-1]:+.4f}",
            f"{entries / budget:.0%}",
        ]
    results = [
        approximate(problem.values, problem.rank, method="sample", excess=0.002, max_read=1.0, seed=seed)
        for seed in range(runs)
    ]
    ratio = np.mean([problem.ratio(r._need("U") * r.s, r._need("Vt")) for r in results])
    yield [
        "",
        "**`approximate`**",
        *[""] * 5,
        f"**{ratio:.4f}**",
        "",
        f"**{np.mean([r.access.entries for r in results]) / budget:.0%}**",
    ]


def table(mode: Mode) -> None:
    rows = [row for problem in problems(mode.quick) for row in _table_rows(problem, 3 if mode.quick else 50)]
    header = [
        "matrix",
        "method",
        "start",
        *(f"step {t}" for t in range(1, 6)),
        "ours − theirs",
        "entries / 750 (m + n)",
    ]
    mode.publish("paper.md", "table", header, rows)


def figure(mode: Mode) -> None:
    picture = new_figure(13, 5.2)
    for problem, (top, bottom) in zip(problems(mode.quick), picture.subplots(2, 5, sharex=True).T, strict=True):
        for solver in ("leverage", "gaussian", "exact"):
            found = [_states(problem, "columns", seed, solver=solver) for seed in range(2 if mode.quick else 10)]
            top.semilogy(
                np.mean(
                    [[theory.principal_angle_distance(s.A, problem.leading) for s in states] for states in found],
                    axis=0,
                ),
                "o-",
                label=solver,
            )
            bottom.plot(
                range(1, 6),
                1e3 * np.mean([[step.seconds for step in states[-1].history] for states in found], axis=0),
                "o-",
            )
        top.set_title(problem.name.replace("_", " "), fontsize=10)
        bottom.set(xlabel="iteration", ylim=(0, None), xticks=range(6))
    picture.axes[0].set_ylabel("principal-angle distance")
    picture.axes[5].set_ylabel("milliseconds for the iteration")
    picture.axes[0].legend(frameon=False)
    picture.savefig(mode.docs / "images" / "solvers.png", dpi=90)
