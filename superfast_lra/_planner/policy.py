"""Who starts, and who takes over. Solvers say what they would cost; every choice among them is made here.

1. A sample comes first wherever one could be the answer, with a pass in reserve if `max_read` has room for both.
   One that can go on as that pass is taken before the others. If rounding spoils it, one that squares nothing follows.
2. The first pass is the cheapest on offer. The columns' moments and a warm start come before it if it asks for them.
   Where a second pass would have to add the other factor, a shortcut is tried first.
3. After a pass that is not good enough, the first solver that can go on from it does. If rounding spoilt the pass,
   that is a careful one. Any other is dropped after two unsound answers.
   An iteration that drags on hands over to a direct solver.
4. Last, a factor that was asked for and is missing is added.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from .._evidence.measures import Stop
from .._execution.costs import Cost
from .._solvers.problem import Problem
from .._solvers.protocol import Declined, Handover, Offer, Role, Situation
from .._solvers.registry import solver_named
from .._solvers.start import Start
from .._solvers.state import State
from .offers import accepting, can_afford, first_offer, modest, pass_offers, started, with_survey

_NEAR_EQUAL = 1.5  # of two predicted times
_FEWEST_BEFORE_DIRECT = 4  # passes; an iteration is often done by then, whatever was predicted
_MOST_UNSOUND_ANSWERS = 2
_SAMPLED_PRECISION = 0.01  # no sample of noisy data does better


@dataclass(frozen=True)
class Strategy:
    """What a run sets out to do, in this order. `later` are the other passes that fit, which may take over.

    If the `trial` succeeds, a sample of its own comes first. `why_passes` says why no sample can be the answer.
    """

    sample: Offer[Any] | None = None
    survey: Offer[Any] | None = None
    warm_start: Offer[Any] | None = None
    first_pass: Offer[Any] | None = None
    later: tuple[Offer[Any], ...] = ()
    why_passes: str | None = None
    trial: Offer[Any] | None = None

    @property
    def offers(self) -> list[Offer[Any]]:
        return [offer for offer in (self.sample, self.survey, self.warm_start, self.first_pass) if offer]

    @property
    def memory(self) -> int:
        return max(offer.memory for offer in (*self.offers, *self.later, self.trial) if offer)


Refusal = ValueError  # returned, and not raised, while another way may yet be found


# Who starts


def choose_strategy(problem: Problem, state: State[None]) -> Strategy | Refusal:
    request = problem.request
    passes = plan_passes(problem, state, problem.earlier or Start())
    assert passes.first_pass is not None
    first, cap = with_survey(passes.first_pass), request.max_read or math.inf
    may_pass, fits = request.method != "sample" and first.least_reads <= cap, passes.memory <= problem.budget.limit
    if obstacle := _obstacle_to_sample(problem, may_pass, fits):
        return _without_sample(problem, state, passes, may_pass, Declined(obstacle))
    reserve = first if may_pass and fits else None
    situation = Situation(state.rank, next_pass=reserve, avoids_squares=_has_played(state, Role.SAMPLE))
    sample = first_offer(problem, Role.SAMPLE, situation, tried=state.turns)
    strategy: Strategy | Refusal
    if isinstance(sample, Declined):
        strategy = _without_sample(problem, state, passes, may_pass, sample)
    elif sample.becomes:
        strategy = replace(passes, sample=sample, first_pass=sample.becomes, survey=None)
    elif situation.next_pass and sample.most_reads + first.least_reads <= cap + 1e-9:
        strategy = _if_it_fits(problem, state, replace(passes, sample=sample))
    else:
        strategy = _if_it_fits(problem, state, Strategy(sample=sample))
    trial = first_offer(problem, Role.TRIAL, situation, tried=state.turns)
    if isinstance(trial, Declined) or not problem.budget.fits(trial):
        return strategy
    if isinstance(strategy, Refusal):
        return Strategy(sample=trial)
    return replace(strategy, trial=trial)


def _without_sample(
    problem: Problem, state: State[None], passes: Strategy, may_pass: bool, why: Declined
) -> Strategy | Refusal:
    assert passes.first_pass is not None
    first = with_survey(passes.first_pass)
    if not may_pass:
        return _refusal_to_pass(problem, first.least_reads, why.reason, why.for_want_of_reads)
    situation, start = Situation(state.rank, next_pass=first), None
    if first.gains_from_start:
        start = first_offer(modest(problem, first), Role.WARM_START, situation)
    elif first.afterwards and problem.budget.fits(passes):
        start = first_offer(problem, Role.SHORTCUT, situation)
    if isinstance(start, Offer):
        passes = replace(passes, warm_start=start, first_pass=start.becomes or passes.first_pass)
    return _if_it_fits(problem, state, replace(passes, why_passes=why.reason))


def _obstacle_to_sample(problem: Problem, may_pass: bool, pass_fits: bool) -> str | None:
    """What keeps any sample from being the answer."""
    request = problem.request
    if request.method == "stream":
        return "method='stream' was asked for"
    if problem.earlier is not None:
        return "a saved result is improved by passes"
    if request.missing != "refuse":
        return "filling gaps needs every column's mean"
    if may_pass and (request.insists_on_pass or (pass_fits and is_too_precise_to_sample(problem))):
        return "no sample gives components this precise"
    if may_pass and request.scale:
        return "scaling needs every column's spread"
    return None


def is_too_precise_to_sample(problem: Problem) -> bool:
    request = problem.request
    if request.insists_on_pass:
        return True
    if problem.layout.medium == "function":  # it may be of so low a rank that a sample gives many digits
        return False
    return request.precision is not None and request.precision < _SAMPLED_PRECISION


def plan_passes(problem: Problem, state: State[None], start: Start) -> Strategy:
    """Passes alone. If none fits the memory, it has the one that needs least."""
    offers = _worth_reading(problem, pass_offers(problem, Situation(state.rank, start.sides)))
    roles = {Role.FIRST_PASS, Role.DIRECT}
    if start.trusted:  # a direct solver would throw that answer away
        roles = {Role.FIRST_PASS}
    able = accepting(problem, state, start, offers, roles)
    fitting = [offer for offer in able if problem.budget.fits(offer)]
    if not fitting:
        return Strategy(first_pass=min(able, key=lambda offer: offer.memory))
    first = _cheapest(problem, fitting)
    later = tuple(offer for offer in offers if offer is not first and problem.budget.fits(offer))
    # In memory the moments come cheap, and exact ones spare an iteration the correction for them.
    is_cheap = problem.is_loaded and problem.budget.recipe.lacks_moments and Role.DIRECT not in first.solver.roles
    survey = None
    if first.needs_moments or is_cheap:
        survey = first_offer(problem, Role.SURVEY, Situation(state.rank))
    assert not isinstance(survey, Declined)
    return Strategy(survey=survey, first_pass=first, later=later)


def _worth_reading(problem: Problem, offers: list[Offer[Any]]) -> list[Offer[Any]]:
    """Where the first answer is likely to do, no direct solver is worth more reads than an iteration takes."""
    iterating = [offer for offer in offers if Role.FIRST_PASS in offer.solver.roles and problem.budget.fits(offer)]
    if problem.is_precise or not iterating:
        return offers
    reads = with_survey(iterating[0]).least_reads
    return [offer for offer in offers if Role.DIRECT not in offer.solver.roles or offer.least_reads <= reads]


def _cheapest(problem: Problem, offers: list[Offer[Any]]) -> Offer[Any]:
    for offer in offers:
        if offer.is_exact:
            return offer
    fewest = min(with_survey(offer).least_reads for offer in offers)
    leanest = [offer for offer in offers if with_survey(offer).least_reads == fewest]
    cap = problem.request.max_read or math.inf
    likely_to_finish = [offer for offer in offers if with_survey(offer).cost.reads <= cap]

    def better(first: Offer[Any], second: Offer[Any]) -> Offer[Any]:
        if _is_no_worse(problem, with_survey(first).cost, with_survey(second).cost):
            return first
        return second

    return reduce(better, likely_to_finish or leanest)


def _is_no_worse(problem: Problem, first: Cost, second: Cost) -> bool:
    """The faster one is better. Predictions are rough, so between near times it is the one that reads less."""
    ratio = first.seconds(problem.layout) / second.seconds(problem.layout)
    is_close = 1 / _NEAR_EQUAL < ratio < _NEAR_EQUAL
    if is_close and first.reads != second.reads and problem.layout.medium != "memory":
        return first.reads < second.reads
    return ratio <= 1


def first_turn(problem: Problem, state: State[None], strategy: Strategy) -> State[Any]:
    """The first of the strategy's solvers that still has something to do."""
    if strategy.trial:
        return started(problem, state, strategy.trial, Start())
    if strategy.sample:
        return started(problem, state, strategy.sample, Start())
    if strategy.survey and not state.statistics.gaps.complete:
        return started(problem, state, strategy.survey, Start())
    if strategy.warm_start and strategy.warm_start.solver.name not in state.turns:
        return started(problem, state, strategy.warm_start, Start())
    return _first_pass(problem, state, Start())


# Who takes over


def take_over(problem: Problem, handover: Handover) -> State[Any]:
    """From a solver that has ended without an answer."""
    state, found = handover.state, handover.start
    problem = problem.working_in(state.statistics.units.dtype)
    has_sampled = _has_played(state, Role.SAMPLE) or _has_played(state, Role.WARM_START)
    if (has_sampled and not handover.resamples) or state.passes:
        return _first_pass(problem, state, found)
    strategy = choose_strategy(problem, state)
    if isinstance(strategy, Refusal):
        raise strategy
    return first_turn(problem, state, strategy)


def _first_pass(problem: Problem, state: State[None], found: Start) -> State[Any]:
    start = found
    if problem.earlier is not None:
        start, state = problem.earlier.followed_by(found), _filled_by_earlier(problem, state)
    if problem.request.tolerance is not None:  # a sample may have made more room than a pass has
        state = replace(state, rank=highest_rank_that_fits(problem, state, state.rank, least=1))
    passes = plan_passes(problem, state, start)
    if passes.survey and not state.statistics.gaps.complete:
        return started(problem, state, passes.survey, Start())
    assert passes.first_pass is not None
    if not can_afford(problem, passes.first_pass):
        raise ValueError(f"max_read={problem.request.max_read:g} leaves too little for a pass; raise it a little")
    return started(problem, state, passes.first_pass, start)


def _filled_by_earlier(problem: Problem, state: State[None]) -> State[None]:
    """Imputation goes on from an earlier answer of the same rank."""
    earlier, statistics = problem.earlier, state.statistics
    assert earlier is not None and earlier.s is not None
    if not statistics.imputes or problem.request.rank != len(earlier.s) or len(earlier.sides) < 2:
        return state
    left, right = map(np.asarray, earlier.factors)
    right = right * (earlier.s * statistics.factor)
    return state.knowing(statistics.filled_by_model(statistics.gaps.live[0], left, right, problem.layout.columns))


def next_pass(problem: Problem, state: State[None], start: Start, role: Role) -> Offer[Any] | Stop:
    """After an answer that is not good enough: who goes on in this role, or what stands in the way."""
    offers = _worth_reading(problem, pass_offers(problem, Situation(state.rank, start.sides)))
    offers = [offer for offer in offers if problem.budget.fits(offer)]
    able = accepting(problem, state, start, offers, {role})
    able = [offer for offer in able if _is_trusted(state, offer)]
    if not able:
        return Stop.MEMORY
    chosen, direct = able[0], _untried_direct(problem, state, start, offers)
    if role is Role.FIRST_PASS:  # at a higher rank the costs are different ones
        chosen = _cheapest(problem, [*direct, chosen])
    elif role is Role.NEXT_PASS and len(state.passes) >= _FEWEST_BEFORE_DIRECT:
        # Once the iteration has cost as much as a direct solver would, neither choice is more than twice off.
        spent = chosen.cost.seconds(problem.layout) * len(state.passes) / chosen.cost.reads
        chosen = next((offer for offer in direct if offer.cost.seconds(problem.layout) <= spent), chosen)
    if not can_afford(problem, chosen):
        return Stop.MAX_READ
    return chosen


def _is_trusted(state: State[None], offer: Offer[Any]) -> bool:
    return Role.CAREFUL_PASS in offer.solver.roles or state.unsound.count(offer.solver.name) < _MOST_UNSOUND_ANSWERS


def _untried_direct(problem: Problem, state: State[None], start: Start, offers: list[Offer[Any]]) -> list[Offer[Any]]:
    """Those for which `max_read` leaves room to finish."""
    direct = accepting(problem, state, start, offers, {Role.DIRECT})
    return [offer for offer in direct if offer.solver.name not in state.turns and can_afford(problem, offer, times=2)]


def obstacle_to_restart(problem: Problem, state: State[None]) -> Stop | None:
    """Starting afresh is worth it only if there is room for several passes."""
    passes = plan_passes(problem, state, problem.earlier or Start())
    assert passes.first_pass is not None
    if not problem.budget.fits(passes):
        return Stop.MEMORY
    if not can_afford(problem, passes.first_pass, times=4):
        return Stop.MAX_READ
    return None


def other_factor(problem: Problem, state: State[None], start: Start) -> State[Any]:
    offer = first_offer(problem, Role.OTHER_FACTOR, Situation(start.rank, start.sides))
    assert isinstance(offer, Offer)
    if not can_afford(problem, offer):
        max_read = problem.request.max_read
        raise ValueError(f"max_read={max_read:g} leaves too little for the other factor; raise it a little")
    return started(problem, state, offer, start)


def highest_rank_that_fits(problem: Problem, state: State[None], rank: int, least: int) -> int:
    while rank > least and not problem.budget.fits(plan_passes(problem, replace(state, rank=rank), Start())):
        rank = max(least, rank * 7 // 8)
    return rank


def _has_played(state: State[None], role: Role) -> bool:
    return any(role in solver_named(name).roles for name in state.turns)


def _if_it_fits(problem: Problem, state: State[None], strategy: Strategy) -> Strategy | Refusal:
    if problem.budget.fits(strategy):
        return strategy
    remedy = "raise memory, lower the rank, or use smaller chunks"
    if problem.request.scratch is None and strategy.first_pass and strategy.first_pass.afterwards:
        remedy = "raise memory, ask for one factor, or have the result written as it is made, with out (--out)"
    return problem.budget.shortage(f"rank {state.rank}", strategy.memory, remedy)


def _refusal_to_pass(problem: Problem, reads: float, obstacle: str, sample_could_be_larger: bool) -> Refusal:
    request, remedy = problem.request, f"raise max_read to {reads:g} or more"
    if request.method == "stream":
        return Refusal(f"method='stream' reads everything, but max_read is {request.max_read:g}; {remedy}")
    if request.method == "sample":
        remedy = "use method='auto'"
    if sample_could_be_larger:
        remedy += ", or allow a larger sample"
    return Refusal(f"this needs a pass over the data, since {obstacle}; {remedy}")
