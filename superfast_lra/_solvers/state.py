"""Everything that a run has learnt so far. A checkpoint is such a value, written to a file."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import IntEnum, StrEnum
from typing import Generic, TypeVar

import numpy as np

from storage_adapters._internal import Array

from .._matrix.statistics import MatrixStatistics

Work = TypeVar("Work")
NextWork = TypeVar("NextWork")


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


class Solver(StrEnum):
    """What a pass can be."""

    GRAM = "Gram matrix"
    OTHER_FACTOR = "other factor"
    UPDATING = "updating"
    SUBSPACE = "subspace iteration"
    FILTERING = "power step"
    KRYLOV = "block Krylov"


@dataclass(frozen=True)
class PassRecord:
    """The errors after a pass."""

    squared_error: float
    relative_error: float


@dataclass(frozen=True, eq=False)
class Coverage:
    """What has been read: passes, whole lines as (side, storage positions), and the rows and columns of any spots."""

    passes: int = 0
    lines: tuple[tuple[int, Array], ...] = ()
    spots: tuple[Array, ...] = ()

    def with_lines(self, side: int, lines: Array) -> Coverage:
        return replace(self, lines=(*self.lines, (side, lines)))

    def with_passes(self, count: int) -> Coverage:
        return replace(self, passes=self.passes + count)


@dataclass(frozen=True, eq=False)
class State(Generic[Work]):
    """`work` belongs to the solver whose turn it is. With a tolerance, `rank` is the rank that there is room for.

    `solvers` names what each pass so far was, and `history` is of the latest passes at one rank.
    """

    statistics: MatrixStatistics
    rank: int
    work: Work
    coverage: Coverage = field(default_factory=Coverage)
    stages: tuple[Stage, ...] = ()
    solvers: tuple[str, ...] = ()
    history: tuple[PassRecord, ...] = ()

    def doing(self, work: NextWork) -> State[NextWork]:
        return State(self.statistics, self.rank, work, self.coverage, self.stages, self.solvers, self.history)

    def knowing(self, statistics: MatrixStatistics) -> State[Work]:
        return replace(self, statistics=statistics)

    def after_pass(self, solver: Solver, statistics: MatrixStatistics, reads: int = 1) -> State[None]:
        coverage, solvers = self.coverage.with_passes(reads), (*self.solvers, str(solver))
        return State(statistics, self.rank, None, coverage, self.stages, solvers, self.history)

    @property
    def next_pass(self) -> str:
        return f"pass {len(self.solvers) + 1}"
