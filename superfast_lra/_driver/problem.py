"""What a run is given, and what it hands back. Neither changes once it is made."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from storage_adapters._internal import Array, Layout

from .._evidence.measures import Verdict
from .._execution.budget import Budget
from .._execution.sweeper import Sweeper
from .._planner.options import Options
from .._planner.stop import Stop
from .._planner.strategy import Loading, Refusal, Strategy, choose_strategy, first_strategy
from .._solvers.state import Stage, State
from .start import Start

Work = TypeVar("Work")
MOST_PASSES, MOST_IMPUTING_PASSES = 30, 200  # at one rank


@dataclass(frozen=True, eq=False)
class Problem:
    """`is_loaded` says that the sweeper reads a copy in memory."""

    sweeper: Sweeper
    budget: Budget
    options: Options
    start: Start | None = None
    most_passes: int = MOST_PASSES
    is_loaded: bool = False

    @property
    def layout(self) -> Layout:
        return self.sweeper.layout

    @property
    def start_sides(self) -> tuple[int, ...]:
        return self.start.sides if self.start else ()

    def first_strategy(self) -> Strategy | Loading:
        return first_strategy(self.budget, self.options, self.start_sides)

    def strategy(self, rank: int) -> Strategy:
        found = choose_strategy(self.budget, self.options, rank, self.start_sides)
        if isinstance(found, Refusal):
            raise ValueError(found.message)
        return found

    def wider(self, rank: int) -> Strategy | None:
        """With room for twice the rank, if there is such a thing."""
        wanted = min(2 * rank, *self.layout.shape)
        found = choose_strategy(self.budget, self.options, wanted, self.start_sides)
        return None if isinstance(found, Refusal) or wanted == rank else found

    def recorded(self, state: State[Work], name: str, verdict: Verdict) -> State[Work]:
        excess = verdict.excess if math.isfinite(verdict.excess) else 1e9
        stage = Stage(name, self.sweeper.allowance.access.bytes, verdict.error.relative, excess)
        return replace(state, stages=(*state.stages, stage))


@dataclass(frozen=True, eq=False)
class Solution:
    """The blocks ≈ factors[0] diag(s) factors[1]ᵀ, in storage order. `live_rows` may be an estimate."""

    factors: tuple[Array | None, Array | None]
    s: Array
    energy: float
    verdict: Verdict
    stop: Stop
    state: State[None]
    live_rows: int


Decision = State[Any] | Solution
