"""From whatever a user gives as `rows` or `columns` to positions."""

from __future__ import annotations

import re
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from storage_adapters._internal import (
    SIDES,
    Array,
    Coordinate,
    CountedSource,
    Labels,
    calendar_fields,
    is_time,
    library_of,
    line_numbers,
)

from .._checks import shown
from .._warnings import warn
from .weights import one_for_each_line

_DATE = re.compile(r"(\d{1,4})(?:[-/](\d\d?)(?:[-/](\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d)(?:\.\d*)?)?)?)?)?)?")
_RADICES = (1, 13, 32, 24, 60, 60)  # of the fields of a date, so that one number orders them in any calendar


def positions_of(given: Any, counted: CountedSource, labels: Labels, side: int) -> Array | None:
    """None where all lines are kept as they come."""
    if given is None:
        return None
    name, lines = f"{SIDES[side]}s", _lines(given, counted, labels, side)
    if not len(lines):
        raise ValueError(f"{name}={shown(given)} selects none of the {labels.size} {name} of {counted.origin.name}")
    distinct, counts = np.unique(lines, return_counts=True)
    for line in distinct[counts > 1][:1]:
        raise ValueError(f"{name} selects {SIDES[side]} {line} more than once; list each once, or give a boolean mask")
    return None if np.array_equal(lines, np.arange(labels.size)) else lines


def _lines(given: Any, counted: CountedSource, labels: Labels, side: int) -> Array:
    if isinstance(given, Mapping):
        return _by_dimension(given, labels, side)
    if isinstance(given, str):
        if (side, given) in counted.origin.flags:
            return np.flatnonzero(counted.flag(side, given))
        if not any(given in found.values.astype(str) or is_time(found) for found in labels.coordinates.values()):
            flags = ", ".join(name for own, name in counted.origin.flags if own == side) or "none"
            raise ValueError(
                f"{counted.origin.name} has no boolean annotation or label {given!r} for its {SIDES[side]}s; "
                f"its boolean annotations are: {flags}"
            )
    elif isinstance(given, slice):
        if all(end is None or isinstance(end, Integral) for end in (given.start, given.stop)):
            return line_numbers(given, labels.size, side)
    else:
        values = np.asarray(sorted(given) if isinstance(given, set | frozenset) else given)
        if values.dtype == bool or str(getattr(given, "dtype", "")) == "boolean":
            return _by_mask(given, counted, labels, side)
        if values.dtype.kind in "iu" or not values.size:
            return line_numbers(values, labels.size, side)
        if values.dtype.kind == "U" and not labels.coordinates and np.char.isdecimal(values).all():
            return line_numbers(values.astype(np.intp), labels.size, side)  # lines with no names go by their numbers
        given = list(values.ravel())
    longer = [axis for axis, size in enumerate(labels.shape) if size > 1] or [0]
    if len(longer) > 1:
        titles = labels.titles(side)
        raise ValueError(
            f"the {SIDES[side]}s run along {', '.join(titles)}, so a label needs its dimension, as in "
            f"{{{titles[0]!r}: ...}} (--{SIDES[side]}s {titles[0]}=...)"
        )
    return _by_dimension({labels.titles(side)[longer[0]]: given}, labels, side)


def _by_mask(given: Any, counted: CountedSource, labels: Labels, side: int) -> Array:
    mask = given if library_of(given) in ("xarray", "pandas") else np.asarray(given)
    if isinstance(mask, np.ndarray) and mask.ndim == 1 and len(mask) != labels.size:
        raise ValueError(f"the mask has {len(mask)} values, but {counted.origin.name} has {labels.size} {SIDES[side]}s")
    return np.flatnonzero(one_for_each_line(mask, labels, counted.origin.name, "marks") > 0)


def _by_dimension(given: Mapping[Any, Any], labels: Labels, side: int) -> Array:
    titles, picks = labels.titles(side), [np.arange(size) for size in labels.shape]
    for title, wanted in given.items():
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
            picks[axis] = _with_labels(found, [wanted] if np.ndim(wanted) == 0 else list(np.ravel(wanted)), title)
    return np.asarray(np.ravel_multi_index(np.ix_(*picks), labels.shape).ravel())


def _in_range(found: Coordinate, wanted: slice, title: str) -> Array:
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
        step = np.diff(keys).max()
        is_beyond = keys[-1] - keys[0] + step > 359 and (low < keys[0] - step or high > keys[-1] + 2 * step)
        if is_beyond or ends[0] > ends[1]:
            kept = f"{max(low, keys[0]):g} to {min(high, keys[-1]):g}"
            warn(
                f"a range does not wrap around, so this one keeps {title} from {kept}; for the other side, give a mask"
            )
    return np.flatnonzero((low <= keys) & (keys <= high))


def _with_labels(found: Coordinate, wanted: list[Any], title: str) -> Array:
    """Every line that has a label is taken, and a month or a year stands for all its times."""
    is_text = found.values.dtype.kind == "U"
    keys = found.values if is_text else _keys(found)
    order = np.argsort(keys, kind="stable")
    ranked, picks = keys[order], []
    for label in wanted:
        low, high = (str(label),) * 2 if is_text else _span(found, label, title)
        picks.append(order[ranked.searchsorted(low) : ranked.searchsorted(high, "right")])
        if not len(picks[-1]):
            raise ValueError(f"there is no {title} {str(label)!r} to select; check its spelling, or leave it out")
    return np.concatenate([np.zeros(0, np.intp), *picks])


def _keys(found: Coordinate) -> Array:
    if is_time(found):
        return np.asarray(_one_number(calendar_fields(found).T))
    return np.arange(len(found.values)) if found.values.dtype.kind == "U" else found.values


def _one_number(fields: Any) -> Any:
    number = 0
    for radix, field in zip(_RADICES, fields, strict=False):
        number = number * radix + field
    return number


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
        rest = _RADICES[len(fields) :]
        return _one_number(fields + [0] * len(rest)), _one_number(fields + [radix - 1 for radix in rest])
    if found.values.dtype.kind == "U":
        lines = _with_labels(found, [label], title)
        return lines.min(), lines.max()
    if not (isinstance(label, Real) or re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", str(label).strip(), re.I)):
        raise ValueError(f"{title} holds numbers, so it cannot be selected by {shown(label)}")
    # A grid that was stored in single precision, or summed up step by step, is off in its last digits.
    slack = (
        4 * float(np.finfo(found.values.dtype).eps) * abs(found.values).max() if found.values.dtype.kind == "f" else 0
    )
    return float(label) - slack, float(label) + slack
