"""The most variable genes by normalised dispersion (Satija et al., 2015), with scanpy's rules for its edge cases."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from storage_adapters._internal import Array, Long, bands_along, by_rows, columns_of, largest_of, marked

_BINS = 20


def most_variable(sums: Long, wanted: int) -> Long:
    """Positions of columns. All that tie for the last place are kept.

    `sums` has a row for each: the count of its values, their sum and that of their squares, before any logarithm.
    """
    table = by_rows(_level_and_dispersion, sums)
    levels = columns_of(table, 0)
    edges = np.linspace(-largest_of(by_rows(np.negative, levels)), largest_of(levels), _BINS + 1)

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

    best = np.zeros(0)
    for band in bands_along(table):
        best = np.sort(np.r_[best, scores(table[band])])[-wanted:]
    return marked(table, lambda rows: scores(rows) >= max(best[0], np.finfo(float).min))


def _level_and_dispersion(sums: Array) -> Array:
    """The second is NaN for a column that does not vary."""
    counts, totals, squares = sums.T[:3]
    mean = totals / np.maximum(counts, 1)
    variance = (squares - totals * mean) / np.maximum(counts - 1, 1)
    ratio = np.divide(variance, mean, out=np.full(len(mean), np.nan), where=variance > 1e-14 * mean**2)
    return np.column_stack([np.log1p(mean), np.log(ratio)])
