"""What a run is given, and what it hands back. Neither changes once it is made."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from storage_adapters._internal import Array, Layout

from .._evidence.measures import Verdict
from .._execution.budget import Budget
from .._execution.sweeper import Sweeper
from .._planner.goal import Goal
from .._planner.options import Options
from .._planner.passes import Passes
from .._planner.stop import Stop
from .._planner.strategy import Loading, Refusal, Strategy, choose_strategy, first_strategy
from .._solvers.state import Stage, State
from .start import Start

Work = TypeVar("Work")
MOST_PASSES, MOST_IMPUTING_PASSES = 30, 200  # at one rank


@dataclass(frozen=True, eq=False)
class Problem:
    sweeper: Sweeper
    budget: Budget
    goal: Goal
    start: Start | None = None
    most_passes: int = MOST_PASSES
    _planned: dict[int, Strategy | Refusal] = field(default_factory=dict, init=False)  # by rank

    @property
    def layout(self) -> Layout:
        return self.sweeper.layout

    @property
    def options(self) -> Options:
        return self.goal.options

    @cached_property
    def _first(self) -> Strategy | Loading:
        return first_strategy(self.budget, self.goal)

    def first_strategy(self) -> Strategy | Loading:
        return self._first

    def working_in(self, dtype: np.dtype[Any]) -> Problem:
        return self if dtype == self.budget.dtype else replace(self, budget=replace(self.budget, dtype=dtype))

    def possible(self, rank: int) -> Strategy | None:
        if rank not in self._planned:
            self._planned[rank] = choose_strategy(self.budget, self.goal, rank)
        return None if isinstance(found := self._planned[rank], Refusal) else found

    def strategy(self, rank: int) -> Strategy:
        found = self.possible(rank) or self._planned[rank]
        if isinstance(found, Refusal):
            raise ValueError(found.message)
        return found

    def passes(self, rank: int) -> Passes:
        passes = self.strategy(rank).passes
        assert passes is not None
        return passes

    def wider(self, rank: int) -> Strategy | None:
        """With room for twice the rank, if there is such a thing."""
        wanted = min(2 * rank, *self.layout.shape)
        return None if wanted == rank else self.possible(wanted)

    def recorded(self, state: State[Work], name: str, verdict: Verdict) -> State[Work]:
        excess = verdict.excess if math.isfinite(verdict.excess) else 1e9
        stage = Stage(name, self.sweeper.allowance.access.bytes, verdict.error.relative, excess)
        return replace(state, stages=(*state.stages, stage))


@dataclass(frozen=True, eq=False)
class Solution:
    """The blocks ≈ factors[0] diag(s) factors[1]ᵀ, in storage order.

    Components beyond the verdict's rank are spare. `live_rows` may be an estimate.
    """

    factors: tuple[Array | None, Array | None]
    s: Array
    energy: float
    verdict: Verdict
    stop: Stop
    state: State[None]
    live_rows: int


Decision = State[Any] | Solution
