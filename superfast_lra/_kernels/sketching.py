"""Compresses one sampled block."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from storage_adapters._internal import Array

from .._linalg.blocks import Block
from .._linalg.sketch import compress


def sketch_of(
    blocks: Iterator[Block], argument: tuple[list[int], Array | None], width: int
) -> tuple[tuple[Array, Array, Array], Array | None]:
    """The compressed block, and its transpose times the signs if there are any."""
    block, (seed, signs) = next(blocks), argument
    probe = None if signs is None else block.transposed_times(signs.astype(block.dtype))
    return compress(block, width, np.random.default_rng(seed)), probe
