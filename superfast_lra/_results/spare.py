"""The directions beyond its rank that a result keeps, so that rows can be appended without the old ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from storage_adapters._internal import Array

from .._linalg.tall import copied


@dataclass(frozen=True, eq=False)
class Spare:
    """Components that follow a result's own, laid out as those are."""

    U: Array | None
    s: Array
    Vt: Array | None

    @classmethod
    def none(cls, U: Array | None, Vt: Array | None) -> Spare:
        return cls(None if U is None else U[:, :0].copy(), np.zeros(0), None if Vt is None else Vt[:0].copy())

    def after(self, U: Array | None, s: Array, Vt: Array | None) -> Spare:
        """These components, and then the spare ones."""
        left = None if U is None or self.U is None else np.hstack([U, self.U])
        return Spare(left, np.r_[s, self.s], None if Vt is None or self.Vt is None else np.vstack([Vt, self.Vt]))

    def part(self, which: slice) -> Spare:
        """A copy."""
        left = None if self.U is None else copied(self.U[:, which])
        return Spare(left, self.s[which].copy(), None if self.Vt is None else self.Vt[which].copy(order="K"))
