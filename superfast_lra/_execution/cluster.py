"""Runs kernels on dask.distributed. Workers read the source themselves and send back factor-sized results."""

from __future__ import annotations

import copy
import operator
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from storage_adapters._internal import Meter, require

from .._linalg.threads import single_threaded_blas
from .._matrix.working import WorkingMatrix
from .executor import Done, Sweep, Task, run_task

_TASKS_PER_THREAD = 8  # in one wave; a checkpoint can be taken between waves
_ATTEMPTS = 3


class _Parcel:
    """Opaque to dask, which would otherwise look inside tuples and dataclasses for keys."""

    def __init__(self, *contents: Any) -> None:
        self.contents = contents


def _work(common: _Parcel, task: _Parcel) -> _Parcel:
    sweep, shared_matrix = common.contents
    matrix = copy.copy(shared_matrix)
    source = matrix.source = copy.copy(matrix.source)
    source.meter = Meter(tracing=source.meter.trace is not None)  # so that each task has its own counts
    with single_threaded_blas:
        done = run_task(sweep, matrix, *task.contents)
    return _Parcel(done, source.meter.access, source.meter.trace or [], list(source.meter.versions.items()))


def _join(merge: Callable[[Any, Any], Any], first: _Parcel, second: _Parcel) -> _Parcel:
    (a, *counts_a), (b, *counts_b) = first.contents, second.contents
    done = Done(merge(a.value, b.value), a.observations + b.observations, a.tasks + b.tasks)
    return _Parcel(done, *map(operator.add, counts_a, counts_b))


class Cluster:
    def __init__(self, client: Any) -> None:
        self._distributed = require("distributed", "dask", "running on a cluster")
        if not isinstance(client, self._distributed.Client):
            raise ValueError(f"client must be a dask.distributed Client, got a {type(client).__name__}")
        self._client = client

    def run(self, sweep: Sweep, matrix: WorkingMatrix, tasks: Sequence[Task]) -> Iterator[Done]:
        from concurrent.futures import CancelledError

        common, start, failures = None, 0, 0
        while start < len(tasks):
            wave = tasks[start : start + _TASKS_PER_THREAD * max(1, sum(self._client.nthreads().values()))]
            try:
                if common is None:
                    # A cluster that adapts starts workers for tasks only, and keeps one while it holds a result.
                    first = self._client.submit(int, key=f"lra_start-{uuid.uuid4().hex}")
                    first.result()
                    common = self._client.scatter(_Parcel(sweep, matrix), broadcast=True, hash=False)
                for future in self._submit(common, wave, sweep.merge):
                    done, access, trace, versions = future.result().contents
                    for place, version in versions:
                        matrix.source.meter.versions.note(place, version)
                    matrix.source.meter.add(access, trace)
                    start += done.tasks
                    yield done
            except (CancelledError, self._distributed.KilledWorker) as error:
                # Dask recomputes lost results, but not the scattered basis if every copy of it is lost.
                common, failures = None, failures + 1
                if failures == _ATTEMPTS:
                    raise OSError(f"the cluster keeps losing this work ({error}); check the workers' memory") from error

    def _submit(self, common: Any, wave: Sequence[Task], merge: Callable[[Any, Any], Any] | None) -> list[Any]:
        def submit(function: Any, *arguments: Any) -> Any:
            return self._client.submit(function, *arguments, key=f"lra{function.__name__}-{uuid.uuid4().hex}")

        futures = [submit(_work, common, _Parcel(task)) for task in wave]
        while merge and len(futures) > 1:
            pairs = zip(futures[::2], futures[1::2], strict=False)
            futures = [submit(_join, merge, a, b) for a, b in pairs] + futures[len(futures) // 2 * 2 :]
        return futures
