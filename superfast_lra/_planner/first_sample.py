"""Plans the first round of sampling: one that may make a pass needless, or a warm start for a pass."""

from __future__ import annotations

import math

import numpy as np

from storage_adapters._internal import SIDES, Axis, Layout

from .._execution.bands import PassShape
from .._execution.budget import Budget
from .._linalg.lattice import crossing_strips, spacing_for
from .._sizes import readable
from .._solvers.sampled_shape import (
    BLOCK_SHARE,
    RUN_SHARE,
    Sampling,
    sample_shape,
    share_of,
    sketch_width,
    spot_thickness,
)
from .options import Options

GIVE_WAY_SHARE = 0.3  # a sample that needs more than this is not worth the risk of needing a pass as well
WARM_START_SHARE = 0.04
SURVEY_SHARE = 0.25  # of max_read, for estimating the spreads


def sampled_sides(options: Options) -> tuple[int, ...]:
    """Rows give the right factor and the column means; columns give the left factor."""
    if options.factors == "right":
        return (0,)
    return (1,) if options.factors == "left" and not (options.center or options.scale) else (0, 1)


def finishing_sample(budget: Budget, options: Options, rank: int, pass_reads: int | None) -> Sampling | str:
    """The sample, or why there is none. `pass_reads` is what a pass would read instead, if one is possible."""
    layout, sides, cap = budget.layout, sampled_sides(options), options.max_read or math.inf
    for side in sides:
        if layout.axis(side).count < 2:
            remedy = "" if len(sides) == 1 else f" (factors='{('left', 'right')[side]}' would not need them)"
            return f"any of its {SIDES[side]}s costs the whole store{remedy}"
    if pass_reads is None:
        cap -= budget.source.opening.bytes / layout.stored_bytes
    if options.scale:
        cap *= 1 - SURVEY_SHARE
    lines = max(3 * sketch_width(rank), *(2 * layout.axis(side).widest for side in sides))
    strips = _first_strips(layout, sides, rank, lines)
    is_guarded, spots = options.method == "auto" and (options.max_read or 1) >= 1, 0.0
    if is_guarded and len(sides) == 1:
        strips = {side: _evenly_spaced(layout.axis(side), count) for side, count in strips.items()}
    elif is_guarded:
        spots = _spot_share(layout, strips)
    # Sample first and keep the pass in reserve if max_read has room for both; else the sample may use it all.
    in_reserve = pass_reads is not None and cap - pass_reads >= min(share_of(layout, strips), GIVE_WAY_SHARE)
    most = min(GIVE_WAY_SHARE, cap - (pass_reads or 0)) if in_reserve else cap
    most = min(most, share_of(layout, {side: layout.axis(side).count for side in sides}))
    fewest_lines, first_share = (rank, most) if pass_reads is None else (4 * rank, min(most, GIVE_WAY_SHARE))
    if is_guarded and pass_reads is not None:
        least = {side: _evenly_spaced(layout.axis(side), 1) if len(sides) == 1 else 2 for side in sides}
        if share_of(layout, least) + spots > first_share:
            return f"a sample that crosses every part of it would read {min(share_of(layout, least) + spots, 9.99):.0%}"
        most, first_share = most - spots, first_share - spots
    while share_of(layout, strips) > first_share + 1e-12:
        fewer = {side: max(2, min(count - 1, count * 7 // 8)) for side, count in strips.items()}
        if fewer == strips or any(count * layout.axis(side).widest < fewest_lines for side, count in fewer.items()):
            return f"the smallest useful sample would read {100 * min(share_of(layout, strips), 9.99):.3g}% of it"
        strips = fewer
    # Noisy data needs some ten lines for each direction, and neighbours in a strip count for less than that.
    short = min((layout.axis(side) for side in sides), key=lambda axis: axis.length)
    too_short = short.widest > 1 and most * short.length < 10 * sketch_width(rank)
    if in_reserve and too_short and share_of(layout, strips) > 0.1:
        return f"a side of {short.length} lines has too few strips to sample"
    reach = max(min(most, 1) * layout.axis(side).length for side in sides)
    shape = sample_shape(budget, rank, sides, min(reach, 4 * lines))
    if not budget.fits(shape) and pass_reads is not None:
        return f"sampling would need {readable(shape.memory)} of memory"
    return Sampling(strips, shape, can_finish=True, most_share=most, is_guarded=is_guarded, spot_share=spots)


def _evenly_spaced(axis: Axis, count: int) -> int:
    """The strips that cross every run, if there are to be at least about this many."""
    return len(crossing_strips(axis, min(RUN_SHARE, spacing_for(count)), 0.5, rng=np.random.default_rng(0)))


def _spot_share(layout: Layout, strips: dict[int, int]) -> float:
    share = 1.0
    for side, count in strips.items():
        axis, read = layout.axis(side), np.zeros(layout.axis(side).count, bool)
        read[((np.arange(count) + 0.5) * axis.count / count).astype(int)] = True
        groups = crossing_strips(axis, BLOCK_SHARE, 0.5, read if axis.widest > 1 else None, spot_thickness(axis))
        share *= sum(map(len, groups)) * layout.strip_share(side)
    return share


def _first_strips(layout: Layout, sides: tuple[int, ...], rank: int, lines: int) -> dict[int, int]:
    """Enough for two halves that can each be fitted. A side with narrow strips matches the other, at no more cost."""
    least = 2 if len(sides) == 2 else 6  # a lone side has no other to catch what it misses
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
    return Sampling({side: count}, shape, can_finish=False) if budget.fits(shape) else None
