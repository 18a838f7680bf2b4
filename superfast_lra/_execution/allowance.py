"""What a call has read, against what `max_read` lets it."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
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
        """Whether there is room to read these so many times, `keeping` a share back."""
        if self.max_read is None:
            return True
        rest, batches, cost = iter(pieces), [], 0
        cap = (self.max_read - keeping) * self.stored_bytes
        while batch := [(b, a) if side else (a, b) for a, b in itertools.islice(rest, _PIECES_AT_ONCE)]:
            cost += self.source.cost(batch, exact=False)
            batches.append(batch)
        if times * cost + self.access.bytes <= cap:
            return True
        return times * sum(self.source.cost(batch, exact=True) for batch in batches) + self.access.bytes <= cap
