"""What a pass says about its answer: the measured error, and how much further passes could still gain."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._solvers.subspace import Iterate, Standing
from . import constants
from .measures import Error, Verdict, excess_of, rounding_margin


def standing_of(iterate: Iterate, rank: int) -> Standing:
    squared = iterate.squared_error(rank)
    relative = math.sqrt(squared / iterate.energy) if iterate.energy else 0.0
    return Standing(squared, relative, float(iterate.gains[:rank].sum()))


def smallest_rank(iterate: Iterate, tolerance: float, allow_for_rounding: bool) -> int | None:
    """That meets the tolerance, if any does."""
    tails = iterate.outside + np.r_[np.cumsum(iterate.s[::-1] ** 2)[::-1][1:], 0]
    meets = np.flatnonzero(tails + (iterate.rounding if allow_for_rounding else 0) <= tolerance**2 * iterate.energy)
    return int(meets[0]) + 1 if len(meets) else None


def remaining_loss(iterate: Iterate, rank: int, random_columns: int = 0, earlier_gain: float | None = None) -> float:
    """An estimate of the squared error that further passes could still remove.

    A component at angle θ to the basis still lacks about s² tan²θ ρ / (1 − ρ), where ρ is the squared ratio of the
    first singular value beyond the basis to its own. One that only the random columns caught lacks at most what it
    takes to stand out of the noise that far. With those amounts added, weaker components may overtake kept ones.
    """
    squares, gains = iterate.s**2, iterate.gains
    if not squares[0]:
        return 0.0
    beyond = squares[min(len(squares) - 1, (rank + 2 * len(squares)) // 3)]
    rates = beyond / np.maximum(np.maximum(squares, squares[rank - 1]), 1e-300)
    if earlier_gain and gains[:rank].sum() < earlier_gain:
        rates = np.maximum(rates, math.sqrt(gains[:rank].sum() / earlier_gain))
    rates = rates.clip(constants.FASTEST_RATE, constants.SLOWEST_RATE)
    caution = constants.FIRST_PASS_CAUTION if earlier_gain is None else constants.LATER_PASS_CAUTION
    lacking = caution * rates / (1 - rates) * gains * squares / np.maximum(squares - gains, 1e-9 * squares + 1e-300)
    if random_columns:
        hidden = np.sqrt(squares) * np.sqrt(squares / 4 + 2 * iterate.outside / random_columns) - squares / 2
        lacking = np.minimum(lacking, hidden)
    leaders = np.argsort(-(squares + lacking), kind="stable")[:rank]
    overtaken = np.setdiff1d(np.arange(rank), leaders)
    loss = lacking[leaders].sum() + (squares[leaders[leaders >= rank]].sum() - squares[overtaken].sum())
    return float(min(loss, iterate.outside + iterate.rounding))


def is_lost_in_rounding(iterate: Iterate, rank: int) -> bool:
    return iterate.rounding > constants.RESOLVED_SHARE * iterate.squared_error(rank)


def judge(iterate: Iterate, rank: int, earlier: Sequence[Standing], random_columns: int, unsettled: float) -> Verdict:
    """`unsettled` is the squared error that imputation is still expected to remove."""
    squared, total, dtype = iterate.squared_error(rank), iterate.energy, iterate.across.dtype
    loss = unsettled + remaining_loss(iterate, rank, random_columns, earlier[-1].gain if earlier else None)
    # An error lost in rounding is worth a pass that forms the residual; where none can, it is the floor.
    if is_lost_in_rounding(iterate, rank):
        loss = max(loss, iterate.rounding) if iterate.can_resolve else loss if loss > iterate.rounding else 0.0
    excess = excess_of(loss, max(squared - loss, squared / 2), total - squared, total, dtype)
    if not total:
        return Verdict(rank, Error(0.0, 0.0, 0.0, measured=True), excess)
    low, relative, high = (math.sqrt(max(0, squared + k * iterate.rounding) / total) for k in (-1, 0, 1))
    margin = rounding_margin(dtype)
    return Verdict(rank, Error(relative, max(0.0, low - margin), high + margin, measured=True), excess)


def error_of_projection(iterate: Iterate, verdict: Verdict) -> Error:
    """For the factor across, alone.

    M is the two-factor answer of full width plus a rest E, and E is 0 on the basis. So the projection gains at most
    ‖E‖² sin²θ over the two factors, where θ is the largest angle between the factor and the basis.
    """
    s = iterate.s[: verdict.rank]
    if not iterate.outside or not s[0]:
        return verdict.error
    inverse = np.divide(1, s, out=np.zeros_like(s), where=s > 1e-150 * s[0])
    sines = iterate.beyond_basis[: len(s), : len(s)] * inverse * inverse[:, None]
    gain = iterate.outside / iterate.energy * min(1.0, float(np.linalg.eigvalsh(sines)[-1]))
    return replace(verdict.error, low=math.sqrt(max(0.0, verdict.error.low**2 - max(gain, 0.0))))


def excess_against(better: Iterate, rank: int, squared_error: float, dtype: np.dtype[Any]) -> tuple[float, float]:
    """The excess of an answer with this measured error: as proven by a better one, and as estimated."""
    total = better.energy
    optimum = min(squared_error, better.squared_error(rank) + better.rounding)
    proven, further = squared_error - optimum, remaining_loss(better, rank, max(1, len(better.s) - rank))
    return (
        excess_of(proven, optimum, total - optimum + further, total, dtype),
        excess_of(proven + further, max(optimum - further, optimum / 2), total - optimum, total, dtype),
    )
