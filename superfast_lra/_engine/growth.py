"""By how much a sample should grow, and when it is not worth growing."""

from __future__ import annotations

import math

from storage_adapters._internal import Layout

from .._planner.budget import Budget
from .._planner.strategy import WARM_START_SHARE, Sampling, share_of
from .job import Job
from .state import Sample


def next_round(
    job: Job, plan: Sampling, drawn: Sample, shortfall: float, may_give_way: bool
) -> tuple[dict[int, int] | None, str]:
    """How many strips each side should have next, or None and the limit that stands in the way."""
    layout, have = job.tiles.layout, {side: draws.count for side, draws in drawn.draws.items()}
    # Excess falls as 1 / lines once the sample has found what matters. Before that it can drop far faster.
    # An estimate from few strips carries a caution that more strips lift, so there it needs no margin of its own.
    aim = shortfall * (1.15 - 0.5 / math.sqrt(sum(have.values())))
    step = _grown(layout, have, 1.5 if shortfall > 20 else min(max(aim, 1.3), 4))
    room = plan.most_share - (job.access.bytes / job.stored_bytes - share_of(layout, have)) * may_give_way
    if may_give_way:
        # Halves with few lines for their width fit badly, and overstate what a larger sample will need.
        fewest = min(count * layout.axis(side).widest for side, count in have.items())
        needed = shortfall / (1 + (2.5 * plan.shape.width / fewest) ** 2)
        hopeless = needed > 1e6 or share_of(layout, _grown(layout, have, needed)) > room
        if hopeless and share_of(layout, step) > min(room, 1.5 * WARM_START_SHARE):
            return None, "max_read"
    while share_of(layout, step) > room + 1e-9 and step != have:
        step = {side: count - math.ceil((count - have[side]) / 8) for side, count in step.items()}
    lines = max(count * layout.axis(side).widest for side, count in step.items())
    budget = Budget(job.tiles, job.options, limit=job.memory_limit)
    if budget.grown_sample(plan.shape, job.state.rank, tuple(step), lines).memory > budget.limit:
        return None, "memory"
    return (None if step == have else step), "max_read"


def _grown(layout: Layout, have: dict[int, int], factor: float) -> dict[int, int]:
    """The cheapest counts for which the sum of 1 / lines is `factor` times smaller."""
    height = {side: layout.axis(side).length / layout.axis(side).count for side in have}
    merit = {side: math.sqrt(height[side] / layout.strip_share(side)) for side in have}

    def lines(effort: float) -> dict[int, float]:
        return {side: max(have[side] * height[side], effort * merit[side]) for side in have}

    goal = sum(1 / count for count in lines(0).values()) / factor
    low, high = 1e-9, 1e18
    while high > 1.001 * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if sum(1 / count for count in lines(middle).values()) > goal else (low, middle)
    return {
        side: min(layout.axis(side).count, math.ceil(count / height[side] - 1e-9))
        for side, count in lines(high).items()
    }
