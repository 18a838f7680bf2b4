"""What every solver is to the planner and the driver, which know none by name."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from storage_adapters._internal import Array, Long, Rectangle

from .._evidence.measures import Stop, Verdict
from .._execution.budget import Budget, Footprint, NeedsMemory
from .._execution.costs import Cost
from .problem import Problem
from .projection import Projection
from .start import Start
from .state import State

Work = TypeVar("Work")
Shape = TypeVar("Shape", bound=NeedsMemory)


class Role(Enum):
    """The parts that a solver can play. `_planner/policy.py` says when each is called for."""

    SAMPLE = auto()  # may give the answer without reading everything
    TRIAL = auto()  # a cheap test, which may open the way to a sample that is otherwise not to be had
    SHORTCUT = auto()  # may spare the pass for the other factor
    SURVEY = auto()  # finds the columns' moments
    WARM_START = auto()  # finds directions for the first pass, from a few lines
    DIRECT = auto()  # needs no start, and gains nothing by a second try
    FIRST_PASS = auto()  # begins an iteration
    NEXT_PASS = auto()  # goes on from the answer of a pass
    CAREFUL_PASS = auto()  # the same, but takes over none of that pass's rounding errors
    OTHER_FACTOR = auto()  # adds the factor that an answer lacks


class Situation(NamedTuple):
    """What a cost depends on besides the problem. All of it is known before any data is read.

    `rank` is the rank that there is to be room for. `sides` are those down which a pass can use the directions at
    hand. `next_pass` is the pass that follows, or that stands in reserve. A run `avoids_squares` once their
    rounding has spoilt a sample.
    """

    rank: int
    sides: tuple[int, ...] = ()
    next_pass: Offer[Any] | None = None
    avoids_squares: bool = False


@dataclass(frozen=True)
class Offer(Generic[Shape]):
    """How a solver would work, and what that would cost. Reads are counted in shares of the store.

    `cost` is what it usually takes to meet the targets, `least_reads` what it takes for any answer, and `most_reads`
    what it takes on hard data. `steps` are sentences for `plan`, and so is `advice`.
    """

    solver: Solver[Any, Any]
    shape: Shape
    cost: Cost
    least_reads: float
    most_reads: float
    steps: tuple[str, ...]
    advice: tuple[str, ...] = ()
    needs_moments: bool = False  # before it can begin
    gains_from_start: bool = False  # then its shape is a `PassShape`
    is_cramped: bool = False  # with more memory it would read less, or on more than one thread
    is_modest: bool = False  # it was chosen under less memory than there is
    is_exact: bool = False  # it rounds no more than a dense SVD, at a cost not worth counting
    leaves_out: int | None = None  # the side whose factor it does not find
    afterwards: Offer[Any] | None = None  # the planner adds the pass for that factor, if it is wanted
    becomes: Offer[Any] | None = None  # the pass that a sample goes on as, with nothing read twice

    @property
    def memory(self) -> int:
        return max(self.shape.memory, self.afterwards.memory if self.afterwards else 0)


class Declined(NamedTuple):
    """The reason completes the sentence "this needs another solver, since ...".

    With `for_want_of_reads`, a higher `max_read` could change its mind. A reason that `is_beside_the_point` is
    given only if no other solver has one.
    """

    reason: str
    for_want_of_reads: bool = False
    is_beside_the_point: bool = False


class Measured(NamedTuple):
    """The answer of a pass, which the driver checks and judges."""

    state: State[None]
    projection: Projection


@dataclass(frozen=True, eq=False)
class Handover:
    """No answer; the next solver gets only the state and `start`. With `resamples`, another sample may do."""

    state: State[None]
    start: Start = field(default_factory=Start)
    resamples: bool = False


@dataclass(frozen=True, eq=False)
class Solution:
    """The end of a run: the blocks ≈ factors[0] diag(s) factors[1]ᵀ, in storage order.

    Components beyond the verdict's rank are spare. `live_rows` may be an estimate.
    """

    factors: tuple[Long | None, Long | None]
    s: Array
    energy: float
    verdict: Verdict
    stop: Stop
    state: State[None]
    live_rows: int


class Solver(ABC, Generic[Shape, Work]):
    """It holds nothing itself. All that it learns is in `state.work`, which is made of `saved_types` and arrays.

    With `overwrites_state`, `finish` works in the arrays of the last state, which is then no longer saved.
    """

    name: ClassVar[str]
    roles: ClassVar[set[Role]]
    saved_types: ClassVar[tuple[type, ...]]
    overwrites_state: ClassVar[bool] = True

    @abstractmethod
    def cost(self, problem: Problem, situation: Situation) -> Offer[Shape] | Declined:
        """From the layout alone. Where no shape fits the memory, it offers the smallest."""

    def accepts(self, problem: Problem, state: State[None], shape: Shape, start: Start) -> bool:
        """Whether it can go on from what has been found so far."""
        return True

    def with_more_threads(self, budget: Budget, shape: Shape) -> Shape:
        """The same work, under a budget that has more memory than the one that it was chosen for."""
        return budget.with_more_threads(shape) if isinstance(shape, Footprint) else shape

    def fetches(self, problem: Problem, shape: Shape) -> Iterable[Rectangle]:
        """What one pass would read, to be held against `max_read`."""
        layout = problem.layout
        return problem.sweeper.source.pieces(layout.rows.whole, layout.columns.whole, 2**20)

    @abstractmethod
    def start(self, problem: Problem, state: State[None], shape: Shape, start: Start) -> State[Work]:
        """Its first state, from what the last solver found."""

    @abstractmethod
    def steps(self, problem: Problem, state: State[Work]) -> Iterator[State[Work]]:
        """Reads. Each state that it yields can be saved, and given to it again to go on from."""

    @abstractmethod
    def finish(self, problem: Problem, state: State[Work]) -> State[Work] | Measured | Handover | Solution:
        """After the last step. A state asks for more steps."""
