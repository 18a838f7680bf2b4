"""Products with blocks of two bits an entry. They are unpacked a tile at a time, which never leaves the cache."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from storage_adapters._internal import Array, PackedBlock, for_a_loop, pitch_of

from .blocks import Dense
from .loops import LOOPS
from .tall import aligned_zeros
from .tiles import instructions_for

_TILE_LINES, _TILE_LENGTH = 96, 512  # the second is a multiple of 16


def has_packed_products() -> bool:
    """Without them, blocks are best unpacked by their reader."""
    return instructions_for("thin_product") is not None


def _arguments(block: PackedBlock) -> tuple[Array, int, int, int]:
    codes = block.codes if pitch_of(block.codes) is not None else for_a_loop(block.codes)
    return codes, len(codes), pitch_of(codes) or 0, block.length


def code_counts(block: PackedBlock) -> Array:
    """For each line, how often it has each code."""
    counts = np.empty((len(block.codes), 4))
    LOOPS("count_codes", *_arguments(block), counts)
    return counts


class Packed(Dense):
    """Its values are finite. Whatever is not a product with a thin matrix unpacks all of it."""

    def __init__(self, block: PackedBlock) -> None:
        self._block, self.shape, self.dtype, self.gaps = block, block.shape, block.dtype, None

    @cached_property
    def values(self) -> Array:  # type: ignore[override]
        lines = aligned_zeros((len(self._block.codes), -(-self._block.length // 16) * 16), "f4")
        LOOPS(
            f"unpack_{instructions_for('thin_product')}",
            *_arguments(self._block),
            self._block.values,
            lines,
            lines.shape[1],
        )
        lines = np.ascontiguousarray(lines[:, : self._block.length])
        return lines.T if self._block.is_transposed else lines

    def transposed(self) -> Packed:
        return Packed(self._block.T)

    def energy(self) -> float:
        return float((code_counts(self._block) * self._block.values.astype("f8") ** 2).sum())

    def times(self, x: Array) -> Array:
        return self.transposed().transposed_times(x)

    def transposed_times(self, y: Array, out: Array | None = None, *, add: bool = False) -> Array:
        target = np.empty((self.shape[1], y.shape[1]), np.result_type(self.dtype, y)) if out is None else out
        if not (y.dtype == target.dtype == "f4" and pitch_of(target) is not None):
            return super().transposed_times(y, target, add=add)
        y, tile = (
            y if pitch_of(y) is not None else for_a_loop(y),
            aligned_zeros((_TILE_LINES, _TILE_LENGTH + 16), "f4"),
        )
        thin = y, pitch_of(y), target, pitch_of(target), y.shape[1]
        LOOPS(
            f"packed_product_{instructions_for('thin_product')}",
            *_arguments(self._block),
            self._block.values,
            not self._block.is_transposed,
            *thin,
            add,
            tile,
            _TILE_LINES,
            _TILE_LENGTH,
        )
        return target
