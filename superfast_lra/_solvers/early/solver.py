"""What the passes that may stop early share: after each round the sample is accepted, grown, or goes on as a pass."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

from storage_adapters._internal import Array, Layout, LazyList

from ..._evidence import passes
from ..._evidence.groups import Groups
from ..._evidence.measures import Stop, Verdict
from ..._evidence.samples import RUN_SHARE, UNSETTLED_SHORTFALL, RankSearch, search_rank, unevenness
from ..._execution.bands import PassShape
from ..._execution.costs import Cost
from ..._linalg.spread import Spread
from ..._linalg.tall import orthonormalised
from ..._matrix.collected import MomentsByRun
from ..._matrix.recipe import Recipe, Statistic
from ..._request import Request
from ..problem import Problem
from ..protocol import Declined, Handover, Measured, Offer, Role, Situation, Solution, Solver
from ..start import Start
from ..state import State
from ..survey import survey_some
from .rounds import Reading, Rounds

Passing = TypeVar("Passing", bound=PassShape)
_LEAST_GROWTH, _MOST_GROWTH, _MARGIN = 1.25, 5, 1.1
_HOPELESS = 4  # times the most that a sample may have; few lines overstate what they lack


@dataclass(frozen=True)
class EarlyShape(Generic[Passing]):
    rounds: Rounds
    passing: Passing
    groups: int

    @property
    def memory(self) -> int:
        return self.passing.memory


class Sampled(Protocol):
    @property
    def reading(self) -> Reading: ...


Work = TypeVar("Work", bound=Sampled)


class Estimate(NamedTuple):
    """From the lines read so far. `recipe` has their mean."""

    groups: Groups
    directions: Array
    recipe: Recipe


class EarlySolver(Solver[EarlyShape[Any], Work]):
    roles: ClassVar = {Role.SAMPLE}
    overwrites_state = False

    @abstractmethod
    def shape_of(self, problem: Problem, situation: Situation, side: int) -> EarlyShape[Any] | Declined: ...

    @abstractmethod
    def pass_cost(self, problem: Problem, shape: EarlyShape[Any]) -> tuple[Cost, str]:
        """Of all the strips, and what is done with them."""

    @abstractmethod
    def begun(self, problem: Problem, state: State[None], shape: EarlyShape[Any], reading: Reading) -> Work: ...

    @abstractmethod
    def estimate(self, problem: Problem, state: State[Work]) -> Estimate:
        """It leaves the state as it is."""

    @abstractmethod
    def with_round(self, state: State[Work], reading: Reading) -> State[Work]: ...

    @abstractmethod
    def with_room(self, problem: Problem, state: State[Work], rank: int) -> State[Work] | None:
        """For a higher rank, if memory allows."""

    @abstractmethod
    def going_on(self, problem: Problem, state: State[Work]) -> State[Any]:
        """The pass over the strips that are left."""

    def cost(self, problem: Problem, situation: Situation) -> Offer[EarlyShape[Any]] | Declined:
        sides = problem.request.sampled_sides
        if len(sides) == 2:
            return Declined("both sides have to be sampled", is_beside_the_point=True)
        if situation.avoids_squares:
            return Declined("the error would be lost in the rounding of squares")
        shape = self.shape_of(problem, situation, sides[0])
        if isinstance(shape, Declined):
            return shape
        rounds, layout, (cost, work) = shape.rounds, problem.layout, self.pass_cost(problem, shape)
        first, most = (rounds.share(layout, strips) for strips in (rounds.first, rounds.most))
        steps = [
            f"sample {rounds.text(layout)}, {work}, and check the fit; the error is estimated",
            f"if it is not good enough, sample more, up to {most:.0%} of the bytes",
        ]
        if rounds.is_guarded:
            steps.append(f"accept it only if it has crossed every run of {RUN_SHARE:.0%} of the lines")
        offer = Offer(self, shape, Cost(first, first * cost.arithmetic), first, most, tuple(steps))
        if not rounds.goes_on:
            return offer
        step = "if that will not do, read the rest, which makes it a pass; the error is then measured"
        return replace(offer, becomes=Offer(self, shape, cost, 1, max(2, round(2 * cost.reads)), (step,)))

    def start(self, problem: Problem, state: State[None], shape: EarlyShape[Any], start: Start) -> State[Work]:
        if state.statistics.recipe.lacks_spread:
            state = survey_some(problem, state, shape.passing)
            recipe = state.statistics.recipe
            recipe = replace(recipe, mean=recipe.mean and Statistic(recipe.mean.values, exact=False))
            state = state.knowing(replace(state.statistics, recipe=recipe))
        wanted = Reading.first(shape.rounds, problem.layout, shape.groups, problem.request.seed)
        if (reading := within_max_read(problem, wanted)) is None:
            max_read = problem.request.max_read
            raise ValueError(f"max_read={max_read:g} is too little for the smallest sample of this store; raise it")
        return state.doing(self.begun(problem, state, shape, reading))

    def finish(self, problem: Problem, state: State[Work]) -> State[Any] | Measured | Handover | Solution:
        reading = state.work.reading
        if not reading.live.any():
            return self._of_blank_lines(problem, state)
        estimate, search = self.estimate(problem, state), None
        if problem.request.tolerance is not None:
            search = search_rank(estimate.groups.error, problem.request.tolerance, estimate.groups.room)
            room = min(2 * state.rank, *problem.layout.shape)
            if search.needs_room and room > state.rank and (wider := self.with_room(problem, state, room)):
                return wider
        verdict = estimate.groups.verdict(search.rank if search else state.rank)
        state = state.with_stage(f"sample {reading.number}", problem.sweeper.allowance.access.bytes, verdict)
        if _is_spoilt_by_rounding(problem.request, estimate.groups, verdict.rank):
            return self._more_carefully(problem, state)
        shortfall = _shortfall(problem.request, reading.rounds, estimate.groups, verdict, search)
        if shortfall <= 1:
            return _solution(state, estimate, verdict, Stop.CONVERGED, problem.request)
        if following := grown(problem, reading, shortfall):
            return self.with_round(state, following)
        if reading.rounds.goes_on:
            return self.going_on(problem, state)
        return _solution(state, estimate, verdict, Stop.MAX_READ, problem.request)

    def _of_blank_lines(self, problem: Problem, state: State[Work]) -> State[Any]:
        reading = state.work.reading
        if reading.rounds.goes_on:
            return self.going_on(problem, state)
        if following := grown(problem, reading, _MOST_GROWTH):
            return self.with_round(state, following)
        raise ValueError("every value that was sampled is missing (NaN); raise max_read, or use method='auto'")

    def _more_carefully(self, problem: Problem, state: State[Work]) -> State[Any] | Handover:
        """Another sample may square nothing. But under a cap, it must not use up what the pass needs."""
        if state.work.reading.rounds.goes_on and problem.request.max_read is not None:
            return self.going_on(problem, state)
        statistics = replace(state.statistics, moments=MomentsByRun())
        return Handover(with_coverage(state).knowing(statistics).doing(None), resamples=True)


def with_coverage(state: State[Work]) -> State[Work]:
    reading = state.work.reading
    return replace(state, coverage=state.coverage.with_strips(reading.rounds.side, reading.after.strips()))


def _is_spoilt_by_rounding(request: Request, groups: Groups, rank: int) -> bool:
    """A finer bar than a sample can reach is no reason to try another."""
    ritz, bar = groups.ritz, max(request.precision or request.excess, Request.excess)
    return passes.is_error_lost_in_rounding(ritz, rank) or passes.is_noisy(ritz, rank, bar)


def _shortfall(request: Request, rounds: Rounds, groups: Groups, verdict: Verdict, search: RankSearch | None) -> float:
    """How many times as many lines the targets seem to need."""
    for_bars = (verdict.precision / (request.precision or request.excess)) ** 2  # a bar falls as the root
    shortfalls = [verdict.excess / request.excess, for_bars]
    if search and not search.is_settled:
        shortfalls.append(UNSETTLED_SHORTFALL)
    if rounds.is_guarded:
        shortfalls.append(unevenness(verdict.error, groups.ritz.rounding.arithmetic))
    return max(shortfalls)


def grown(problem: Problem, reading: Reading, shortfall: float) -> Reading | None:
    """The next round, unless it is not allowed or not worth having."""
    have, rounds = reading.after.count, reading.rounds
    shortfall = min(shortfall, 1e9)
    is_hopeless = shortfall * have > _HOPELESS * rounds.most and have * _MOST_GROWTH > rounds.most / 2
    if rounds.goes_on and is_hopeless:
        return None
    needed = have * shortfall / (1 + (shortfall - 1) * have / reading.after.total)  # errors vanish with the unread
    factor = min(max(_MARGIN * needed / have, _LEAST_GROWTH), _MOST_GROWTH)
    return within_max_read(problem, reading.next_round(min(rounds.most, math.ceil(factor * have))))


def within_max_read(problem: Problem, reading: Reading) -> Reading | None:
    """With as many of its strips as are allowed; None if that is none."""
    while reading.after.count > reading.before.count:
        pieces = _pieces(problem.layout, reading.rounds.side, reading.after, reading.before)
        if problem.sweeper.allowance.affords(pieces, reading.rounds.side):
            return reading
        fewer = reading.before.grown(reading.after.count - math.ceil((reading.after.count - reading.before.count) / 8))
        if fewer.count == reading.after.count:
            break
        reading = replace(reading, after=fewer)
    return None


def _pieces(layout: Layout, side: int, after: Spread, before: Spread) -> LazyList[Any]:
    strips, axis = after.strips(before), layout.axis(side)
    count = max(1, 2**16 // axis.widest)
    return LazyList(
        lambda first: (axis.lines_of(strips[first : first + count]), layout.axis(1 - side).whole),
        range(0, len(strips), count),
    )


def _solution(state: State[Work], estimate: Estimate, verdict: Verdict, stop: Stop, request: Request) -> Solution:
    reading, groups = state.work.reading, estimate.groups
    across = orthonormalised(estimate.directions[:, : verdict.rank].astype(state.statistics.units.dtype))
    if verdict.excess > max(request.excess, Request.excess):
        verdict = replace(verdict, error=replace(verdict.error, reliable=False))
    statistics = replace(state.statistics, recipe=estimate.recipe.counted_as(exact=False), moments=MomentsByRun())
    factors, live_rows = (None, across), round(reading.live.sum() * groups.stands_for)
    if reading.rounds.side == 1:
        factors, live_rows = (across, None), statistics.gaps.live[0].count  # type: ignore[assignment]
    s, energy = groups.ritz.s[: verdict.rank] * math.sqrt(groups.stands_for), groups.ritz.energy * groups.stands_for
    return Solution(factors, s, energy, verdict, stop, with_coverage(state).knowing(statistics).doing(None), live_rows)
