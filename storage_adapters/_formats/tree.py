"""The tree of groups and arrays that Zarr, HDF5 and netCDF all have."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core.access import Tally
from .._core.array import StoredArray
from .._core.coordinate import Coordinate, plain_labels
from .._core.index import Array
from .._core.origin import CoordinateReader

_MAX_DEPTH = 16  # hard links can make a cycle

TEXTS_AT_ONCE = 2**15
TextReader = Callable[[Tally], Iterable[Array]]  # batch after batch


class Wanted(NamedTuple):
    """Which array of a group is meant.

    `dataset` is the caller's choice. `recorded` is an earlier choice, which a single array need not bear out, and
    `variable` is a name to prefer if there is no choice.
    """

    dataset: str | None = None
    recorded: str | None = None
    variable: str | None = None


class Attributes:
    """What is said about an array or a group."""

    def __init__(self, place: str, attributes: Mapping[str, Any], is_netcdf: bool = False) -> None:
        self.place, self.attributes, self.is_netcdf = place, attributes, is_netcdf

    def text(self, name: str) -> str:
        """An attribute as text; empty if there is none."""
        value = self.attributes.get(name, "")
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


class Node(Attributes, ABC):
    """A group, whose `shape` is None, or an array."""

    shape: tuple[int, ...] | None = None
    is_numeric = False
    may_be_tenx = False
    may_be_denied = False  # what is denied then looks absent
    is_netcdf = False

    def top(self) -> tuple[Node, str]:
        """The root of the whole tree, and this node's path in it."""
        return self, ""

    def texts(self) -> TextReader | None:
        """How to read this array if it is a vector of text."""
        return None

    def scalar(self) -> float | None:
        """The value of a numeric array without dimensions."""
        return None

    def later(self, make: ReaderMaker, name: str) -> CoordinateReader:
        """What `make` finds in this node, which is not looked at until that is read. `name` is for messages."""
        return partial(read_from, self, make, name)

    def beside(self, name: str) -> bytes | None:
        """A file that lies among an array's chunks."""
        return None

    def child(self, name: str) -> Node | None:
        return None

    def names(self) -> list[str]:
        return []

    def dimension_names(self) -> tuple[str, ...] | None:
        return None

    @abstractmethod
    def array(self) -> StoredArray: ...

    def find(self, path: str) -> Node | None:
        node: Node | None = self
        for name in filter(None, path.split("/")):
            node = node.child(name) if node and name != ".." else None
        return node

    def is_same_as(self, other: Node) -> bool:
        """Whether links have led to one node by two ways."""
        return False

    def walk(self, prefix: str = "", above: tuple[Node, ...] = ()) -> Iterator[tuple[str, Node]]:
        for name in self.names() if prefix.count("/") < _MAX_DEPTH else []:
            try:
                node = self.child(name)
            except (OSError, TypeError):  # a dead link or a strange type is no reason to refuse the rest
                continue
            if node and not (node.shape is None and any(map(node.is_same_as, (*above, self)))):
                yield prefix + name, node
                yield from node.walk(f"{prefix}{name}/", (*above, self))


ReaderMaker = Callable[[Node], CoordinateReader | None]


def read_from(node: Node, make: ReaderMaker, name: str, tally: Tally) -> Coordinate:
    return checked_reader(make(node), name, node.place)(tally)


def checked_reader(read: CoordinateReader | None, name: str, place: str) -> CoordinateReader:
    if read is None:
        raise ValueError(f"{name!r} in {place} does not hold one number or text for each line; choose another")
    return read


def as_texts(values: Any) -> Array:
    """Labels from strings, from netCDF's rows of characters, or from the first field of records."""
    values = np.asarray(values)
    if values.dtype.names:
        values = values[values.dtype.names[0]]
    if values.ndim == 2 and values.dtype == "S1":
        values = np.ascontiguousarray(values).view(f"S{values.shape[1]}")[:, 0]
    return plain_labels(values)
