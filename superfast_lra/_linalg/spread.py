"""An order of the strips in which every beginning is spread evenly over them all."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from storage_adapters._internal import Array, Axis, Index, Progression, bands_along, spread

from .lattice import crossing_strips, is_even

_GOLDEN = (5**0.5 - 1) / 2
_BISECTIONS = 50


@dataclass(frozen=True, eq=False)
class Spread:
    """The `firsts` cut a circle of `total` strips into strata, of each of which so many have been `taken`.

    A stratum is walked in steps of its golden section, so each new strip falls into one of its widest gaps. The
    `phases` say when each stratum has its turn.
    """

    total: int
    firsts: Array
    phases: Array
    taken: Array

    @classmethod
    def crossing(cls, axis: Axis, share: float, rng: np.random.Generator) -> Spread:
        """With none taken yet. Its firsts cross every run of this share of the lines.

        All lines that are read count alike, so a strip's chance must not depend on its height.
        """
        if axis.order is None and not is_even(axis):
            axis, share = Axis(Progression(axis.count + 1)), (_fewest_strips_in(axis, share) + 0.5) / axis.count
        firsts = np.unique(np.concatenate(crossing_strips(axis, share, rng.random(), rng=rng)))
        return cls(axis.count, firsts, rng.random(len(firsts)), np.zeros(len(firsts), np.intp))

    @property
    def count(self) -> int:
        return int(self.taken.sum())

    @cached_property
    def _sizes(self) -> Array:
        return np.diff(self.firsts, append=self.firsts[0] + self.total)

    @cached_property
    def _steps(self) -> Array:
        return np.array([_coprime_step(size) for size in self._sizes.tolist()])

    @cached_property
    def _inverse_steps(self) -> Array:
        return np.array(
            [pow(step, -1, size) for step, size in zip(self._steps.tolist(), self._sizes.tolist(), strict=True)]
        )

    def grown(self, count: int) -> Spread:
        """To this many strips, but no fewer than the firsts. Each stratum gives in proportion to its size."""

        def taken_at(share: float) -> Array:
            return np.asarray(np.clip((share * self._sizes + self.phases).astype(np.intp), 1, self._sizes))

        low, high = 0.0, 2.0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if taken_at(middle).sum() <= count else (low, middle)
        return replace(self, taken=np.maximum(self.taken, taken_at(low)))

    def strips(self, since: Spread | None = None) -> Array:
        """Those that have been taken, in rising order."""
        before = 0 * self.taken if since is None else since.taken
        strata = np.repeat(np.arange(len(self.firsts)), self.taken - before)
        within = spread(before, self.taken) * self._steps[strata] % self._sizes[strata]
        return np.sort((self.firsts[strata] + within) % self.total)

    def has_taken(self, strips: Array) -> Array:
        strata = self.firsts.searchsorted(strips, "right") - 1  # before the first, the last goes on
        within = (strips - self.firsts[strata]) % self.total
        return np.asarray(within * self._inverse_steps[strata] % self._sizes[strata] < self.taken[strata])

    def rest_of(self, axis: Axis, lines: slice) -> Index:
        """Those of these lines, which are whole strips, that have not been taken."""
        strips = axis.strips_of(lines)
        if not (is_taken := self.has_taken(strips)).any():
            return lines
        return axis.lines_of(strips[~is_taken])


def _fewest_strips_in(axis: Axis, share: float) -> int:
    """How many neighbours, wherever they lie, are no longer than this share of the lines."""
    fewest, run = axis.count, int(share * axis.length)
    for band in bands_along(axis.edges):
        ends = axis.edges[band] + run
        counts = axis.edges.searchsorted(ends, "right") - 1 - np.arange(band.start, band.stop)
        fewest = int(counts[ends < axis.length].min(initial=fewest))
    return fewest


def _coprime_step(size: int) -> int:
    step = max(1, round(_GOLDEN * size))
    while math.gcd(step, size) > 1:
        step += 1
    return step
