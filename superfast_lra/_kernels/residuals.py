"""Looks at a model's residual during a pass: its energy on a coarse grid, and its largest entries."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from storage_adapters._internal import Array, Rectangle

from .._linalg.blocks import Block


class Finding(NamedTuple):
    cells: tuple[slice, slice]
    energies: Array
    peak: tuple[float, int, int]


@dataclass(frozen=True)
class Residuals:
    """Forms the residual of each piece outright. Without `along`, the model is the projection on `across`."""

    along: Array | None
    across: Array
    edges: tuple[Array, Array]

    def __call__(self, piece: Rectangle, block: Block, product: Array) -> list[Finding]:
        rows, columns = piece
        assert isinstance(rows, slice) and isinstance(columns, slice)
        along = product[:, : self.across.shape[1]] if self.along is None else self.along[rows]
        step, findings = max(1, 2**18 // block.shape[1]), []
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
            findings.append(Finding((cells[1], cells[0]), squares, peak))
        return findings
