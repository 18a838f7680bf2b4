"""A list whose items are made when they are looked at. A pass has too many pieces to list them all."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

Item = TypeVar("Item")


class LazyList(Sequence[Item]):
    def __init__(self, make: Callable[[Any], Item], arguments: Sequence[Any]) -> None:
        self._make, self._arguments = make, arguments

    def __len__(self) -> int:
        return len(self._arguments)

    def __iter__(self) -> Iterator[Item]:
        return map(self._make, self._arguments)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return LazyList(self._make, self._arguments[key])
        return self._make(self._arguments[key])
