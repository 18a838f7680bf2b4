"""What the passes that multiply by a basis sum up."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from storage_adapters._internal import Array, Layout

from ..._execution.bands import PassShape
from ..._execution.sweeper import Sweeper
from ..._execution.tasks import Sweep, Task
from ..._kernels.products import Iteration, Products, both_products, together
from ..._linalg.folding import joined
from ..._matrix.statistics import MatrixStatistics, Observations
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


class _Product:
    """Threads put their rows into it themselves. A worker's copy has no array, so its rows come back to the driver."""

    def __init__(self, array: Array | None) -> None:
        self.array = array

    def __reduce__(self) -> tuple[Any, ...]:
        return _Product, (None,)

    def take_rows(self, share: Products, observations: Observations | None = None) -> Products:
        if self.array is None:
            return share
        for lines, rows in share.bands:
            if len(rows) == len(self.array):
                self.array = rows
            else:
                self.array[lines] = rows
        return replace(share, bands=[])


def summed(
    sums: Sums,
    statistics: MatrixStatistics,
    sweeper: Sweeper,
    name: str,
    shape: PassShape,
    iteration: Iteration,
    tasks: Sequence[Task],
    purpose: Purpose,
    later: Sequence[Task] = (),
) -> Iterator[tuple[Sums, MatrixStatistics]]:
    """The sums after each of the tasks that they do not hold yet. The pass goes on with the `later` ones."""
    layout, product, memory = sweeper.layout, _Product(sums.product), sweeper.band_memory
    iteration = iteration._replace(memory=memory if shape.holds else None, is_sparse=layout.nonzeros is not None)
    footprint = shape
    if has_heavy_basis(layout, shape.width):
        footprint = replace(shape, workers=1)
    sweep = Sweep(name, both_products, iteration, shape.side, footprint, operator.add, scanning=True)
    sweep = replace(sweep, bytes_by_line=sums.product[:1].nbytes, deliver=product.take_rows)
    ahead = later if shape.holds else ()
    goes_on = False
    try:
        for share, known, count in sweeper.run(sweep, tasks[sums.tasks :], statistics, purpose, ahead):
            share = product.take_rows(share)
            if sums.back is not None and share.back is not None:
                np.add(sums.back, share.back, out=share.back)
            energies = sums.energy + share.energy, sums.residual + share.residual
            findings = together(sums.findings, share.findings)
            triangle = together(sums.triangle, share.triangle, joined)
            assert product.array is not None
            sums = Sums(product.array, share.back, *energies, sums.tasks + count, findings, triangle)
            del share
            yield sums, known
        goes_on = bool(later)
    finally:
        if not goes_on:
            memory.clear()
