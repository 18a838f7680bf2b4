"""Asks each source of a stack for its metadata or labels, in other processes if there are any.

HDF5 serves one request at a time in a whole process, so threads could not share that work.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar

from .access import Tally

Item = TypeVar("Item")
Value = TypeVar("Value")
_MOST_IN_A_BATCH, _MOST_LABELS = 32, 2**18


def of_each(
    function: Callable[[Item, Tally], Value],
    items: Sequence[Item],
    tally: Tally,
    labels: int = 1,
    may_travel: Callable[[Value], bool] | None = None,
) -> Iterator[Value]:
    """In order, and counted wherever they are found. A value has at most so many `labels`.

    What fails elsewhere, or may not travel, is done again here. So an error is the same as without delegates.
    """
    if tally.delegates is None or len(items) < 2 or labels > _MOST_LABELS:
        yield from (function(item, tally) for item in items)
        return
    most = min(_MOST_IN_A_BATCH, _MOST_LABELS // max(1, labels))
    for batch, reply in tally.delegates(partial(_counted, function, may_travel, tally.detailed), items, most):
        values, spent = reply or (None, Tally())
        tally.include(spent)
        yield from (function(item, tally) for item in batch) if values is None else values


def _counted(
    function: Callable[[Item, Tally], Value],
    may_travel: Callable[[Value], bool] | None,
    detailed: bool,
    items: Sequence[Item],
) -> tuple[list[Value] | None, Tally]:
    tally = Tally(detailed)
    with suppress(OSError, ValueError):
        values = [function(item, tally) for item in items]
        if may_travel is None or all(map(may_travel, values)):
            return values, tally
    return None, tally
