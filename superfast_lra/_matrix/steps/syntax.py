"""A step as users write it: its name, then a value and options, each after a colon."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import NamedTuple


class Usage(NamedTuple):
    """`form` is as in "variable:COUNT[:by=ANNOTATION]", and settles which options there are."""

    form: str
    meaning: str
    agrees_with: str = ""

    @property
    def name(self) -> str:
        return re.split(r"[:\[]", self.form)[0]


class Written(NamedTuple):
    name: str
    value: str
    options: dict[str, str]

    @classmethod
    def of(cls, text: str) -> Written:
        name, *parts = (part.strip() for part in text.split(":"))
        value = parts.pop(0) if parts and "=" not in parts[0] else ""
        options = {key.strip().lower(): own.strip() for key, _, own in (part.partition("=") for part in parts)}
        if len(options) < len(parts) or not all(options.values()) or (":" in text and not (value or options)):
            raise ValueError(f"the step {text!r} of prepare must be written as NAME:VALUE:KEY=VALUE, each key once")
        return cls(name.lower(), value, options)

    def __str__(self) -> str:
        return ":".join(filter(None, [self.name, self.value, *map("=".join, self.options.items())]))

    def check_against(self, usage: Usage) -> None:
        takes_value = re.match(r"\w+\[?:[\w|]+(?![\w|=])", usage.form)
        if (self.value and not takes_value) or any(f":{key}=" not in usage.form for key in self.options):
            raise ValueError(f"the step {str(self)!r} of prepare must be written as {usage.form}")

    def _refusal(self, what: str, key: str | None) -> ValueError:
        return ValueError(
            f"the step {str(self)!r} of prepare needs {what} " + (f"as {key}" if key else "after its colon")
        )

    def number(self, what: str, holds: Callable[[float], bool], key: str | None = None) -> float:
        """The value, or with `key` that option."""
        text = self.options[key] if key else self.value
        if not re.fullmatch(r"(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", text, re.I) or not (
            math.isfinite(float(text)) and holds(float(text))
        ):
            raise self._refusal(what, key)
        return float(text)

    def count(self, least: int = 1) -> int:
        return int(self.number("a whole count", lambda number: number >= least and number.is_integer()))

    def one_of(self, choices: tuple[str, ...], key: str | None = None) -> str:
        """The first, for an option that is not given."""
        if (text := (self.options.get(key, choices[0]) if key else self.value).lower()) not in choices:
            raise self._refusal(" or ".join(choices), key)
        return text
