"""A pass works with a provisional mean and spread, and finds the exact ones. This puts its sums right afterwards."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from storage_adapters._internal import Array, CountedSource, Layout

from .._evidence.rounding import Recentring, could_round_less
from .._execution.bands import PassShape
from .._linalg.folding import Rows
from .._linalg.tall import add_product, energy
from .._matrix.marks import Marks
from .._matrix.statistics import MatrixStatistics
from .._matrix.working import Purpose, WorkingMatrix


def learning_purpose(layout: Layout, shape: PassShape) -> Purpose:
    """A band of whole columns standardises itself; bands of rows are corrected afterwards."""
    if shape.side == 1 and shape.span == layout.rows.length:
        return Purpose.SOLVE_LOCALLY
    return Purpose.SOLVE_AND_LEARN


@dataclass(frozen=True, eq=False)
class Correction:
    """M's blocks are (those that a pass saw − live offsetᵀ) × ratio, where `live` marks the rows that have values.

    `energy` is that of the true blocks, and `seen_energy` that of those that the pass saw.
    """

    statistics: MatrixStatistics
    seen_energy: float
    energy: float
    recentring: Recentring
    offset: Array | None = None
    ratio: Array | None = None

    @property
    def live(self) -> Marks:
        return self.statistics.gaps.live[0]

    def can_resolve(self, source: CountedSource) -> bool:
        """Whether a further pass could round less. It would have the spread from the start, for one."""
        return self.ratio is not None or could_round_less(source, self.energy, self.recentring)

    def apply_to_probe(self, probe: Array, rows: Rows) -> None:
        if self.offset is not None:
            add_product(probe, self.offset[:, None], -rows.probed(rows.live).T)
        if self.ratio is not None:
            probe *= self.ratio[:, None]


def correction_after(before: MatrixStatistics, source: CountedSource, side: int, seen_energy: float) -> Correction:
    """At the end of a pass, which has made the mean and the spread exact."""
    moments = before.column_moments()
    statistics = replace(before, gaps=before.gaps.completed()).learning(moments, source.layout.columns, exact=True)
    recentring = Recentring(implicitly=before.recipe.center and source.layout.nonzeros is not None)
    correction = Correction(statistics, seen_energy, seen_energy, recentring)
    if moments is None or side == 1:
        return correction
    used, exact = (WorkingMatrix(source, known, Purpose.SOLVE) for known in (before, statistics))
    if before.recipe.lacks_mean:
        offset = moments.mean
        if used.shift is not None:
            offset = offset - np.asarray(used.shift)
        offset = offset * used.full_gain() * (moments.count > 0)
        count = correction.live.count
        removed, leverage = (
            count * energy(offset[None]),
            count * float(abs(offset) @ abs(moments.mean * used.full_gain())),
        )
        recentring = recentring._replace(removed=removed, leverage=leverage)
        correction = Correction(statistics, seen_energy, max(0.0, seen_energy - removed), recentring, offset)
    if before.recipe.lacks_spread:
        assert moments.scatter is not None
        gain = np.asarray(exact.full_gain())
        norms = moments.scatter
        if exact.shift is None:
            norms = np.hypot(norms, np.sqrt(moments.count) * abs(moments.mean))
        ratio = np.divide(gain, used.full_gain(), out=np.ones_like(gain), where=gain > 0)
        if correction.offset is not None:
            leverage = count * float(abs(correction.offset * ratio) @ abs(moments.mean * gain))
            correction = replace(correction, recentring=recentring._replace(leverage=leverage))
        correction = replace(correction, energy=energy((gain * norms)[None]), ratio=ratio)
    return correction
