"""By how much a sample should grow, and when it is not worth growing."""

from __future__ import annotations

import math

from storage_adapters._internal import Layout

from ..._evidence.measures import Stop
from ..._execution.budget import Budget
from .first_round import WARM_START_SHARE
from .shape import Sampling, grown_shape, share_of

_PATIENCE = 32  # strips


def next_round(
    budget: Budget,
    plan: Sampling,
    rank: int,
    have: dict[int, int],
    shortfall: float,
    read: float | None,
    is_steep: bool,
) -> dict[int, int] | Stop:
    """How many strips each side should have next, or the limit that stands in the way.

    The excess is `shortfall` times its target. `read` is the share of the store read so far if a pass is in reserve.
    The excess of a sample that `is_steep` may fall by far more than its growth, as on a smooth kernel.
    """
    layout, room = budget.layout, plan.most_share
    # Excess falls as 1 / lines once the sample has found what matters. Before that it can drop far faster.
    # An estimate from few strips carries a caution that more strips lift, so there it needs no margin of its own.
    aim = shortfall * (1.15 - 0.5 / math.sqrt(sum(have.values())))
    factor = min(max(aim, 1.3), 4)
    if shortfall > 20 or is_steep:
        factor = 1.5
    step = _grown(layout, have, factor)
    if read is not None:
        room -= read - share_of(layout, have)
        # Halves with few lines for their width fit badly, and overstate what a larger sample will need.
        fewest = min(count * layout.axis(side).widest for side, count in have.items())
        needed = shortfall / (1 + (2.5 * plan.shape.width / fewest) ** 2)
        hopeless = needed > 1e6 or share_of(layout, _grown(layout, have, needed)) > room
        if (
            hopeless
            and not (is_steep and min(have.values()) < _PATIENCE)
            and share_of(layout, step) > min(room, 1.5 * WARM_START_SHARE)
        ):
            return Stop.MAX_READ
    while share_of(layout, step) > room + 1e-9 and step != have:
        step = {side: count - math.ceil((count - have[side]) / 8) for side, count in step.items()}
    lines = max(count * layout.axis(side).widest for side, count in step.items())
    if not budget.fits(grown_shape(budget, plan.shape, rank, plan.sides, lines)):
        return Stop.MEMORY
    if step == have:
        return Stop.MAX_READ
    return step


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
        if sum(1 / count for count in lines(middle).values()) > goal:
            low = middle
        else:
            high = middle
    return {
        side: min(layout.axis(side).count, math.ceil(count / height[side] - 1e-9))
        for side, count in lines(high).items()
    }
