"""Decides, from the layout alone, what a run will read, or why it cannot be done."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from .._execution.bands import PassShape
from .._execution.budget import Budget, Footprint
from .._matrix.recipe import Recipe
from .._solvers.sampled_shape import Sampling
from .._solvers.subspace_shape import pass_shape
from .first_sample import WARM_START_SHARE, finishing_sample, warm_start
from .options import Options

SMALL_STORE_BYTES = 64 * 10**6
FIRST_RANK = 20  # where the search for a tolerance starts
_EXACT_OPERATIONS = 10**8  # up to this, a loaded store is solved at full width


@dataclass(frozen=True)
class Strategy:
    """A sample, passes, or the one and then the other. `why_passes` says why sampling alone cannot do."""

    rank: int  # with a tolerance, the rank that there is room for
    sampling: Sampling | None
    passes: PassShape | None
    why_passes: str | None = None

    @property
    def footprints(self) -> list[Footprint]:
        return [shape for shape in (self.sampling and self.sampling.shape, self.passes) if shape]

    @property
    def memory(self) -> int:
        return max(shape.memory for shape in self.footprints)


@dataclass(frozen=True)
class Loading:
    """The store is read into `held_bytes` of memory, and the run is planned again on that copy."""

    rank: int
    held_bytes: int
    passes: PassShape


@dataclass(frozen=True)
class Refusal:
    message: str


def first_strategy(budget: Budget, options: Options, start_sides: tuple[int, ...] = ()) -> Strategy | Loading:
    """Raises if the run cannot be done."""
    rank = options.rank or min(FIRST_RANK, *budget.layout.shape)
    may_load = options.method == "auto" and (options.max_read or 1) >= 1
    strategy = (_loading(budget, rank) if may_load else None) or choose_strategy(budget, options, rank, start_sides)
    if isinstance(strategy, Refusal):
        raise ValueError(strategy.message)
    return strategy


def choose_strategy(
    budget: Budget, options: Options, rank: int, start_sides: tuple[int, ...] = ()
) -> Strategy | Refusal:
    """`start_sides` are those along which a pass can use an earlier answer, if there is one."""
    layout, cap = budget.layout, options.max_read or math.inf
    passes, has_start = _passes(budget, rank, start_sides), bool(start_sides)
    reads = least_reads(budget.recipe, passes) + (1 if has_start and passes.side not in start_sides else 0)
    may_pass = options.method != "sample" and cap >= reads
    sampling: Sampling | None = None
    obstacle = _obstacle(budget.recipe, options, may_pass, has_start)
    if obstacle is None:
        found = finishing_sample(budget, options, rank, reads if may_pass and budget.fits(passes) else None)
        sampling, obstacle = (None, found) if isinstance(found, str) else (found, None)
    if sampling and (not may_pass or not budget.fits(passes) or sampling.most_share > cap - reads):
        return _within(budget, Strategy(rank, sampling, None))
    if not may_pass:
        remedy = "use method='auto'" if options.method == "sample" else f"raise max_read to {reads} or more"
        if options.method == "stream":
            return Refusal(f"method='stream' reads everything, but max_read is {cap:g}; {remedy}")
        return Refusal(f"this needs a pass over the data, since {obstacle}; {remedy}")
    if not sampling and passes.width < layout.axis(1 - passes.side).length:
        sampling = warm_start(budget, rank, passes, min(cap - reads, 1.2 * WARM_START_SHARE if has_start else 1))
    return _within(budget, Strategy(rank, sampling, passes, obstacle))


def _passes(budget: Budget, rank: int, start_sides: tuple[int, ...]) -> PassShape:
    layout = budget.layout
    is_small = budget.reserved and layout.nonzeros is None
    if is_small and min(layout.shape) ** 2 * max(layout.shape) <= _EXACT_OPERATIONS:
        exact = pass_shape(budget, rank, exact=True)
        if budget.fits(exact):
            return exact
    return pass_shape(budget, rank, sides=start_sides)


def least_reads(recipe: Recipe, passes: PassShape) -> int:
    """How many times over the first pass, and what must come before it, read the store."""
    return (1 if passes.holds else 2) + (1 if needs_survey(recipe, passes) else 0)


def needs_survey(recipe: Recipe, passes: PassShape) -> bool:
    return recipe.lacks_fill or (recipe.lacks_moments and passes.side == 1 and not passes.holds)


def _obstacle(recipe: Recipe, options: Options, may_pass: bool, has_start: bool) -> str | None:
    if options.method == "stream":
        return "method='stream' was asked for"
    if has_start:
        return "a saved result is improved by passes"
    if recipe.fills_gaps:
        return "filling gaps needs every column's mean"
    return "scaling needs every column's spread" if recipe.scale and may_pass else None


def _loading(budget: Budget, rank: int) -> Loading | None:
    layout = budget.layout
    held = math.prod(layout.shape) * budget.source.dtype.itemsize
    if layout.nonzeros is not None:
        held = 48 * layout.nonzeros + 8 * sum(layout.shape)
    if layout.medium == "function" or layout.stored_bytes > SMALL_STORE_BYTES or held > 8 * SMALL_STORE_BYTES:
        return None
    passes = pass_shape(replace(budget, reserved=held), rank)
    # Loading takes a few pieces for each thread; a sample for the start takes about as much as a pass.
    fits = passes.memory + passes.workers * 4 * 2**20 * budget.itemsize <= budget.limit
    return Loading(rank, held, passes) if fits else None


def _within(budget: Budget, strategy: Strategy) -> Strategy | Refusal:
    if strategy.memory > budget.limit:
        return Refusal(budget.shortage(f"rank {strategy.rank}", strategy.memory))
    return strategy
