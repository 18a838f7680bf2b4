"""What a run is given. It does not change once it is made."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from storage_adapters._internal import Layout

from .._execution.budget import Budget
from .._execution.sweeper import Sweeper
from .._request import Request
from .start import Start

MOST_PASSES = 30  # at one rank
SURVEY_SHARE = 0.25  # of max_read, for estimating the spreads
_PRECISE_EXCESS = 0.005


@dataclass(frozen=True, eq=False)
class Problem:
    """`earlier` is an answer to improve. One that `is_loaded` works on a copy in memory.

    If that copy is small, passes are nearly free, and the run `polishes` its answer beyond what was asked.
    """

    request: Request
    budget: Budget
    sweeper: Sweeper
    earlier: Start | None = None
    most_passes: int = MOST_PASSES
    is_loaded: bool = False
    polishes: bool = False

    @property
    def layout(self) -> Layout:
        return self.budget.layout

    @property
    def is_precise(self) -> bool:
        """Whether one pass is unlikely to do."""
        request = self.request
        return bool(self.polishes or request.precision or request.tolerance or request.excess < _PRECISE_EXCESS)

    @property
    def share_for_a_sample(self) -> float:
        """What `max_read` leaves for one that no pass can follow."""
        share = (self.request.max_read or math.inf) - self.budget.source.opening.bytes / self.layout.stored_bytes
        return share * (1 - SURVEY_SHARE * self.request.scale)

    def within(self, memory: int) -> Problem:
        return replace(self, request=replace(self.request, memory=memory), budget=replace(self.budget, limit=memory))

    def working_in(self, dtype: np.dtype[Any]) -> Problem:
        if dtype == self.budget.dtype:
            return self
        return replace(self, budget=replace(self.budget, dtype=dtype))
