"""What the command prints and writes.

Names from users' files may hold control characters, which must not reach a terminal.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable
from typing import Any, TextIO

from .._printable import printable


def _write(stream: TextIO, line: str) -> None:
    text = printable(line)
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def note(line: str) -> None:
    """One line on standard error."""
    _write(sys.stderr, line)


def show(as_json: bool, facts: dict[str, Any], lines: Iterable[str]) -> None:
    if as_json:
        print(json.dumps(facts, allow_nan=False))
    else:
        for line in lines:
            _write(sys.stdout, line)


def shown_place(place: object) -> str:
    """Without the credentials that a URL may carry."""
    from storage_adapters._internal import is_url, public_url

    return public_url(text) if is_url(text := str(place)) else text


def show_with_outputs(flags: dict[str, Any], facts: dict[str, Any], lines: list[str]) -> None:
    titles = {"out": "saved", "scores": "scores", "netcdf": "netCDF"}
    paths = {name: flags[name] and shown_place(flags[name]) for name in titles if name in flags}
    show(flags["as_json"], facts | paths, lines + aligned((titles[name], path) for name, path in paths.items() if path))


def aligned(rows: Iterable[tuple[str, str]]) -> list[str]:
    return [f"{name:17}{text}" for name, text in rows]


def on_terminal() -> bool:
    return sys.stderr.isatty()
