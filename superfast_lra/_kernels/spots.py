"""Holds small blocks against a model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from storage_adapters._internal import Array

from .._linalg.blocks import Block
from .._linalg.tall import energy, wide

_POWER_STEPS = 4


def misfits(blocks: Iterator[Block], factors: tuple[Array, list[Array]], shared: Any) -> Array:
    """For each of some blocks side by side: its entries, its energy, its residual's, and that along one direction.

    The last column of the factors is the mean, which is no part of the energy.
    """
    left, rights = factors
    found = []
    for right, block in zip(rights, blocks, strict=False):
        centred = block.dense() - np.outer(left[:, -1], right[:, -1])
        residual = centred - left[:, :-1] @ right[:, :-1].T
        found.append((residual.size, energy(centred), energy(residual), _strongest(residual)))
    return np.array(found)


def _strongest(residual: Array) -> float:
    """Nearly the largest squared singular value, if it stands out."""
    residual = wide(residual) / (peak := float(abs(residual).max()) or 1.0)
    along, size = residual[:, np.linalg.norm(residual, axis=0).argmax()], 0.0
    for _ in range(_POWER_STEPS):
        along = residual @ (along.conj() @ residual).conj() / (np.linalg.norm(along) or 1)
        size = float(np.linalg.norm(along))
    return size * peak**2
