"""Which strips each round takes, and how they are dealt to groups."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from storage_adapters._internal import SIDES, Array, Axis, Layout

from ..._evidence.samples import GIVE_WAY_SHARE, RUN_SHARE
from ..._execution.bands import sides_by_merit
from ..._linalg.lattice import is_even, spacing_for
from ..._linalg.spread import Spread
from ..problem import Problem
from ..protocol import Declined, Situation
from ..state import Randomness

_FEWEST_STRIPS, _MOST_STRATA, _MOST_STRIPS = 6, 64, 2**20
_LINES_FOR_A_VALUE = 3.4  # over the square of its bar, for normal rows, with some to spare
_FIRST_PART = 3  # the first round takes at most this part of what the sample may
_LINES_KEPT = 4096


@dataclass(frozen=True)
class Rounds:
    """A sample of this `side` starts with about `first` strips, `spacing` apart at most, and may grow to `most`.

    With `goes_on`, a sample that will not do reads the rest, and is then a pass.
    """

    side: int
    first: int
    most: int
    spacing: float
    is_guarded: bool
    goes_on: bool

    def share(self, layout: Layout, strips: int) -> float:
        return strips * layout.strip_share(self.side)

    def spread(self, layout: Layout, seed: int) -> Spread:
        return Spread.crossing(layout.axis(self.side), self.spacing, Randomness.DRAW.generator(seed))

    def text(self, layout: Layout) -> str:
        axis, lines = layout.axis(self.side), f"{SIDES[self.side]}s"
        if axis.widest == 1:
            return f"{self.first} {lines}"
        return f"{self.first} of the {axis.count} strips of {axis.widest} {lines}"


def planned_rounds(problem: Problem, situation: Situation, side: int, width: int) -> Rounds | Declined:
    """Of a sample for the factor across this side, with so many directions."""
    request, layout, axis = problem.request, problem.layout, problem.layout.axis(side)
    if side not in sides_by_merit(layout, 1) or axis.count < 2:
        return Declined(f"the store is not read by its {SIDES[side]}s")
    if axis.order is not None and not is_even(axis):
        return Declined("its strips are uneven and out of order, so they need weights", is_beside_the_point=True)
    goes_on, share = situation.next_pass is not None, request.max_read or math.inf
    if goes_on:
        share = GIVE_WAY_SHARE
    else:
        share = min(1, problem.share_for_a_sample)
    most = min(axis.count, _MOST_STRIPS, int(share / layout.strip_share(side) + 1e-9))
    height, bar = axis.length / axis.count, request.precision or request.excess
    ample = min(_LINES_FOR_A_VALUE / bar**2 / height, most / _FIRST_PART)
    first = min(most, math.ceil(max(_FEWEST_STRIPS, ample, 3 * width / height)))
    if first < 2 or first * axis.widest < (4 * situation.rank if goes_on else situation.rank):
        return Declined("it has too few strips to sample", for_want_of_reads=True)
    rounds = Rounds(side, first, most, spacing_of(axis, min(first, _MOST_STRATA)), False, goes_on)
    if request.method != "auto" or (request.max_read or 1) < 1:
        return _within_its_first(rounds, layout, request.seed)
    rounds = replace(rounds, spacing=min(RUN_SHARE, rounds.spacing), is_guarded=True)
    crossing = len(rounds.spread(layout, request.seed).firsts)
    if crossing > most:
        return Declined(f"a sample that crosses every part of it would read {rounds.share(layout, crossing):.0%}")
    return replace(rounds, first=max(first, crossing))


def _within_its_first(rounds: Rounds, layout: Layout, seed: int) -> Rounds:
    """Uneven strips need more of them for the same spacing. Without a guarantee to keep, the spacing gives way."""
    while rounds.spacing < 1 and len(rounds.spread(layout, seed).firsts) > 1.2 * rounds.first:
        rounds = replace(rounds, spacing=min(1.0, 1.3 * rounds.spacing))
    return rounds


def spacing_of(axis: Axis, count: int) -> float:
    """For which there are no more than about so many strata."""
    return min(1.0, 1.1 * spacing_for(count) + axis.widest / axis.length / 2)


@dataclass(frozen=True, eq=False)
class Reading:
    """The strips that were taken `before` this round, and those that will have been `after` it.

    `lines` and `live` count what each group has had so far. `line_energies` are those of some of the lines.
    """

    rounds: Rounds
    before: Spread
    after: Spread
    lines: Array
    live: Array
    number: int = 1
    line_energies: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def first(cls, rounds: Rounds, layout: Layout, groups: int, seed: int) -> Reading:
        spread = rounds.spread(layout, seed)
        return cls(rounds, spread, spread.grown(rounds.first), np.zeros(groups), np.zeros(groups))

    @property
    def name(self) -> str:
        return f"sample {self.number}, {SIDES[self.rounds.side]}s"

    def dealt(self) -> tuple[Array, Array]:
        """The strips of this round, and their groups. Neighbours go to different ones."""
        strips = self.after.strips(self.before)
        return strips, (self.before.count + np.arange(len(strips))) % len(self.lines)

    def with_lines(self, group: int, is_live: Array) -> Reading:
        own = np.arange(len(self.lines)) == group
        return replace(self, lines=self.lines + own * len(is_live), live=self.live + own * is_live.sum())

    def with_energies(self, energies: Array) -> Reading:
        return replace(self, line_energies=np.r_[self.line_energies, energies][-_LINES_KEPT:])

    def next_round(self, strips: int) -> Reading:
        return replace(self, before=self.after, after=self.after.grown(strips), number=self.number + 1)


def bands_by_group(axis: Axis, strips: Array, groups: Array, band_lines: int) -> Iterator[tuple[int, Array]]:
    """Each band is some strips of one group."""
    count = max(1, band_lines // axis.widest)
    for group in np.unique(groups).tolist():
        own = np.sort(strips[groups == group])
        yield from ((group, part) for part in np.array_split(own, -(-len(own) // count)))
