"""Looks at a model's residual during a pass: its energy on a coarse grid, and its largest entries."""

from __future__ import annotations

import heapq
from dataclasses import dataclass

import numpy as np

from storage_adapters._internal import Array, Long, Rectangle

from .._linalg.blocks import Block

WORST = 5


@dataclass(frozen=True, eq=False)
class Findings:
    """The squared error in each cell of a grid, and the largest as (square, line along, line across)."""

    cells: Array
    peaks: list[tuple[float, int, int]]

    def __add__(self, other: Findings) -> Findings:
        return Findings(self.cells + other.cells, heapq.nlargest(WORST, self.peaks + other.peaks))


@dataclass(frozen=True)
class Residuals:
    """Forms the residual of each piece outright. Without `along`, the model is the projection on `across`."""

    along: Long | None
    across: Array
    edges: tuple[Array, Array]

    def __call__(self, piece: Rectangle, block: Block, product: Array) -> Findings:
        rows, columns = piece
        assert isinstance(rows, slice) and isinstance(columns, slice)
        along = product[:, : self.across.shape[1]] if self.along is None else self.along[rows]
        step, peaks = max(1, 2**18 // block.shape[1]), []
        energies = np.zeros((len(self.edges[0]) - 1, len(self.edges[1]) - 1))
        for top in range(0, block.shape[0], step):
            squares = abs(block.dense(slice(top, top + step)) - along[top : top + step] @ self.across[columns].T) ** 2
            corner = rows.start + top, columns.start
            i, j = np.unravel_index(squares.argmax(), squares.shape)
            peak, cells = (float(squares[i, j]), corner[0] + int(i), corner[1] + int(j)), []
            for axis in (1, 0):
                first, last = (
                    self.edges[axis].searchsorted([corner[axis], corner[axis] + squares.shape[axis] - 1], "right") - 1
                )
                squares = np.add.reduceat(
                    squares, np.maximum(self.edges[axis][first : last + 1] - corner[axis], 0), axis, "f8"
                )
                cells.append(slice(first, last + 1))
            energies[cells[1], cells[0]] += squares
            peaks.append(peak)
        return Findings(energies, heapq.nlargest(WORST, peaks))
