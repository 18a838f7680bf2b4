"""The directions beyond its rank that a result keeps, so that rows can be appended without the old ones."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from storage_adapters._internal import Array

from .._linalg.long_factors import own_columns, side_by_side, split_in_place


@dataclass(frozen=True, eq=False)
class Spare:
    """Components that follow a result's own, laid out as those are."""

    U: Any  # each factor is None, an array, or one on disk
    s: Array
    Vt: Any

    @classmethod
    def none(cls, U: Any, Vt: Any) -> Spare:
        left = None if U is None else np.empty((len(U), 0), U.dtype)
        return cls(left, np.zeros(0), None if Vt is None else np.empty((0, Vt.shape[1]), Vt.dtype))

    def after(self, U: Any, s: Array, Vt: Any) -> Spare:
        """These components, and then the spare ones."""
        left = None if U is None or self.U is None else side_by_side(U, self.U)
        return Spare(left, np.r_[s, self.s], None if Vt is None or self.Vt is None else side_by_side(Vt.T, self.Vt.T).T)

    def split(self, rank: int) -> tuple[Spare, Spare]:
        """The components up to this rank, and the others. It uses up the arrays."""
        if not isinstance(self.U, np.ndarray):
            return self.part(slice(rank)), self.part(slice(rank, None))
        own, others = (replace(self, U=None).part(which) for which in (slice(rank), slice(rank, None)))
        left = split_in_place(self.U, rank)
        return replace(own, U=left[0]), replace(others, U=left[1])

    def part(self, which: slice) -> Spare:
        """A copy of what is in memory."""
        left = None if self.U is None else own_columns(self.U, which)
        return Spare(left, self.s[which].copy(), None if self.Vt is None else own_columns(self.Vt.T, which).T)
