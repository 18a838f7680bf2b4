"""Runs a sweep on dask.distributed. Workers read the source themselves, and add up what they can among themselves.

Tasks go out in batches that outweigh dask's own cost. The batches of a group are joined in a tree, and only its root
comes back. Further groups are under way meanwhile, so no worker waits for the driver.
"""

from __future__ import annotations

import copy
import math
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import cached_property
from typing import Any

from storage_adapters._internal import CountedSource, Layout, require

from .._matrix.working import WorkingMatrix
from .budget import ClusterSize
from .tasks import Done, Sweep, Task
from .workers import Parcel, called, joined, memory_of_threads, work

_BATCH_VALUES = 2**28  # about half a second of work
_BATCHES_OF_A_THREAD = 4  # at least, where there are tasks enough; and at most, in one group
_BRANCHES = 8
_ATTEMPTS = 4  # in a row, without a reply
_NOTICING_SECONDS, _SLOW_LINK = 1, 2e7  # and bytes a second


class Cluster:
    def __init__(self, client: Any) -> None:
        self._distributed = require("distributed", "dask", "running on a cluster")
        if not isinstance(client, self._distributed.Client):
            raise ValueError(f"client must be a dask.distributed Client, got a {type(client).__name__}")
        self._client = client
        self._source: tuple[CountedSource, Any] | None = None  # and its copy on the workers

    @cached_property
    def cluster(self) -> ClusterSize | None:
        """None while it has no workers."""
        found = self._client.run(memory_of_threads, on_error="ignore").values()
        return ClusterSize(sum(count for count, _ in found), min(memory for _, memory in found)) if found else None

    def run(self, sweep: Sweep, matrix: WorkingMatrix, tasks: Sequence[Task], ahead: Iterable[Task]) -> Iterator[Done]:
        meter, failures = matrix.source.meter, 0
        while tasks:
            try:
                for reply in self._replies(sweep, matrix, tasks):
                    outcomes, access, trace, versions = reply.contents
                    for place, version in versions:
                        meter.versions.note(place, version)
                    meter.add(access, trace)
                    tasks = tasks[sum(done.tasks for done in outcomes) :]
                    failures = 0
                    del reply
                    while outcomes:
                        yield outcomes.pop(0)
            except (CancelledError, self._distributed.KilledWorker) as error:
                # Dask recomputes lost results, but not the scattered basis if every copy of it is lost.
                self._source, failures = None, failures + 1
                if failures == _ATTEMPTS:
                    raise OSError(f"the cluster keeps losing this work ({error}); check the workers' memory") from error

    def delegates(
        self, function: Callable[[Sequence[Any]], Any], items: Sequence[Any], most: int
    ) -> Iterator[tuple[Sequence[Any], Any]]:
        """They do not wait for a cluster that has no workers yet."""
        if not (threads := sum(self._client.nthreads().values())):
            yield items, None
            return
        size = max(1, min(most, len(items) // (_BATCHES_OF_A_THREAD * threads)))
        running: deque[tuple[Sequence[Any], Any]] = deque()
        for first in range(0, len(items), size):
            batch = items[first : first + size]
            running.append((batch, self._submit(-first, called, Parcel(function, batch))))
            if len(running) > 2 * threads:
                yield _value_unless_failed(*running.popleft())
        while running:
            yield _value_unless_failed(*running.popleft())

    def _replies(self, sweep: Sweep, matrix: WorkingMatrix, tasks: Sequence[Task]) -> Iterator[Parcel]:
        # A cluster that adapts starts workers for tasks only, and keeps one while it holds a result.
        if not self._client.nthreads():
            (first := self._submit(0, int)).result()  # noqa: F841
        unbound = copy.copy(matrix)
        del unbound.source
        shared = self._on_workers(matrix.source), self._broadcast(Parcel(sweep, unbound))
        roots: deque[Any] = deque()
        start = 0
        try:
            while start < len(tasks) or roots:
                threads = max(1, sum(self._client.nthreads().values()))
                batch, group = _sizes(sweep, matrix.source.layout, tasks, threads)
                while start < len(tasks) and (len(roots) - 1) * group < 2 * threads * batch:
                    roots.append(self._group(sweep, shared, tasks[start : start + group], batch, start))
                    start += group
                for _ in range(max(1, len(roots) // 4)):  # so that the scheduler is seldom asked for its threads
                    yield roots.popleft().result()
        finally:
            for root in roots:
                root.release()

    def _on_workers(self, source: CountedSource) -> Any:
        """It is sent once, and not with each basis."""
        if self._source is None or self._source[0] is not source:
            self._source = source, self._broadcast(Parcel(source))
        return self._source[1]

    def _broadcast(self, parcel: Parcel) -> Any:
        """A task on each worker fetches it. Dask's own broadcast would wait for ever for one that dies meanwhile."""
        try:
            future = self._client.scatter(parcel, hash=False)
        except OSError as error:  # the worker has died, which the scheduler will soon know
            time.sleep(_NOTICING_SECONDS)
            raise CancelledError(str(error)) from error
        copies = [
            self._submit(1, id, future, workers=[name], allow_other_workers=True) for name in self._client.nthreads()
        ]
        deadline = time.monotonic() + _NOTICING_SECONDS + parcel.size / _SLOW_LINK
        with suppress(TimeoutError):  # a busy worker gets it with its first task
            for own in copies:
                own.exception(max(0.01, deadline - time.monotonic()))
        return future

    def _group(self, sweep: Sweep, shared: tuple[Any, Any], tasks: Sequence[Task], batch: int, start: int) -> Any:
        batches = (Parcel(*tasks[first : first + batch]) for first in range(0, len(tasks), batch))
        futures = [self._submit(-start, work, *shared, own) for own in batches]
        while len(futures) > 1:
            branches = [futures[first : first + _BRANCHES] for first in range(0, len(futures), _BRANCHES)]
            futures = [self._submit(1, joined, sweep.merge, *own) for own in branches]
        return futures[0]

    def _submit(self, priority: int, function: Any, *arguments: Any, **options: Any) -> Any:
        key = f"lra_{function.__name__}-{uuid.uuid4().hex}"
        return self._client.submit(function, *arguments, key=key, priority=priority, **options)


def _value_unless_failed(batch: Sequence[Any], future: Any) -> tuple[Sequence[Any], Any]:
    try:
        return batch, future.result().contents[0]
    except Exception:  # whatever it was, the driver will meet it again or do without the worker
        return batch, None


def _sizes(sweep: Sweep, layout: Layout, tasks: Sequence[Task], threads: int) -> tuple[int, int]:
    """The tasks in a batch, and in a group."""
    if sweep.bytes_by_line is None:
        return 1, 1
    typical, most = tasks[len(tasks) // 2], 2 * len(tasks)
    if size := sweep.bytes_by_task + sweep.bytes_by_line * max(1, typical.lines):
        most = 1 + int(sweep.footprint.further_reply_bytes / size)
    by_work = math.ceil(_BATCH_VALUES / max(1.0, typical.entries * layout.density))
    batch = max(1, min(most, by_work, len(tasks) // (_BATCHES_OF_A_THREAD * threads)))
    if sweep.merge is None:
        return batch, batch
    return batch, batch * min(most // batch, _BATCHES_OF_A_THREAD * threads)
