"""Plans the first round of sampling: one that may make a pass needless, or a warm start for a pass."""

from __future__ import annotations

import math

import numpy as np

from storage_adapters._internal import SIDES, Axis, Layout

from ..._evidence.samples import BLOCK_SHARE, GIVE_WAY_SHARE, RUN_SHARE
from ..._execution.bands import PassShape
from ..._execution.budget import Budget
from ..._linalg.lattice import crossing_strips, spacing_for
from ..._request import Request
from ..._sizes import readable
from ..problem import SURVEY_SHARE
from ..protocol import Declined
from .shape import (
    Sampling,
    sample_shape,
    share_of,
    sketch_width,
    spot_thickness,
)

WARM_START_SHARE = 0.04
_FEWEST_STRIPS = {False: 2, True: 6}  # a lone side has no other to catch what it misses


def finishing_sample(
    budget: Budget, request: Request, rank: int, pass_reads: float | None, tested_share: float | None = None
) -> Sampling | Declined:
    """`pass_reads` is what a pass would read instead, if one is possible.

    With a `tested_share`, reading that much has shown the matrix to be symmetric, and takes the place of spot checks.
    """
    layout, held_sides = budget.layout, request.sampled_sides
    is_mirrored = len(held_sides) == 2 and (layout.is_symmetric or tested_share is not None)
    sides, is_one_sided = (0,) if is_mirrored else held_sides, len(held_sides) == 1
    if obstacle := _layout_obstacle(layout, sides):
        return Declined(obstacle)
    lines = max(3 * sketch_width(rank), *(2 * layout.axis(side).widest for side in sides))
    strips, spots = _first_strips(layout, sides, rank, lines, _FEWEST_STRIPS[is_one_sided]), tested_share or 0.0
    is_guarded = request.method == "auto" and (request.max_read or 1) >= 1
    if is_guarded and is_one_sided:
        strips = {side: _evenly_spaced(layout.axis(side), count) for side, count in strips.items()}
    elif is_guarded and tested_share is None:
        spots = _spot_share(layout, dict.fromkeys(held_sides, strips[0]) | strips)
    most, reserve_reads = _most_share(budget, request, share_of(layout, strips) + (tested_share or 0), pass_reads)
    most = min(most, share_of(layout, {side: layout.axis(side).count for side in sides}) + (tested_share or 0))
    fewest_lines, first_share = rank, most
    if pass_reads is not None:  # a poor sample is not worth having where a pass would do
        fewest_lines, first_share = 4 * rank, min(most, GIVE_WAY_SHARE)
    if is_guarded and pass_reads is not None:
        guaranteed = _least_guarded_share(layout, sides, is_one_sided) + spots
        if guaranteed > first_share:
            return Declined(f"a sample that crosses every part of it would read {min(guaranteed, 9.99):.0%}")
    if (is_guarded and pass_reads is not None) or tested_share is not None:
        most, first_share = most - spots, first_share - spots

    strips = _thinned(layout, strips, first_share, fewest_lines)
    share = share_of(layout, strips)
    if share > first_share + 1e-12:
        return Declined(f"the smallest useful sample would read {100 * min(share, 9.99):.3g}% of it", True)
    # Noisy data needs some ten lines for each direction, and neighbours in a strip count for less than that.
    short = min((layout.axis(side) for side in sides), key=lambda axis: axis.length)
    is_too_short = short.widest > 1 and most * short.length < 10 * sketch_width(rank)
    if reserve_reads is not None and is_too_short and share > 0.1:
        return Declined(f"a side of {short.length} lines has too few strips to sample")

    reach = max(min(most, 1) * layout.axis(side).length for side in sides)
    shape = sample_shape(budget, rank, held_sides, min(reach, 4 * lines), is_mirrored=is_mirrored)
    if not budget.fits(shape) and pass_reads is not None:
        return Declined(f"sampling would need {readable(shape.memory)} of memory")
    return Sampling(strips, shape, True, most, is_guarded, spots, reserve_reads, is_mirrored=is_mirrored)


def _layout_obstacle(layout: Layout, sides: tuple[int, ...]) -> str | None:
    for side in sides:
        if layout.axis(side).count < 2:
            obstacle = f"any of its {SIDES[side]}s costs the whole store"
            if len(sides) == 2:
                obstacle += f" (factors='{('left', 'right')[side]}' would not need them)"
            return obstacle
    return None


def _most_share(
    budget: Budget, request: Request, first_share: float, pass_reads: float | None
) -> tuple[float, float | None]:
    """What the sample may read; and the reads of the pass, if `max_read` has room to keep that in reserve."""
    cap = request.max_read or math.inf
    if pass_reads is None:
        cap -= budget.source.opening.bytes / budget.layout.stored_bytes
    if request.scale:
        cap *= 1 - SURVEY_SHARE
    if pass_reads is not None and cap - pass_reads >= min(first_share, GIVE_WAY_SHARE):
        return min(GIVE_WAY_SHARE, cap - pass_reads), pass_reads
    return cap, None


def _least_guarded_share(layout: Layout, sides: tuple[int, ...], is_one_sided: bool) -> float:
    if not is_one_sided:
        return share_of(layout, dict.fromkeys(sides, 2))
    return share_of(layout, {side: _evenly_spaced(layout.axis(side), 1) for side in sides})


def _thinned(layout: Layout, strips: dict[int, int], share: float, fewest_lines: int) -> dict[int, int]:
    """Down to this share, as far as each side keeps two strips and so many lines."""
    while share_of(layout, strips) > share + 1e-12:
        fewer = {side: max(2, min(count - 1, count * 7 // 8)) for side, count in strips.items()}
        if fewer == strips or any(count * layout.axis(side).widest < fewest_lines for side, count in fewer.items()):
            break
        strips = fewer
    return strips


def _evenly_spaced(axis: Axis, count: int) -> int:
    """The strips that cross every run, if there are to be at least about this many."""
    return len(crossing_strips(axis, min(RUN_SHARE, spacing_for(count)), 0.5, rng=np.random.default_rng(0)))


def _spot_share(layout: Layout, strips: dict[int, int]) -> float:
    share = 1.0
    for side, count in strips.items():
        axis = layout.axis(side)
        read = np.unique(((np.arange(count) + 0.5) * axis.count / count).astype(int))
        if axis.widest == 1:  # a single line is too thin to stand in for a spot
            read = read[:0]
        groups = crossing_strips(axis, BLOCK_SHARE, 0.5, read, spot_thickness(axis))
        share *= sum(map(len, groups)) * layout.strip_share(side)
    return share


def _first_strips(layout: Layout, sides: tuple[int, ...], rank: int, lines: int, least: int) -> dict[int, int]:
    """Enough for two halves that can each be fitted. A side with narrow strips matches the other, at no more cost."""
    strips = {side: max(least, math.ceil(3 * sketch_width(rank) / layout.axis(side).widest)) for side in sides}
    for side, other in zip(sides, sides[::-1], strict=True):
        affordable = strips[other] * layout.strip_share(other) / layout.strip_share(side)
        strips[side] = max(strips[side], int(min(lines / layout.axis(side).widest, affordable + 1e-9)))
    return {side: min(count, layout.axis(side).count) for side, count in strips.items()}


def warm_start(budget: Budget, rank: int, passes: PassShape, spare: float) -> Sampling | None:
    """`spare` is the share of the store that it may read at most."""
    layout, side = budget.layout, passes.side
    axis, share = layout.axis(side), layout.strip_share(side)
    plenty = max(8, math.ceil(max(2000, 10 * passes.width) / axis.widest))
    count = min(max(1, min(plenty, int(WARM_START_SHARE / share))), int(min(0.9 * spare, 0.5) / share))
    if count < 1 or passes.band_lines <= passes.width:  # the pass takes in bands so thin without loss
        return None
    shape = sample_shape(budget, rank, (side,), count * axis.widest, side == 1 and budget.recipe.lacks_moments)
    if not budget.fits(shape):
        return None
    return Sampling({side: count}, shape, can_finish=False, start_for=(side, passes.width))
