"""One pool of threads for a job, each running single-threaded BLAS.

BLAS's own threads would fight the decoders for cores, and would make sums depend on how many there are.
"""

from __future__ import annotations

import itertools
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from storage_adapters._internal import Array, CancellationScope, LazyList

Item = TypeVar("Item")
Value = TypeVar("Value")
_MOST_IN_A_BATCH, _FEWEST_BATCHES = 16, 8


@lru_cache(1)
def _controller(module_count: int) -> Any:
    """Finding the libraries takes milliseconds, and only an import brings a new one."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class ProcessSetting:
    """One that belongs to the whole process: the first to enter applies it, and the last to leave undoes it.

    `apply` returns the function that undoes it.
    """

    def __init__(self, apply: Callable[[], Callable[[], object]]) -> None:
        self._apply, self._lock, self._users = apply, threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo = self._apply()
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo()


def _limit_blas() -> Any:
    return _controller(len(sys.modules)).limit(limits=1, user_api="blas").restore_original_limits


single_threaded_blas = ProcessSetting(_limit_blas)
_current = threading.local()


@contextmanager
def thread_pool(threads: int) -> Iterator[None]:
    """Within this, `each` on the calling thread is parallel."""
    before = getattr(_current, "pool", None)
    with single_threaded_blas, ThreadPoolExecutor(threads, thread_name_prefix="lra") as pool:
        try:
            with CancellationScope() as job:
                _current.pool = (pool, threads, job)
                yield
        finally:
            _current.pool = before
            pool.shutdown(cancel_futures=True)


def threads_at_hand() -> int:
    """How many `each` would use here."""
    return int((getattr(_current, "pool", None) or (None, 1))[1])


def each(function: Callable[[Item], Value], items: Iterable[Item], workers: int | None = None) -> Iterator[Value]:
    """Results in order, with at most `workers` being computed or waiting to be taken."""
    pool, threads, job = getattr(_current, "pool", None) or (None, 1, None)
    workers = workers or threads
    if pool is None or min(workers, threads) == 1:
        yield from map(function, items)
        return
    # With every thread allowed, one item may queue: the pool itself keeps it from running early.
    window = workers + (workers >= threads)
    running: deque[Future[Value]] = deque()
    try:
        with CancellationScope(job) as scope:
            for item in items:
                running.append(pool.submit(scope.run, function, item))
                if len(running) == window:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
    finally:
        for future in running:
            if not future.cancel():
                future.exception()


def in_background(function: Callable[[], Value]) -> Future[Value]:
    """On a thread of the job's pool. It is cancelled with the job."""
    pool, _, job = _current.pool
    future: Future[Value] = pool.submit(job.run, lambda _: function(), None)
    return future


def _batches(items: Sequence[Item], size: int) -> Sequence[Sequence[Item]]:
    step = max(1, min(_MOST_IN_A_BATCH, size))
    return LazyList(lambda first: items[first : first + step], range(0, len(items), step))


def each_small(function: Callable[[Item], Value], items: Sequence[Item]) -> Iterator[Value]:
    """`each`, for items so quick that handing them to a thread one by one would take as long as they do."""
    batches = _batches(items, -(-len(items) // threads_at_hand()))
    if len(batches) == 1:
        return map(function, items)
    return itertools.chain.from_iterable(each(lambda batch: [function(item) for item in batch], batches))


def sum_of(function: Callable[[Item], Array], items: Sequence[Item]) -> Array:
    """Few terms are held at a time, and they are added in an order that does not depend on the threads."""
    if len(items) == 1:
        return function(items[0])
    batches = _batches(items, len(items) // _FEWEST_BATCHES)
    return np.asarray(sum(each(lambda batch: sum(map(function, batch)), batches)))
