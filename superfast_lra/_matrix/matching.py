"""Which labels are meant by those that a user lists, or by a range of them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from storage_adapters._internal import (
    BY_FAMILY,
    Array,
    Coordinate,
    Long,
    bands_along,
    by_rows,
    calendar_fields,
    collected,
    composed,
    is_longitude,
    is_time,
    lazily,
    marked,
    spread,
    taken,
    turned_into,
    with_families,
)

from .._checks import shown
from .selection import lines_in

_DATE = re.compile(r"(\d{1,4})(?:[-/](\d\d?)(?:[-/](\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d)(?:\.\d*)?)?)?)?)?)?")
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.I)
_RADICES = (1, 13, 32, 24, 60, 60)  # of the fields of a date, so that one number orders them in any calendar
_FIELDS = {"year": 0, "month": 1, "day": 2, "hour": 3, "dayofyear": 6}  # among the `calendar_fields`
DATE_PARTS = (*_FIELDS, "season")
_SEASONS = ("DJF", "MAM", "JJA", "SON")
_DATES_AT_ONCE = 2**15


def same_text(first: Any, second: Any) -> bool:
    """In either Unicode form of an accent."""
    return unicodedata.normalize("NFC", str(first)) == unicodedata.normalize("NFC", str(second))


def date_part(dates: Coordinate, part: str) -> Coordinate:
    """A time that is missing has none: it gets -1, or empty text."""

    def of_band(band: slice) -> Array:
        is_known = np.isfinite(values := dates.values[band])
        fields = calendar_fields(dates._replace(values=np.where(is_known, values, 0)))
        if part == "season":
            return np.where(is_known, np.array(_SEASONS)[fields[:, 1] // 3 % 4], "")
        return np.where(is_known, fields[:, _FIELDS[part]], -1)

    return Coordinate(collected(map(of_band, bands_along(dates.values, _DATES_AT_ONCE))), {})


def bounds_of(found: Coordinate, wanted: slice, title: str) -> tuple[Any, Any]:
    """Both ends are included, and their order does not matter."""
    if wanted.step is not None:
        raise ValueError(f"a range of {title} takes no step, got {shown(wanted)}; list the labels instead")
    first, last = (None if end is None else span(found, end, title) for end in (wanted.start, wanted.stop))
    if first is not None and last is not None:
        return min(first[0], last[0]), max(first[1], last[1])
    return first[0] if first else -np.inf, last[1] if last else np.inf


def in_range(found: Coordinate, wanted: slice, title: str) -> Long:
    """Whether each label is. Text labels run as they are stored."""
    return by_rows(partial(is_between, *bounds_of(found, wanted, title)), _keys(found))


def is_between(low: Any, high: Any, values: Array) -> Array:
    return np.asarray((low <= values) & (values <= high))


def with_labels(found: Coordinate, wanted: Any, title: str) -> Array:
    """Every line that has a label is taken, and a month or a year stands for all its times."""
    if found.values.dtype.kind == "U":
        keys, lows = by_rows(composed, found.values), composed(np.asarray(wanted).astype(str, copy=False))
        if found.attributes == BY_FAMILY:
            keys, lows = _people(found, keys, lows)
        highs = lows
    else:
        keys, (lows, highs) = _keys(found), np.array([span(found, label, title) for label in wanted]).reshape(-1, 2).T
        if is_longitude(title, found):  # one that the grid lacks may be there under another turn
            turns = turned_into(lows, np.nanmin(keys) - 1e-3, np.nanmax(keys) + 1e-3)
            lows, highs = turns, highs + turns - lows
    order = np.asarray(marked(keys, _test_for(lows, highs)))
    ranked = np.asarray(taken(keys, lazily(order))) if len(order) else keys[:0]
    ranks = np.argsort(ranked, kind="stable")
    starts, stops = ranked.searchsorted(lows, sorter=ranks), ranked.searchsorted(highs, "right", sorter=ranks)
    for place in np.flatnonzero(starts == stops)[:1]:
        lacking = str((lows if lows.dtype.kind == "U" else wanted)[place])
        raise ValueError(f"there is no {title} {lacking!r} to select; check its spelling, or leave it out")
    return np.asarray(order[ranks[spread(starts, stops)]])


def _people(found: Coordinate, names: Long, wanted: Array) -> tuple[Long, Array]:
    """PLINK's lists have a FID and an IID on each line, or an IID alone, and may have titles."""
    lines = [line.split() for line in wanted.tolist() if line.strip()]
    has_families = bool(lines) and len(lines[0]) > 1 and lines[0][0] != "#IID"
    lines = lines[bool(lines) and (lines[0][0] in ("#FID", "#IID") or lines[0][:2] == ["FID", "IID"]) :]
    if not has_families:
        return names, np.array([line[0] for line in lines], str)
    return with_families(found), np.array([" ".join(line[:2]) for line in lines], str)


def _test_for(lows: Array, highs: Array) -> Callable[[Array], Array]:
    """Whether keys lie within any of these spans."""
    by_low = np.argsort(lows)
    by_high = by_low if highs is lows else np.argsort(highs)
    return lambda keys: lows.searchsorted(keys, "right", sorter=by_low) > highs.searchsorted(keys, sorter=by_high)


def _keys(found: Coordinate) -> Any:
    if is_time(found):
        return by_rows(partial(_keys_of_times, found), found.values)
    return lines_in(range(len(found.values))) if found.values.dtype.kind == "U" else found.values


def _keys_of_times(times: Coordinate, values: Array) -> Array:
    fields = calendar_fields(times._replace(values=np.nan_to_num(values)))
    return np.where(np.isfinite(values), _one_number(fields.T), np.nan)


def _one_number(fields: Any) -> Any:
    number = 0
    for radix, field in zip(_RADICES, fields, strict=False):
        number = number * radix + field
    return number


def _first_year(times: Coordinate) -> int:
    earliest = min(times.values[band].min() for band in bands_along(times.values))
    return int(calendar_fields(times._replace(values=np.array([earliest])))[0, 0])


def span(found: Coordinate, label: Any, title: str) -> tuple[Any, Any]:
    """The least and the greatest key that a label stands for."""
    if is_time(found):
        if not (date := _DATE.fullmatch(str(label).strip())):
            raise ValueError(
                f"{title} holds dates, so select it by one such as '2011' or '2011-03-15', not {shown(label)}"
            )
        fields = [int(field) for field in date.groups() if field]
        if any(field >= radix for field, radix in zip(fields[1:], _RADICES[1:], strict=False)):
            raise ValueError(f"{shown(label)} is no date; write the year, the month and the day in that order")
        if len(date[1]) <= 2 and fields[0] and _first_year(found) > 99:
            raise ValueError(
                f"{shown(label)} has a year of two digits, which may be of any century; write it as in '2011-03-15'"
            )
        rest = _RADICES[len(fields) :]
        return _one_number(fields + [0] * len(rest)), _one_number(fields + [radix - 1 for radix in rest])
    if found.values.dtype.kind == "U":
        lines = with_labels(found, [label], title)
        return lines.min(), lines.max()
    if not (isinstance(label, Real) or NUMBER.fullmatch(str(label).strip())):
        raise ValueError(f"{title} holds numbers, so it cannot be selected by {shown(label)}")
    if found.values.dtype.kind in "iu" and re.fullmatch(r"[-+]?\d+", str(label).strip()):
        return (int(label),) * 2  # an id may have more digits than a float
    # A grid that was stored in single precision, or summed up step by step, is off in its last digits.
    slack = 0.0
    if found.values.dtype.kind == "f":
        largest = max(np.nan_to_num(abs(found.values[band])).max() for band in bands_along(found.values))
        slack = 4 * float(np.finfo(found.values.dtype).eps) * largest
    return float(label) - slack, float(label) + slack
