"""What a pass says about its answer: the measured error, and how much energy each component still misses."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from storage_adapters._internal import Array

from . import constants
from .bars import missing_from_residuals, uncertainty_of, with_overtaking
from .measures import Error, MissingEnergy, Uncertainty, Verdict, excess_of
from .plateau import hidden_energy
from .ritz import Ritz
from .rounding import error_margin, sum_epsilon, value_floor


def judge(ritz: Ritz, rank: int, unsettled: float = 0.0, drift: float = 0.0, concealment: float = 0.0) -> Verdict:
    """Imputation is still expected to remove the squared error `unsettled`, and to move each value by `drift`.

    `plateau.concealment` explains the last argument.
    """
    losses = _losses(ritz, rank, constants.LOSS_CAUTION) + unsettled
    excesses = [_excess(ritz, squared, loss) for squared, loss in zip(ritz.squared_errors(), losses, strict=False)]

    ceiling = _ceiling(ritz, rank)
    # A weaker component is found no sooner than a stronger one. Where it seems to be, the vector is another's.
    missing = np.maximum.accumulate(_missing_energy(ritz, rank, constants.BAR_CAUTION))
    missing = np.maximum(missing, hidden_energy(ritz, rank, ceiling, concealment))
    s, noise = ritz.s[: ritz.width], ritz.rounding.values[: ritz.width] + drift
    resolved = _resolved_rank(ritz, rank)
    uncertainty, precision = uncertainty_of(s, missing, ceiling, noise, ritz.rounding.arithmetic, rank, resolved)

    total = ritz.energy or 1
    shares = MissingEnergy(missing / total, ceiling / total)
    return Verdict(rank, _measured_error(ritz, rank), np.array(excesses), uncertainty, precision, shares)


def unsound(verdict: Verdict) -> Verdict:
    """For an answer that broke an invariant, and could not be computed again."""
    rank, relative = verdict.rank, min(1.0, float(np.nan_to_num(verdict.error.relative, nan=1)))
    error = Error(relative, 0.0, math.inf, measured=False, reliable=False)
    missing = MissingEnergy(np.ones(len(verdict.missing.shares)), 1.0)
    return Verdict(rank, error, np.full(rank, np.inf), Uncertainty.unknown(rank), math.inf, missing)


def _excess(ritz: Ritz, squared_error: float, loss: float) -> float:
    rounding = ritz.rounding
    if rounding.energy > constants.RESOLVED_SHARE * squared_error:
        if rounding.can_resolve:  # it is worth a pass that forms the residual
            loss = max(loss, rounding.energy)
        elif loss <= 2 * rounding.energy:  # no pass could show it
            loss = 0.0
    optimum = max(squared_error - loss, squared_error / 2)
    return excess_of(loss, optimum, ritz.energy - squared_error, ritz.energy, rounding.arithmetic)


def _measured_error(ritz: Ritz, rank: int) -> Error:
    if not ritz.energy:
        return Error(0.0, 0.0, 0.0, measured=True)
    share, doubt = min(1.0, ritz.share_beyond(rank)), ritz.rounding.energy / ritz.energy
    margin = error_margin(ritz.rounding.arithmetic)
    low, high = math.sqrt(max(0.0, share - doubt)) - margin, math.sqrt(share + doubt) + margin
    return Error(math.sqrt(share), max(0.0, low), high, measured=True)


def _ceiling(ritz: Ritz, rank: int) -> float:
    """An estimate of the largest squared singular value that the space has no vector for."""
    if not ritz.residuals.any():
        return min(float(ritz.s[-1] ** 2), ritz.outside)
    # The last Ritz values of a block are too low, so it is taken two thirds of the way there from the rank.
    place = min(ritz.width - 1, (rank + 2 * ritz.width) // 3)
    return min(float(ritz.s[place] ** 2), ritz.outside + ritz.rounding.energy)


def _missing_energy(ritz: Ritz, rank: int, caution: float) -> Array:
    missing = missing_from_residuals(ritz.s[: ritz.width] ** 2, caution * ritz.residuals, _ceiling(ritz, rank))
    return np.minimum(missing, ritz.outside + ritz.rounding.energy)


def _losses(ritz: Ritz, rank: int, caution: float) -> Array:
    """The squared error that further passes could remove, at each rank up to this one."""
    gains = with_overtaking(ritz.s[: ritz.width] ** 2, _missing_energy(ritz, rank, caution))
    return np.minimum(np.cumsum(gains)[:rank], ritz.outside + ritz.rounding.energy)


def _resolved_rank(ritz: Ritz, rank: int) -> int:
    """Without the last values, as far as they are sure to be nothing but rounding."""
    rounding = ritz.rounding
    if rounding.zero_levels is None:
        return rank
    levels, floor = rounding.zero_levels[:rank], value_floor(ritz.s, rounding.arithmetic)
    doubts = rounding.values[:rank] + np.sqrt(_missing_energy(ritz, rank, 1.0)[:rank])
    is_zero = (ritz.s[:rank] <= levels) & (doubts <= constants.ZERO_DOUBT * np.maximum(levels, floor))
    return int(np.flatnonzero(~is_zero).max(initial=-1)) + 1


def smallest_rank(ritz: Ritz, tolerance: float, allow_for_rounding: bool) -> int | None:
    """That meets the tolerance, if any does."""
    errors = ritz.squared_errors()
    if allow_for_rounding:
        errors = errors + ritz.rounding.energy
    for index in np.flatnonzero(errors <= tolerance**2 * ritz.energy):
        return int(index) + 1
    return None


def may_meet(ritz: Ritz, rank: int, tolerance: float) -> bool:
    """Whether further passes might bring this rank to the tolerance."""
    loss = float(_losses(ritz, rank, constants.BAR_CAUTION)[-1])
    return loss > ritz.rounding.energy and ritz.squared_error(rank) - loss <= tolerance**2 * ritz.energy


def is_error_lost_in_rounding(ritz: Ritz, rank: int) -> bool:
    return ritz.rounding.energy > constants.RESOLVED_SHARE * ritz.squared_error(rank)


def is_near_single_rounding(ritz: Ritz, verdict: Verdict) -> bool:
    """Its error or its bars. Its residuals may then be rounding errors, which no pass in single precision removes."""
    level = constants.NEAR_THE_FLOOR * sum_epsilon(ritz.rounding.arithmetic)
    has_narrow_bars = verdict.precision < constants.BAR_CAUTION * level
    return not ritz.rounding.is_double and (ritz.share_beyond(verdict.rank) < level**2 or has_narrow_bars)


def is_noisy(ritz: Ritz, rank: int, precision: float) -> bool:
    """Whether its values carry rounding errors that matter, and that a fresh pass would not have."""
    last = max(1, _resolved_rank(ritz, rank)) - 1
    harmless = max(value_floor(ritz.s, ritz.rounding.arithmetic), precision * ritz.s[last] / 4)
    return bool(ritz.rounding.values[last] > harmless)


def needs_double(ritz: Ritz, rank: int, precision: float | None) -> bool:
    """Whether single precision alone hides the error or a real value, or keeps one from this precision."""
    rounding = ritz.rounding
    if rounding.is_double:
        return False
    if is_error_lost_in_rounding(ritz, rank) and not rounding.can_resolve:
        return True
    resolved, floor = _resolved_rank(ritz, rank), value_floor(ritz.s, rounding.arithmetic)
    s, noise = ritz.s[:resolved], rounding.values[:resolved]
    is_known = (s > floor + noise) | (noise <= floor)  # a fresh pass may yet show the others to be 0
    if precision is not None and (is_known & (precision * s < 2 * floor)).any():
        return True
    if rounding.zero_levels is None:
        return False
    is_real = s > constants.NEAR_THE_FLOOR * rounding.zero_levels[:resolved]
    return bool((is_real & (s < constants.NEAR_THE_FLOOR * floor)).any())


def error_of_projection(ritz: Ritz, verdict: Verdict) -> Error:
    """The projection on the factor across, alone, leaves less than both factors do, by their residuals."""
    gain = constants.PROJECTION_CAUTION * float(ritz.residuals[: verdict.rank].sum()) / (ritz.energy or 1)
    return replace(verdict.error, low=math.sqrt(max(0.0, verdict.error.low**2 - gain)))


def excess_against(better: Ritz, rank: int, squared_error: float, dtype: np.dtype[Any]) -> tuple[float, float]:
    """The excess of an answer with this measured error: as proven by a better one, and as estimated."""
    total, better = better.energy, replace(better, outside=max(0.0, better.outside))
    optimum = min(squared_error, better.squared_error(rank) + better.rounding.energy)
    proven, further = squared_error - optimum, float(_losses(better, rank, constants.LOSS_CAUTION)[-1])
    return (
        excess_of(proven, optimum, total - optimum + further, total, dtype),
        excess_of(proven + further, max(optimum - further, optimum / 2), total - optimum, total, dtype),
    )
