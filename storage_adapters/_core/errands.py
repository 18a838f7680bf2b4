"""Lets work on other threads end soon after nobody waits for it any more, as after Ctrl-C."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any, TypeVar

Value = TypeVar("Value")
_current = threading.local()


class Errand:
    """Called off when it is left as a context, or when the errand that it is `part_of` is."""

    def __init__(self, part_of: Errand | None = None) -> None:
        self._part_of, self._is_off = part_of, False

    @property
    def is_off(self) -> bool:
        return self._is_off or (self._part_of is not None and self._part_of.is_off)

    def __enter__(self) -> Errand:
        return self

    def __exit__(self, *error: object) -> None:
        self._is_off = True

    def run(self, function: Callable[[Any], Value], item: Any) -> Value:
        """On the thread that does the work."""
        _current.errand = self
        try:
            return function(item)
        finally:
            _current.errand = None


def stop_if_called_off() -> None:
    """For the loops of readers."""
    if (errand := getattr(_current, "errand", None)) is not None and errand.is_off:
        raise CancelledError
