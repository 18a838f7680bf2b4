"""The most variable genes by normalised dispersion (Satija et al., 2015), with scanpy's rules for its edge cases."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from storage_adapters._internal import Array, Long, bands_along, by_rows, collected, columns_of, lazily, marked

_BINS = 20


def most_dispersed(sums: Long, wanted: int, *, by_group: bool) -> Long:
    """Positions of columns, from the `column_sums` of each in each group, before any logarithm.

    Of one group, all that tie for the last place are kept. With `by_group`, those that most groups would keep come
    first, and then those of the highest mean score.
    """
    if not by_group:
        scores = _scores(by_rows(partial(_level_and_dispersion, 0, False), sums))
        least = _least_of_best(scores, wanted)
        return marked(scores, lambda own: own >= least)
    votes: Long = lazily(np.broadcast_to(0.0, (len(sums), 3)))
    for group in range(sums.shape[1]):
        table = by_rows(partial(_level_and_dispersion, group, True), sums)
        scores = _scores(table)
        votes = _held(by_rows(partial(_with_vote, _least_of_best(scores, wanted)), votes, scores, table))
    ranks = by_rows(_ranks, votes)
    least = _least_of_best(ranks, wanted)
    better = np.asarray(marked(ranks, lambda own: own > least))
    return np.union1d(better, marked(ranks, lambda own: own == least)[: wanted - len(better)])


def _held(values: Long) -> Long:
    return collected(values[band] for band in bands_along(values))


def _with_vote(least: float, votes: Array, scores: Array, table: Array) -> Array:
    """Columns hold the votes, the sum of the scores, and their count. One that a group lacks scores 0 there."""
    counts = np.isfinite(scores) | np.isnan(table[:, 0])
    return np.asarray(votes + np.column_stack([scores >= least, np.where(np.isfinite(scores), scores, 0), counts]))


def _ranks(votes: Array) -> Array:
    """The mean score settles ties in the votes."""
    mean = np.divide(votes[:, 1], votes[:, 2], out=np.full(len(votes), -np.inf), where=votes[:, 2] > 0)
    return np.asarray(votes[:, 0] + np.arctan(mean) / 4)


def _least_of_best(scores: Long, wanted: int) -> float:
    best = np.zeros(0)
    for band in bands_along(scores):
        best = np.sort(np.r_[best, scores[band]])[-wanted:]
    return float(max(best[0], np.finfo(float).min))


def _scores(table: Long) -> Long:
    """The dispersions against those of like level; -inf for a column that does not vary."""
    levels = columns_of(table, 0)
    edges = np.linspace(-_highest(by_rows(np.negative, levels)), _highest(levels), _BINS + 1)

    def bins_of(rows: Array) -> Array:
        return np.asarray(np.clip(edges.searchsorted(rows[:, 0]) - 1, 0, _BINS - 1))

    def by_bin(term: Callable[[Array], Array]) -> Array:
        varying = (rows[~np.isnan(rows[:, 1])] for rows in map(table.__getitem__, bands_along(table)))
        return np.sum([np.bincount(bins_of(rows), term(rows), _BINS) for rows in varying], axis=0)

    members = by_bin(lambda rows: np.ones(len(rows)))
    usual = by_bin(lambda rows: rows[:, 1]) / np.maximum(members, 1)
    spread = np.sqrt(by_bin(lambda rows: (rows[:, 1] - usual[bins_of(rows)]) ** 2) / np.maximum(members - 1, 1))

    def scores(rows: Array) -> Array:
        bins = bins_of(rows)
        score = np.divide(rows[:, 1] - usual[bins], spread[bins], out=np.zeros(len(bins)), where=spread[bins] > 0)
        score = np.where(members[bins] == 1, 1, score.round(9))  # two that are alone in their bins tie
        return np.where(np.isnan(rows[:, 1]), -np.inf, score)

    return by_rows(scores, table)


def _highest(levels: Long) -> float:
    return float(np.nan_to_num(np.fmax.reduce([np.fmax.reduce(levels[band]) for band in bands_along(levels)])))


def _level_and_dispersion(group: int, leaves_out_empty: bool, sums: Array) -> Array:
    """The second is NaN for a column that does not vary, and the first too if it is left out."""
    counts, totals, squares, nonzeros = sums[:, group].T
    mean = totals / np.maximum(counts, 1)
    variance = (squares - totals * mean) / np.maximum(counts - 1, 1)
    ratio = np.divide(variance, mean, out=np.full(len(mean), np.nan), where=variance > 1e-14 * mean**2)
    return np.column_stack([np.where(leaves_out_empty & (nonzeros == 0), np.nan, np.log1p(mean)), np.log(ratio)])
