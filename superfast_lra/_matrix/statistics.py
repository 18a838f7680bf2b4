"""What reading has taught about a matrix so far. Each lesson gives a new value."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce

import numpy as np

from storage_adapters._internal import Array, Axis, CountedSource, Long, as_type, by_rows

from .._linalg.moments import Moments
from .._linalg.tall import wide
from .collected import MomentsByRun
from .gaps import Filling, Gaps, Sighting, joined_sightings
from .recipe import Recipe, Statistic, working_type
from .units import Magnitudes, Units

_SMALLEST_PROVISIONAL_SPREAD = 1e-4  # of the largest: one that a few rows underestimate must not blow the others up


@dataclass(frozen=True, eq=False)
class Observations:
    """What was seen in some blocks, besides their values."""

    sightings: tuple[Sighting, ...] = ()
    moments: MomentsByRun = field(default_factory=MomentsByRun)
    magnitudes: Magnitudes = field(default_factory=Magnitudes)
    pilot_mean: Array | None = None

    @classmethod
    def together(cls, parts: Sequence[Observations]) -> Observations:
        return cls(
            joined_sightings(sighting for part in parts for sighting in part.sightings),
            reduce(operator.add, [part.moments for part in parts if part.moments.runs] or [MomentsByRun()]),
            reduce(operator.add, {part.magnitudes for part in parts}),
            next((part.pilot_mean for part in reversed(parts) if part.pilot_mean is not None), None),
        )

    def __add__(self, other: Observations) -> Observations:
        return Observations.together([self, other])


@dataclass(frozen=True, eq=False)
class MatrixStatistics:
    """The recipe as far as it is learnt, and what holds for one source only.

    `moments` are still being collected. `known_share` is the share of the entries on live lines that have a value.
    """

    recipe: Recipe
    units: Units
    gaps: Gaps
    filling: Filling | None = None
    known_share: float = 1.0
    moments: MomentsByRun = field(default_factory=MomentsByRun)

    @classmethod
    def before_reading(cls, recipe: Recipe, source: CountedSource) -> MatrixStatistics:
        dtype = working_type(source.dtype, source.layout)
        if recipe.mean is not None and recipe.mean.values.dtype.kind == "c":
            dtype = np.result_type(dtype, "c8")
        return cls(recipe, Units(dtype), Gaps.unseen(source.layout.shape))

    @property
    def factor(self) -> float:
        """Blocks are this multiple of M. Weights are brought to at most 1, so that they cannot overflow."""
        return self.units.unit / self.recipe.largest_weight

    @property
    def imputes(self) -> bool:
        return self.recipe.missing == "impute" and self.filling is not None

    def after(self, observations: Observations) -> MatrixStatistics:
        return replace(
            self,
            units=replace(self.units, seen=self.units.seen + observations.magnitudes),
            gaps=self.gaps.after(observations.sightings, self.recipe.fills_gaps),
            moments=self.moments + observations.moments,
        )

    def column_moments(self) -> Moments | None:
        """In storage order."""
        return self.moments.of_all(len(self.gaps.live[1]))

    def learning(self, moments: Moments | None, columns: Axis, *, exact: bool) -> MatrixStatistics:
        """With whichever of mean and spread the recipe lacks taken from these moments."""
        recipe = self.recipe
        if moments and recipe.lacks_mean:
            # Imputed values keep changing, and the mean with them.
            recipe = replace(recipe, mean=Statistic(columns.restore(moments.mean), exact and not self.imputes))
        if moments and recipe.lacks_spread:
            spread = moments.spread(self.units.dtype, constant=1.0 if exact else 0.0)
            if not exact:
                floor = _SMALLEST_PROVISIONAL_SPREAD * spread.max()
                spread = np.maximum(np.where(spread > 0, spread, np.median(spread) or 1), floor)
            recipe = replace(recipe, spread=Statistic(columns.restore(spread), exact))
        return replace(self, recipe=recipe, moments=MomentsByRun())

    def mean_of_blocks(self, columns: Axis) -> Long | None:
        """What centring takes off each column, in storage order and the blocks' units."""
        if self.recipe.mean is None:
            return None
        gains = [gain for gain in [self.recipe.gain()] if gain is not None]
        return columns.arrange(by_rows(partial(_in_units, self.factor), self.recipe.mean.values, *gains))

    def with_provisional_mean(self, mean: Long) -> MatrixStatistics:
        return replace(self, recipe=replace(self.recipe, mean=Statistic(mean, exact=False)))

    def filled_by_means(self, live_rows: Long, columns: Axis) -> MatrixStatistics:
        assert self.recipe.fill is not None
        return replace(self, filling=Filling(live_rows, as_type(columns.arrange(self.recipe.fill), self.units.dtype)))

    def filled_by_model(self, live_rows: Long, left: Long, right: Array, columns: Axis) -> MatrixStatistics:
        """Gaps get the values of left rightᵀ, a model of the blocks in storage order."""
        dtype, recipe = self.units.dtype, self.recipe
        base = np.zeros(len(right)) if recipe.mean is None else columns.arrange(recipe.mean.values)
        right = self.in_stored_units(right, columns)
        return replace(self, filling=Filling(live_rows, as_type(base, dtype), left, right.astype(dtype)))

    def in_stored_units(self, values: Array, columns: Axis) -> Array:
        """Undo the scaling of vectors over the columns, which are in storage order. The mean is not put back."""
        inverse = self.recipe.inverse_gain_for_gaps()
        by_column = np.ones(len(values)) if inverse is None else np.asarray(columns.arrange(inverse))
        return np.asarray((values.T * (by_column / self.factor)).T)


def _in_units(factor: float, mean: Array, gain: Array | float = 1.0) -> Array:
    with np.errstate(over="ignore"):
        return np.nan_to_num(wide(mean) * gain * factor, posinf=0, neginf=0)
