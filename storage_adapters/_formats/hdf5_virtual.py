"""Virtual datasets.

HDF5 gives the fill value, without a word, for a source that it cannot find or open. So the sources of each read are
found as HDF5 finds them, and held open while it reads: a few at a time, since it never closes them itself.
"""

from __future__ import annotations

import itertools
import math
import os
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

import h5py
import numpy as np

from .._core.access import Tally, library_reads
from .._core.array import slab_chunks
from .._core.axis import grid_of
from .._core.chunked import Chunks
from .._core.errors import DamageError, changed
from .._core.index import Array
from .._core.reader import digest
from .._transport.files import LocalFile, absolute
from .hdf5_chunks import LibraryChunks, filters_of, has_chunk
from .hdf5_external import segments_of
from .hdf5_file import Hdf5File, open_hdf5

_MOST_OPEN, _DEEPEST = 24, 8
_UNLIMITED = 2**62
_lock = threading.Lock()  # threads that have one virtual dataset open at once keep each other's sources open


class _Search(NamedTuple):
    """How HDF5 looks for one source file."""

    name: str
    folder: str
    real_folder: str  # where the virtual file lies, if it was reached by a link
    prefix: str

    def path(self) -> str | None:
        name, paths = self.name, []
        if os.path.isabs(name):
            paths, name = [name], os.path.basename(name)
        prefixes = [
            *filter(None, os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep)),
            *filter(None, [self.prefix]),
        ]
        paths += [os.path.join(prefix.replace("${ORIGIN}", self.folder), name) for prefix in prefixes]
        return next(
            filter(
                os.path.isfile, [*paths, os.path.join(self.folder, name), name, os.path.join(self.real_folder, name)]
            ),
            None,
        )


class _Source(NamedTuple):
    """`slab` has the start, stride, count and block of the place that it fills, along each axis."""

    slab: Array
    files: list[tuple[_Search, LocalFile]]
    absent: int


def _slab(space: Any, shape: tuple[int, ...]) -> Array:
    """An irregular selection is taken as its bounds, and an unlimited one as far as the shape goes."""
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return np.array([(0, max(n, 1), 1, n) for n in shape]).T
    if space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab():
        axes = []
        for start, stride, count, block, n in zip(*space.get_regular_hyperslab(), shape, strict=True):
            block = max(0, n - start) if block > _UNLIMITED else block
            stride = max(stride, block, 1)
            axes.append((start, stride, max(0, -(-(n - start) // stride)) if count > _UNLIMITED else count, block))
        return np.array(axes).T
    low, high = np.array(space.get_select_bounds())
    return np.array([low, high - low + 1, np.ones_like(low), high - low + 1])


def _selected_below(slabs: Array, ends: Any) -> Array:
    """How many indices below these ends are selected, along each axis."""
    start, stride, count, block = np.moveaxis(slabs, -2, 0)
    whole, rest = np.divmod(np.maximum(ends - start, 0), stride)
    return np.asarray(np.minimum(whole * block + np.minimum(rest, block), count * block))


def _is_unlimited(space: Any) -> bool:
    is_regular = space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
    return bool(is_regular and max(max(part) for part in space.get_regular_hyperslab()) > _UNLIMITED)


def _points(space: Any, slab: Array, shape: tuple[int, ...]) -> int:
    is_counted = space.get_select_type() != h5py.h5s.SEL_ALL and not _is_unlimited(space)
    return int(space.get_select_npoints() if is_counted else math.prod(_selected_below(slab, np.array(shape)).tolist()))


def _mappings(dataset: Any) -> Iterator[tuple[str, str, Array, int, Any]]:
    """(file, dataset, slab, points, selection in the source). A name with %b stands for one source for each block."""
    for mapping in dataset.virtual_sources():
        if mapping.vspace.get_select_type() == h5py.h5s.SEL_NONE:
            continue
        slab, names = _slab(mapping.vspace, dataset.shape), (mapping.file_name, mapping.dset_name)
        if not any("%b" in name.replace("%%", "") for name in names):
            file, inside = (name.replace("%%", "%") for name in names)
            yield file, inside, slab, _points(mapping.vspace, slab, dataset.shape), mapping.src_space
            continue
        axis = int(np.argmax(mapping.vspace.get_regular_hyperslab()[2]))
        for number in range(slab[2, axis]):
            own = slab.copy()
            own[0, axis], own[2, axis] = slab[0, axis] + number * slab[1, axis], 1
            file, inside = (
                "%".join(part.replace("%b", str(number)) for part in re.split("%%", name)) for name in names
            )
            yield file, inside, own, math.prod((own[2] * own[3]).tolist()), mapping.src_space


def _absent_chunks(source: Any, slab: Array) -> int:
    if not source.chunks or source.id.get_num_chunks() == math.prod(grid_of(source.shape, source.chunks)):
        return 0
    corners = []
    for axis, (n, size) in enumerate(zip(source.shape, source.chunks, strict=True)):
        starts, own = np.arange(0, n, size)[:, None], slab[:, axis : axis + 1]
        corners.append(starts[_selected_below(own, starts + size) > _selected_below(own, starts)].tolist())
    return sum(not has_chunk(source, corner) for corner in itertools.product(*corners))


class VirtualChunks(LibraryChunks):
    def __init__(self, dataset: Any, file: Hdf5File, place: str, strict: bool) -> None:
        self._flags, self._source_chunks, self._source_bytes = file.flags, (), 0
        self._source_filters: list[tuple[int, str]] = []
        self._sources, self._unmapped = self._surveyed(dataset, file.stored.path if file.stored else "", place, 0)
        chunks = (1,) * (dataset.ndim - len(self._source_chunks)) + self._source_chunks
        if not 0 < len(self._source_chunks) <= dataset.ndim:
            chunks = slab_chunks(dataset.shape, dataset.dtype.itemsize, 2**22)
        super().__init__(dataset, file, place, dataset.shape, chunks)
        self._filters += self._source_filters
        self._slabs = np.array([source.slab for source in self._sources]).reshape(-1, 4, dataset.ndim)
        if strict and (self._unmapped or any(source.absent for source in self._sources)):
            raise DamageError(
                place, "a chunk of its sources is absent, or a part has no source", "restore it, or drop strict"
            )

    def _stored_size(self, dataset: Any) -> int:
        return self._source_bytes

    def _surveyed(self, dataset: Any, path: str, place: str, depth: int) -> tuple[list[_Source], bool]:
        """The sources, and whether they leave a part of the dataset uncovered."""
        if depth > _DEEPEST:
            raise DamageError(place, "its virtual sources refer to one another")
        sources, covered, counted = [], 0, set()
        prefix = os.fsdecode(dataset.id.get_access_plist().get_virtual_prefix())
        for name, inside, slab, points, selection in _mappings(dataset):
            search = _Search(name, os.path.dirname(path), os.path.dirname(os.path.realpath(path)), prefix)
            if (found := path if name == "." else search.path()) is None:
                raise DamageError(place, f"its source file {name} is missing", "put it back where the file expects it")
            with ExitStack() as stack:
                holder = dataset.file if name == "." else stack.enter_context(open_hdf5(found, **self._flags))
                source = holder.get(inside)
                if not isinstance(source, h5py.Dataset) or not _covers(source, selection, points):
                    raise DamageError(place, f"its virtual source {inside} in {name} is missing or too small")
                own = _slab(selection, source.shape)
                files = [] if name == "." else [(search, LocalFile(found))]
                absent = self._looked_into(source, own, absolute(found), files, place, depth)
                covered += min(points, _points(selection, own, source.shape))
                self._source_bytes += 0 if (found, inside) in counted else int(source.id.get_storage_size())
            counted.add((found, inside))
            sources.append(_Source(slab, files, absent))
        return sources, covered < dataset.size

    def _looked_into(self, source: Any, slab: Array, path: str, files: list[Any], place: str, depth: int) -> int:
        """The count of its absent chunks. Any further files that it needs are added to `files`."""
        self._source_filters += filters_of(source)
        self._source_chunks = self._source_chunks or source.chunks or ()
        if source.is_virtual:
            inner, unmapped = self._surveyed(source, path, place, depth + 1)
            files += [file for part in inner for file in part.files]
            return unmapped + sum(part.absent for part in inner)
        if source.external:
            segments_of(source, os.getcwd(), place)  # refuses a short one, where HDF5 will look for it
        elif not source.chunks and source.size and not source.id.get_storage_size():
            raise DamageError(place, f"its virtual source {source.name} in {path} was never written", "write it first")
        return _absent_chunks(source, slab)

    def _met(self, box: tuple[slice, ...]) -> list[_Source]:
        low, high = (np.array([getattr(part, end) for part in box]) for end in ("start", "stop"))
        is_met = (_selected_below(self._slabs, high) > _selected_below(self._slabs, low)).all(axis=1)
        return [self._sources[number] for number in np.flatnonzero(is_met)]

    def load(self, numbers: list[int], tally: Tally) -> Chunks:
        start = 0
        while start < len(numbers):
            batch: list[int] = []
            sources: dict[int, _Source] = {}
            while start < len(numbers) and (not batch or (len(batch) + 1) * self.chunk_bytes <= 2**22):
                met = {id(source): source for source in self._met(self.box(numbers[start]))}
                if batch and len(sources | met) > _MOST_OPEN:
                    break
                batch.append(numbers[start])
                sources, start = sources | met, start + 1
            tally.absent += sum(self._absent_in(number) for number in batch)
            if len(sources) > _MOST_OPEN:
                yield self._in_parts(self.box(batch[0]), batch[0], tally)
            else:
                yield from self._holding(list(sources.values()), [(self.box(n), n) for n in batch], tally)

    def _absent_in(self, number: int) -> int:
        """Each source's are counted with the box in which it starts."""
        box = self.box(number)
        starts_here = (s for s in self._met(box) if s.absent and all(s.slab[0] >= [part.start for part in box]))
        return sum(source.absent for source in starts_here) + (self._unmapped and number == 0)

    def _in_parts(self, box: tuple[slice, ...], number: int, tally: Tally) -> Array:
        met, splits = self._met(box), []
        for axis, part in enumerate(box):
            if (middle := (part.start + part.stop) // 2) > part.start:
                halves = [
                    (*box[:axis], slice(*ends), *box[axis + 1 :])
                    for ends in ((part.start, middle), (middle, part.stop))
                ]
                splits.append((sum(len(self._met(half)) for half in halves), axis, halves))
        if len(met) <= _MOST_OPEN or not splits or min(splits)[0] == 2 * len(met):
            return self._holding(met, [(box, number)], tally)[0]
        _, axis, halves = min(splits)
        return np.concatenate([self._in_parts(half, number, tally) for half in halves], axis)

    def _holding(self, sources: list[_Source], boxes: list[tuple[tuple[slice, ...], int]], tally: Tally) -> list[Array]:
        files = dict(file for source in sources for file in source.files)
        with _lock, ExitStack() as stack:
            dataset = stack.enter_context(self._dataset(tally))
            is_writable = dataset.file.mode != "r"  # HDF5 then opens the sources so too, and ours would be in its way
            with library_reads(tally, self.place):
                for search, file in files.items():
                    if not is_writable:  # or HDF5 itself renews their dates
                        file.check()
                    if not os.path.samefile(search.path() or os.curdir, file.path):
                        raise changed(f"the source {search.name} of {self.place}")
                    source = stack.enter_context(open_hdf5(file.path, **self._flags))
                    if is_writable:
                        source.close()
                        _check_writable(file.path, self.place)
            self._check_spare_descriptors(1 + is_writable * len(files))
            values = [self._read(dataset, box, number, tally) for box, number in boxes]
            self._check_spare_descriptors(1)
            for file in () if is_writable else files.values():
                file.check()
        return values

    def _check_spare_descriptors(self, count: int) -> None:
        """HDF5 needs one for a moment, even for a file that is open already."""
        with suppress(OSError), ExitStack() as stack:
            for _ in range(count):
                stack.callback(os.close, os.open(os.devnull, os.O_RDONLY))
            return
        raise OSError(f"{self.place} has more sources than files may be open; pass its path, or raise ulimit -n")

    def fingerprint(self) -> str | None:
        return digest(super().fingerprint(), [file.stamp for source in self._sources for _, file in source.files])


def _check_writable(path: str, place: str) -> None:
    if not os.access(path, os.W_OK):
        raise OSError(
            f"{place} is open for writing, so HDF5 cannot open its read-only source {path}; open it with mode 'r'"
        )


def _covers(source: Any, selection: Any, points: int) -> bool:
    if selection.get_select_type() == h5py.h5s.SEL_ALL:
        return bool(source.size >= points)
    if len(selection.shape) != source.ndim:
        return False
    return _is_unlimited(selection) or all(np.less(selection.get_select_bounds()[1], source.shape))
