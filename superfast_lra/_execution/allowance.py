"""What a call has read, against what `max_read` lets it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from storage_adapters import Access
from storage_adapters._internal import CountedSource, Rectangle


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

    def affords(self, pieces: Sequence[Rectangle], side: int = 0, keeping: float = 0) -> bool:
        """Whether there is room to read these, `keeping` a share back. Exact sizes decide if it is close."""
        if self.max_read is None:
            return True
        wanted = [(b, a) for a, b in pieces] if side else pieces
        cap = (self.max_read - keeping) * self.stored_bytes
        return any(self.source.cost(wanted, exact) + self.access.bytes <= cap for exact in (False, True))
