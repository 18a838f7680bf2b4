"""What a caller can say about a table."""

from __future__ import annotations

import codecs
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class TableOptions:
    """`names` are the columns that hold no values, by title or number; the first names the rows. False means none."""

    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    names: Any = None

    @property
    def named(self) -> list[str | int] | None:
        if self.names is None:
            return None
        if self.names is False:
            return []
        return list(self.names) if isinstance(self.names, list | tuple) else [self.names]

    def checked(self) -> TableOptions:
        if self.header not in (None, True, False) or self.decimal not in (None, ".", ","):
            raise ValueError(
                f"header must be True or False, and decimal '.' or ',', got {self.header!r} and {self.decimal!r}"
            )
        if not all(type(name) in (str, int) for name in self.named or ()):
            raise ValueError(f"names must be a column's title or number, a list of them, or False; got {self.names!r}")
        try:
            "".encode(self.encoding or "utf-8")
            codecs.lookup(self.encoding or "utf-8")
        except (LookupError, TypeError):
            raise ValueError(f"encoding must be the name of one, such as 'cp1252', got {self.encoding!r}") from None
        return self
