"""Threads that a short sweep leaves idle fetch the pieces of the next one. That changes no number.

An updating pass is many short sweeps, each of which needs the basis that the last has given. Fetching needs no basis.
"""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from storage_adapters._internal import digest

from .._linalg.threads import in_background, threads_at_hand
from .._matrix.working import WorkingMatrix
from .tasks import Sweep, Task

Supplied = tuple[Task, Iterator[Any] | None]


class _Fetch(NamedTuple):
    key: str
    size: float
    blocks: Future[deque[Any]]

    def handed_over(self) -> Iterator[Any]:
        """Nothing is kept of a block that has been taken."""
        blocks = self.blocks.result()
        while blocks:
            yield blocks.popleft()


class ReadAhead:
    def __init__(self) -> None:
        self._fetches: deque[_Fetch] = deque()

    @contextmanager
    def around(
        self, sweep: Sweep, matrix: WorkingMatrix, tasks: Sequence[Task], ahead: Iterable[Task]
    ) -> Iterator[Iterable[Supplied]]:
        """The tasks, each with its stored blocks if those are on their way. A sweep that is left early drops all."""
        own: list[_Fetch] = []
        try:
            own = self._taken(sweep, matrix, tasks)
            if not matrix.source.is_unread:
                room: float = (sweep.footprint.workers - len(tasks)) * sweep.footprint.worker_bytes
                room -= sum(fetch.size for fetch in own)
                self._start(sweep, matrix, ahead, threads_at_hand() - len(tasks), room)
            yield zip(tasks, itertools.chain(map(_Fetch.handed_over, own), itertools.repeat(None)), strict=False)
        except BaseException:
            self._fetches.extend(own)
            self._drop()
            raise

    def _taken(self, sweep: Sweep, matrix: WorkingMatrix, tasks: Sequence[Task]) -> list[_Fetch]:
        count = min(len(self._fetches), len(tasks))
        if any(self._fetches[number].key != _key(sweep, matrix, tasks[number]) for number in range(count)):
            self._drop()
            return []
        return [self._fetches.popleft() for _ in range(count)]

    def _start(self, sweep: Sweep, matrix: WorkingMatrix, tasks: Iterable[Task], idle: int, room: float) -> None:
        layout, begun = matrix.source.layout, len(self._fetches)
        room -= sum(fetch.size for fetch in self._fetches)
        for task in itertools.islice(tasks, begun, max(begun, idle)):
            size = task.entries * layout.density * matrix.source.dtype.itemsize + layout.buffer_bytes
            if (room := room - size) < 0:
                return
            blocks = matrix.fetch(task.fetched, sweep.side, sweep.scanning, bool(task.wholes))
            self._fetches.append(_Fetch(_key(sweep, matrix, task), size, in_background(partial(deque, blocks))))

    def _drop(self) -> None:
        """It waits, so that the counts are whole and the memory is free."""
        wait([fetch.blocks for fetch in self._fetches if not fetch.blocks.cancel()])
        self._fetches.clear()


def _key(sweep: Sweep, matrix: WorkingMatrix, task: Task) -> str:
    return digest(id(matrix.source), sweep.side, matrix.takes_packed, *itertools.chain(*task.fetched))
