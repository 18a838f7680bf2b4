"""Runs a kernel on the blocks of each task. `cluster` has the same interface on dask.distributed."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from storage_adapters._internal import LazyList, Rectangle

from .._linalg.blocks import Block
from .._linalg.threads import each
from .._matrix.statistics import Observations
from .._matrix.working import WorkingMatrix

Kernel = Callable[[Iterator[Block], Any, Any], Any]  # (the task's blocks, its argument, what all tasks share)


class Task(NamedTuple):
    """`pieces` are in the orientation of the sweep's side. `repeats` are the numbers of those listed before.

    With `wholes`, only those are fetched, and each is cut into the next so many pieces.
    """

    pieces: list[Rectangle]
    argument: Any = None
    repeats: Collection[int] = ()
    wholes: Sequence[tuple[Rectangle, int]] = ()

    @property
    def fetched(self) -> list[Rectangle]:
        return [whole for whole, _ in self.wholes] or self.pieces


def piece_tasks(pieces: Sequence[Rectangle]) -> Sequence[Task]:
    return LazyList(lambda number: Task([pieces[number]]), range(len(pieces)))


@dataclass(frozen=True)
class Sweep:
    """With `merge`, the values of neighbouring tasks may come already merged. `scanning` says that all is read."""

    name: str
    kernel: Kernel
    shared: Any
    side: int
    workers: int
    merge: Callable[[Any, Any], Any] | None = None
    scanning: bool = False
    takes_bytes: bool = (
        False  # the kernel can do with `Bytes` for blocks; or if it gets them as stored, with packed ones
    )


class Done(NamedTuple):
    """The outcome of the next `tasks` tasks."""

    value: Any
    observations: Observations
    tasks: int = 1


class Executor(Protocol):
    def run(self, sweep: Sweep, matrix: WorkingMatrix, tasks: Sequence[Task]) -> Iterator[Done]:
        """Outcomes in the order of the tasks."""


def run_task(sweep: Sweep, matrix: WorkingMatrix, task: Task) -> Done:
    seen = Observations()

    def blocks() -> Iterator[Block]:
        nonlocal seen
        for block, observations in matrix.read(task.pieces, sweep.side, task.repeats, sweep.scanning, task.wholes):
            seen += observations
            yield block

    remaining = blocks()
    value = sweep.kernel(remaining, task.argument, sweep.shared)
    deque(remaining, 0)  # the reader counts, and makes its last checks, at its end
    return Done(value, seen + matrix.pilot_observations())


class Threads:
    def run(self, sweep: Sweep, matrix: WorkingMatrix, tasks: Sequence[Task]) -> Iterator[Done]:
        if tasks and matrix.source.is_unread:
            yield run_task(sweep, matrix, tasks[0])
            tasks = tasks[1:]
        yield from each(lambda task: run_task(sweep, matrix, task), tasks, sweep.workers)
