"""From whatever a user gives as `rows` or `columns` to positions."""

from __future__ import annotations

import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np

from storage_adapters._internal import (
    SIDES,
    Array,
    Coordinate,
    CountedSource,
    Labels,
    Long,
    Progression,
    bands_along,
    by_rows,
    calendar_fields,
    composed,
    is_rising,
    is_time,
    is_too_long,
    lazily,
    library_of,
    line_numbers,
    marked,
    on_grid,
    spread,
    taken,
)

from .._checks import shown
from .._execution.budget import memory_limit
from .._execution.shortage import ShortageError
from .._matrix.selection import lines_in
from .._warnings import warn
from .weights import one_for_each_line

_DATE = re.compile(r"(\d{1,4})(?:[-/](\d\d?)(?:[-/](\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d)(?:\.\d*)?)?)?)?)?)?")
_ITEMS_LOOKED_AT, _COPIES_OF_A_NAME, _SORTING_BYTES, _OTHER_BYTES = 100, 4, 80, 50 * 10**6
_RADICES = (1, 13, 32, 24, 60, 60)  # of the fields of a date, so that one number orders them in any calendar


def positions_of(given: Any, counted: CountedSource, labels: Labels, side: int, memory: int | None) -> Long | None:
    """None where all lines are kept as they come."""
    if given is None:
        return None
    for listed in given.values() if isinstance(given, Mapping) else [given]:
        check_room_to_sort(*_size_of_list(listed), f"listed {SIDES[side]}s", memory)
    name, lines = f"{SIDES[side]}s", _lines(given, counted, labels, side)
    if not len(lines):
        raise ValueError(f"{name}={shown(given)} selects none of the {labels.size} {name} of {counted.origin.name}")
    if isinstance(lines, Progression) and lines.step < 0:
        return lines
    if not is_rising(lines):
        distinct, counts = np.unique(lines := np.asarray(lines), return_counts=True)
        for line in distinct[counts > 1][:1]:
            raise ValueError(
                f"{name} selects {SIDES[side]} {line} more than once; list each once, or give a boolean mask"
            )
        return lines
    if len(lines) == labels.size:
        return None
    return lazily(lines) if is_too_long(len(lines)) else lines


def _size_of_list(given: Any) -> tuple[int, int]:
    """How many lines it lists, and the bytes of each. A mask, a range or a name lists none."""
    if isinstance(given, str) or not isinstance(given, Collection) or not getattr(given, "shape", True):
        return 0, 0
    sample = np.asarray(list(itertools.islice(given, _ITEMS_LOOKED_AT)))
    if sample.dtype == bool or str(getattr(given, "dtype", "")) == "boolean":
        return 0, 0
    return len(given), sample.dtype.itemsize


def check_room_to_sort(count: int, itemsize: int, what: str, memory: int | None) -> None:
    """Lines in an order of their own are matched in memory."""
    needed = count * (_COPIES_OF_A_NAME * itemsize + _SORTING_BYTES)
    if is_too_long(needed, 1) and (needed := needed + _OTHER_BYTES) > (limit := memory_limit(memory)):
        remedy = "raise memory, or select by a mask or a range, from sources that list the same names in the same order"
        raise ShortageError(f"matching {count} {what}", needed, limit, remedy)


def _composed(text: Any) -> Any:
    return unicodedata.normalize("NFC", text) if isinstance(text, str) else text


def _has_label(found: Coordinate, label: str) -> bool:
    return any(_composed(label) in composed(found.values[band].astype(str)) for band in bands_along(found.values))


def _lines(given: Any, counted: CountedSource, labels: Labels, side: int) -> Long:
    if isinstance(given, Mapping):
        return _by_dimension(given, labels, side)
    if isinstance(given, str):
        for own, name in counted.origin.flags:
            if own == side and _composed(name) == _composed(given):
                return marked(counted.flag(side, name))
        if not any(is_time(found) or _has_label(found, given) for found in labels.coordinates.values()):
            flags = ", ".join(name for own, name in counted.origin.flags if own == side) or "none"
            raise ValueError(
                f"{counted.origin.name} has no boolean annotation or label {given!r} for its {SIDES[side]}s; "
                f"its boolean annotations are: {flags}"
            )
    elif isinstance(given, slice):
        if all(end is None or isinstance(end, Integral) for end in (given.start, given.stop)):
            if isinstance(given.step or 1, Integral):
                return lines_in(range(*given.indices(labels.size)))
            return line_numbers(given, labels.size, side)
    else:
        values = np.asarray(sorted(given) if isinstance(given, set | frozenset) else given)
        if values.dtype == bool or str(getattr(given, "dtype", "")) == "boolean":
            return _by_mask(given, counted, labels, side)
        if values.dtype.kind in "iu" or not values.size:
            return line_numbers(values, labels.size, side)
        if values.dtype.kind == "U" and not labels.coordinates and np.char.isdecimal(values).all():
            return line_numbers(values.astype(np.intp), labels.size, side)  # lines with no names go by their numbers
        given = values.ravel()
    longer = [axis for axis, size in enumerate(labels.shape) if size > 1] or [0]
    if len(longer) > 1:
        titles = labels.titles(side)
        raise ValueError(
            f"the {SIDES[side]}s run along {', '.join(titles)}, so a label needs its dimension, as in "
            f"{{{titles[0]!r}: ...}} (--{SIDES[side]}s {titles[0]}=...)"
        )
    return _by_dimension({labels.titles(side)[longer[0]]: given}, labels, side)


def _by_mask(given: Any, counted: CountedSource, labels: Labels, side: int) -> Long:
    mask = given if library_of(given) in ("xarray", "pandas") else np.asarray(given)
    if isinstance(mask, np.ndarray) and mask.ndim == 1 and len(mask) != labels.size:
        raise ValueError(f"the mask has {len(mask)} values, but {counted.origin.name} has {labels.size} {SIDES[side]}s")
    if type(given) is np.ndarray and given.ndim == 1:
        return marked(given)
    if is_too_long(labels.size) and _is_in_step(given, labels):
        return marked(given.to_numpy(bool, na_value=False))
    return np.flatnonzero(one_for_each_line(mask, labels.in_memory(), counted.origin.name, "marks") > 0)


def _is_in_step(given: Any, labels: Labels) -> bool:
    """Whether it is a pandas Series with a value for each line, in their own order."""
    if (
        library_of(given) != "pandas"
        or not hasattr(given, "index")
        or not given.shape == labels.shape == (labels.size,)
    ):
        return False
    if not labels.coordinates or [getattr(given.index, end, None) for end in ("start", "step")] == [0, 1]:
        return True
    names = labels.coordinates[0].values
    return all((np.asarray(given.index[band]) == names[band]).all() for band in bands_along(names))


def _by_dimension(given: Mapping[Any, Any], labels: Labels, side: int) -> Long:
    titles, picks = labels.titles(side), [lines_in(range(size)) for size in labels.shape]
    for typed, wanted in given.items():
        title = next((own for own in titles if _composed(own) == _composed(typed)), typed)
        if title not in titles:
            raise ValueError(
                f"the {SIDES[side]}s have no dimension {title!r}; they run along {', '.join(titles)}, "
                f"and others belong in {SIDES[1 - side]}s"
            )
        if (found := labels.coordinates.get(axis := titles.index(title))) is None:
            raise ValueError(f"{title} has no labels to select by; give positions, a slice or a mask instead")
        if isinstance(wanted, slice):
            picks[axis] = _in_range(found, wanted, title)
        else:
            picks[axis] = _with_labels(found, np.ravel(wanted), title)
    count = math.prod(map(len, picks))
    if not count:
        return np.zeros(0, np.intp)
    return by_rows(partial(on_grid, picks, labels.shape), lines_in(range(count)))


def _in_range(found: Coordinate, wanted: slice, title: str) -> Long:
    """Both ends are included, and their order does not matter. Text labels run as they are stored."""
    if wanted.step is not None:
        raise ValueError(f"a range of {title} takes no step, got {shown(wanted)}; list the labels instead")
    keys = _keys(found)
    ends = [None if end is None else _span(found, end, title) for end in (wanted.start, wanted.stop)]
    if ends[0] is not None and ends[1] is not None:
        low, high = min(ends[0][0], ends[1][0]), max(ends[0][1], ends[1][1])
    else:
        low, high = ends[0][0] if ends[0] else -np.inf, ends[1][1] if ends[1] else np.inf
    if ends[0] is not None and ends[1] is not None and re.fullmatch("lon(gitude)?", title, re.I) and keys[0] < keys[-1]:
        step = np.diff(np.asarray(keys)).max()
        is_beyond = keys[-1] - keys[0] + step > 359 and (low < keys[0] - step or high > keys[-1] + 2 * step)
        if is_beyond or ends[0] > ends[1]:
            kept = f"{max(low, keys[0]):g} to {min(high, keys[-1]):g}"
            warn(
                f"a range does not wrap around, so this one keeps {title} from {kept}; for the other side, give a mask"
            )
    return marked(keys, lambda own: (low <= own) & (own <= high))


def _with_labels(found: Coordinate, wanted: Any, title: str) -> Array:
    """Every line that has a label is taken, and a month or a year stands for all its times."""
    if found.values.dtype.kind == "U":
        keys, lows = by_rows(composed, found.values), composed(np.asarray(wanted).astype(str, copy=False))
        highs = lows
    else:
        keys, (lows, highs) = _keys(found), np.array([_span(found, label, title) for label in wanted]).reshape(-1, 2).T
    order = np.asarray(marked(keys, _test_for(lows, highs)))
    ranked = np.asarray(taken(keys, lazily(order))) if len(order) else keys[:0]
    ranks = np.argsort(ranked, kind="stable")
    starts, stops = ranked.searchsorted(lows, sorter=ranks), ranked.searchsorted(highs, "right", sorter=ranks)
    for place in np.flatnonzero(starts == stops)[:1]:
        raise ValueError(f"there is no {title} {str(wanted[place])!r} to select; check its spelling, or leave it out")
    return np.asarray(order[ranks[spread(starts, stops)]])


def _test_for(lows: Array, highs: Array) -> Callable[[Array], Array]:
    """Whether keys lie within any of these spans."""
    by_low = np.argsort(lows)
    by_high = by_low if highs is lows else np.argsort(highs)
    return lambda keys: lows.searchsorted(keys, "right", sorter=by_low) > highs.searchsorted(keys, sorter=by_high)


def _keys(found: Coordinate) -> Any:
    if is_time(found):
        return by_rows(lambda values: _one_number(calendar_fields(found._replace(values=values)).T), found.values)
    return lines_in(range(len(found.values))) if found.values.dtype.kind == "U" else found.values


def _one_number(fields: Any) -> Any:
    number = 0
    for radix, field in zip(_RADICES, fields, strict=False):
        number = number * radix + field
    return number


def _first_year(times: Coordinate) -> int:
    earliest = min(times.values[band].min() for band in bands_along(times.values))
    return int(calendar_fields(times._replace(values=np.array([earliest])))[0, 0])


def _span(found: Coordinate, label: Any, title: str) -> tuple[Any, Any]:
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
        lines = _with_labels(found, [label], title)
        return lines.min(), lines.max()
    if not (isinstance(label, Real) or re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", str(label).strip(), re.I)):
        raise ValueError(f"{title} holds numbers, so it cannot be selected by {shown(label)}")
    if found.values.dtype.kind in "iu" and re.fullmatch(r"[-+]?\d+", str(label).strip()):
        return (int(label),) * 2  # an id may have more digits than a float
    # A grid that was stored in single precision, or summed up step by step, is off in its last digits.
    slack = 0.0
    if found.values.dtype.kind == "f":
        largest = max(abs(found.values[band]).max() for band in bands_along(found.values))
        slack = 4 * float(np.finfo(found.values.dtype).eps) * largest
    return float(label) - slack, float(label) + slack
