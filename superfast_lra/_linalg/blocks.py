"""A piece of the matrix in memory, as the kernels see it: dense, or sparse less a shift that is never applied."""

from __future__ import annotations

from typing import Any

import numpy as np

from storage_adapters._internal import Array

from .tall import energy, row_energies


class Dense:
    """`gaps` marks the entries that are 0 only because they have no value."""

    def __init__(self, values: Array, known_energy: float | None = None, gaps: Array | None = None) -> None:
        self.values, self.shape, self.dtype, self.gaps = values, values.shape, values.dtype, gaps
        self._energy = known_energy

    def transposed(self) -> Dense:
        return Dense(self.values.T, self._energy, None if self.gaps is None else self.gaps.T)

    def times(self, x: Array) -> Array:
        return self.values @ x

    def transposed_times(self, y: Array, out: Array | None = None) -> Array:
        return np.matmul(self.values.T, y, out=out)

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

    def transposed_times(self, y: Array, out: Array | None = None) -> Array:
        product = self.transposed().times(y)
        if out is None:
            return product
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
