"""Spot checks: a lattice of small blocks between the sampled strips, which the fit has not seen."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from storage_adapters._internal import Array, Index, Layout, positions

from ..._evidence import constants
from ..._evidence.bars import student_quantile
from ..._evidence.measures import Error, Verdict, excess_of
from ..._evidence.samples import BLOCK_SHARE
from ..._execution.sweeper import Sweeper
from ..._execution.tasks import Sweep, Task
from ..._kernels.spots import misfits
from ..._linalg.blocks import Dense
from ..._linalg.lattice import crossing_strips
from ..._matrix.working import Purpose
from ..state import Randomness, State
from .reading import Crossings, Sample
from .shape import spot_thickness


@dataclass(frozen=True, eq=False)
class Spots:
    """The sample's model of the blocks is left rightᵀ, the mean last. `misfits` has a row for each spot once read."""

    sample: Sample
    left: Array
    right: Array
    misfits: Array | None = None


def _lattice(layout: Layout, sample: Sample, seed: int) -> list[list[Index]]:
    lines = []
    for side in (0, 1):
        axis, phase = layout.axis(side), Randomness.SPOTS.generator(seed, side).random()
        groups = crossing_strips(
            axis, BLOCK_SHARE, phase, sample.draws.get(side, sample.draws[0]).strips, spot_thickness(axis)
        )
        lines.append([axis.lines_of(group) for group in groups])
    return lines


def can_afford_spots(sweeper: Sweeper, sample: Sample, seed: int) -> bool:
    if sample.crossings is not None:
        return True
    rows, columns = _lattice(sweeper.layout, sample, seed)
    return sweeper.allowance.affords([(down, across) for down in rows for across in columns])


def spot_steps(state: State[Spots], sweeper: Sweeper, seed: int) -> Iterator[State[Spots]]:
    work, statistics = state.work, state.statistics
    if work.misfits is not None:
        return
    if work.sample.crossings is not None:
        yield state.doing(
            replace(
                work,
                misfits=_misfits_at(
                    work.sample.crossings, _are_far(sweeper.layout, work.sample), work.left, work.right
                ),
            )
        )
        return
    rows, columns = _lattice(sweeper.layout, work.sample, seed)
    rights, found = [work.right[across] for across in columns], [np.zeros((0, 4))]
    tasks = [Task([(down, across) for across in columns], (work.left[down], rights)) for down in rows if columns]
    sweep = Sweep("spot checks", misfits, None, 0, work.sample.plan.shape)
    for value, statistics, _ in sweeper.run(sweep, tasks, statistics, Purpose.SOLVE):  # noqa: B007, B020
        found.append(value)
    coverage = state.coverage
    if tasks:
        down, across = (np.concatenate([positions(lines) for lines in side]) for side in (rows, columns))
        coverage = replace(coverage, spots=(down, across))
    yield replace(state, statistics=statistics, work=replace(work, misfits=np.vstack(found)), coverage=coverage)


def _are_far(layout: Layout, sample: Sample) -> list[bool]:
    """For each group of crossing lines, whether it lies in a run of unread rows that the guarantee does not allow."""
    assert sample.crossings is not None
    read = np.unique(np.r_[-1, sample.sketches[0].lines, layout.rows.length])
    above = read.searchsorted([lines[0] for lines in sample.crossings.lines], "right")
    return list(read[above] - read[above - 1] > BLOCK_SHARE * layout.rows.length)


def _misfits_at(crossings: Crossings, wanted: list[bool], left: Array, right: Array) -> Array:
    """Those that were read before the sample serve as its spots, without the matrix's diagonal, which is often odd."""
    places = np.split(np.arange(len(crossings.values)), np.cumsum([len(own) for own in crossings.lines])[:-1])
    lines, found = np.concatenate(crossings.lines), [np.zeros((0, 4))]
    for down, across in itertools.product(itertools.compress(places, wanted), repeat=2):
        if down is across:
            down, across = down[::2], across[1::2]
        if len(across):
            block = Dense(crossings.values[np.ix_(down, across)])
            found.append(misfits(iter([block]), (left[lines[down]], [right[lines[across]]]), None))
    return np.vstack(found)


def with_spots(
    verdict: Verdict, misfits: Array, s: Array, total: float, layout: Layout, dtype: np.dtype[np.generic]
) -> Verdict:
    """`s` are the values of the fit, and `total` is its estimate of ‖M‖²."""
    entries, energies, residuals, strongest = misfits.T
    if not residuals.any():
        return verdict
    # Each spot stands for a block of the guaranteed size. What stands out in several may be one component.
    in_block = strongest / entries * BLOCK_SHARE**2 * math.prod(layout.shape)
    odd = constants.ODD_SPOT_CAUTION * np.maximum(in_block - constants.ODD_SPOT_RATIO * np.median(in_block), 0).sum()
    squares, error = s**2, _widened(verdict.error, energies, residuals, total / math.prod(layout.shape) * entries)
    excesses = [
        excess
        + excess_of(odd - square, verdict.error.relative**2 * total + squares.sum() - captured, captured, total, dtype)
        for excess, square, captured in zip(verdict.excesses, squares, np.cumsum(squares), strict=True)
    ]
    return replace(verdict, error=error, excesses=np.array(excesses))


def _widened(error: Error, energies: Array, residuals: Array, usual_energies: Array) -> Error:
    """To take in the spots' own interval, if their estimate lies above. Energy is at least what the strips say."""
    norm = max(energies.sum(), usual_energies.sum())
    if residuals.sum() <= error.high**2 * norm:
        return error
    margin = student_quantile(max(1, len(residuals) - 1)) * math.sqrt(len(residuals)) * residuals.std()
    relative, high = (math.sqrt((residuals.sum() + k * margin) / norm) for k in (0, 1))
    return replace(error, relative=math.sqrt((error.relative**2 + relative**2) / 2), high=high)
