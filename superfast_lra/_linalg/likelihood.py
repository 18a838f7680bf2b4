"""Probabilistic PCA: rows are Gaussian, with the covariance Wᵀ W + noise × I for some loadings W."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from storage_adapters._internal import Array

from .tall import row_energies, wide


def covariance(loadings: Array, noise: float) -> Array:
    return np.asarray(loadings.T @ loadings + noise * np.eye(loadings.shape[1]))


def log_likelihoods(blocks: Iterable[Array], loadings: Array, noise: float) -> Iterator[Array]:
    """Of blocks of centred rows. A model with no variance in some direction gives minus infinity."""
    _, s, directions = np.linalg.svd(wide(loadings), full_matrices=False)
    n, variances = loadings.shape[1], s**2 + noise
    is_singular = variances.min() <= 0 or (n > len(s) and noise <= 0)
    for block in blocks:
        if is_singular:
            yield np.full(len(block), -np.inf)
            continue
        within = block @ directions.T
        distances, log_volume = row_energies(within / np.sqrt(variances)), np.log(variances).sum()
        if n > len(s):
            distances = distances + row_energies(block - within @ directions) / noise
            log_volume += (n - len(s)) * math.log(noise)
        yield -0.5 * (distances + log_volume + n * math.log(2 * math.pi))
