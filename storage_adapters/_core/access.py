"""The access counter."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple, dataclass, field
from typing import Any

from .errors import changed
from .index import Rectangle

# They call a function on batches of at most so many items. Each batch comes back with its value, or None if it failed.
Delegates = Callable[[Callable[[Sequence[Any]], Any], Sequence[Any], int], Iterator[tuple[Sequence[Any], Any]]]


@dataclass(frozen=True)
class Access:
    """Counts of what was read, repeats included.

    `entries` were delivered to the caller and `bytes` were fetched from storage, in `requests` reads.
    `chunks` were decoded; `absent` more were not stored and read as the fill value.
    """

    entries: int = 0
    bytes: int = 0
    chunks: int = 0
    requests: int = 0
    absent: int = 0

    def __add__(self, other: Access) -> Access:
        return Access(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    def __sub__(self, other: Access) -> Access:
        return Access(*(a - b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))


class Versions(dict[str, object]):
    """Of the objects that have been fetched from servers, by their places. That of an absent one is None."""

    def note(self, place: str, version: object) -> None:
        if self.setdefault(place, version) != version:
            raise changed(place)


@dataclass
class Tally:
    """The counts of one read, kept by one thread. A detailed tally also lists what they were made of."""

    detailed: bool = False
    scanning: bool = False  # the read is part of a pass, so whatever follows it will be wanted too
    entries: int = 0
    bytes: int = 0
    chunks: int = 0
    requests: int = 0
    absent: int = 0
    ranges: list[tuple[str, int, int]] = field(default_factory=list)
    chunk_ids: list[tuple[str, int]] = field(default_factory=list)
    rectangles: list[Rectangle] = field(default_factory=list)
    versions: Versions = field(default_factory=Versions)  # shared by all tallies of a meter
    delegates: Delegates | None = None  # so are these

    def __getstate__(self) -> dict[str, Any]:
        """A reader may hold one, and go to another process with it."""
        return vars(self) | {"delegates": None}

    def fetched(self, place: str, offset: int, size: int, requests: int = 1) -> None:
        """An offset of -1 means that the place of the bytes is not known."""
        self.bytes += size
        self.requests += requests
        if self.detailed:
            self.ranges.append((place, offset, size))

    def decoded(self, place: str, number: int) -> None:
        self.chunks += 1
        if self.detailed:
            self.chunk_ids.append((place, number))

    def include(self, other: Tally) -> None:
        """One that was kept in another process."""
        for place, version in other.versions.items():
            self.versions.note(place, version)
        self.entries, self.bytes, self.chunks, self.requests, self.absent = astuple(self.access + other.access)
        self.ranges += other.ranges
        self.chunk_ids += other.chunk_ids
        self.rectangles += other.rectangles

    @property
    def access(self) -> Access:
        return Access(self.entries, self.bytes, self.chunks, self.requests, self.absent)


class Meter:
    """The running total of a matrix. While `trace` is a list, it gets every tally and the name of each phase."""

    def __init__(self, tracing: bool = False) -> None:
        self.access, self.versions = Access(), Versions()
        self.trace: list[Tally | str] | None = [] if tracing else None
        self.delegates: Delegates | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type[Meter], tuple[bool]]:
        return Meter, (self.trace is not None,)

    @contextmanager
    def tally(self) -> Iterator[Tally]:
        tally = Tally(detailed=self.trace is not None, versions=self.versions, delegates=self.delegates)
        try:
            yield tally
        finally:
            self.add(tally.access, [tally])

    def add(self, access: Access, trace: list[Tally | str] | None) -> None:
        with self._lock:
            self.access += access
            if self.trace is not None:
                self.trace += trace or []

    def phase(self, name: str) -> None:
        self.add(Access(), [name])


def system_counts(scope: str = "self") -> dict[str, int] | None:
    """Linux's I/O counters for this process ("self") or thread ("thread-self"); None elsewhere."""
    try:
        with open(f"/proc/{scope}/io", "rb", buffering=0) as file:
            text = file.read(4096)
    except OSError:
        return None
    counts = {key.decode(): int(value) for key, value in (line.split(b":") for line in text.splitlines())}
    return counts | {"own": len(text)}


@contextmanager
def library_reads(tally: Tally, place: str, expected: int = 0) -> Iterator[None]:
    """Count what a library reads on this thread by the system's counters, or as `expected` where there are none.

    A file at a URL counts for itself.
    """
    if "://" in place.partition(" [")[0]:
        yield
        return
    before = system_counts("thread-self")
    try:
        yield
    finally:
        after = system_counts("thread-self")
        if before and after:
            tally.fetched(
                place, -1, after["rchar"] - before["rchar"] - before["own"], after["syscr"] - before["syscr"] - 1
            )
        elif expected:
            tally.fetched(place, -1, expected)
