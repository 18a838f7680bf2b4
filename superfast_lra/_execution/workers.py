"""What dask's workers run. Each reply is a `Parcel` of outcomes, counts, a trace and the versions of objects."""

from __future__ import annotations

import copy
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np

from storage_adapters import Access
from storage_adapters._internal import Array, Meter

from .._linalg.threads import single_threaded_blas
from .allocator import reusing_memory
from .machine import available_memory
from .tasks import Done, run_task

_SHARE_FOR_TASKS = 0.5  # of a worker's memory; dask begins to spill at 0.6
_ALIGNMENT = 16
Merge = Callable[[Any, Any], Any]


class Parcel:
    """Opaque to dask, which would otherwise look inside tuples and dataclasses for keys."""

    def __init__(self, *contents: Any) -> None:
        self.contents = contents
        self._size: int | None = None

    def _pickled(self) -> tuple[bytes, list[Array]]:
        """The arrays are not copied."""
        import cloudpickle

        buffers: list[pickle.PickleBuffer] = []
        rest = cloudpickle.dumps(self.contents, protocol=5, buffer_callback=buffers.append)
        arrays = [np.frombuffer(buffer.raw(), "u1") for buffer in buffers]
        self._size = _size_of(rest, arrays)
        return rest, arrays

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _unpickled, self._pickled()

    @property
    def size(self) -> int:
        """One that has travelled is not pickled again for this."""
        return self._size or _size_of(*self._pickled())

    def __sizeof__(self) -> int:
        """Dask goes by this when it places a task, and when it spills."""
        return self.size


def _unpickled(rest: bytes, buffers: list[Array]) -> Parcel:
    """Dask hands over arrays that begin at any byte of a message. The fast products need aligned ones."""
    usable = [own if own.flags.writeable and own.ctypes.data % _ALIGNMENT == 0 else own.copy() for own in buffers]
    parcel = Parcel(*pickle.loads(rest, buffers=usable))
    parcel._size = _size_of(rest, buffers)
    return parcel


def _size_of(rest: bytes, buffers: list[Array]) -> int:
    return len(rest) + sum(own.nbytes for own in buffers)


def memory_of_threads(dask_worker: Any) -> tuple[int, int]:
    """This worker's threads, and the memory for each."""
    threads, memory = dask_worker.state.nthreads, dask_worker.memory_manager.memory_limit or available_memory()
    return threads, int(_SHARE_FOR_TASKS * memory / threads)


def called(call: Parcel) -> Parcel:
    function, argument = call.contents
    return Parcel(function(argument))


def work(source: Parcel, common: Parcel, batch: Parcel) -> Parcel:
    sweep, matrix = common.contents[0], copy.copy(common.contents[1])
    matrix.source = copy.copy(source.contents[0])
    meter = matrix.source.meter = Meter(tracing=matrix.source.meter.trace is not None)  # counts of its own
    outcomes: list[Done] = []
    with single_threaded_blas, reusing_memory:
        for task in batch.contents:
            outcomes.append(run_task(sweep, matrix, task))
            if sweep.merge is not None and len(outcomes) == 2:
                outcomes = [_merged(sweep.merge, *outcomes)]
    return Parcel(outcomes, meter.access, meter.trace or [], list(meter.versions.items()))


def joined(merge: Merge, *replies: Parcel) -> Parcel:
    outcomes, counts, traces, versions = zip(*(reply.contents for reply in replies), strict=True)
    [done] = outcomes[0]
    with single_threaded_blas:
        for [other] in outcomes[1:]:
            done = _merged(merge, done, other)
    trace, seen = ([item for own in lists for item in own] for lists in (traces, versions))
    return Parcel([done], sum(counts, Access()), trace, seen)


def _merged(merge: Merge, first: Done, second: Done) -> Done:
    return Done(merge(first.value, second.value), first.observations + second.observations, first.tasks + second.tasks)
