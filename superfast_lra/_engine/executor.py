"""Runs kernels over tasks. `cluster` has the same interface on dask.distributed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

from .._linalg.threads import each
from .view import Notes, View

Kernel = Callable[[View, Any, Any, Notes], Any]  # (view, what all tasks share, the task, notes to fill)
Merge = Callable[[Any, Any], Any]


class Done(NamedTuple):
    """The outcome of the next `tasks` tasks."""

    value: Any
    notes: Notes
    tasks: int = 1


class Executor(Protocol):
    def run(
        self, kernel: Kernel, view: View, shared: Any, tasks: Sequence[Any], workers: int, merge: Merge | None
    ) -> Iterator[Done]:
        """Outcomes in the order of the tasks. Given `merge`, neighbours may come already merged."""


def run_task(kernel: Kernel, view: View, shared: Any, task: Any) -> Done:
    notes = Notes()
    return Done(kernel(view, shared, task, notes), notes)


class Threads:
    def run(
        self, kernel: Kernel, view: View, shared: Any, tasks: Sequence[Any], workers: int, merge: Merge | None
    ) -> Iterator[Done]:
        return each(lambda task: run_task(kernel, view, shared, task), tasks, workers)
