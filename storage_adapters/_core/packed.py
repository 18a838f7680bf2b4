"""Blocks whose entries have four possible values, and are kept as they are stored: four to a byte."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .index import Array
from .native import for_a_loop


@dataclass(frozen=True, eq=False)
class PackedBlock:
    """Each row of `codes` holds a line of `length` entries, from the low bits up.

    Those are the block's rows, or its columns if it `is_transposed`. `values` says what each line's codes stand for.
    """

    codes: Array
    length: int
    values: Array
    is_transposed: bool = False

    dtype = np.dtype("f4")

    @property
    def shape(self) -> tuple[int, int]:
        return (self.length, len(self.codes)) if self.is_transposed else (len(self.codes), self.length)

    @property
    def T(self) -> PackedBlock:
        return replace(self, is_transposed=not self.is_transposed)

    def with_values(self, values: Array) -> PackedBlock:
        return replace(self, values=for_a_loop(values, self.dtype))
