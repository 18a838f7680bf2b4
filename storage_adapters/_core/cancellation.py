"""Lets work on other threads end soon after nobody waits for it any more, as after Ctrl-C."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any, TypeVar

Value = TypeVar("Value")
_current = threading.local()


class CancellationScope:
    """Cancelled when it is left as a context, or when the scope that it is `part_of` is."""

    def __init__(self, part_of: CancellationScope | None = None) -> None:
        self._part_of, self._is_cancelled = part_of, False

    @property
    def is_cancelled(self) -> bool:
        return self._is_cancelled or (self._part_of is not None and self._part_of.is_cancelled)

    def __enter__(self) -> CancellationScope:
        return self

    def __exit__(self, *error: object) -> None:
        self._is_cancelled = True

    def run(self, function: Callable[[Any], Value], item: Any) -> Value:
        """On the thread that does the work."""
        _current.scope = self
        try:
            return function(item)
        finally:
            _current.scope = None


def stop_if_cancelled() -> None:
    """For the loops of readers."""
    if (scope := getattr(_current, "scope", None)) is not None and scope.is_cancelled:
        raise CancelledError
