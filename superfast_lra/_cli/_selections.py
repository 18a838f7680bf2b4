"""From the text of --rows and --columns to what the API takes."""

from __future__ import annotations

import os
import re
from typing import Any

import click

from ._guard import note_as_read

_WHOLE = r"\s*-?[0-9]+\s*"
_TIME = r"[0-9][-/0-9]*[T ][0-9]{1,2}(:[0-9]{2}(?![-/0-9])){1,2}(\.[0-9]+)?"


def selection(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> Any:
    if not texts:
        return None
    if all("=" in text and not text.startswith("@") for text in texts):
        return _by_dimension(texts)
    if len(texts) > 1:
        raise click.BadParameter("only ranges by dimension, such as lat=-20:20, can be given more than once.")
    text = texts[0].strip()
    if text.startswith("@"):
        return _lines_of(text[1:])
    if re.fullmatch(rf"({_WHOLE})?:({_WHOLE})?(:({_WHOLE})?)?", text):
        return slice(*(int(end) if end.strip() else None for end in text.split(":")))
    if ".." in text or re.fullmatch(r"[-/0-9]*:[-/0-9]*", text):
        return _range(text)
    return _listed(text.split(",")) if "," in text or re.fullmatch(_WHOLE, text) else text


def _listed(items: list[str]) -> list[Any]:
    """Positions if all are whole numbers, and else labels."""
    items = [item.strip() for item in items if item.strip()]
    return [int(item) for item in items] if all(re.fullmatch(_WHOLE, item) for item in items) else items


def _lines_of(path: str) -> list[str]:
    note_as_read(path)
    with open(os.path.expanduser(path), "rb") as file:
        data = file.read()
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return [line.strip() for line in text.splitlines() if line.strip()]
    except UnicodeError:
        raise click.BadParameter(f"{path} is not UTF-8 text with a label or a position on each line.") from None


def _range(text: str) -> slice:
    hidden = re.sub(_TIME, lambda time: time[0].replace(":", "\0"), text)
    ends = [end.replace("\0", ":") for end in hidden.split(".." if ".." in text else ":")]
    if len(ends) != 2:
        raise click.BadParameter(f"{text!r} is not a range; write FIRST:LAST, or FIRST..LAST if those hold colons.")
    return slice(*(end.strip() or None for end in ends))


def _by_dimension(texts: tuple[str, ...]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for part in (part for text in texts for part in re.split(r",(?=[^,=]*=)", text)):
        name, _, wanted = (word.strip() for word in part.replace("−", "-").partition("="))
        if name in found:
            raise click.BadParameter(f"{name} is given twice.")
        if wanted.startswith("@"):
            found[name] = _lines_of(wanted[1:])
            continue
        is_range = ".." in wanted or ":" in re.sub(_TIME, "", wanted)
        found[name] = _range(wanted) if is_range else [label.strip() for label in wanted.split(",")]
    return found
