"""What a cell of text is, and the number in it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._core.index import Array

GAPS = frozenset(["", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "<na>", "."])
TRUTHS = {"true": 1.0, "false": 0.0}
_PLAIN = re.compile(r"[-+−]?((\d+[.,]?\d*|[.,]\d+)([ed][-+]?\d+)?|inf(inity)?)", re.I)
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}(?P<mark>[.,'’ \u00a0\u202f])\d{3}((?P=mark)\d{3})*((?!(?P=mark))[.,]\d+)?")
_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_DECORATED = re.compile(r"[-+−(<>≤≥~]?[$€£¥]?\s*(.*?\d)\s*[%€)*-]?")
_FAILURE = re.compile(r"[<>]\s*[a-z]{2,4}|#[a-z/0]+[!?]|err:\d+|n\.?d\.?|bdl|\?|-+", re.I)
_USUAL_GAPS = dict.fromkeys(["", "NA", "N/A", "#N/A", "NULL", "null", "None"], "nan")


def is_number(cell: str) -> bool:
    cell = cell.strip()
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell)) or cell.lower() in TRUTHS


def is_gap(cell: str) -> bool:
    return cell.strip().lower() in GAPS


def is_failure(cell: str) -> bool:
    """What an instrument or a spreadsheet writes in place of a number."""
    return bool(_FAILURE.fullmatch(cell.strip()))


def is_word(cell: str) -> bool:
    """Dates are. What is nearly a number is not, so that its column is refused rather than left out."""
    if is_number(cell) or is_gap(cell) or is_failure(cell):
        return False
    inner = _DECORATED.fullmatch(cell.strip()) if len(cell) < 50 else None
    return not (inner and is_number(inner[1]))


class Cell(NamedTuple):
    line: int
    column: int
    text: str


def decimal_mark(cells: Sequence[Cell], separator: str, place: str) -> str | None:
    """None if no cell has a mark."""
    marked = [cell for cell in cells if ("." in cell.text or "," in cell.text) and is_number(cell.text)]
    sure = [_mark_of(cell.text) for cell in marked if not _EITHER.fullmatch(cell.text)]
    if sure:
        return max(".,", key=sure.count)
    # A program that writes three decimals writes them always. Thousands marks come and go with the size.
    with_small = {cell.column for cell in cells if re.fullmatch(r"[-+−]?[1-9]\d{0,2}", cell.text)}
    if separator == "," and not any(cell.text.endswith("0") for cell in marked):  # as the shortest form never does
        with_small = set()
    for line, column, text in marked:
        if "," in text or separator == ";" or column in with_small:
            raise ValueError(
                f"{place}, line {line}: {text!r} may have a decimal mark or a thousands separator; "
                "say whether decimals follow '.' or ',' with decimal (--decimal)"
            )
    return "." if marked else None


def _mark_of(text: str) -> str:
    last = "." if text.rfind(".") > text.rfind(",") else ","
    return last if text.count(last) == 1 else ".,".replace(last, "")


def plain_numbers(cells: list[str], decimal: str | None) -> Array | None:
    """The quick way, if every cell is empty or a number with no other mark than this."""
    joined = "\0".join(cells)
    if any(mark in joined for mark in "_.," if mark != decimal):
        return None
    texts = joined.replace(",", ".").split("\0") if decimal == "," else cells
    with suppress(ValueError):
        return np.array(list(map(_USUAL_GAPS.get, texts, texts)), "f8") if len(texts) == len(cells) else None
    return None


def value_of(cell: str, decimal: str) -> float | None:
    plain, other = cell.lower().replace("−", "-"), ".,".replace(decimal, "")
    if plain in GAPS or plain in TRUTHS:
        return TRUTHS.get(plain, np.nan)
    if (grouped := _GROUPED.fullmatch(plain)) and grouped["mark"] != decimal:
        plain = plain.replace(grouped["mark"], "")
    if other in plain or not _PLAIN.fullmatch(plain):
        return None
    return float(plain.replace(",", ".").replace("d", "e"))


def could_be_ids(cells: Sequence[object]) -> bool:
    texts = [str(cell).strip() for cell in cells]
    return len(set(texts)) == len(texts) and all(re.fullmatch(r"-?\d+(\.0)?", text) for text in texts)


def run_one_way(cells: Iterable[str]) -> Array | None:
    """Their numbers, if those rise or fall strictly."""
    numbers = []
    for cell in cells:
        if not re.fullmatch(r"\s*-?\d+([.,]\d+)?\s*", cell):
            return None
        numbers.append(float(cell.replace(",", ".")))
    steps = np.diff(numbers)
    return np.array(numbers) if (steps > 0).all() or (steps < 0).all() else None
