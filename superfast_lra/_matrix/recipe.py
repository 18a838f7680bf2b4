"""The definition of M."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from storage_adapters._internal import Array, Labels, Layout, Long, Quantity, by_rows

from .preparation import Preparation
from .selection import Selection

_NEGLIGIBLE_WEIGHT = 1e-6  # of the largest; a model knows next to nothing of such a column


def working_type(dtype: np.dtype[Any], layout: Layout) -> np.dtype[Any]:
    """Single precision where the data is no wider. Sparse data is centred implicitly, which needs the spare digits."""
    if dtype.kind in "fc" and np.finfo(dtype).bits > 64:
        return np.dtype("c16" if dtype.kind == "c" else "f8")
    return np.result_type(dtype, "f4" if layout.nonzeros is None else "f8")


@dataclass(frozen=True, eq=False)
class Statistic:
    """A number for each column, and whether it comes from every row or only from some."""

    values: Long
    exact: bool


@dataclass(frozen=True, eq=False)
class Recipe:
    """M = (source − mean) / spread × weights, by column, with gaps filled and 0 on wholly missing lines.

    The fields up to `weights` say what was asked for, and the rest what was learnt. Vectors are in the order of
    `labels`. Scattered gaps hold `fill`, the means of the values that are there; or, after imputation, the values
    that go best with the rest of their row in the span of `components` (n x r). `live` marks the columns that have
    values, if some have none. With a `preparation`, "source" means what that makes of it.
    """

    labels: Labels
    quantity: Quantity = field(default_factory=Quantity)
    center: bool = False
    scale: bool = False
    missing: str = "refuse"
    weights: Array | None = None
    mean: Statistic | None = None
    spread: Statistic | None = None
    fill: Long | None = None
    components: Array | None = None
    live: Long | None = None
    preparation: Preparation | None = None

    @property
    def columns(self) -> Selection:
        return self.preparation.columns if self.preparation else Selection(self.labels)

    @property
    def standardises(self) -> bool:
        return self.center or self.scale

    @property
    def fills_gaps(self) -> bool:
        return self.missing != "refuse"

    @property
    def can_merge_spread(self) -> bool:
        """With that of more rows. It takes the old mean, and the count of each column's values."""
        return self.center and self.scale and not self.fills_gaps

    @property
    def lacks_any_mean(self) -> bool:
        """Even a provisional one."""
        return self.center and self.mean is None

    @property
    def lacks_mean(self) -> bool:
        return self.center and not (self.mean and self.mean.exact)

    @property
    def lacks_spread(self) -> bool:
        return self.scale and not (self.spread and self.spread.exact)

    @property
    def lacks_moments(self) -> bool:
        return self.lacks_mean or self.lacks_spread

    @property
    def lacks_fill(self) -> bool:
        return self.fills_gaps and self.fill is None

    @property
    def largest_weight(self) -> float:
        return 1.0 if self.weights is None else float(np.nanmax(self.weights))

    def counted_as(self, *, exact: bool) -> Recipe:
        """With its mean and spread to be used as they are, or else only until a pass has found them afresh."""
        mean, spread = (known and Statistic(known.values, exact) for known in (self.mean, self.spread))
        return replace(self, mean=mean, spread=spread)

    def gain(self) -> Long | None:
        """What each centred column is multiplied by."""
        if self.spread is None:
            return None if self.weights is None else np.nan_to_num(self.weights)
        if self.weights is None:
            return by_rows(np.reciprocal, self.spread.values)
        return by_rows(_weighted_gain, self.weights, self.spread.values)

    def inverse_gain(self, negligible: float = 0.0) -> Long | None:
        """0 for a column whose weight has removed it."""
        if (gain := self.gain()) is None:
            return None
        if self.weights is None:
            return by_rows(np.reciprocal, gain)
        return by_rows(partial(_inverse, negligible * self.largest_weight), gain, self.weights)

    def inverse_gain_for_gaps(self) -> Long | None:
        return self.inverse_gain(_NEGLIGIBLE_WEIGHT)

    def undo(self, values: Array, columns: Any = slice(None)) -> Array:
        """Rows of M, at these columns, in the source's own units."""
        if (inverse := self.inverse_gain()) is not None:
            values = (values * inverse[columns]).astype(values.dtype, copy=False)
        return values if self.mean is None else values + self.mean.values[columns]

    def masked(self, values: Long) -> Long:
        """A vector over the columns, with NaN at those that have no values."""
        return values if self.live is None else by_rows(_where_live, values, self.live)


def _weighted_gain(weights: Array, spread: Array) -> Array:
    return np.asarray(np.nan_to_num(weights) / spread)


def _inverse(least_weight: float, gain: Array, weights: Array) -> Array:
    return np.divide(1, gain, out=np.zeros(len(gain)), where=np.nan_to_num(weights) > least_weight)


def _where_live(values: Array, live: Array) -> Array:
    return np.where(live, values, np.nan)
