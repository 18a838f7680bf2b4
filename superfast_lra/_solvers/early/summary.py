"""A few directions that sum up the lines read so far, and are updated wave by wave. Nothing is kept of single lines."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from storage_adapters._internal import Array, CountedSource

from ..._evidence.ritz import Ritz
from ..._kernels.products import Band, Iteration, both_products, together
from ..._linalg.blocks import Block
from ..._linalg.folding import Rows, folded, joined
from ..._linalg.probe import PROBES
from ..._linalg.tall import qr, random_orthogonal_columns
from ..._linalg.whitening import whitening_of
from ..._matrix.statistics import MatrixStatistics
from ..correction import Correction, correction_after
from ..iteration.mixing import direction_cutoff
from ..iteration.updating import NO_MERGES, Merges, merged_basis, ritz_of_waves

_ENERGIES_OF_A_TASK, _STEPS_ON_A_FIRST_BAND = 256, 2


@dataclass(frozen=True, eq=False)
class Wave:
    """Some bands times the basis: `back` is their transpose times that, and times their random signs.

    For each group, `triangles` has the folded product and `energies` the energy.
    """

    back: Array
    triangles: dict[int, Array]
    energies: dict[int, float]
    line_energies: Array

    def __add__(self, other: Wave) -> Wave:
        groups = sorted(self.triangles.keys() | other.triangles.keys())
        triangles = {own: together(self.triangles.get(own), other.triangles.get(own), joined) for own in groups}
        energies = {own: self.energies.get(own, 0.0) + other.energies.get(own, 0.0) for own in groups}
        return Wave(self.back + other.back, triangles, energies, np.r_[self.line_energies, other.line_energies])


def wave_of(blocks: Iterator[Block], bands: list[tuple[int, Band]], iteration: Iteration) -> Wave:
    """Each band is one piece, and comes with its group. Its `lines` only number its random signs."""
    energies, line_energies = dict.fromkeys((group for group, _ in bands), 0.0), []

    def looked_at() -> Iterator[Block]:
        for (group, _), block in zip(bands, blocks, strict=False):
            energies[group] += block.energy()
            line_energies.append(block.some_row_energies(-(-_ENERGIES_OF_A_TASK // len(bands))))
            yield block

    products = both_products(looked_at(), [band for _, band in bands], iteration)
    assert products.back is not None and iteration.probe_seed is not None
    triangles = {}
    for group in energies:
        own = [rows for (number, _), rows in zip(bands, products.bands, strict=True) if number == group]
        triangles[group] = folded(own, iteration.probe_seed)
    return Wave(products.back, triangles, energies, np.concatenate(line_energies))


def first_wave_of(blocks: Iterator[Block], bands: list[tuple[int, Band]], iteration: Iteration) -> Wave:
    """Of one band, which is all that is known. A random basis would lose much of it, so it first improves its own."""
    block, basis = next(blocks), iteration.basis
    for _ in range(_STEPS_ON_A_FIRST_BAND):
        basis = qr(block.transposed_times(qr(block.times(basis.conj()))[0].conj()))[0]
    return wave_of(iter([block]), bands, iteration._replace(basis=basis))


@dataclass(frozen=True, eq=False)
class Summary:
    """The lines so far are about A diag(s) basisᵀ. Columns of the basis whose s is 0 only look for new directions.

    `grams` has, for each group, the inner products among the columns of A, a column of ones, and the random signs.
    `probe` is the transposed lines times those signs, and `blank_signs` their sum over the lines without values.
    """

    basis: Array
    s: Array
    grams: Array
    energies: Array
    probe: Array
    blank_signs: Array
    merges: Merges

    @classmethod
    def empty(cls, basis: Array, groups: int) -> Summary:
        (length, width), dtype = basis.shape, np.result_type(basis.dtype, "f8")
        grams, probe = np.zeros((groups, *(width + 1 + PROBES,) * 2), dtype), np.zeros((length, PROBES), basis.dtype)
        return cls(basis, np.zeros(width), grams, np.zeros(groups), probe, np.zeros(PROBES), NO_MERGES)

    def merged(self, wave: Wave, rng: np.random.Generator | None) -> Summary:
        """Without `rng` no directions are left to look further. It works in the wave's arrays."""
        width = len(self.s)
        own = whitening_of([part[:, :width] for part in wave.triangles.values()], direction_cutoff(self.basis.dtype))
        basis, s, rotation = merged_basis(self.basis, self.s, wave.back[:, :width], own, rng)
        turn = np.eye(self.grams.shape[1], dtype=self.grams.dtype)
        turn[:width, :width] = rotation[:width]
        grams, energies = turn.conj().T @ self.grams @ turn, self.energies.copy()
        for group, triangle in wave.triangles.items():
            rows = np.hstack([triangle[:, :width] @ rotation[width:], triangle[:, width:]])
            grams[group] += rows.conj().T @ rows
            energies[group] += wave.energies[group]
        probe = self.probe + wave.back[:, width:]
        return Summary(basis, s, grams, energies, probe, self.blank_signs, self.merges.after(own.condition))

    def widened(self, width: int, rng: np.random.Generator) -> Summary:
        known, more = len(self.s), width - len(self.s)
        basis = np.pad(self.basis, ((0, 0), (0, more)))
        random_orthogonal_columns(basis, int(np.count_nonzero(self.s)), rng)
        grams = np.insert(np.insert(self.grams, [known] * more, 0, axis=1), [known] * more, 0, axis=2)
        return replace(self, basis=basis, s=np.pad(self.s, (0, more)), grams=grams)


class Solved(NamedTuple):
    """`coordinates` takes a line's row of A, and 1 if it has values, to its centred coordinates in `across`."""

    ritz: Ritz
    across: Array
    coordinates: Array
    correction: Correction


def solved(summary: Summary, statistics: MatrixStatistics, source: CountedSource, side: int, least: int) -> Solved:
    """As if the lines so far were all. It has at least `least` directions, and leaves the summary as it is."""
    width, count = len(summary.s), max(least, int(np.count_nonzero(summary.s)))
    correction = correction_after(statistics, source, side, float(summary.energies.sum()))
    kept = np.r_[:count, width]
    total = summary.grams.sum(axis=0)
    inner, with_signs = total[np.ix_(kept, kept)], total[kept, width + 1 :]
    inner[-1, -1], with_signs[-1] = correction.statistics.gaps.live[side].count, with_signs[-1] - summary.blank_signs
    stand_ins, inverse = _root_of(inner)
    signs = inverse.conj().T @ with_signs
    rows = Rows(stand_ins[:, :-1].copy(), stand_ins[:, -1:], lambda x: signs.conj().T @ x)
    across, probe = summary.basis[:, :count].copy(), summary.probe.copy()
    ritz = ritz_of_waves(rows, summary.s[:count], across, probe, correction, source, summary.merges)
    coordinates = np.zeros((width + 1, count), total.dtype)
    coordinates[kept] = inverse @ rows.product * ritz.s
    return Solved(ritz, across, coordinates, correction)


def _root_of(gram: Array) -> tuple[Array, Array]:
    """A few rows with these inner products, and their pseudoinverse."""
    norms = np.sqrt(np.maximum(gram.diagonal().real, 1))
    squares, directions = np.linalg.eigh(gram / norms / norms[:, None])
    roots = np.sqrt(np.where(squares > 1e-12, squares, 0))
    inverses = np.divide(1, roots, out=np.zeros(len(roots)), where=roots > 0)
    return (directions * roots).conj().T * norms, directions * inverses / norms[:, None]
