"""The one loop through which every block of M passes."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from storage_adapters._internal import Array, CountedSource, Layout

from .._kernels.products import BandMemory
from .._matrix.statistics import MatrixStatistics
from .._matrix.working import Purpose, WorkingMatrix
from .allocator import keep_freed
from .allowance import Allowance
from .cluster import Cluster
from .executor import Executor, Threads
from .tasks import Sweep, Task


class Progress(NamedTuple):
    """The value of the next `tasks` tasks, and all that is known after them."""

    value: Any
    statistics: MatrixStatistics
    tasks: int


def executor_for(client: Any) -> Executor:
    return Threads() if client is None else Cluster(client)


@dataclass(frozen=True)
class Sweeper:
    """`source` is what is read, which may be a copy in memory of the one that `allowance` counts.

    If it `keeps_freed` blocks, the threads still hold their memory when the factors are finished and written.
    """

    source: CountedSource
    allowance: Allowance
    executor: Executor = field(default_factory=Threads)
    shows_progress: bool = False
    band_memory: BandMemory = field(default_factory=BandMemory)
    keeps_freed: bool = False

    @property
    def layout(self) -> Layout:
        return self.source.layout

    def run(
        self,
        sweep: Sweep,
        tasks: Sequence[Task],
        statistics: MatrixStatistics,
        purpose: Purpose,
        ahead: Sequence[Task] = (),
    ) -> Iterator[Progress]:
        """Every task sees M as `statistics` define it at the start. Once the units prove unfit, the sweep ends.

        Nothing is squared about 0 that is to be centred: where there is no mean yet, the first task finds one.
        The tasks `ahead` are sure to be run next, so idle threads may fetch their pieces.
        """
        self.source.meter.phase(sweep.name)
        if self.keeps_freed:
            keep_freed(sweep.footprint.worker_bytes)
        with self._bar(sweep.name, len(tasks)) as advance:
            while tasks and not statistics.units.are_unfit:
                batch, aim = tasks, purpose
                if purpose is Purpose.SOLVE_AND_LEARN and sweep.side == 0 and statistics.recipe.lacks_any_mean:
                    batch, aim = tasks[:1], Purpose.PILOT
                later = itertools.chain(tasks[len(batch) :], ahead) if ahead else ()
                for progress in self._run_batch(sweep, batch, statistics, aim, later):
                    statistics = progress.statistics
                    advance(progress.tasks)
                    yield progress
                    del progress
                tasks = tasks[len(batch) :]
        if not (statistics.recipe.fills_gaps or statistics.units.are_unfit):
            statistics.gaps.refuse_scattered(self.layout)

    def _run_batch(
        self, sweep: Sweep, tasks: Sequence[Task], statistics: MatrixStatistics, purpose: Purpose, ahead: Iterable[Task]
    ) -> Iterator[Progress]:
        matrix, weights = WorkingMatrix(self.source, statistics, purpose, sweep.takes_bytes), statistics.recipe.weights
        unweighted = np.flatnonzero(False if weights is None else np.isnan(weights))
        executor: Any = self.executor
        if self.layout.medium == "memory":
            executor, ahead = Threads(), ()
        with closing(executor.run(sweep, matrix, tasks, ahead)) as outcomes:
            for done in outcomes:
                statistics = statistics.after(done.observations)
                if sweep.side == 1:
                    statistics = replace(
                        statistics, moments=statistics.moments.with_finished_on_disk(*self.layout.shape)
                    )
                if done.observations.pilot_mean is not None:
                    mean = self.layout.columns.restore(done.observations.pilot_mean)
                    statistics = statistics.with_provisional_mean(mean)
                self._refuse_unweighted(unweighted, statistics)
                yield Progress(done.value, statistics, done.tasks)
                if statistics.units.are_unfit:
                    return
                del done

    def _refuse_unweighted(self, columns: Array, statistics: MatrixStatistics) -> None:
        if not len(columns):
            return
        stored = self.layout.columns.locate(columns)
        if (live := statistics.gaps.live[1][stored]).any():
            column = self.layout.source_lines(1, stored[live])[0]
            raise ValueError(
                f"the weight of column {column} is NaN, but that column has values; "
                "weights may be NaN only where the column is wholly missing"
            )

    @contextmanager
    def _bar(self, name: str, total: int) -> Iterator[Callable[[int], object]]:
        if not self.shows_progress:
            yield lambda count: None
            return
        from tqdm import tqdm

        with tqdm(total=total, desc=name, unit="piece", leave=False, file=sys.stderr) as bar:
            yield bar.update
