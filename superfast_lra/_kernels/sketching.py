"""Compresses one sampled block."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from storage_adapters._internal import Array

from .._linalg.blocks import Block
from .._linalg.sketch import compress


def sketch_of(blocks: Iterator[Block], seed: list[int], width: int) -> tuple[Array, Array, Array]:
    return compress(next(blocks), width, np.random.default_rng(seed))
