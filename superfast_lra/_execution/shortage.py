"""The refusal of a job for want of memory."""

from __future__ import annotations

import math
from collections.abc import Callable

from .._sizes import readable

_MOST_DOUBLINGS, _CLOSE_ENOUGH = 20, 1.01


class ShortageError(ValueError):
    def __init__(self, what: str, needed: int, limit: int, remedy: str) -> None:
        super().__init__(what, needed, limit, remedy)
        self.what, self.needed, self.limit, self.remedy = what, needed, limit, remedy

    def __str__(self) -> str:
        needed, limit = readable(_rounded_up(self.needed)), readable(self.limit)
        return f"{self.what} needs {needed} of memory, but the limit is {limit}; {self.remedy}"

    def with_least(self, would_do: Callable[[int], bool]) -> ShortageError:
        """Another limit may lead to another plan, so the least is searched for. The figure that it states was tried."""
        low, high = self.limit, _rounded_up(self.needed)
        for _ in range(_MOST_DOUBLINGS):
            if would_do(high):
                break
            low, high = high, _rounded_up(2 * high)
        else:
            return self
        while high > _CLOSE_ENOUGH * low and (middle := _rounded_up(math.isqrt(low * high))) < high:
            if would_do(middle):
                high = middle
            else:
                low = middle
        return ShortageError(self.what, high, self.limit, self.remedy)


def _rounded_up(size: int) -> int:
    """To the three digits that are shown."""
    unit = int(10 ** max(0, len(str(int(size))) - 3))
    return -(-int(size) // unit) * unit
