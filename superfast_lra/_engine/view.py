"""Turns stored values into blocks of M: widened, checked, masked, centred and scaled, one piece at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from storage_adapters._internal import Array, Axis, Index, Rectangle, Tiles, positions

from .._linalg.blocks import Block, Dense, Sparse
from .._linalg.moments import Moments
from .._linalg.tall import energy, epsilon, wide
from .gaps import Sighting, first_in, position, scattered


class OutOfRangeError(ArithmeticError):
    """Squares of these values would overflow or vanish. The argument is the largest of them."""


@dataclass
class Notes:
    """What a task saw besides its result."""

    entries: int = 0
    sightings: list[Sighting] = field(default_factory=list)
    moments: dict[tuple[int, int], Moments] = field(default_factory=dict)
    audible: bool = False  # some block was large enough to square
    faint: float = 0.0  # the largest value in those that were not

    def measure(self, span: tuple[int, int], moments: Moments) -> None:
        if self.moments.setdefault(span, moments) is not moments:
            self.moments[span].absorb(moments)

    def merge(self, other: Notes) -> Notes:
        self.entries += other.entries
        self.sightings += other.sightings
        self.audible, self.faint = self.audible or other.audible, max(self.faint, other.faint)
        for span, moments in other.moments.items():
            self.measure(span, moments)
        return self


@dataclass
class Filling:
    """Values for the gaps in live rows: `base` for each column, plus left rightᵀ."""

    live_rows: Array
    base: Array
    left: Array | None = None
    right: Array | None = None

    def values(self, rows: Index, columns: Index) -> Array:
        if self.left is None or self.right is None:
            return self.base[columns]
        return self.base[columns] + self.left[rows] @ self.right[columns].T


@dataclass(frozen=True)
class View:
    """M = (stored − shift) × gain × unit, by column, in storage order, and zero where a value is missing.

    `unit` keeps squares in range; 0 says that none will be taken. `measure` collects the moments of the stored
    values. With `center_locally` or `scale_locally`, each block is
    standardised by its own moments, which are exact if it holds whole columns.
    """

    tiles: Tiles
    axes: tuple[Axis, Axis]  # for positions in messages
    dtype: np.dtype[Any]
    unit: float = 1.0
    shift: Array | None = None
    gain: Array | None = None
    filling: Filling | None = None
    scanning: bool = False
    allow_scattered: bool = False
    measure: bool = False
    measure_spread: bool = False
    center_locally: bool = False
    scale_locally: bool = False

    def blocks(self, rectangles: Sequence[Rectangle], notes: Notes, side: int = 0) -> Iterator[Block]:
        """With `side` 1, rectangles and blocks are those of the transpose."""
        wanted = [(b, a) for a, b in rectangles] if side else rectangles
        for rectangle, raw in zip(wanted, self.tiles.read(wanted, self.scanning), strict=True):
            notes.entries += raw.shape[0] * raw.shape[1]
            if not isinstance(raw, np.ndarray) and not np.isfinite(raw.data).all():
                raw = self._densified(raw, rectangle)
            block = (self._dense if isinstance(raw, np.ndarray) else self._sparse)(raw, rectangle, notes)
            yield block.transposed() if side else block

    def _dense(self, raw: Array, rectangle: Rectangle, notes: Notes) -> Dense:
        values = raw.astype(self.dtype, copy=not (raw.flags.c_contiguous or raw.flags.f_contiguous))
        total, missing = energy(values) if raw.dtype.kind in "fc" else None, None
        if total is None or math.isfinite(total):
            notes.sightings.append(Sighting(rectangle, None))
        else:
            (values, missing), total = self._without_gaps(raw, values, rectangle, notes), None
        moments = Moments.of_dense(values, missing, self.measure_spread) if self.measure else None
        shift, gain = self._standardising(moments, rectangle[1], notes)
        with np.errstate(over="ignore", invalid="ignore"):
            if shift is not None:
                values, total = np.subtract(values, shift, out=None if values is raw else values), None
                if missing is not None:
                    values[missing] = 0
            if gain is not None:
                values, total = np.multiply(values, gain, out=None if values is raw else values), None
        return Dense(*self._in_range(values, total, notes))

    def _sparse(self, raw: Any, rectangle: Rectangle, notes: Notes) -> Sparse:
        values = raw.astype(self.dtype, copy=False)
        notes.sightings.append(Sighting(rectangle, None))
        moments = Moments.of_sparse(values, self.measure_spread) if self.measure else None
        shift, gain = self._standardising(moments, rectangle[1], notes)
        shift = np.zeros(values.shape[1]) if shift is None else shift
        if gain is not None:
            values, shift = values.multiply(gain[None]).asformat(values.format), shift * gain
        if values.nnz:
            self._in_range(values.data[None], None, notes)
        unit = self.unit or 1  # 0 only says that nothing will be squared
        return Sparse(values if unit == 1 else values * unit, np.ones(values.shape[0]), shift * unit)

    def _densified(self, raw: Any, rectangle: Rectangle) -> Array:
        """Masks and filling are the dense path's business, if a block with such values is small enough for it."""
        if raw.shape[0] * raw.shape[1] <= 2**22:
            return np.asarray(raw.toarray())
        entries = raw.tocoo()
        first = np.isfinite(entries.data).argmin()
        row, column = (positions(index)[at[first]] for index, at in zip(rectangle, entries.coords, strict=True))
        raise ValueError(
            f"the value at {position(self.axes, row, column)} is {entries.data[first]}, "
            "which a sparse matrix this large may not hold; replace or remove such entries"
        )

    def _without_gaps(self, raw: Array, values: Array, rectangle: Rectangle, notes: Notes) -> tuple[Array, Array]:
        if (infinite := np.isinf(raw)).any():
            place = position(self.axes, *first_in(infinite, rectangle))
            raise ValueError(f"the value at {place} is infinite; replace it, or mark it as missing with NaN")
        missing = np.isnan(raw)
        live = np.asarray(~missing.all(axis=1)), np.asarray(~missing.all(axis=0))
        notes.sightings.append(Sighting(rectangle, live))
        expected = missing.size - int(live[0].sum()) * int(live[1].sum())
        if not self.allow_scattered and np.count_nonzero(missing) != expected:
            raise scattered(position(self.axes, *first_in(missing & np.outer(*live), rectangle)))
        values = values.copy() if values is raw else values
        np.copyto(values, self.filling.values(*rectangle) if self.filling else 0, where=missing)
        if self.filling:
            missing &= ~self.filling.live_rows[positions(rectangle[0]), None]
            values[missing] = 0
        return values, missing

    def _in_range(self, values: Array, total: float | None, notes: Notes) -> tuple[Array, float | None]:
        """The values in the view's units, and their energy. Raises if their squares are in danger of overflowing."""
        if not self.unit:
            return values, None
        with np.errstate(over="ignore"):
            scaled = values if self.unit == 1 else values * self.unit
        total = energy(scaled) if total is None or scaled is not values else total
        reach = 1e16 if epsilon(self.dtype) > 1e-10 else 1e160
        if 1 / reach < total / values.size < reach:
            notes.audible = True
            return scaled, total
        peak = float(max(abs(values.real).max(), abs(values.imag).max()))
        if not peak * self.unit <= 1:
            raise OutOfRangeError(peak)
        notes.faint = max(notes.faint, peak)
        return scaled, total

    def _standardising(
        self, moments: Moments | None, columns: Index, notes: Notes
    ) -> tuple[Array | None, Array | None]:
        shift, gain = (None if values is None else values[columns] for values in (self.shift, self.gain))
        if moments is None:
            return shift, gain
        if self.center_locally:
            shift = moments.mean.astype(self.dtype)
        if self.scale_locally:
            gain = ((1 if gain is None else gain) / moments.spread(self.dtype, 1)).astype(np.finfo(self.dtype).dtype)
        if isinstance(columns, slice):
            notes.measure((columns.start, columns.stop), moments)
        return shift, gain

    def full_gain(self) -> Array | float:
        return self.unit if self.gain is None else wide(self.gain) * self.unit


def unit_for(peak: float, dtype: np.dtype[Any]) -> float:
    """A power of two, so that scaling by it is exact, which brings `peak` near 1."""
    limit = np.finfo(dtype).maxexp - 2
    return 2.0 ** max(-limit, min(limit, -math.frexp(peak)[1]))


def next_unit(peak: float, current: float, dtype: np.dtype[Any]) -> float:
    """The unit to start again with, after an `OutOfRangeError`."""
    unit = unit_for(peak, dtype)
    if unit == current or not math.isfinite(peak):
        raise ValueError(f"values as large as {peak:g} cannot be worked with; rescale the data")
    return unit
