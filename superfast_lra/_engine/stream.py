"""The streamed engine: passes from a warm start, until one more would not be worth its bytes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from storage_adapters._internal import Array

from .._linalg.outcome import Error, Outcome, excess_of
from .._linalg.tall import completed, epsilon
from .._planner.budget import PassShape
from .job import Job, Purpose
from .one_pass import Iterate, bands_for, finish_pass, run_pass
from .state import Stream

# Passes over a copy in memory are nearly free, so a few go to reaching what an exact SVD would give.
_POLISHED_EXCESS, _POLISHING_PASSES = 1e-5, 6
_CAREFUL_BELOW = 2000  # roundings of ‖M‖²: a smaller squared error is formed directly


def random_width(width: int) -> int:
    """Random directions in the basis find what the sample has no trace of."""
    return min(width // 5, 10)


def begin(job: Job, shape: PassShape, known: Array | None, outside_share: float = 1.0) -> Stream:
    """`known` are leading directions across the side, and `outside_share` the energy expected to lie outside them."""
    length = job.axes[1 - shape.side].length
    if shape.width == length:
        return Stream(np.eye(length, dtype=job.dtype), False)
    known = None if known is None else known[:, : shape.width - random_width(shape.width)]
    basis = completed(known, (length, shape.width), job.dtype, job.random(Purpose.START, job.state.passes))
    return Stream(basis, _can_be_careful(job) and outside_share < _CAREFUL_BELOW * epsilon(job.dtype))


def _can_be_careful(job: Job) -> bool:
    """The residual of sparse data is dense, and one that is about to be rescaled is of no use."""
    return job.tiles.layout.nonzeros is None and not job.view().measure_spread


def stream(job: Job, shape: PassShape, widen: Callable[[], PassShape | None]) -> Outcome:
    """`widen` makes room for twice the rank, if it can."""
    state, options = job.state, job.options
    while True:
        assert state.stream is not None
        current = state.stream
        run_pass(job, shape, current, f"pass {len(current.gains) + 1}")
        iterate = finish_pass(job, shape, current)
        rank = _rank(job, iterate)
        error, excess = _judge(job, current, iterate, rank)
        job.reached(f"pass {len(current.gains)}", error, excess)
        too_few = options.tolerance is not None and error.relative > options.tolerance
        crowded = (too_few or rank > 1.5 * state.rank) and options.tolerance is not None
        advice = _obstacle(job, shape, current)
        if not advice and crowded and shape.width < min(job.tiles.layout.shape) and (wider := widen()):
            basis = iterate.across if wider.side == shape.side else iterate.along_factor(len(iterate.s))
            careful, shape = _needs_care(job, iterate), wider
            del iterate
            state.stream = replace(
                begin(job, shape, basis, 0 if careful else 1), gains=current.gains, errors=current.errors
            )
            job.pause()
            continue
        polishing = job.tiles is not job.source and len(current.gains) < _POLISHING_PASSES
        if advice or excess <= (min(options.excess, _POLISHED_EXCESS) if polishing else options.excess):
            if excess <= options.excess:
                advice = (advice or "raise memory or tolerance") if too_few else ""
            return Outcome(iterate.factors(rank, shape.side), iterate.s[:rank], iterate.energy, error, excess, advice)
        if state.columns.filling and options.missing == "impute":
            left, right = iterate.factors(rank, shape.side)
            state.columns.filling = job.imputed(left, iterate.s[:rank], right)
        current.basis, current.careful = iterate.across, _needs_care(job, iterate)
        if iterate.doubt > iterate.energy:  # the exact mean or spread has changed the size of M beyond recognition
            state.unit, state.audible = 1.0, False
        del iterate
        job.pause()


def _needs_care(job: Job, iterate: Iterate) -> bool:
    return _can_be_careful(job) and iterate.outside < _CAREFUL_BELOW * epsilon(job.dtype) * iterate.energy


def _rank(job: Job, iterate: Iterate) -> int:
    if job.options.tolerance is None:
        return job.state.rank
    tails = iterate.outside + iterate.doubt * _can_be_careful(job) + np.r_[np.cumsum(iterate.s[::-1] ** 2)[::-1][1:], 0]
    meets = np.flatnonzero(tails <= job.options.tolerance**2 * iterate.energy)
    most = min(len(tails), *(int(live.sum()) for live in job.state.gaps.live))
    return min(int(meets[0]) + 1, most) if len(meets) else most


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
    rates = rates.clip(0.02, 0.98)
    caution = 2 if earlier_gain is None else 1.5  # after the first pass the rate has been observed
    lacking = caution * rates / (1 - rates) * gains * squares / np.maximum(squares - gains, 1e-9 * squares + 1e-300)
    if random_columns:
        hidden = np.sqrt(squares) * np.sqrt(squares / 4 + 2 * iterate.outside / random_columns) - squares / 2
        lacking = np.minimum(lacking, hidden)
    leaders = np.argsort(-(squares + lacking), kind="stable")[:rank]
    overtaken = np.setdiff1d(np.arange(rank), leaders)
    loss = lacking[leaders].sum() + (squares[leaders[leaders >= rank]].sum() - squares[overtaken].sum())
    return float(min(loss, iterate.outside + iterate.doubt))


def _judge(job: Job, current: Stream, iterate: Iterate, rank: int) -> tuple[Error, float]:
    squared, total = iterate.error(rank), iterate.energy
    if current.gains:
        loss = remaining_loss(iterate, rank, earlier_gain=current.gains[-1])
    else:
        loss = remaining_loss(iterate, rank, random_width(len(iterate.s)))
    current.gains.append(float(iterate.gains[:rank].sum()))
    current.errors.append(squared)
    if job.state.columns.filling and job.options.missing == "impute":
        loss += _imputation_loss(current.errors, total)
    # An error lost in rounding is worth another, careful pass; where none can be made, it is the floor.
    if iterate.doubt > 0.02 * squared:
        can_improve = job.tiles.layout.nonzeros is None or len(current.gains) == 1
        loss = max(loss, iterate.doubt) if can_improve else loss * (loss > iterate.doubt)
    excess = excess_of(loss, max(squared - loss, squared / 2), total - squared, total, job.dtype)
    rounding = max(4 * epsilon(job.dtype), 1e-13)
    low, relative, high = (math.sqrt(max(0, squared + k * iterate.doubt) / total) if total else 0.0 for k in (-1, 0, 1))
    return Error(relative, max(0.0, low - rounding), high + rounding * bool(total), True), excess


def _imputation_loss(errors: list[float], total: float) -> float:
    """Imputation lowers the error geometrically; the filled values settle much later than it does."""
    if len(errors) < 3:
        return total
    last, before = errors[-2] - errors[-1], errors[-3] - errors[-2]
    if last <= 0 or errors[-1] < 1e-13 * total:
        return 0.0
    return 100 * last / (1 - min(last / before if before > 0 else 1, 0.99))


def _obstacle(job: Job, shape: PassShape, current: Stream) -> str:
    """What forbids another pass."""
    if len(current.gains) >= job.most_passes:
        return "raise excess, or go on from this result with start (--start)"
    return "" if can_pass(job, shape) else "raise max_read"


def can_pass(job: Job, shape: PassShape) -> bool:
    if job.options.max_read is None:
        return True
    return job.affords(bands_for(job, shape)[0].rectangles(), shape.side, 1 if shape.holds else 2)
