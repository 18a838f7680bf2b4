"""How far imputation is from settling, and which rank meets a tolerance once it has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from . import constants
from .measures import Error
from .passes import smallest_rank
from .ritz import PassRecord, Ritz

_FEWEST_PASSES = 3  # to see a rate


def _rate(history: Sequence[PassRecord]) -> float:
    first, second, third = (record.squared_error for record in history[-3:])
    if first <= second:
        return constants.SLOWEST_SETTLING
    return min(max((second - third) / (first - second), 0.0), constants.SLOWEST_SETTLING)


def _still_to_gain(history: Sequence[PassRecord]) -> float:
    """Imputation lowers the squared error geometrically."""
    return max(0.0, history[-2].squared_error - history[-1].squared_error) / (1 - _rate(history))


def unsettled_loss(history: Sequence[PassRecord], total: float) -> float:
    """The filled values settle much later than the error does, hence the caution."""
    if len(history) < _FEWEST_PASSES:
        return total
    if history[-1].squared_error < constants.EXACT_IMPUTATION * total:
        return 0.0
    return constants.SETTLING_CAUTION * _still_to_gain(history)


def drift_of_values(history: Sequence[PassRecord], total: float) -> float:
    """The filled values still move by about the root of what they will gain, and no singular value moves more.

    Once that gain is lost in rounding, the values' own last step still shows.
    """
    if len(history) < _FEWEST_PASSES:
        return float(np.sqrt(total))
    by_gain = np.sqrt(unsettled_loss(history, total) / constants.SETTLING_CAUTION / (1 - _rate(history)))
    if not (history[-1].relative_error and history[-2].relative_error):
        return float(by_gain)
    return float(max(by_gain, 2 * abs(_norm_of_values(history[-1]) - _norm_of_values(history[-2]))))


def _norm_of_values(record: PassRecord) -> float:
    return float(np.sqrt(record.squared_error * max(0.0, 1 - record.relative_error**2)) / record.relative_error)


def allowing_for_settling(error: Error, history: Sequence[PassRecord]) -> Error:
    """The error was measured with the gaps as the model before had filled them."""
    if len(history) < _FEWEST_PASSES:
        return replace(error, low=0.0)
    drift = 2 * abs(history[-2].relative_error - history[-1].relative_error) / (1 - _rate(history))
    return replace(error, low=max(0.0, error.low - drift), high=error.high + drift)


def next_rank(ritz: Ritz, rank: int, history: Sequence[PassRecord], tolerance: float, known_share: float) -> int:
    """The rank to impute with next. It starts at 1, since a higher one would fit the gaps' first values for good.

    A component of energy e shows as e p² while a share p of the entries is known, and fitting it will remove e p.
    Counting it as e p² / p² errs towards too low a rank, and we go only half of the way there.
    """
    if (enough := smallest_rank(ritz, tolerance, allow_for_rounding=False)) is not None and enough <= rank:
        return enough
    if len(history) < _FEWEST_PASSES:
        return rank
    too_much = ritz.squared_error(rank) - 2 * _still_to_gain(history) - tolerance**2 * ritz.energy
    if too_much <= 0:
        return rank
    more = int(np.searchsorted(np.cumsum(ritz.s[rank:] ** 2) / known_share**2, too_much)) + 1
    return rank + max(1, more // 2)
