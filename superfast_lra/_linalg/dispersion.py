"""The most variable genes by normalised dispersion (Satija et al., 2015), with scanpy's rules for its edge cases."""

from __future__ import annotations

import numpy as np

from storage_adapters._internal import Array

_BINS = 20


def most_variable(counts: Array, sums: Array, squares: Array, wanted: int) -> Array:
    """Positions of columns, from their sums before any logarithm. All that tie for the last place are kept."""
    mean = sums / np.maximum(counts, 1)
    variance = (squares - sums * mean) / np.maximum(counts - 1, 1)
    varies = np.flatnonzero(variance > 1e-14 * mean**2)
    level = np.log1p(mean)
    edges = np.linspace(level.min(), level.max(), _BINS + 1)
    bins = np.clip(edges.searchsorted(level[varies]) - 1, 0, _BINS - 1)
    dispersion = np.log(variance[varies] / mean[varies])
    members = np.bincount(bins, minlength=_BINS)
    usual = np.bincount(bins, dispersion, _BINS) / np.maximum(members, 1)
    spread = np.sqrt(np.bincount(bins, (dispersion - usual[bins]) ** 2, _BINS) / np.maximum(members - 1, 1))
    score = np.divide(dispersion - usual[bins], spread[bins], out=np.zeros(len(bins)), where=spread[bins] > 0)
    score = np.where(members[bins] == 1, 1, score.round(9))  # two that are alone in their bin tie with any other two
    return varies if wanted >= len(varies) else varies[score >= np.sort(score)[-wanted]]
