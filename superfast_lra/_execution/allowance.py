"""What a call has read, against what `max_read` lets it."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from storage_adapters import Access
from storage_adapters._internal import CountedSource, Rectangle

_PIECES_AT_ONCE = 2**12


@dataclass(frozen=True)
class Allowance:
    """The call's counts are those of the source less `since`."""

    source: CountedSource
    since: Access
    stored_bytes: int
    max_read: float | None = None

    @property
    def access(self) -> Access:
        return self.source.meter.access - self.since

    @property
    def share_read(self) -> float:
        return self.access.bytes / self.stored_bytes

    def affords(self, pieces: Iterable[Rectangle], side: int = 0, keeping: float = 0, times: int = 1) -> bool:
        """Whether there is room to read these so many times, `keeping` a share back. They may be listed twice."""
        if self.max_read is None:
            return True
        assert not isinstance(pieces, Iterator)
        cap = (self.max_read - keeping) * self.stored_bytes
        return any(times * self._cost(pieces, side, exact) + self.access.bytes <= cap for exact in (False, True))

    def _cost(self, pieces: Iterable[Rectangle], side: int, exact: bool) -> int:
        rest, cost = iter(pieces), 0
        while batch := [(b, a) if side else (a, b) for a, b in itertools.islice(rest, _PIECES_AT_ONCE)]:
            cost += self.source.cost(batch, exact)
        return cost
