"""Decides whether the store is first read into memory, and so settles how a run sets out."""

from __future__ import annotations

from dataclasses import dataclass, replace

from storage_adapters._internal import copy_bytes, layout_of_copy

from .._execution.shortage import ShortageError
from .._solvers.problem import Problem
from .._solvers.state import State
from .offers import with_survey
from .policy import Refusal, Strategy, choose_strategy, is_too_precise_to_sample

SMALL_STORE_BYTES = 64 * 10**6
KEPT_STORE_BYTES = 400 * 10**6  # in memory, where it would be read more than once


@dataclass(frozen=True)
class Outset:
    """The strategy is for `problem`. If that is loaded, `loaders` threads first make the copy."""

    problem: Problem
    strategy: Strategy
    loaders: int = 0


def outset_of(problem: Problem, state: State[None]) -> Outset:
    """Raises if the run cannot be done."""
    outset = outset_or_refusal(problem, state)
    if isinstance(outset, ShortageError):
        raise outset.with_least(lambda memory: isinstance(outset_or_refusal(problem.within(memory), state), Outset))
    if isinstance(outset, Refusal):
        raise outset
    return outset


def outset_or_refusal(problem: Problem, state: State[None]) -> Outset | Refusal:
    request, layout, strategy = problem.request, problem.layout, choose_strategy(problem, state)
    if request.method == "auto" and (request.max_read or 1) >= 1 and layout.medium != "function":
        held = copy_bytes(problem.budget.source)
        is_small = layout.stored_bytes <= SMALL_STORE_BYTES and held <= 8 * SMALL_STORE_BYTES
        is_worth_keeping = layout.medium != "memory" and held <= KEPT_STORE_BYTES and _rereads(problem, strategy)
        if (is_small or is_worth_keeping) and (loaded := _on_a_copy(problem, state, held, is_small)):
            return loaded
    if isinstance(strategy, Refusal):
        return strategy
    return Outset(problem, strategy)


def _rereads(problem: Problem, strategy: Strategy | Refusal) -> bool:
    """Whether passes are sure to come, and likely to read everything more than once."""
    if isinstance(strategy, Refusal):
        return True
    if strategy.first_pass is None:
        return is_too_precise_to_sample(problem)
    return strategy.sample is None and with_survey(strategy.first_pass).cost.reads >= 2


def _on_a_copy(problem: Problem, state: State[None], held: int, is_small: bool) -> Outset | None:
    budget, request = problem.budget, problem.request
    copy = budget.source.with_layout(layout_of_copy(budget.layout))
    loaded = replace(
        problem,
        request=replace(request, method="stream", max_read=None),
        budget=replace(budget, source=copy, reserved=budget.reserved + held),
        is_loaded=True,
        polishes=is_small and request.precision is None,
    )
    loader_bytes = budget.thread_bytes + 3 * 2**20 * budget.source.dtype.itemsize  # a few pieces
    loaders = min(budget.threads, (budget.limit - loaded.budget.fixed_bytes) // loader_bytes)
    strategy = choose_strategy(loaded, state)
    if loaders < 1 or isinstance(strategy, Refusal):
        return None
    return Outset(loaded, strategy, loaders)
