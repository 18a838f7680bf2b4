"""Spot checks: a lattice of small blocks between the sampled strips, which the fit has not seen."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from storage_adapters._internal import Array, Index, Layout, positions

from .._execution.executor import Sweep, Task
from .._execution.sweeper import Sweeper
from .._kernels.spots import misfits
from .._linalg.lattice import crossing_strips
from .._matrix.working import Purpose
from .sampled import Sample
from .sampled_shape import BLOCK_SHARE, Sampling, spot_thickness
from .state import Randomness, State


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
        groups = crossing_strips(axis, BLOCK_SHARE, phase, sample.draws[side].half >= 0, spot_thickness(axis))
        lines.append([axis.lines_of(group) for group in groups])
    return lines


def can_afford_spots(sweeper: Sweeper, sample: Sample, seed: int) -> bool:
    rows, columns = _lattice(sweeper.layout, sample, seed)
    return sweeper.allowance.affords([(down, across) for down in rows for across in columns])


def spot_steps(state: State[Spots], sweeper: Sweeper, plan: Sampling, seed: int) -> Iterator[State[Spots]]:
    work, statistics = state.work, state.statistics
    if work.misfits is not None:
        return
    rows, columns = _lattice(sweeper.layout, work.sample, seed)
    rights, found = [work.right[across] for across in columns], [np.zeros((0, 4))]
    tasks = [Task([(down, across) for across in columns], (work.left[down], rights)) for down in rows if columns]
    sweep = Sweep("spot checks", misfits, None, 0, plan.shape.workers)
    for value, statistics, _ in sweeper.run(sweep, tasks, statistics, Purpose.SOLVE):  # noqa: B007, B020
        found.append(value)
    coverage = state.coverage
    if tasks:
        down, across = (np.concatenate([positions(lines) for lines in side]) for side in (rows, columns))
        coverage = replace(coverage, spots=(down, across))
    yield replace(state, statistics=statistics, work=replace(work, misfits=np.vstack(found)), coverage=coverage)
