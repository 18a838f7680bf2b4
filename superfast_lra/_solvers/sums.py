"""What the passes that multiply by a basis share: their sums, and correcting those for the exact mean and spread."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from storage_adapters._internal import Array, CountedSource, Layout

from .._execution.bands import PassShape, band_tasks
from .._execution.executor import Sweep, Task
from .._execution.sweeper import Sweeper
from .._kernels.products import BandMemory, Iteration, both_products
from .._linalg.probe import probed
from .._linalg.tall import add_product, energy
from .._matrix.statistics import MatrixStatistics
from .._matrix.working import Purpose, WorkingMatrix
from .iteration_shape import has_heavy_basis

CANCELLING = 1e4  # times the energy that is left


@dataclass(frozen=True, eq=False)
class Sums:
    """After `tasks` tasks. Later ones write to rows of `product` that mean nothing here."""

    product: Array
    back: Array | None = None
    energy: float = 0.0
    residual: float = 0.0
    tasks: int = 0
    findings: tuple[Any, ...] = ()

    @classmethod
    def empty(cls, layout: Layout, shape: PassShape, dtype: Any) -> Sums:
        return cls(np.zeros((layout.axis(shape.side).length, shape.width), dtype))


def band_memory(shape: PassShape) -> BandMemory | None:
    return BandMemory() if shape.holds else None


def learning_purpose(layout: Layout, shape: PassShape) -> Purpose:
    """A band of whole columns standardises itself; bands of rows are corrected afterwards."""
    whole_columns = shape.side == 1 and shape.span == layout.rows.length
    return Purpose.SOLVE_LOCALLY if whole_columns else Purpose.SOLVE_AND_LEARN


def can_afford_pass(sweeper: Sweeper, shape: PassShape, times: int = 1) -> bool:
    if sweeper.allowance.max_read is None:
        return True
    tasks = band_tasks(sweeper.layout, shape, twice=not shape.holds)
    return sweeper.allowance.affords(times * [piece for task in tasks for piece in task.fetched], shape.side)


def summed(
    sums: Sums,
    statistics: MatrixStatistics,
    sweeper: Sweeper,
    name: str,
    shape: PassShape,
    iteration: Iteration,
    tasks: Sequence[Task],
    purpose: Purpose,
) -> Iterator[tuple[Sums, MatrixStatistics]]:
    """The sums after each of the tasks that they do not hold yet."""
    iteration = iteration._replace(is_sparse=sweeper.layout.nonzeros is not None)
    workers = 1 if has_heavy_basis(sweeper.layout, shape.width) else shape.workers
    sweep = Sweep(name, both_products, iteration, shape.side, workers, operator.add, scanning=True)
    for share, known, count in sweeper.run(sweep, tasks[sums.tasks :], statistics, purpose):
        for lines, rows in share.bands:
            if len(rows) == len(sums.product):
                sums = replace(sums, product=rows)
            else:
                sums.product[lines] = rows
        if sums.back is not None:
            np.add(sums.back, share.back, out=share.back)
        energies = sums.energy + share.energy, sums.residual + share.residual
        sums = Sums(sums.product, share.back, *energies, sums.tasks + count, (*sums.findings, *share.findings))
        del share, rows
        yield sums, known


@dataclass(frozen=True, eq=False)
class Correction:
    """M's blocks are (those that a pass saw − live offsetᵀ) × ratio, where `live` marks the rows that have values.

    `energy` is that of the true blocks, and `removed` what centring took from those seen.
    """

    statistics: MatrixStatistics
    energy: float
    removed: float = 0.0
    offset: Array | None = None
    ratio: Array | None = None

    @property
    def live(self) -> Array:
        return self.statistics.gaps.live[0]

    @property
    def has_cancelled(self) -> bool:
        """If so, a further pass does better, since it has the mean from the start."""
        return self.removed > CANCELLING * self.energy

    def can_resolve(self, layout: Layout) -> bool:
        """Whether a further pass could round less. Sparse data has no residual that one could form."""
        return layout.nonzeros is None or self.ratio is not None or self.has_cancelled

    def apply_to_probe(self, probe: Array, seed: int) -> None:
        if self.offset is not None:
            add_product(probe, self.offset[:, None], -probed(seed, self.live[:, None]).T)
        if self.ratio is not None:
            probe *= self.ratio[:, None]


def correction_after(before: MatrixStatistics, source: CountedSource, side: int, seen_energy: float) -> Correction:
    """At the end of a pass, which has made the mean and the spread exact."""
    moments = before.column_moments()
    statistics = replace(before, gaps=before.gaps.completed()).learning(moments, source.layout.columns, exact=True)
    if moments is None or side == 1:
        return Correction(statistics, seen_energy)
    used, exact = (WorkingMatrix(source, known, Purpose.SOLVE) for known in (before, statistics))
    correction = Correction(statistics, seen_energy)
    if before.recipe.lacks_mean:
        offset = (moments.mean - (0 if used.shift is None else used.shift)) * used.full_gain() * (moments.count > 0)
        removed = int(correction.live.sum()) * energy(offset[None])
        correction = Correction(statistics, max(0.0, seen_energy - removed), removed, offset)
    if before.recipe.lacks_spread:
        assert moments.scatter is not None
        gain = np.asarray(exact.full_gain())
        norms = np.hypot(moments.scatter, np.sqrt(moments.count) * abs(moments.mean) if exact.shift is None else 0)
        ratio = np.divide(gain, used.full_gain(), out=np.ones_like(gain), where=gain > 0)
        correction = replace(correction, energy=energy((gain * norms)[None]), ratio=ratio)
    return correction
