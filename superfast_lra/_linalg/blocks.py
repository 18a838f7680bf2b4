"""A piece of the matrix in memory, as the kernels see it: dense, or sparse less a shift that is never applied."""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np

from storage_adapters._internal import Array

from .tall import energy, row_energies
from .threads import each

_LONGEST_RUN = 2**13


class Dense:
    """`gaps` marks the entries that are 0 only because they have no value."""

    def __init__(self, values: Array, known_energy: float | None = None, gaps: Array | None = None) -> None:
        self.values, self.shape, self.dtype, self.gaps = values, values.shape, values.dtype, gaps
        self._energy = known_energy

    def transposed(self) -> Dense:
        return Dense(self.values.T, self._energy, None if self.gaps is None else self.gaps.T)

    def _runs(self) -> list[slice]:
        """A very wide block is multiplied a run of columns at a time, which keeps temporaries small."""
        return [slice(start, start + _LONGEST_RUN) for start in range(0, self.shape[1], _LONGEST_RUN)]

    def times(self, x: Array) -> Array:
        if self.shape[1] <= 4 * _LONGEST_RUN:
            return self.values @ x
        return np.asarray(sum(each(lambda run: self.values[:, run] @ x[run], self._runs())))

    def transposed_times(self, y: Array, out: Array | None = None, *, add: bool = False) -> Array:
        """Into `out`, or added to it."""
        target = np.empty((self.shape[1], y.shape[1]), np.result_type(self.dtype, y)) if out is None else out

        def multiply(run: slice) -> None:
            if add:
                target[run] += self.values[:, run].T @ y
            else:
                np.matmul(self.values[:, run].T, y, out=target[run])

        deque(each(multiply, self._runs() if self.shape[1] > 4 * _LONGEST_RUN else [slice(None)]), 0)
        return target

    def row_energies(self) -> Array:
        return row_energies(self.values)

    def energy(self) -> float:
        return energy(self.values) if self._energy is None else self._energy

    def dense(self, rows: slice = slice(None)) -> Array:
        return self.values[rows]


class Sparse:
    """`values` less the outer product of `down` and `across`."""

    gaps = None

    def __init__(self, values: Any, down: Array, across: Array) -> None:
        self.values, self.shape, self.dtype, self.down, self.across = values, values.shape, values.dtype, down, across

    def transposed(self) -> Sparse:
        return Sparse(self.values.T, self.across, self.down)

    def times(self, x: Array) -> Array:
        product: Array = self.values @ x
        if self.across.any() and self.down.any():
            product -= np.outer(self.down, self.across @ x)
        return product

    def transposed_times(self, y: Array, out: Array | None = None, *, add: bool = False) -> Array:
        product = self.transposed().times(y)
        if out is None:
            return product
        if add:
            out += product
        else:
            out[...] = product
        return out

    def row_energies(self) -> Array:
        squares = abs(self.values).power(2).sum(axis=1)
        crossed = (self.down.conj() * (self.values @ self.across.conj())).real
        return np.maximum(squares - 2 * crossed + abs(self.down) ** 2 * np.vdot(self.across, self.across).real, 0)

    def energy(self) -> float:
        return float(self.row_energies().sum())

    def dense(self, rows: slice = slice(None)) -> Array:
        return np.asarray(self.values[rows].toarray() - np.outer(self.down[rows], self.across))


Block = Dense | Sparse
