"""Decides, from the layout alone, what a run will read, or why it cannot be done."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from storage_adapters._internal import copy_bytes, layout_of_copy

from .._execution.budget import Budget
from .._solvers.sampled_shape import Sampling
from .first_sample import WARM_START_SHARE, finishing_sample, sampled_sides, warm_start
from .goal import Goal
from .passes import Passes, modest, plan_passes

SMALL_STORE_BYTES = 64 * 10**6
KEPT_STORE_BYTES = 400 * 10**6  # in memory, where it would be read more than once
FIRST_RANK = 20  # where the search for a tolerance starts


@dataclass(frozen=True)
class Strategy:
    """A sample, passes, or the one and then the other. `why_passes` says why sampling alone cannot do."""

    rank: int  # with a tolerance, the rank that there is room for
    sampling: Sampling | None
    passes: Passes | None
    why_passes: str | None = None

    @property
    def memory(self) -> int:
        return max(self.sampling.shape.memory if self.sampling else 0, self.passes.memory if self.passes else 0)


@dataclass(frozen=True)
class Loading:
    """The store is read once into memory. `budget`, `goal` and `then` are for the run on that copy."""

    budget: Budget
    goal: Goal
    then: Strategy
    workers: int

    @property
    def rank(self) -> int:
        return self.then.rank


@dataclass(frozen=True)
class Refusal:
    message: str


def first_strategy(budget: Budget, goal: Goal) -> Strategy | Loading:
    """Raises if the run cannot be done."""
    options, layout = goal.options, budget.layout
    rank = options.rank or min(FIRST_RANK, *layout.shape)
    strategy = choose_strategy(budget, goal, rank)
    if options.method == "auto" and (options.max_read or 1) >= 1 and layout.medium != "function":
        held = copy_bytes(budget.source)
        is_small = layout.stored_bytes <= SMALL_STORE_BYTES and held <= 8 * SMALL_STORE_BYTES
        is_worth_keeping = layout.medium != "memory" and held <= KEPT_STORE_BYTES and _rereads(strategy, budget, goal)
        if (is_small or is_worth_keeping) and (loading := _loading(budget, goal, rank, held, is_small)):
            return loading
    if isinstance(strategy, Refusal):
        raise ValueError(strategy.message)
    return strategy


def _rereads(strategy: Strategy | Refusal, budget: Budget, goal: Goal) -> bool:
    """Whether passes are sure to come, and likely to read everything more than once."""
    if isinstance(strategy, Refusal):
        return True
    if strategy.passes is None:
        return goal.rules_out_sample(budget.layout.medium)
    return not (strategy.sampling and strategy.sampling.can_finish) and strategy.passes.cost.reads >= 2


def _loading(budget: Budget, goal: Goal, rank: int, held: int, is_small: bool) -> Loading | None:
    options = replace(goal.options, method="stream", max_read=None)
    inside = replace(goal, options=options, is_loaded=True, polishes=is_small and options.precision is None)
    copy = replace(budget, source=budget.source.with_layout(layout_of_copy(budget.layout)), reserved=held)
    # Loading takes a few pieces for each thread.
    worker = budget.thread_bytes + 3 * 2**20 * budget.source.dtype.itemsize
    workers = min(budget.threads, (budget.limit - copy.fixed_bytes) // worker)
    then = choose_strategy(copy, inside, rank)
    if workers < 1 or isinstance(then, Refusal) or then.passes is None or not then.passes.iteration.holds:
        return None
    return Loading(copy, inside, then, workers)


def choose_strategy(budget: Budget, goal: Goal, rank: int) -> Strategy | Refusal:
    options, layout, pass_budget = goal.options, budget.layout, modest(budget, goal, rank)
    passes, cap = plan_passes(pass_budget, goal, rank), options.max_read or math.inf
    shape = passes.iteration
    reads = passes.least_reads + (1 if goal.start_sides and shape.side not in goal.start_sides else 0)
    may_pass, fits = options.method != "sample" and cap >= reads, passes.memory <= budget.limit
    sampling: Sampling | None = None
    obstacle = _obstacle(budget, goal, may_pass, fits)
    could_sample = obstacle is None and all(layout.axis(side).count > 1 for side in sampled_sides(options))
    if obstacle is None:
        found = finishing_sample(budget, options, rank, reads if may_pass and fits else None)
        sampling, obstacle = (None, found) if isinstance(found, str) else (found, None)
    if sampling and (not may_pass or not fits or sampling.most_share + sampling.spot_share > cap - reads + 1e-9):
        return _within(budget, Strategy(rank, sampling, None))
    if not may_pass:
        remedy = "use method='auto'" if options.method == "sample" else f"raise max_read to {reads} or more"
        if options.method == "stream":
            return Refusal(f"method='stream' reads everything, but max_read is {cap:g}; {remedy}")
        larger = ", or allow a larger sample" if could_sample else ""
        return Refusal(f"this needs a pass over the data, since {obstacle}; {remedy}{larger}")
    has_own_start = passes.gram_first or passes.takes_power_steps(goal)
    if not (sampling or has_own_start) and shape.width < layout.axis(1 - shape.side).length:
        sampling = warm_start(
            pass_budget, rank, shape, min(cap - reads, 1.2 * WARM_START_SHARE if goal.start_sides else 1)
        )
    return _within(budget, Strategy(rank, sampling, passes, obstacle))


def _obstacle(budget: Budget, goal: Goal, may_pass: bool, fits: bool) -> str | None:
    """What keeps a sample from being the answer."""
    if goal.options.method == "stream":
        return "method='stream' was asked for"
    if goal.start_sides:
        return "a saved result is improved by passes"
    if budget.recipe.fills_gaps:
        return "filling gaps needs every column's mean"
    if may_pass and (goal.insists_on_pass or (fits and goal.rules_out_sample(budget.layout.medium))):
        return "no sample gives components this precise"
    return "scaling needs every column's spread" if budget.recipe.scale and may_pass else None


def _within(budget: Budget, strategy: Strategy) -> Strategy | Refusal:
    if strategy.memory > budget.limit:
        return Refusal(budget.shortage(f"rank {strategy.rank}", strategy.memory))
    return strategy
