"""What a pass says about its answer: the measured error, and how much each component still lacks."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from storage_adapters._internal import Array

from .._solvers.projection import Ritz
from .._solvers.state import PassRecord
from . import constants
from .bars import lack_from_residuals, rounding_floor, uncertainty_of, with_overtaking
from .measures import Error, MissingEnergy, Verdict, excess_of, rounding_margin
from .plateau import hidden_lack


def record_of(ritz: Ritz, rank: int) -> PassRecord:
    squared = ritz.squared_error(rank)
    return PassRecord(squared, math.sqrt(squared / ritz.energy) if ritz.energy else 0.0)


def _squared_errors(ritz: Ritz) -> Array:
    """At rank 1, 2, and so on."""
    return np.asarray(ritz.outside + np.r_[np.cumsum(ritz.s[::-1] ** 2)[::-1][1:], 0])


def smallest_rank(ritz: Ritz, tolerance: float, allow_for_rounding: bool) -> int | None:
    """That meets the tolerance, if any does."""
    errors = _squared_errors(ritz) + (ritz.rounding if allow_for_rounding else 0)
    meets = np.flatnonzero(errors <= tolerance**2 * ritz.energy)
    return int(meets[0]) + 1 if len(meets) else None


def may_do_with_less(ritz: Ritz, rank: int, tolerance: float) -> bool:
    """Whether the rank below might still come to meet the tolerance."""
    if rank == 1:
        return False
    loss = float(_losses(ritz, rank, constants.BAR_CAUTION)[rank - 2])
    return loss > ritz.rounding and ritz.squared_error(rank - 1) - loss <= tolerance**2 * ritz.energy


def _ceiling(ritz: Ritz, rank: int) -> float:
    """An estimate of the largest squared singular value that the space has no vector for.

    The last Ritz values of a block are too low, so it is taken two thirds of the way there from the rank.
    """
    if not ritz.residuals.any():
        return min(float(ritz.s[-1] ** 2), ritz.outside)
    width = len(ritz.residuals)
    return min(float(ritz.s[min(width - 1, (rank + 2 * width) // 3)] ** 2), ritz.outside + ritz.rounding)


def _lack(ritz: Ritz, rank: int, caution: float) -> Array:
    squares = ritz.s[: len(ritz.residuals)] ** 2
    return np.minimum(
        lack_from_residuals(squares, caution * ritz.residuals, _ceiling(ritz, rank)), ritz.outside + ritz.rounding
    )


def _losses(ritz: Ritz, rank: int, caution: float) -> Array:
    """The squared error that further passes could remove, at each rank up to this one."""
    lack = _lack(ritz, rank, caution)
    return np.minimum(np.cumsum(with_overtaking(ritz.s[: len(lack)] ** 2, lack))[:rank], ritz.outside + ritz.rounding)


def is_lost_in_rounding(ritz: Ritz, rank: int) -> bool:
    return ritz.rounding > constants.RESOLVED_SHARE * ritz.squared_error(rank)


def _resolved_rank(ritz: Ritz, rank: int) -> int:
    """Without the values that cannot be told from 0.

    Those lie within the data's own rounding or, where no residual can be formed, their squares within that of ‖M‖².
    """
    if ritz.dtype != ritz.arithmetic:
        rank = int((ritz.s[:rank] > rounding_floor(ritz.s, ritz.dtype)).sum())
    if ritz.can_resolve or ritz.outside > ritz.rounding:
        return rank
    return int((ritz.s[:rank] ** 2 > ritz.rounding).sum())


def is_noisy(ritz: Ritz, rank: int, precision: float) -> bool:
    """Whether its values carry rounding errors that matter, and that a fresh pass would not have."""
    rank = max(1, _resolved_rank(ritz, rank))
    return bool(ritz.noise[rank - 1] > max(rounding_floor(ritz.s, ritz.arithmetic), precision * ritz.s[rank - 1] / 4))


def needs_double(ritz: Ritz, rank: int, precision: float | None) -> bool:
    """Whether single precision alone hides the error, or keeps a value that is clearly not 0 from this precision."""
    floor, s = rounding_floor(ritz.s, ritz.arithmetic), ritz.s[:rank]
    if ritz.arithmetic == np.result_type(ritz.arithmetic, "f8"):
        return False
    if not ritz.can_resolve and is_lost_in_rounding(ritz, rank):
        return True
    return precision is not None and bool(((s > floor + ritz.noise[:rank]) & (precision * s < 2 * floor)).any())


def judge(ritz: Ritz, rank: int, unsettled: float = 0.0, drift: float = 0.0, concealment: float = 0.0) -> Verdict:
    """Imputation is still expected to remove the squared error `unsettled`, and to move each value by `drift`.

    `plateau.concealment` explains the last argument.
    """
    total, dtype, width = ritz.energy, ritz.dtype, len(ritz.residuals)
    excesses = []
    for squared, loss in zip(
        _squared_errors(ritz), _losses(ritz, rank, constants.LOSS_CAUTION) + unsettled, strict=False
    ):
        # An error lost in rounding is worth a pass that forms the residual; where none can, it is the floor.
        if ritz.rounding > constants.RESOLVED_SHARE * squared:
            loss = max(loss, ritz.rounding) if ritz.can_resolve else loss if loss > 2 * ritz.rounding else 0.0
        excesses.append(excess_of(loss, max(squared - loss, squared / 2), total - squared, total, dtype))
    lack, ceiling, noise = _lack(ritz, rank, constants.BAR_CAUTION), _ceiling(ritz, rank), ritz.noise[:width] + drift
    lack = np.maximum(lack, hidden_lack(ritz, rank, ceiling, concealment))
    uncertainty, precision = uncertainty_of(ritz.s[:width], lack, ceiling, noise, ritz.arithmetic, rank)
    if (resolved := _resolved_rank(ritz, rank)) < rank:
        precision = (
            uncertainty_of(ritz.s[:width], lack, ceiling, noise, ritz.arithmetic, resolved)[1] if resolved else 0.0
        )
    shares = MissingEnergy(lack / (total or 1), ceiling / (total or 1))
    return Verdict(rank, _measured_error(ritz, rank), np.array(excesses), uncertainty, precision, shares)


def _measured_error(ritz: Ritz, rank: int) -> Error:
    if not ritz.energy:
        return Error(0.0, 0.0, 0.0, measured=True)
    squared, margin = ritz.squared_error(rank), rounding_margin(ritz.dtype)
    low, relative, high = (math.sqrt(max(0, squared + k * ritz.rounding) / ritz.energy) for k in (-1, 0, 1))
    return Error(relative, max(0.0, low - margin), high + margin, measured=True)


def error_of_projection(ritz: Ritz, verdict: Verdict) -> Error:
    """The projection on the factor across, alone, leaves less than both factors do, by their residuals."""
    gain = constants.PROJECTION_CAUTION * float(ritz.residuals[: verdict.rank].sum()) / (ritz.energy or 1)
    return replace(verdict.error, low=math.sqrt(max(0.0, verdict.error.low**2 - gain)))


def excess_against(better: Ritz, rank: int, squared_error: float, dtype: np.dtype[Any]) -> tuple[float, float]:
    """The excess of an answer with this measured error: as proven by a better one, and as estimated."""
    total = better.energy
    optimum = min(squared_error, better.squared_error(rank) + better.rounding)
    proven, further = squared_error - optimum, float(_losses(better, rank, constants.LOSS_CAUTION)[-1])
    return (
        excess_of(proven, optimum, total - optimum + further, total, dtype),
        excess_of(proven + further, max(optimum - further, optimum / 2), total - optimum, total, dtype),
    )
