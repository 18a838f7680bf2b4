"""Runs kernels on dask.distributed. Workers read the source themselves and send back factor-sized results."""

from __future__ import annotations

import copy
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from storage_adapters._internal import Meter, require

from .._linalg.threads import single_threaded_blas
from .executor import Done, Kernel, Merge, run_task
from .view import View

_TASKS_PER_THREAD = 8  # in one wave; a checkpoint can be taken between waves
_ATTEMPTS = 3


class _Parcel:
    """Opaque to dask, which would otherwise look inside tuples and dataclasses for keys."""

    def __init__(self, *contents: Any) -> None:
        self.contents = contents


def _work(common: _Parcel, task: _Parcel) -> _Parcel:
    kernel, view, shared = common.contents
    tiles = copy.copy(view.tiles)
    tiles.meter = Meter(tracing=view.tiles.meter.trace is not None)
    with single_threaded_blas:
        done = run_task(kernel, replace(view, tiles=tiles), shared, *task.contents)
    return _Parcel(done, tiles.meter.access, tiles.meter.trace or [])


def _join(merge: Merge, first: _Parcel, second: _Parcel) -> _Parcel:
    # Dask may run this again after losing a worker, so the inputs must stay as they are.
    (a, access_a, trace_a), (b, access_b, trace_b) = copy.deepcopy(first.contents), copy.deepcopy(second.contents)
    return _Parcel(
        Done(merge(a.value, b.value), a.notes.merge(b.notes), a.tasks + b.tasks), access_a + access_b, trace_a + trace_b
    )


class Cluster:
    def __init__(self, client: Any) -> None:
        self._distributed = require("distributed", "dask", "running on a cluster")
        if not isinstance(client, self._distributed.Client):
            raise ValueError(f"client must be a dask.distributed Client, got a {type(client).__name__}")
        self._client = client

    def run(
        self, kernel: Kernel, view: View, shared: Any, tasks: Sequence[Any], workers: int, merge: Merge | None
    ) -> Iterator[Done]:
        from concurrent.futures import CancelledError

        common, start, failures = None, 0, 0
        while start < len(tasks):
            wave = tasks[start : start + _TASKS_PER_THREAD * max(1, sum(self._client.nthreads().values()))]
            try:
                if common is None:
                    common = self._client.scatter(_Parcel(kernel, view, shared), broadcast=True, hash=False)
                for future in self._submit(common, wave, merge):
                    done, access, trace = future.result().contents
                    view.tiles.meter.add(access, trace)
                    start += done.tasks
                    yield done
            except (CancelledError, self._distributed.KilledWorker) as error:
                # Dask recomputes lost results, but not the scattered basis if every copy of it is lost.
                common, failures = None, failures + 1
                if failures == _ATTEMPTS:
                    raise OSError(f"the cluster keeps losing this work ({error}); check the workers' memory") from error

    def _submit(self, common: Any, wave: Sequence[Any], merge: Merge | None) -> list[Any]:
        def submit(function: Any, *arguments: Any) -> Any:
            return self._client.submit(function, *arguments, key=f"lra{function.__name__}-{uuid.uuid4().hex}")

        futures = [submit(_work, common, _Parcel(task)) for task in wave]
        while merge and len(futures) > 1:
            pairs = zip(futures[::2], futures[1::2], strict=False)
            futures = [submit(_join, merge, a, b) for a, b in pairs] + futures[len(futures) // 2 * 2 :]
        return futures
