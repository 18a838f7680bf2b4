"""A task, the sweep that it is part of, and how one is run, on a thread or on a worker."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from storage_adapters._internal import LazyList, Rectangle, size_of

from .._linalg.blocks import Block
from .._matrix.statistics import Observations
from .._matrix.working import WorkingMatrix
from .budget import Footprint

Kernel = Callable[[Iterator[Block], Any, Any], Any]  # (the task's blocks, its argument, what all tasks share)
Delivery = Callable[[Any, Observations], Any]  # from a task's value to what is left for the caller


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

    @property
    def lines(self) -> int:
        """Down the side. Pieces that lie side by side count once."""
        downs = [down for down, _ in self.fetched]
        return sum(size_of(down) for last, down in zip([None, *downs], downs, strict=False) if down is not last)

    @property
    def entries(self) -> int:
        return sum(size_of(down) * size_of(across) for down, across in self.fetched)


def piece_tasks(pieces: Sequence[Rectangle]) -> Sequence[Task]:
    return LazyList(lambda number: Task([pieces[number]]), range(len(pieces)))


@dataclass(frozen=True)
class Sweep:
    """`scanning` says that all is read. A kernel that `takes_bytes` can do with `Bytes`, or with packed blocks.

    `deliver` is called where the task ran, to put its value in place from there.

    A cluster joins neighbouring values by `merge`, and sends several at once. It needs `bytes_by_line` for that: what
    each line of a task adds to the size of what comes back, on top of `bytes_by_task`. Without it, each task's value
    comes alone.
    """

    name: str
    kernel: Kernel
    shared: Any
    side: int
    footprint: Footprint
    merge: Callable[[Any, Any], Any] | None = None
    scanning: bool = False
    takes_bytes: bool = False
    bytes_by_line: float | None = None
    bytes_by_task: float = 0
    deliver: Delivery | None = None


class Done(NamedTuple):
    """The outcome of the next `tasks` tasks."""

    value: Any
    observations: Observations
    tasks: int = 1


def run_task(sweep: Sweep, matrix: WorkingMatrix, task: Task, fetched: Iterator[Any] | None = None) -> Done:
    """Its pieces may have been `fetched` already."""
    seen: list[Observations] = []

    def blocks() -> Iterator[Block]:
        stored = fetched or matrix.fetch(task.fetched, sweep.side, sweep.scanning, bool(task.wholes))
        for block, observations in matrix.blocks(stored, task.pieces, sweep.side, task.repeats, task.wholes):
            seen.append(observations)
            if observations.moments.runs:  # those are too large to keep for each block
                seen[:] = [Observations.together(seen)]
            yield block

    remaining = blocks()
    value = sweep.kernel(remaining, task.argument, sweep.shared)
    deque(remaining, 0)  # the reader counts, and makes its last checks, at its end
    observations = Observations.together([*seen, matrix.pilot_observations()])
    if sweep.deliver is not None:
        value = sweep.deliver(value, observations)
    return Done(value, observations)
