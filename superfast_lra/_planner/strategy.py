"""Decides, from the layout alone, what a job will read. Whatever cannot work is refused here."""

from __future__ import annotations

import math
from dataclasses import dataclass

from storage_adapters._internal import Layout, Tiles

from .._sizes import readable
from .budget import Budget, Footprint, PassShape, SampleShape, sketch_width
from .options import Options, working_type

SMALL_STORE_BYTES = 64 * 10**6
GIVE_WAY_SHARE = 0.3  # a sample that needs more than this is not worth the risk of needing a pass as well
WARM_START_SHARE = 0.04
FIRST_RANK = 20  # where the search for a tolerance starts
_ASKED = "method='stream' was asked for"
_SIDE_NAMES = ("rows", "columns")


@dataclass(frozen=True)
class Sampling:
    """The first round: `strips[side]` on each sampled side. Only a sample that `can_finish` is checked and grown."""

    strips: dict[int, int]
    shape: SampleShape
    can_finish: bool
    most_share: float = 0.0
    whole_lines: bool = False

    def share(self, layout: Layout) -> float:
        return share_of(layout, self.strips)


@dataclass(frozen=True)
class Strategy:
    rank: int  # with a tolerance, the rank that there is room for
    resident_bytes: int  # above 0 if the store is simply loaded
    sampling: Sampling | None
    stream: PassShape | None
    obstacle: str = ""  # why sampling alone cannot do

    @property
    def footprints(self) -> list[Footprint]:
        return [shape for shape in (self.sampling and self.sampling.shape, self.stream) if shape]

    @property
    def memory(self) -> int:
        return max(shape.memory for shape in self.footprints)


def share_of(layout: Layout, strips: dict[int, int]) -> float:
    return sum(count * layout.strip_share(side) for side, count in strips.items())


def sampled_sides(options: Options) -> tuple[int, ...]:
    """Rows give the right factor and the column means; columns give the left factor."""
    if options.factors == "right":
        return (0,)
    return (1,) if options.factors == "left" and not options.standardises else (0, 1)


def choose_strategy(
    tiles: Tiles, options: Options, limit: int, rank: int | None = None, *, started: bool = False, reserved: int = 0
) -> Strategy:
    """`limit` is the memory and `reserved` the part that a loaded store takes. `started` says that a basis is at hand.

    Without `rank` this is a job's first plan, the only one that may decide to load the store.
    """
    may_load = rank is None
    layout, cap = tiles.layout, options.max_read or math.inf
    rank = rank or options.rank or min(FIRST_RANK, *layout.shape)
    if options.method == "auto" and cap >= 1 and may_load and (resident := _resident(tiles, options, rank, limit)):
        return resident
    budget = Budget(tiles, options, reserved, limit)
    short = min(layout.shape)
    stream = budget.pass_shape(rank)
    if reserved and layout.nonzeros is None and short**2 * max(layout.shape) <= 10**8:
        exact = budget.pass_shape(rank, exact=True)
        stream = exact if exact.memory <= budget.limit else stream
    passes = least_passes(options, stream)
    may_pass = options.method != "sample" and cap >= passes
    obstacle, sampling = _obstacle(options, may_pass, started), None
    if not obstacle:
        sampling, obstacle = _finishing_sample(
            budget, rank, cap, passes if may_pass and stream.memory <= budget.limit else None
        )
    if sampling and (not may_pass or stream.memory > budget.limit or sampling.most_share > cap - passes):
        return _within(budget, Strategy(rank, 0, sampling, None))
    if not may_pass:
        remedy = "use method='auto'" if options.method == "sample" else f"raise max_read to {passes} or more"
        raise ValueError(
            f"this needs a pass over the data, since {obstacle}; {remedy}"
            if obstacle != _ASKED
            else f"method='stream' reads everything, but max_read is {cap:g}; {remedy}"
        )
    if not sampling and stream.width < layout.axis(1 - stream.side).length:
        sampling = _warm_start(budget, rank, stream, min(cap - passes, 1.2 * WARM_START_SHARE if started else 1))
    return _within(budget, Strategy(rank, 0, sampling, stream, obstacle))


def least_passes(options: Options, stream: PassShape) -> int:
    return (1 if stream.holds else 2) + needs_moments_first(options, stream)


def needs_moments_first(options: Options, stream: PassShape) -> bool:
    return options.missing != "refuse" or (options.standardises and stream.side == 1 and not stream.holds)


def _obstacle(options: Options, may_pass: bool, started: bool) -> str:
    if options.method == "stream":
        return _ASKED
    if started:
        return "a saved result is improved by passes"
    if options.missing != "refuse":
        return "filling gaps needs every column's mean"
    return "scaling needs every column's spread" if options.scale and may_pass else ""


def _resident(tiles: Tiles, options: Options, rank: int, limit: int) -> Strategy | None:
    layout = tiles.layout
    held = (
        math.prod(layout.shape) * tiles.dtype.itemsize
        if layout.nonzeros is None
        else 48 * layout.nonzeros + 8 * sum(layout.shape)
    )
    if layout.medium == "function" or layout.stored_bytes > SMALL_STORE_BYTES or held > 8 * SMALL_STORE_BYTES:
        return None
    budget = Budget(tiles, options, held, limit)
    stream = budget.pass_shape(rank)
    # Loading takes a few pieces for each thread; a sample for the start takes about as much as a pass.
    if stream.memory + stream.workers * 4 * 2**20 * working_type(tiles.dtype, layout).itemsize > budget.limit:
        return None
    return Strategy(rank, max(held, 1), None, stream, "a store this small is simply read")


def _finishing_sample(budget: Budget, rank: int, cap: float, passes: int | None) -> tuple[Sampling | None, str]:
    """The first round of a sample that may make a pass needless, or why there is none."""
    layout, sides = budget.layout, sampled_sides(budget.options)
    for side in sides:
        if layout.axis(side).count < 2:
            remedy = "" if len(sides) == 1 else f" (factors='{('left', 'right')[side]}' would not need them)"
            return None, f"any of its {_SIDE_NAMES[side]} costs the whole store{remedy}"
    cap -= budget.opening_bytes / layout.stored_bytes * (passes is None)
    if budget.options.scale:
        cap *= 0.75  # the rest goes to estimating the spreads
    lines = max(3 * sketch_width(rank), *(2 * layout.axis(side).widest for side in sides))
    ample = _first_strips(layout, sides, rank, lines)
    # Sample first and keep the pass in reserve if max_read has room for both; else the sample may use it all.
    in_reserve = passes is not None and cap - passes >= min(share_of(layout, ample), GIVE_WAY_SHARE)
    most = min(GIVE_WAY_SHARE, cap - (passes or 0)) if in_reserve else cap
    most, strips = min(most, share_of(layout, {side: layout.axis(side).count for side in sides})), ample
    while share_of(layout, strips) > (most if passes is None else min(most, GIVE_WAY_SHARE)) + 1e-12:
        fewer = {side: max(2, min(count - 1, count * 7 // 8)) for side, count in strips.items()}
        too_few = any(
            count * layout.axis(side).widest < (rank if passes is None else 4 * rank) for side, count in fewer.items()
        )
        if fewer == strips or too_few:
            return None, f"the smallest useful sample would read {min(share_of(layout, strips), 9.99):.0%} of it"
        strips = fewer
    # Noisy data needs some ten lines for each direction, and neighbours in a strip count for less than that.
    short = min((layout.axis(side) for side in sides), key=lambda axis: axis.length)
    if (
        in_reserve
        and short.widest > 1
        and most * short.length < 10 * sketch_width(rank)
        and share_of(layout, strips) > 0.1
    ):
        return None, f"a side of {short.length} lines has too few strips to sample"
    reach = max(min(most, 1) * layout.axis(side).length for side in sides)
    shape = budget.sample_shape(rank, sides, min(reach, 4 * lines))
    if shape.memory > budget.limit and passes is not None:
        return None, f"sampling would need {readable(shape.memory)} of memory"
    return Sampling(strips, shape, True, most), ""


def _first_strips(layout: Layout, sides: tuple[int, ...], rank: int, lines: int) -> dict[int, int]:
    """Enough for two halves that can each be fitted. A side with narrow strips matches the other, at no more cost."""
    least = 2 if len(sides) == 2 else 6  # a lone side has no other to catch what it misses
    strips = {side: max(least, math.ceil(3 * sketch_width(rank) / layout.axis(side).widest)) for side in sides}
    for side, other in zip(sides, sides[::-1], strict=True):
        affordable = strips[other] * layout.strip_share(other) / layout.strip_share(side)
        strips[side] = max(strips[side], int(min(lines / layout.axis(side).widest, affordable + 1e-9)))
    return {side: min(count, layout.axis(side).count) for side, count in strips.items()}


def _warm_start(budget: Budget, rank: int, stream: PassShape, spare: float) -> Sampling | None:
    layout, side = budget.layout, stream.side
    axis, share = layout.axis(side), layout.strip_share(side)
    plenty = max(8, math.ceil(max(2000, 10 * stream.width) / axis.widest))
    count = min(max(1, min(plenty, int(WARM_START_SHARE / share))), int(min(0.9 * spare, 0.5) / share))
    if count < 1:
        return None
    whole_lines = side == 1 and budget.options.standardises
    shape = budget.sample_shape(rank, (side,), count * axis.widest, whole_lines)
    return Sampling({side: count}, shape, False, 0, whole_lines) if shape.memory <= budget.limit else None


def _within(budget: Budget, strategy: Strategy) -> Strategy:
    budget.require(max(strategy.footprints, key=lambda shape: shape.memory), strategy.rank)
    return strategy
