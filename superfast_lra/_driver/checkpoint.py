"""Saves a run's state now and then, and picks it up again."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

from storage_adapters import Access
from storage_adapters._internal import Labels, digest

from .._bucket.path import Place
from .._execution.budget import ClusterSize
from .._linalg.loops import LOOPS
from .._linalg.tiles import instructions_for
from .._places import claim
from .._request import Request
from .._solvers.problem import Problem
from .._solvers.state import State
from .._warnings import warn
from .journal import journal_path
from .state_file import FORMAT_VERSION, read_header, read_state, try_to_save, write_state

_MANY_CHUNKS = 50_000


def discard_checkpoint(request: Request) -> None:
    """Once the result is safe."""
    if request.checkpoint is not None:
        _remove([request.checkpoint, journal_path(request.checkpoint)])
        _remove([*request.named_working_files("factor"), *request.named_working_files("totals")])


def _remove(paths: Iterable[Place]) -> None:
    for path in paths:
        with suppress(FileNotFoundError, PermissionError):  # Windows keeps a file that is still open
            path.unlink()


class Checkpoint:
    """The driver offers each state, and withdraws the last before it overwrites its arrays. This one keeps none."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def saved_state(self) -> State[Any] | None:
        return None

    def offer(self, state: State[Any]) -> None:
        pass

    def withdraw(self) -> None:
        pass


class _FileCheckpoint(Checkpoint):
    """If the file holds a state of this run, `problem` gets the memory limit and the counts that went with it."""

    def __init__(self, problem: Problem, path: Place) -> None:
        super().__init__(problem)
        self._path, self._interval, self._last_saved = path, problem.request.checkpoint_every, time.monotonic()
        self._latest: State[Any] | None = None
        source, recipe = problem.sweeper.source, problem.budget.recipe
        options = problem.request.record() | {"threads": None, "streams": problem.request.scratch is not None}
        start = problem.earlier and problem.earlier.s
        self._identity = digest(
            source.origin.name, source.layout.shape, source.layout.description, options, recipe.weights, start
        )
        # The plan depends on these, and a state means nothing under another plan.
        self._kernels = [bool(LOOPS), source.dtype == "u1" and instructions_for("byte_gram")]
        if problem.request.max_read is not None:
            _ = self._input  # this may read, so it must come while the cap has room
        if self._path.exists():
            self._resume(read_header(self._path))
        if self._latest is None:
            _remove(problem.request.named_working_files("factor"))

    @cached_property
    def _input(self) -> str:
        return self.problem.sweeper.source.fingerprint()

    @property
    def saves_quickly(self) -> bool:
        """The first save looks at the date of every chunk. A run that has not come that far has little to lose."""
        layout = self.problem.layout
        return (
            "_input" in vars(self)
            or layout.container != "zarr"
            or layout.rows.count * layout.columns.count < _MANY_CHUNKS
        )

    def _resume(self, header: dict[str, Any]) -> None:
        if header.get("version") != FORMAT_VERSION:
            fault = "was written by another version"
        elif header["identity"] != self._identity:
            fault = "is of a run with other options or another source"
        elif header.get("kernels") != self._kernels:
            fault = "is of a run with other kernels"
        elif header.get("cluster") and not self.problem.budget.workers_elsewhere:
            fault = "is of a run on a cluster, whose tasks may not fit here"
        elif header["input"] != self._input:
            fault = "is from before the input changed"
        elif (state := read_state(self._path, header, self.problem.request.named_working_files("factor"))) is None:
            fault = "is damaged, or has lost its working file"
        else:
            sweeper, self._latest = self.problem.sweeper, _labelled(state, self.problem.budget.recipe.labels)
            allowance = replace(sweeper.allowance, since=sweeper.allowance.since - Access(**header["spent"]))
            # Free memory changes from run to run, and the shape of the work must not.
            cluster = header.get("cluster") and ClusterSize(*header["cluster"])
            budget = replace(self.problem.budget, limit=header["memory"], cluster=cluster)
            self.problem = replace(self.problem, sweeper=replace(sweeper, allowance=allowance), budget=budget)
            return
        warn(f"the checkpoint {self._path} {fault}, so this run starts afresh")

    def saved_state(self) -> State[Any] | None:
        return self._latest

    def offer(self, state: State[Any]) -> None:
        self._latest = state
        if time.monotonic() - self._last_saved >= self._interval:
            _ = self._input  # a failure to read the input is not one to write the file
            try_to_save(self.save, self._path)
            self._last_saved = time.monotonic()

    def withdraw(self) -> None:
        self._latest = None

    def save(self) -> None:
        state = self._latest
        if state is not None and state.statistics.gaps.live[0].any():  # else nothing has been read yet
            header: dict[str, Any] = {
                "identity": self._identity,
                "input": self._input,
                "memory": self.problem.budget.limit,
            }
            header |= {"kernels": self._kernels, "spent": asdict(self.problem.sweeper.allowance.access)}
            header["cluster"] = self.problem.budget.workers_elsewhere
            write_state(self._path, header, _labelled(state, Labels(())))


def _labelled(state: State[Any], labels: Labels) -> State[Any]:
    """The columns' labels are the source's own, and are not saved."""
    return state.knowing(replace(state.statistics, recipe=replace(state.statistics.recipe, labels=labels)))


@contextmanager
def checkpointing(problem: Problem) -> Iterator[Checkpoint]:
    """The last state is also saved on Ctrl-C or a failed read."""
    if (path := problem.request.checkpoint) is None:
        yield Checkpoint(problem)
        return
    with claim(path):
        checkpoint = _FileCheckpoint(problem, path)
        try:
            yield checkpoint
        except (KeyboardInterrupt, OSError) as error:
            with suppress(OSError):
                if isinstance(error, OSError) or checkpoint.saves_quickly:
                    checkpoint.save()
            raise
        finally:
            checkpoint.withdraw()


@contextmanager
def without_leftovers(request: Request) -> Iterator[None]:
    """A run that fails leaves only the working files that a checkpoint can use."""
    try:
        yield
    except BlockingIOError:  # they are another run's
        raise
    except BaseException:
        if request.checkpoint is not None and not request.checkpoint.exists():
            _remove(request.named_working_files("factor"))
        raise
