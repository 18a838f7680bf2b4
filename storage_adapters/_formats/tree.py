"""The tree of groups and arrays that Zarr, HDF5 and netCDF all have."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._core.array import StoredArray

_MAX_DEPTH = 16  # hard links can make a cycle


class Node(ABC):
    """A group, whose `shape` is None, or an array."""

    place: str
    attributes: Mapping[str, Any]
    shape: tuple[int, ...] | None = None
    is_numeric = False
    is_netcdf = False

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

    def walk(self, prefix: str = "") -> Iterator[tuple[str, Node]]:
        for name in self.names() if prefix.count("/") < _MAX_DEPTH else []:
            try:
                node = self.child(name)
            except (OSError, TypeError):  # a dead link or a strange type is no reason to refuse the rest
                continue
            if node:
                yield prefix + name, node
                yield from node.walk(f"{prefix}{name}/")

    def text(self, name: str) -> str:
        """An attribute as text; empty if there is none."""
        value = self.attributes.get(name, "")
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
