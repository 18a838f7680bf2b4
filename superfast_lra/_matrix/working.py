"""Turns stored values into blocks of M: widened, checked, masked, filled, centred and scaled, one at a time."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from enum import Enum, auto
from functools import partial
from typing import Any

import numpy as np

from storage_adapters._internal import (
    Array,
    CountedSource,
    Index,
    PackedBlock,
    Rectangle,
    as_type,
    by_rows,
    marked_any,
    positions,
    rows_at,
    size_of,
)

from .._kernels.entries import line_sums, pilot_mean, scaled, spread_over, with_values
from .._linalg.blocks import Block, Bytes, Dense, Sparse
from .._linalg.dense import standardised
from .._linalg.moments import Moments
from .._linalg.packed import Packed, has_packed_products
from .._linalg.tall import energy, wide
from .._linalg.threads import each
from .collected import MomentsByRun
from .gaps import Sighting, first_in, scattered
from .statistics import MatrixStatistics, Observations
from .units import Magnitudes

_LARGEST_DENSIFIED = 2**22  # entries
_MOSTLY = 0.9  # of a block's energy
# Times the deviations from it: the rounding of a mean begins to show in the weakest values, and in products.
_LARGE_MEAN, _HUGE_MEAN = 4, 100
_IN_RANGE = Magnitudes(any_in_range=True)


class Purpose(Enum):
    """What the blocks are read for, which settles what is done about a mean or spread that the recipe lacks."""

    MULTIPLY = auto()  # nothing is learnt, and nothing will be squared
    SOLVE = auto()  # nothing is learnt
    SOLVE_AND_LEARN = auto()  # moments are collected, while the provisional ones are applied
    PILOT = auto()  # the same, but the first values read of each column are its provisional mean
    SOLVE_LOCALLY = auto()  # each block is standardised by its own moments, which are exact if it has whole columns
    LEARN = auto()  # moments are collected, and the blocks are of no interest
    AS_STORED = auto()  # the kernel gets the source's own arrays, from which the steps of `prepare` are learnt


class WorkingMatrix:
    """A source seen through a recipe. Blocks are (stored − shift) × gain × unit, by column, in storage order."""

    def __init__(
        self, source: CountedSource, statistics: MatrixStatistics, purpose: Purpose, keeps_bytes: bool = False
    ) -> None:
        recipe, columns, self.keeps_bytes = statistics.recipe, source.layout.columns, keeps_bytes
        self.source, self.units, self.dtype = source, statistics.units, statistics.units.dtype
        self._purpose, self._filling, self._refuses_gaps = purpose, statistics.filling, not recipe.fills_gaps
        gaps = statistics.gaps
        self._is_finite = gaps.complete and not statistics.filling and gaps.live[0].all() and gaps.live[1].all()
        self._has_gaps = bool(statistics.filling or gaps.any_seen or (gaps.complete and not self._is_finite))
        self._ignored = None if recipe.live is None else columns.arrange(by_rows(np.logical_not, recipe.live))
        locally = purpose is Purpose.SOLVE_LOCALLY
        learns = (locally or purpose in (Purpose.SOLVE_AND_LEARN, Purpose.PILOT)) and recipe.lacks_moments
        self._measures, self._measures_spread = learns or purpose is Purpose.LEARN, recipe.lacks_spread
        self._centers_locally = locally and recipe.lacks_mean
        self._scales_locally = locally and recipe.lacks_spread
        gain = recipe.weights if self._scales_locally else recipe.gain()
        real = np.finfo(self.dtype).dtype
        self.gain: Any = None
        if gain is not None:
            self.gain = columns.arrange(by_rows(partial(_relative, recipe.largest_weight, real), gain))
        self.shift: Any = None if recipe.mean is None else as_type(columns.arrange(recipe.mean.values), self.dtype)
        if recipe.mean and recipe.mean.exact and not marked_any(recipe.mean.values):
            self.shift = None
        self._exact_mean = columns.arrange(recipe.mean.values) if recipe.mean and recipe.mean.exact else None
        squares = purpose not in (Purpose.MULTIPLY, Purpose.LEARN)
        self._is_as_stored = squares and self.units.unit == 1 and self._ignored is None
        self._reach = self.units.reach

        self._is_piloted = np.zeros(0, bool)
        if purpose is Purpose.PILOT:  # such a matrix serves one task
            self.shift, self._is_piloted = np.zeros(columns.length, self.dtype), np.zeros(columns.length, bool)

    @property
    def takes_packed(self) -> bool:
        """Packed blocks are M's as they come, or else are of no use."""
        if not (self.source.layout.is_packed and has_packed_products()):
            return False
        if self._purpose is Purpose.AS_STORED:
            return self.keeps_bytes
        is_altered = any(part is not None for part in (self.shift, self.gain, self._ignored, self._filling))
        is_ready = self.source.layout.is_finite and self.dtype == "f4" and self.units.unit == 1
        return is_ready and not (is_altered or self._measures)

    def _pilot(self, raw: Any, columns: Index) -> None:
        """Gives a shift to each of these columns that has its first values here."""
        if self._purpose is not Purpose.PILOT or self._is_piloted[columns].all():
            return
        assert self.shift is not None
        mean, has_values = pilot_mean(raw)
        is_new = has_values & ~self._is_piloted[columns]
        fresh = positions(columns)[is_new]
        self.shift[fresh], self._is_piloted[fresh] = mean[is_new], True

    def pilot_observations(self) -> Observations:
        if not self._is_piloted.any():
            return Observations()
        return Observations(pilot_mean=self.shift)

    def full_gain(self) -> Array | float:
        return self.units.unit if self.gain is None else wide(np.asarray(self.gain)) * self.units.unit

    def fetch(self, rectangles: Sequence[Any], side: int, scanning: bool, are_cut: bool) -> Iterator[Any]:
        """The stored blocks. Those that `are_cut` into pieces are large, so none is fetched before its turn."""
        wanted = [(b, a) for a, b in rectangles] if side else rectangles
        if are_cut:
            for rectangle in wanted:
                blocks = list(self.source.read([rectangle], scanning))
                yield blocks.pop()
        elif wanted:
            yield from self.source.read(wanted, scanning, self.takes_packed)

    def blocks(
        self,
        stored: Iterator[Any],
        pieces: Sequence[Any],
        side: int,
        repeats: Collection[int] = (),
        wholes: Sequence[tuple[Rectangle, int]] = (),
    ) -> Iterator[tuple[Block, Observations]]:
        """With `side` 1, pieces and blocks are those of the transpose. `repeats` are left out of the moments.

        `wholes` were fetched in the pieces' stead, each with the number of pieces that lie in it.
        """

        def prepared(number: int, raw: Any) -> tuple[Block, Observations]:
            if self._purpose is Purpose.AS_STORED:
                return raw, Observations()
            if isinstance(raw, PackedBlock):
                seen = _observed(wanted[number], None, None, _IN_RANGE)
                return Packed(raw.T if side else raw), seen
            if not isinstance(raw, np.ndarray) and not (self._is_finite or np.isfinite(raw.data).all()):
                raw = self._densified(raw, wanted[number])
            prepare = self._dense if isinstance(raw, np.ndarray) else self._sparse
            block, observations = prepare(raw, wanted[number], self._measures and number not in repeats)
            return block.transposed() if side else block, observations

        def cut(whole: Array, rectangle: Any, number: int) -> tuple[Block, Observations]:
            own = [
                slice(part.start - outer.start, part.stop - outer.start)
                for part, outer in zip(pieces[number], rectangle, strict=True)
            ]
            return prepared(number, whole[tuple(own[::-1] if side else own)])

        wanted = [(b, a) for a, b in pieces] if side else pieces
        if not wholes:
            for number, raw in enumerate(stored):
                self._pilot(raw, wanted[number][1])
                yield prepared(number, raw)
            return
        first = 0
        for rectangle, count in wholes:
            raw = next(stored)
            self._pilot(raw, rectangle[1])
            yield from each(partial(cut, raw, rectangle), range(first, first + count))
            first += count
            del raw

    def _plain(self, raw: Array, rectangle: Rectangle, measures: bool) -> tuple[Block, Observations] | None:
        """The usual block, which has no gaps and is of a usual size, in one sweep. None if it proves otherwise."""
        is_altered = self.shift is not None or self.gain is not None or self._centers_locally or raw.dtype != self.dtype
        if not (is_altered or measures) and self._is_as_stored and raw.flags.forc:
            total = energy(raw)
            if 1 / self._reach < total / raw.size < self._reach:
                return Dense(raw, total), Observations((Sighting(rectangle, None),), magnitudes=_IN_RANGE)
        has_more_to_do = (measures and self._measures_spread) or self._purpose is Purpose.LEARN or self.units.unit != 1
        if not is_altered or has_more_to_do or self._ignores_any(rectangle[1]) or raw.dtype.kind == "b":
            return None
        with np.errstate(invalid="ignore", over="ignore"):
            moments = Moments.of_dense(raw, None, spread=False) if measures else None
            shift, gain = self._standardising(moments, rectangle[1])
        if self.keeps_bytes and raw.dtype == "u1" and gain is None:
            across = np.zeros(raw.shape[1]) if shift is None else wide(shift)
            block: Any = Bytes(raw, np.ones(len(raw)), across)
            return block, _observed(rectangle, None, moments, _IN_RANGE)
        values, total = standardised(raw, shift, gain, self.dtype)
        if not 1 / self._reach < total / values.size < self._reach:
            return None
        mean = self._whole_mean(moments, rectangle)
        if shift is not None and mean is not None and self._dwarfs(shift, gain, total / len(values)):
            rest = mean - shift  # what rounding took from the mean
            if gain is not None:
                rest = rest * gain
            values -= rest.astype(self.dtype)
            total = energy(values)
        return Dense(values, total), _observed(rectangle, None, moments, _IN_RANGE)

    def _dense(self, raw: Array, rectangle: Rectangle, measures: bool) -> tuple[Block, Observations]:
        if not self._has_gaps and (plain := self._plain(raw, rectangle, measures)):
            return plain
        values = raw.astype(self.dtype, copy=not (raw.flags.c_contiguous or raw.flags.f_contiguous))
        total, missing, live = energy(values) if raw.dtype.kind in "fc" and not self._is_finite else None, None, None
        if (total is not None and not math.isfinite(total)) or self._ignores_any(rectangle[1]):
            (values, missing, live), total = self._without_gaps(raw, values, rectangle), None
        moments = Moments.of_dense(values, missing, self._measures_spread) if measures else None
        shift, gain = self._standardising(moments, rectangle[1])
        with np.errstate(over="ignore", invalid="ignore"):
            if shift is not None:
                values, total = np.subtract(values, shift, out=None if values is raw else values), None
                if missing is not None:
                    values[missing] = 0
                mean = self._whole_mean(moments, rectangle)
                if mean is not None and (gain is not None or self._dwarfs(shift, None, energy(values) / len(values))):
                    rest = (mean - shift).astype(self.dtype)  # what rounding took from the mean
                    np.subtract(values, rest, out=values, where=True if missing is None else ~missing)
            if gain is not None:
                values, total = np.multiply(values, gain, out=None if values is raw else values), None
        values, total, magnitudes = self._in_units(values, total)
        gaps = missing if self._purpose is Purpose.MULTIPLY else None
        return Dense(values, total, gaps), _observed(rectangle, live, moments, magnitudes)

    def _sparse(self, raw: Any, rectangle: Rectangle, measures: bool) -> tuple[Block, Observations]:
        values, live = with_values(raw, raw.data.astype(self.dtype, copy=False)), None
        moments = Moments.of_sparse(values, self._measures_spread) if measures else None
        shift, gain = self._standardising(moments, rectangle[1])
        shift = np.zeros(values.shape[1]) if shift is None else shift
        if self._ignored is not None and self._ignores_any(rectangle[1]):
            live = np.full(values.shape[0], not self._ignored[rectangle[1]].all()), ~self._ignored[rectangle[1]]
            gain = live[1] * (1.0 if gain is None else gain)
        values, shift = _with_large_means_subtracted(values, shift, gain)
        if gain is not None:
            values, shift = scaled(values, gain, 1, self.dtype), shift * gain
        magnitudes = Magnitudes()
        if values.nnz:
            data, _, magnitudes = self._in_units(values.data[None], None)
            values = with_values(values, data[0])
        shift = shift * (0 if magnitudes.too_large else self.units.unit)
        return Sparse(values, np.ones(values.shape[0]), shift), _observed(rectangle, live, moments, magnitudes)

    def _dwarfs(self, shift: Array, gain: Array | None, row_energy: float) -> bool:
        ratio = _HUGE_MEAN if self._purpose is Purpose.MULTIPLY else _LARGE_MEAN
        return energy((shift if gain is None else shift * gain)[None]) > ratio**2 * row_energy

    def _whole_mean(self, moments: Moments | None, rectangle: Rectangle) -> Array | None:
        """The mean of these columns over all rows, if it is known. A provisional one is corrected after the pass."""
        if self._exact_mean is not None:
            return rows_at(self._exact_mean, rectangle[1])
        has_whole_columns = size_of(rectangle[0]) == self.source.layout.rows.length
        return moments.mean if moments and has_whole_columns and self._purpose is Purpose.SOLVE_LOCALLY else None

    def _ignores_any(self, columns: Index) -> bool:
        return self._ignored is not None and bool(self._ignored[columns].any())

    def _densified(self, raw: Any, rectangle: Rectangle) -> Array:
        """Masks and filling are the dense path's business, if a block with such values is small enough for it."""
        if raw.shape[0] * raw.shape[1] <= _LARGEST_DENSIFIED:
            return np.asarray(raw.toarray())
        entries = raw.tocoo()
        first = np.isfinite(entries.data).argmin()
        row, column = (positions(index)[at[first]] for index, at in zip(rectangle, entries.coords, strict=True))
        raise ValueError(
            f"the value at {self.source.layout.place(row, column)} is {entries.data[first]}, "
            "which a sparse matrix this large may not hold; replace or remove such entries"
        )

    def _without_gaps(
        self, raw: Array, values: Array, rectangle: Rectangle
    ) -> tuple[Array, Array, tuple[Array, Array]]:
        """The values with their gaps filled or 0, where they are 0 for that reason, and which lines are live."""
        if (infinite := np.isinf(raw)).any():
            place = self.source.layout.place(*first_in(infinite, rectangle))
            raise ValueError(f"the value at {place} is infinite; replace it, or mark it as missing with NaN")
        missing = np.isnan(raw)
        if self._ignored is not None:
            missing |= self._ignored[rectangle[1]]
        live = np.asarray(~missing.all(axis=1)), np.asarray(~missing.all(axis=0))
        expected = missing.size - int(live[0].sum()) * int(live[1].sum())
        if self._refuses_gaps and np.count_nonzero(missing) != expected:
            raise scattered(self.source.layout.place(*first_in(missing & np.outer(*live), rectangle)))
        values = values.copy() if values is raw else values
        np.copyto(values, self._filling.values(*rectangle) if self._filling else 0, where=missing)
        if self._filling:
            missing &= ~rows_at(self._filling.live_rows, rectangle[0])[:, None]
            values[missing] = 0
        return values, missing, live

    def _standardising(self, moments: Moments | None, columns: Index) -> tuple[Array | None, Array | None]:
        if self._purpose is Purpose.LEARN:
            return None, None
        shift, gain = (None if values is None else rows_at(values, columns) for values in (self.shift, self.gain))
        if moments and self._centers_locally:
            shift = moments.mean.astype(self.dtype)
        if moments and self._scales_locally:
            gain = ((1 if gain is None else gain) / moments.spread(self.dtype, 1)).astype(np.finfo(self.dtype).dtype)
        return shift, gain

    def _in_units(self, values: Array, total: float | None) -> tuple[Array, float | None, Magnitudes]:
        """The values times the unit, and their energy. Values too large to square become 0, and are reported."""
        unit = self.units.unit
        with np.errstate(over="ignore"):
            in_units = values if unit == 1 else values * unit
        if self._purpose in (Purpose.MULTIPLY, Purpose.LEARN):
            return in_units, None, Magnitudes()
        total = energy(in_units) if total is None or in_units is not values else total
        if 1 / self._reach < total / values.size < self._reach:
            return in_units, total, _IN_RANGE
        peak = float(np.nan_to_num(max(abs(values.real).max(), abs(values.imag).max()), nan=np.inf, posinf=np.inf))
        if peak * unit > 1:
            return np.zeros_like(values), 0.0, Magnitudes(too_large=peak)
        return in_units, total, Magnitudes(too_small=peak)


def _relative(largest: float, dtype: Any, gain: Array) -> Array:
    return (np.nan_to_num(gain) / largest).astype(dtype)


def _with_large_means_subtracted(values: Any, shift: Array, gain: Array | None) -> tuple[Any, Array]:
    """Also the shift that is left. A column whose mean would cancel has no zeros, so centring it costs no sparsity."""
    if not shift.any():
        return values, shift
    is_large = gain is not None or values.shape[0] * energy(shift[None]) > _MOSTLY * energy(values.data[None])
    if not (is_large and (is_full := line_sums(values, np.ones(values.nnz), 1) == values.shape[0]).any()):
        return values, shift
    return with_values(values, values.data - spread_over(values, shift * is_full, 1)), shift * ~is_full


def _observed(
    rectangle: Rectangle, live: tuple[Array, Array] | None, moments: Moments | None, magnitudes: Magnitudes
) -> Observations:
    by_run = MomentsByRun() if moments is None else MomentsByRun.of(rectangle[1], moments)
    return Observations((Sighting(rectangle, live),), by_run, magnitudes)
