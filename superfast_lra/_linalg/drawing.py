"""Draws lines by the paper's two rules, and strips without replacement; and weights what was drawn."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from storage_adapters._internal import Array, Axis

from .lattice import crossing_strips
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
    """For each strip of one side: its chance of having been drawn by now, and its half (-1 if it was not)."""

    inclusion: Array
    half: Array

    @classmethod
    def none(cls, axis: Axis) -> Draws:
        return cls(np.zeros(axis.count), np.full(axis.count, -1, np.int8))

    @classmethod
    def evenly_spaced(cls, axis: Axis, share: float, rng: np.random.Generator) -> Draws:
        """Strips that cross every run of this share of the lines, dealt to two halves in turn."""
        drawn = np.concatenate(crossing_strips(axis, share, rng.random(), rng=rng))
        half = np.full(axis.count, -1, np.int8)
        half[drawn] = np.arange(len(drawn)) % 2
        return cls(np.full(axis.count, len(drawn) / axis.count), half)

    @property
    def count(self) -> int:
        return int((self.half >= 0).sum())

    def extended(self, axis: Axis, leverage: Array | None, count: int, halves: int, rng: np.random.Generator) -> Draws:
        """With `count` more strips, spread along the axis and dealt to the halves in turn."""
        scores = np.diff(axis.edges) / axis.length
        if leverage is not None:
            scores = probabilities(np.add.reduceat(leverage, axis.edges[:-1]), scores, _LEVERAGE_SHARE)
        free = np.flatnonzero(self.half < 0)
        chances = np.minimum(1, scores * _scale(scores[free], count))
        drawn = free[_stratified(chances[free], rng)]
        half = self.half.copy()
        half[drawn] = (self.count + np.arange(len(drawn))) % halves
        return Draws(1 - (1 - self.inclusion) * (1 - chances), half)

    def weights(self, axis: Axis, lines: Array) -> Weights:
        strips = axis.edges.searchsorted(lines, "right") - 1
        inclusion = self.inclusion[strips]
        # Each line stands for itself and for a share of those not read, so that all add up to the length.
        unread = 1 / inclusion - 1
        weights = 1 + (unread * (axis.length - len(lines)) / unread.sum() if unread.sum() > 0 else 0 * unread)
        return Weights(weights, strips, self.half[strips])


@dataclass(frozen=True)
class Weights:
    """For each sampled line: how many lines it stands for, its strip and its half."""

    pooled: Array
    strips: Array
    half: Array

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
