"""From whatever a user gives as `rows` or `columns` to positions."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping
from numbers import Integral
from typing import Any

import numpy as np

from storage_adapters._internal import (
    SIDES,
    Coordinate,
    CountedSource,
    Labels,
    Long,
    Progression,
    as_dates,
    bands_along,
    composed,
    is_rising,
    is_too_long,
    lazily,
    library_of,
    line_numbers,
    marked,
)

from .._checks import shown
from .._execution.budget import memory_limit
from .._execution.shortage import ShortageError
from .._matrix.annotations import annotation_names, annotation_of, is_boolean, listed
from .._matrix.matching import same_text
from .._matrix.selection import Selection, lines_in
from .conditions import by_conditions
from .weights import one_for_each_line

_ITEMS_LOOKED_AT, _COPIES_OF_A_NAME, _SORTING_BYTES, _OTHER_BYTES = 100, 4, 80, 50 * 10**6


def selection_of(given: Any, counted: CountedSource, labels: Labels, side: int, memory: int | None) -> Selection:
    """Its labels are those given, but for longitudes that a range has taken round the edge of the grid."""
    if given is None:
        return Selection(labels)
    for own in given.values() if isinstance(given, Mapping) else [given]:
        check_room_to_sort(*_size_of_list(own), f"listed {SIDES[side]}s", memory)
    lines = _lines(given, counted, labels, side)
    if isinstance(lines, Mapping):
        labels, lines = by_conditions(lines, counted, labels, side)
    return Selection(labels, _checked(lines, given, counted, labels, side))


def _checked(lines: Long, given: Any, counted: CountedSource, labels: Labels, side: int) -> Long | None:
    """None where all lines are kept as they come."""
    name = f"{SIDES[side]}s"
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


def _has_label(found: Coordinate, label: str) -> bool:
    wanted = composed(np.array([label]))[0]
    return any(wanted in composed(found.values[band].astype(str)) for band in bands_along(found.values))


def _by_name(given: str, counted: CountedSource, labels: Labels, side: int) -> Long | None:
    """The lines that a boolean annotation marks; None if the name is a label."""
    names = annotation_names(counted, side)
    is_annotation = any(same_text(name, given) for name in names)
    if is_annotation and is_boolean((found := annotation_of(counted, labels, side, given)).coordinate):
        return marked(Selection(labels).by_line(found), lambda own: own == 1)
    if any(as_dates(own) or _has_label(own, given) for own in labels.coordinates.values()):
        return None
    if is_annotation:
        raise ValueError(
            f"the annotation {given!r} is not boolean; say which of its values to keep, as in {{{given!r}: [...]}} "
            f"(--{SIDES[side]}s {given}=A,B)"
        )
    raise ValueError(
        f"{counted.origin.name} has no boolean annotation or label {given!r} for its {SIDES[side]}s; "
        f"its annotations are: {listed(names)}"
    )


def _lines(given: Any, counted: CountedSource, labels: Labels, side: int) -> Long | Mapping[Any, Any]:
    """Positions, or the conditions that select them."""
    if isinstance(given, Mapping):
        return given
    if isinstance(given, str):
        if (lines := _by_name(given, counted, labels, side)) is not None:
            return lines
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
    return {labels.titles(side)[longer[0]]: given}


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
