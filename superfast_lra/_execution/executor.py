"""Runs the tasks of a sweep on this machine's threads. `cluster` has the same interface on dask.distributed."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

from storage_adapters._internal import Delegates

from .._linalg.threads import each
from .._matrix.working import WorkingMatrix
from .budget import ClusterSize
from .read_ahead import ReadAhead
from .tasks import Done, Sweep, Task, run_task


class Executor(Protocol):
    @property
    def cluster(self) -> ClusterSize | None:
        """None if tasks take this process's memory."""

    @property
    def delegates(self) -> Delegates | None:
        """Any other processes that can open the files of a stack."""

    def run(self, sweep: Sweep, matrix: WorkingMatrix, tasks: Sequence[Task], ahead: Iterable[Task]) -> Iterator[Done]:
        """Outcomes in the order of the tasks. Those `ahead` are sure to be run next."""


class Threads:
    cluster = delegates = None

    def __init__(self) -> None:
        self._read_ahead = ReadAhead()

    def run(self, sweep: Sweep, matrix: WorkingMatrix, tasks: Sequence[Task], ahead: Iterable[Task]) -> Iterator[Done]:
        if tasks and matrix.source.is_unread:
            yield run_task(sweep, matrix, tasks[0])
            tasks = tasks[1:]
        with self._read_ahead.around(sweep, matrix, tasks, ahead) as supplied:
            yield from each(lambda own: run_task(sweep, matrix, *own), supplied, sweep.footprint.workers)
