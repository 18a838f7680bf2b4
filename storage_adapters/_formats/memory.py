"""Sources that deliver any single line cheaply: arrays in memory and entry functions."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from .._core.access import Tally
from .._core.array import Folding, StoredArray, numeric, slab_chunks
from .._core.axis import Axis, GridAxis
from .._core.cancellation import stop_if_cancelled
from .._core.chunked import ChunkedReader, Chunks, ChunkSource
from .._core.index import Array, Rectangle, positions, select, size_of
from .._core.reader import Layout, Reader, Transposed, digest


class ArrayReader(Reader):
    def __init__(self, values: Array, rows: Axis, columns: Axis) -> None:
        self._values, self.dtype = values, numeric(values.dtype, "the array")
        self.layout = Layout("array in memory", rows, columns, values.nbytes, "memory", is_plain_array=True)

    def read(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Array]:
        for rows, columns in rectangles:
            block = select(self._values, rows, columns)
            tally.fetched("memory", -1, block.nbytes)
            yield block.astype(self.dtype, copy=False)

    def fingerprint(self, tally: Tally) -> str:
        step = max(1, 2**20 // self._values.shape[1])
        return digest(*(digest(self._values[i : i + step]) for i in range(0, len(self._values), step)))


class FunctionReader(Reader):
    def __init__(self, block: Callable[[Array, Array], Any], shape: tuple[int, int], dtype: Any, tally: Tally) -> None:
        self._block = block
        if dtype is None:
            dtype = self._call(np.zeros(1, np.intp), np.zeros(1, np.intp), tally).dtype
            tally.entries += 1
        self.dtype = numeric(dtype, "the entry function")
        rows, columns = (GridAxis([n], [1]) for n in shape)
        self.layout = Layout(
            "entry function", rows, columns, shape[0] * shape[1] * self.dtype.itemsize, "function", buffer_bytes=2**23
        )

    def declare_symmetric(self, tally: Tally) -> None:
        (m, n), remedy = self.layout.shape, "leave out symmetric"
        if m != n or self.dtype.kind == "c":
            raise ValueError(
                f"a symmetric matrix must be square and real, but this is {m} x {n} of {self.dtype}; {remedy}"
            )
        spread = np.linspace(0, n - 1, 6).astype(np.intp)
        lines = np.unique(np.r_[spread, np.minimum(spread + 1, n - 1)])  # neighbours too, for a banded matrix
        values = self._call(lines, lines.copy(), tally).real.astype("f8")
        tally.entries += values.size
        gaps = np.nan_to_num(abs(values - values.T))
        if gaps.max() > 1e-3 * np.nan_to_num(abs(values)).max():
            i, j = lines[list(np.unravel_index(gaps.argmax(), gaps.shape))]
            raise ValueError(f"the entries ({i}, {j}) and ({j}, {i}) differ, so the matrix is not symmetric; {remedy}")
        self.layout = replace(self.layout, is_symmetric=True)

    def _call(self, rows: Array, columns: Array, tally: Tally) -> Array:
        stop_if_cancelled()
        values = unmasked(self._block(rows, columns))
        if values.shape != (len(rows), len(columns)):
            raise ValueError(
                f"the entry function returned shape {values.shape} for {len(rows)} rows and {len(columns)} columns; "
                "it must return one value for each pair, as f(rows[:, None], columns[None, :]) does"
            )
        tally.fetched("function", -1, values.nbytes)
        return values

    def read(self, rectangles: Sequence[Rectangle], tally: Tally) -> Iterator[Array]:
        for rows, columns in rectangles:
            block = np.empty((size_of(rows), size_of(columns)), self.dtype)
            # Small calls keep the function's temporaries in cache, and within the memory budget.
            width = min(block.shape[1], max(512, 2**17 // len(block)))
            down, across, height = positions(rows), positions(columns), max(1, 2**17 // width)
            for i in range(0, len(down), height):
                for j in range(0, len(across), width):
                    values = self._call(down[i : i + height].copy(), across[j : j + width].copy(), tally)
                    if not np.can_cast(values.dtype, self.dtype, "same_kind"):
                        raise ValueError(f"the entry function returned {values.dtype} after {self.dtype}; pass dtype")
                    block[i : i + height, j : j + width] = values
            yield block


class SlicedChunks(ChunkSource):
    """Any object that can be sliced into NumPy arrays. What lies beneath is hidden, so bytes are those delivered."""

    _library_lock = threading.Lock()  # the netCDF library must not be entered from two threads

    def __init__(self, values: Any, chunks: Sequence[int] | None, format: str, serial: bool = False) -> None:
        dtype = numeric(values.dtype, f"the {format}")
        if isinstance(getattr(values, "_meta", None), np.ma.MaskedArray):  # dask's word that chunks have masks
            dtype = np.result_type(dtype, "f4")
        super().__init__(f"the {format}", values.shape, chunks or slab_chunks(values.shape, dtype.itemsize), dtype)
        self._values, self.format, self._serial = values, format, serial
        if "dask" in sys.modules and hasattr(values, "__dask_graph__"):
            start_dask()
        self.medium = "memory" if isinstance(values, np.ndarray) or held_by_cluster(values) else "disk"

    def load(self, numbers: list[int], tally: Tally) -> Chunks:
        for number in numbers:
            with self._library_lock if self._serial else nullcontext():
                chunk = self._values[self.box(number)]
            if hasattr(chunk, "dask") and chunk.dask is not None:
                chunk = computed(chunk)
            chunk = unmasked(chunk.toarray() if hasattr(chunk, "toarray") else chunk)
            if self.dtype.kind not in "fc" and chunk.dtype.kind in "fc" and np.isnan(chunk).any():
                raise ValueError(f"{self.name(number)} has masked values, but claims whole numbers; cast it to floats")
            tally.fetched(f"{self.place} {number}", 0, chunk.nbytes)
            yield chunk


@cache
def start_dask() -> None:
    """Its first computation imports `distributed`, which must not happen on two threads at once."""
    import dask

    dask.delayed(0).compute(scheduler="synchronous")


def held_by_cluster(lazy: Any) -> list[Any]:
    """The futures in a dask collection. Tasks of ours on that cluster could starve them, so it counts as memory."""
    distributed = sys.modules.get("distributed")
    return list(distributed.futures_of(lazy)) if distributed and hasattr(lazy, "__dask_graph__") else []


def computed(lazy: Any) -> Any:
    """On this thread, since the callers are already parallel; but chunks that a cluster holds come from there."""
    futures = held_by_cluster(lazy)
    return lazy.compute(scheduler=futures[0].client if futures else "synchronous")


def unmasked(values: Any) -> Array:
    """A plain array, with NaN where `values`, or an item of a list, is masked."""
    try:
        if isinstance(values, list | tuple) and _has_masks(values):
            return np.array([unmasked(item) for item in values])
        if values is np.ma.masked:
            return np.array(np.nan)
        if hasattr(values, "mask") and hasattr(values, "filled") and values.dtype.kind in "biufc":
            return np.asarray(values.astype(np.result_type(values.dtype, "f4")).filled(np.nan))
        return np.asarray(values)
    except (TypeError, ValueError, RuntimeError, NotImplementedError) as error:
        problem = " ".join(str(error).split())
        raise ValueError(
            f"a {type(values).__name__} cannot be read ({problem}); convert it to a NumPy array"
        ) from error


def _has_masks(items: list[Any] | tuple[Any, ...]) -> bool:
    kinds = set(map(type, items))
    if any(hasattr(kind, "filled") for kind in kinds):
        return True
    return bool(kinds & {list, tuple}) and any(_has_masks(item) for item in items if isinstance(item, list | tuple))


def sliced_array(values: Any, chunks: Sequence[int] | None, format: str, serial: bool = False) -> StoredArray:
    """`serial` says that the object cannot be sliced from two threads at once."""

    def open(folding: Folding) -> Reader:
        return ChunkedReader(SlicedChunks(values, chunks, format, serial), folding, tally=Tally())

    return StoredArray(f"the {format}", tuple(values.shape), open)


def memory_array(values: Array) -> StoredArray:
    numeric(values.dtype, "the array")
    backwards = values.flags.f_contiguous and not values.flags.c_contiguous
    return StoredArray("the array", values.shape, partial(_open_array, values.T if backwards else values), backwards)


def _open_array(values: Array, folding: Folding) -> Reader:
    side = folding.leading_side
    if side is None or not (values.flags.c_contiguous or values.ndim == 2):
        return ChunkedReader(SlicedChunks(values, None, "array in memory"), folding, tally=Tally())
    slow, fast = (folding.axis(s, values.shape).regrouped(1) for s in (side, 1 - side))
    reader = ArrayReader(values.reshape(slow.length, fast.length), slow, fast)
    return Transposed(reader) if side else reader
