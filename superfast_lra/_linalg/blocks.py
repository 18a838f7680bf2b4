"""A piece of the matrix in memory, as the kernels see it: dense, or sparse less a shift that is never applied."""

from __future__ import annotations

from collections import deque
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from storage_adapters._internal import Array, for_a_loop

from .dense import column_totals
from .sparse import add_products
from .tall import add_product, energy, row_energies, wide
from .threads import each
from .tiles import thin_product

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
            return thin_product(self.values, x)
        return np.asarray(sum(each(lambda run: thin_product(self.values[:, run], x[run]), self._runs())))

    def transposed_times(self, y: Array, out: Array | None = None, *, add: bool = False) -> Array:
        """Into `out`, or added to it."""
        target = np.empty((self.shape[1], y.shape[1]), np.result_type(self.dtype, y)) if out is None else out

        def multiply(run: slice) -> None:
            thin_product(self.values[:, run].T, y, target[run], add=add)

        deque(each(multiply, self._runs() if self.shape[1] > 4 * _LONGEST_RUN else [slice(None)]), 0)
        return target

    def row_energies(self) -> Array:
        return row_energies(self.values)

    def some_row_energies(self, count: int) -> Array:
        return row_energies(self.values[_every(self.shape[0], count)])

    def column_totals(self) -> Array:
        return column_totals(self.values)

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

    @cached_property
    def is_shifted(self) -> bool:
        return bool(self.across.any() and self.down.any())

    def add_products(self, x: Array | None, y: Array, z: Array | None) -> None:
        """y += self x, and then z += selfᵀ y, in one visit. Either is left out if its x or z is None."""
        for across, sums in self.add_products_but_for_shift(x, y, z):
            assert z is not None
            add_product(z, across[:, None], -sums[None])

    def add_products_but_for_shift(self, x: Array | None, y: Array, z: Array | None) -> list[tuple[Array, Array]]:
        """The same, but it returns any pair of vectors whose outer product has still to be taken off z."""
        if self.is_shifted and x is not None:
            add_product(y, self.down[:, None], -(self.across @ x)[None])
        add_products(self.values, x, y, z)
        return [(self.across, self.down @ y)] if self.is_shifted and z is not None else []

    def times(self, x: Array) -> Array:
        product = np.zeros((self.shape[0], x.shape[1]), np.result_type(self.dtype, x))
        self.add_products(for_a_loop(x), product, None)
        return product

    def transposed_times(self, y: Array, out: Array | None = None, *, add: bool = False) -> Array:
        target = np.zeros((self.shape[1], y.shape[1]), np.result_type(self.dtype, y)) if out is None else out
        if out is not None and not add:
            target[...] = 0
        self.add_products(None, for_a_loop(y), target)
        return target

    def some_row_energies(self, count: int) -> Array:
        return self.row_energies()[_every(self.shape[0], count)]

    def column_totals(self) -> Array:
        return np.asarray(self.values.sum(axis=0) - self.down.sum() * self.across)

    def row_energies(self) -> Array:
        return self._row_energies

    @cached_property
    def _row_energies(self) -> Array:
        squares = abs(self.values).power(2).sum(axis=1)
        crossed = (self.down.conj() * (self.values @ self.across.conj())).real
        return np.maximum(squares - 2 * crossed + abs(self.down) ** 2 * np.vdot(self.across, self.across).real, 0)

    def energy(self) -> float:
        return float(self.row_energies().sum()) if self.is_shifted else energy(wide(self.values.data)[None])

    def dense(self, rows: slice = slice(None)) -> Array:
        return np.asarray(self.values[rows].toarray() - np.outer(self.down[rows], self.across))


class Bytes(NamedTuple):
    """Unsigned bytes as stored, less the outer product of `down` and `across`. Only the Gram matrix takes it."""

    values: Array
    down: Array
    across: Array

    def transposed(self) -> Bytes:
        return Bytes(self.values.T, self.across, self.down)

    def some_row_energies(self, count: int) -> Array:
        rows = _every(len(self.values), count)
        return row_energies(self.values[rows] - np.outer(self.down[rows], self.across))

    def column_totals(self) -> Array:
        return np.asarray(column_totals(self.values) - self.down.sum() * self.across)


def _every(length: int, count: int) -> slice:
    return slice(None, None, -(-length // count))


Block = Dense | Sparse
