"""What the passes that multiply by a basis sum up."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from storage_adapters._internal import Array, Layout

from ..._execution.bands import PassShape
from ..._execution.executor import Sweep, Task
from ..._execution.sweeper import Sweeper
from ..._kernels.products import BandMemory, Iteration, both_products, together
from ..._linalg.folding import joined
from ..._matrix.statistics import MatrixStatistics
from ..._matrix.working import Purpose
from .shape import IterationShape, has_heavy_basis


@dataclass(frozen=True, eq=False)
class Sums:
    """After `tasks` tasks. Later ones write to rows of `product` that mean nothing here.

    A pass that folds its product has a `triangle` in its place.
    """

    product: Array
    back: Array | None = None
    energy: float = 0.0
    residual: float = 0.0
    tasks: int = 0
    findings: Any = None
    triangle: Array | None = None

    @classmethod
    def empty(cls, layout: Layout, shape: IterationShape, dtype: Any) -> Sums:
        return cls(np.zeros((0 if shape.folds else layout.axis(shape.side).length, shape.width), dtype))


def band_memory(shape: PassShape) -> BandMemory | None:
    return BandMemory() if shape.holds else None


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
        sums = replace(sums, product=_with_bands(sums.product, share.bands))
        if sums.back is not None:
            np.add(sums.back, share.back, out=share.back)
        energies = sums.energy + share.energy, sums.residual + share.residual
        findings, triangle = together(sums.findings, share.findings), together(sums.triangle, share.triangle, joined)
        sums = Sums(sums.product, share.back, *energies, sums.tasks + count, findings, triangle)
        del share
        yield sums, known


def _with_bands(product: Array, bands: list[tuple[slice, Array]]) -> Array:
    for lines, rows in bands:
        if len(rows) == len(product):
            return rows
        product[lines] = rows
    return product
