"""Runs the tasks of a sweep on this machine's threads. `cluster` has the same interface on dask.distributed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

from .._linalg.threads import each
from .._matrix.working import WorkingMatrix
from .read_ahead import Ahead, ReadAhead
from .tasks import Done, Sweep, Task, run_task


class ClusterSize(NamedTuple):
    """The threads of all workers, and the memory that the poorest of them may use."""

    threads: int
    thread_memory: int


class Executor(Protocol):
    @property
    def cluster(self) -> ClusterSize | None:
        """None if tasks take this process's memory."""

    def run(self, sweep: Sweep, matrix: WorkingMatrix, tasks: Sequence[Task], ahead: Ahead | None) -> Iterator[Done]:
        """Outcomes in the order of the tasks."""


class Threads:
    cluster = None

    def __init__(self) -> None:
        self._read_ahead = ReadAhead()

    def run(self, sweep: Sweep, matrix: WorkingMatrix, tasks: Sequence[Task], ahead: Ahead | None) -> Iterator[Done]:
        if tasks and matrix.source.is_unread:
            yield run_task(sweep, matrix, tasks[0])
            tasks = tasks[1:]
        with self._read_ahead.around(sweep, matrix, tasks, ahead) as supplied:
            yield from each(lambda own: run_task(sweep, matrix, *own), supplied, sweep.workers)
