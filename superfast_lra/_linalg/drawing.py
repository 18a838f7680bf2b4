"""Draws lines by the paper's two rules, and strips without replacement; and weights what was drawn."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from storage_adapters._internal import Array, Axis

from .lattice import crossing_strips, is_even
from .leverage import probabilities

_LEVERAGE_SHARE = 0.6  # the rest is uniform, as insurance against what the scores have not seen yet


def draw_lines(chances: Array, samples: int, sampling: str, rng: np.random.Generator) -> tuple[Array, Array]:
    """The distinct lines and their scales, by Exactly(l) (Algorithm 4.1) or Expected(l).

    A line drawn c times stands once with √c times the scale, which is the same least-squares problem.
    """
    if sampling == "exactly":
        indices, counts = np.unique(rng.choice(len(chances), samples, p=chances), return_counts=True)
        return indices, np.sqrt(counts / (samples * chances[indices]))
    inclusion = np.minimum(1, samples * chances)
    while not len(indices := np.flatnonzero(rng.random(len(chances)) < inclusion)):
        pass
    return indices, 1 / np.sqrt(inclusion[indices])


@dataclass(frozen=True, eq=False)
class Draws:
    """The `strips` of one side that have been drawn, in order, and the half that each was dealt to.

    `inclusion` is each strip's chance of having been drawn by now; a single number while all have the same.
    `fresh` are those that came last, by chance.
    """

    strips: Array
    halves: Array
    inclusion: Array
    fresh: Array

    @classmethod
    def none(cls) -> Draws:
        return cls(np.zeros(0, np.intp), np.zeros(0, np.int8), np.zeros(()), np.zeros(0, np.intp))

    @classmethod
    def evenly_spaced(cls, axis: Axis, share: float, rng: np.random.Generator) -> Draws:
        """Strips that cross every run of this share of the lines, dealt to two halves in turn."""
        drawn = np.concatenate(crossing_strips(axis, share, rng.random(), rng=rng))
        chances = np.array(len(drawn) / axis.count)
        if not is_even(axis):  # a higher strip is met more often
            chances = np.minimum(1, np.diff(np.asarray(axis.edges)) * len(drawn) / axis.length)
        return cls.none()._with(drawn, 2, chances)

    @property
    def count(self) -> int:
        return len(self.strips)

    def _with(self, drawn: Array, halves: int, chances: Array) -> Draws:
        strips, dealt = np.r_[self.strips, drawn], (self.count + np.arange(len(drawn))) % halves
        order, inclusion = np.argsort(strips), np.asarray(1 - (1 - self.inclusion) * (1 - chances))
        fresh = drawn[chances[drawn] < 1] if chances.ndim else drawn
        return Draws(strips[order], np.r_[self.halves, dealt.astype(np.int8)][order], inclusion, fresh)

    def extended(
        self,
        axis: Axis,
        leverage: Array | None,
        count: int,
        halves: int,
        rng: np.random.Generator,
        fills_gaps: bool = False,
    ) -> Draws:
        """With `count` more strips, spread along the axis and dealt to the halves in turn.

        With `fills_gaps`, a strip is likelier the further it lies from those drawn before.
        """
        if leverage is None and not axis.lists_edges:  # very many, and all of one size
            free, count = axis.count - self.count, min(count, axis.count - self.count)
            bounds = np.arange(count + 1) * free // count
            picks = rng.integers(bounds[:-1], bounds[1:])
            drawn = picks + (self.strips - np.arange(self.count)).searchsorted(picks, "right")
            return self._with(drawn, halves, np.array(count / free))
        edges = np.asarray(axis.edges)
        scores = np.diff(edges) / axis.length
        if leverage is not None:
            scores = probabilities(np.add.reduceat(leverage, edges[:-1]), scores, _LEVERAGE_SHARE)
        if fills_gaps and self.count:
            scores = scores * self.distances(np.arange(axis.count)) ** 2
        others = np.delete(np.arange(axis.count), self.strips)
        chances = np.minimum(1, scores * _scale(scores[others], count))
        return self._with(others[_stratified(chances[others], rng)], halves, chances)

    def distances(self, strips: Array) -> Array:
        """To the nearest that has been drawn."""
        above = self.strips.searchsorted(strips)
        nearest = self.strips[np.clip([above - 1, above], 0, self.count - 1)]
        return np.asarray(abs(nearest - strips).min(axis=0))

    def with_sure(self, axis: Axis, strips: Array, halves: int) -> Draws:
        """These were chosen, and not drawn."""
        return self._with(np.sort(strips), halves, np.isin(np.arange(axis.count), strips).astype(float))

    def inclusion_of(self, strips: Array) -> Array:
        return self.inclusion[strips] if self.inclusion.ndim else np.full(len(strips), self.inclusion)

    def weights(self, axis: Axis, lines: Array) -> Weights:
        strips = axis.strip_at(lines)
        # Each line stands for itself and for a share of those not read, so that all add up to the length.
        unread = 1 / self.inclusion_of(strips) - 1
        weights = 1 + (unread * (axis.length - len(lines)) / unread.sum() if unread.sum() > 0 else 0 * unread)
        return Weights(weights, strips, self.halves[self.strips.searchsorted(strips)], np.isin(strips, self.fresh))


@dataclass(frozen=True)
class Weights:
    """For each sampled line: how many lines it stands for, its strip, its half, and whether that strip is fresh."""

    pooled: Array
    strips: Array
    half: Array
    is_fresh: Array

    @property
    def chance(self) -> Array:
        """How much of a line's presence is luck. One that was sure to be drawn belongs to both halves."""
        return np.sqrt(np.clip(2 * (1 - 1 / self.pooled), 0, 1))

    def of_half(self, half: int) -> Array:
        lucky = self.pooled * self.chance
        own = lucky * (self.half == half)
        return self.pooled - lucky + own * lucky.sum() / own.sum() if own.sum() > 0 else self.pooled


def _scale(scores: Array, count: int) -> float:
    """The c for which min(1, c × scores) adds up to `count`."""
    if count >= len(scores):
        return float(2 / scores.min(initial=1))
    falling = np.sort(scores)[::-1]
    candidates = (count - np.arange(count)) / np.cumsum(falling[::-1])[::-1][:count]
    return float(candidates[(candidates * falling[:count] <= 1 + 1e-12).argmax()])


def _stratified(chances: Array, rng: np.random.Generator) -> Array:
    """The sure ones, and one from each unit of the others' cumulated chances."""
    sure = chances >= 1 - 1e-9
    others = np.flatnonzero(~sure)
    ends = np.cumsum(chances[others])
    count = round(ends[-1]) if len(others) else 0
    for attempt in range(4):
        # Independent offsets cannot lock onto a period in the data; a common one cannot draw a strip twice.
        offsets = rng.random(count if attempt < 3 else 1)
        picks = np.minimum(ends.searchsorted(np.arange(count) + offsets, "right"), len(others) - 1)
        if np.diff(picks).all():
            break
    return np.union1d(np.flatnonzero(sure), others[picks])
