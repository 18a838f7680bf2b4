"""Everything that a run has learnt so far. A checkpoint is such a value, written to a file."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, Generic, TypeVar, cast

import numpy as np

from storage_adapters._internal import Array

from .._evidence.measures import Verdict
from .._evidence.ritz import PassRecord
from .._matrix.statistics import MatrixStatistics

Work = TypeVar("Work")
NextWork = TypeVar("NextWork")
_UNKNOWN_EXCESS = 1e9  # JSON has no infinity


class Randomness(IntEnum):
    """Each use of random numbers has a stream of its own, so that a resumed run draws what the first would have."""

    DRAW, COMPRESS, JOIN, START, SURVEY, SHUFFLE, SPOTS = range(7)

    def generator(self, seed: int, *occasion: int) -> np.random.Generator:
        return np.random.default_rng([seed, self, *occasion])


@dataclass(frozen=True)
class Stage:
    """The standing of a run after a round of sampling or a pass."""

    name: str
    bytes: int
    error: float
    excess: float

    @classmethod
    def of(cls, name: str, bytes_read: int, error: float, excess: float) -> Stage:
        if not math.isfinite(excess):
            excess = _UNKNOWN_EXCESS
        return cls(name, bytes_read, error, excess)


@dataclass(frozen=True, eq=False)
class Coverage:
    """What has been read: passes, whole strips with their side, and the rows and columns of any spots."""

    passes: int = 0
    strips: tuple[tuple[int, Array], ...] = ()
    spots: tuple[Array, ...] = ()

    def with_strips(self, side: int, strips: Array) -> Coverage:
        return replace(self, strips=(*self.strips, (side, strips)))

    def with_passes(self, count: int) -> Coverage:
        return replace(self, passes=self.passes + count)


@dataclass(frozen=True, eq=False)
class State(Generic[Work]):
    """With a tolerance, `rank` is the rank that there is room for.

    `turns` names the solvers that have been started in the present precision, and `work` belongs to the last of them.
    `unsound` names those whose answer broke an invariant.
    `passes` names the solver of each pass so far, and `history` is of the latest passes at one rank.
    """

    statistics: MatrixStatistics
    rank: int
    work: Work
    coverage: Coverage = field(default_factory=Coverage)
    stages: tuple[Stage, ...] = ()
    turns: tuple[str, ...] = ()
    unsound: tuple[str, ...] = ()
    passes: tuple[str, ...] = ()
    history: tuple[PassRecord, ...] = ()

    def doing(self, work: NextWork) -> State[NextWork]:
        return replace(cast(State[Any], self), work=work)

    def knowing(self, statistics: MatrixStatistics) -> State[Work]:
        return replace(self, statistics=statistics)

    def after_pass(self, reads: int = 1) -> State[None]:
        """The solver whose turn it is has finished a pass, which read everything this many times."""
        return replace(
            self.doing(None), coverage=self.coverage.with_passes(reads), passes=(*self.passes, self.turns[-1])
        )

    def with_stage(self, name: str, bytes_read: int, verdict: Verdict) -> State[Work]:
        return replace(self, stages=(*self.stages, Stage.of(name, bytes_read, verdict.error.relative, verdict.excess)))

    @property
    def next_pass(self) -> str:
        return f"pass {len(self.passes) + 1}"
