"""Collects the registered solvers' offers, and starts the one that is chosen."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from .._execution.budget import MODEST_MEMORY, Budget
from .._execution.costs import Cost
from .._solvers.problem import Problem
from .._solvers.protocol import Declined, Offer, Role, Situation
from .._solvers.registry import SOLVERS
from .._solvers.start import Start
from .._solvers.state import State

_PASS_ROLES = {Role.DIRECT, Role.FIRST_PASS, Role.NEXT_PASS, Role.CAREFUL_PASS}


def started(problem: Problem, state: State[None], offer: Offer[Any], start: Start) -> State[Any]:
    state = replace(state, turns=(*state.turns, offer.solver.name))
    return offer.solver.start(problem, state, offer.shape, start)


def can_afford(problem: Problem, offer: Offer[Any], times: int = 1) -> bool:
    allowance = problem.sweeper.allowance
    return allowance.max_read is None or allowance.affords(offer.solver.fetches(problem, offer.shape), times=times)


def pass_offers(problem: Problem, situation: Situation) -> list[Offer[Any]]:
    """Without a cap, more than a modest amount of memory is taken only where it saves reading, or for more threads."""
    if problem.request.memory is None and problem.budget.limit > MODEST_MEMORY:
        smaller = replace(problem, budget=replace(problem.budget, limit=MODEST_MEMORY))
        offers = [offer for offer in _offers(smaller, _PASS_ROLES, situation) if smaller.budget.fits(offer)]
        if any(Role.CAREFUL_PASS in offer.solver.roles and not offer.is_cramped for offer in offers):
            return [_with_more_threads(problem.budget, offer) for offer in offers]
    return _offers(problem, _PASS_ROLES, situation)


def _with_more_threads(budget: Budget, offer: Offer[Any]) -> Offer[Any]:
    shape, afterwards = (
        offer.solver.with_more_threads(budget, offer.shape),
        offer.afterwards and _with_more_threads(budget, offer.afterwards),
    )
    return replace(offer, shape=shape, afterwards=afterwards, is_modest=True)


def modest(problem: Problem, first_pass: Offer[Any]) -> Problem:
    """What comes before a modest pass is modest too."""
    if first_pass.is_modest:
        return replace(problem, budget=replace(problem.budget, limit=MODEST_MEMORY))
    return problem


def _offers(problem: Problem, roles: set[Role], situation: Situation) -> list[Offer[Any]]:
    answers = (solver.cost(problem, situation) for solver in SOLVERS if solver.roles & roles)
    return [_with_other_factor(problem, answer, situation.rank) for answer in answers if isinstance(answer, Offer)]


def _with_other_factor(problem: Problem, offer: Offer[Any], rank: int) -> Offer[Any]:
    if offer.leaves_out is None or not problem.request.wants_factor(offer.leaves_out):
        return offer
    other = first_offer(problem, Role.OTHER_FACTOR, Situation(rank, (offer.leaves_out,)))
    assert isinstance(other, Offer)
    return replace(
        offer,
        cost=Cost(offer.cost.reads + other.cost.reads, offer.cost.arithmetic + other.cost.arithmetic),
        least_reads=offer.least_reads + other.least_reads,
        most_reads=offer.most_reads + other.most_reads,
        steps=(f"{offer.steps[0]}, and {other.steps[0]}",),
        afterwards=other,
    )


def first_offer(
    problem: Problem, role: Role, situation: Situation, tried: Collection[str] = ()
) -> Offer[Any] | Declined:
    """If all decline, the last reason that is to the point: the later a solver stands, the less it asks."""
    reasons = []
    for solver in (solver for solver in SOLVERS if role in solver.roles and solver.name not in tried):
        if isinstance(answer := solver.cost(problem, situation), Offer):
            return answer
        reasons.append(answer)
    return max(reversed(reasons), key=lambda reason: not reason.is_beside_the_point, default=Declined("all were tried"))


def accepting(
    problem: Problem, state: State[None], start: Start, offers: list[Offer[Any]], roles: set[Role]
) -> list[Offer[Any]]:
    playing = [offer for offer in offers if offer.solver.roles & roles]
    return [offer for offer in playing if offer.solver.accepts(problem, state, offer.shape, start)]


def with_survey(offer: Offer[Any]) -> Offer[Any]:
    """With the reads for the moments that it needs."""
    if not offer.needs_moments:
        return offer
    return replace(offer, cost=offer.cost._replace(reads=offer.cost.reads + 1), least_reads=offer.least_reads + 1)
