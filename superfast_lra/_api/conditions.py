"""Selects lines by a dict of conditions on their dimensions, their annotations and parts of their dates."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from storage_adapters._internal import (
    FULL_TURN,
    Array,
    Auxiliary,
    Coordinate,
    CountedSource,
    Labels,
    Long,
    as_dates,
    bands_along,
    by_rows,
    chromosome_key,
    composed,
    is_longitude,
    is_time,
    marked,
    on_grid,
    own_copy,
    plain_chromosome,
    taken,
    turned_into,
)

from .._checks import shown
from .._matrix.annotations import annotation_of, are_blank, is_boolean, listed
from .._matrix.chromosomes import is_human, names_in
from .._matrix.matching import NUMBER, bounds_of, in_range, is_between, same_text, span, with_labels
from .._matrix.selection import Selection, lines_in
from .._warnings import warn
from .weights import one_for_each_line

_TRUTHS = {"true": True, "1": True, "false": False, "0": False}
_VALUES_LOOKED_AT = 10**5  # for examples in a message
_CYCLES = ("month", "hour", "day", "dayofyear")


def by_conditions(given: Mapping[Any, Any], counted: CountedSource, labels: Labels, side: int) -> tuple[Labels, Long]:
    """Dimensions settle the order of the lines, and annotations then leave some out."""
    titles, picks, tests = labels.titles(side), [lines_in(range(size)) for size in labels.shape], []
    for typed, wanted in given.items():
        wanted = sorted(wanted) if isinstance(wanted, set | frozenset) else wanted
        if (axis := next((k for k, title in enumerate(titles) if same_text(title, typed)), None)) is None:
            axes, found = annotation_of(counted, labels, side, str(typed))
            tests.append(Auxiliary(axes, Coordinate(_marks(found, wanted, str(typed)), {})))
        elif not isinstance(wanted, slice) and np.asarray(wanted).dtype == bool:
            along = labels.along([axis]).in_memory()
            picks[axis] = np.flatnonzero(one_for_each_line(wanted, along, counted.origin.name, "marks") > 0)
        elif (found := labels.coordinates.get(axis)) is None:  # type: ignore[assignment]
            raise ValueError(f"{titles[axis]} has no labels to select by; give positions, a slice or a mask instead")
        else:
            found, picks[axis] = _along_dimension(found, wanted, titles[axis])
            labels = replace(labels, coordinates=labels.coordinates | {axis: found})
    if not (count := math.prod(map(len, picks))):
        return labels, np.zeros(0, np.intp)
    lines = by_rows(partial(on_grid, picks, labels.shape), lines_in(range(count)))
    for test in tests:
        if not len(kept := marked(Selection(labels, lines).by_line(test))):
            return labels, kept
        lines = own_copy(taken(lines, kept))
    return labels, lines


def _along_dimension(found: Coordinate, wanted: Any, title: str) -> tuple[Coordinate, Long]:
    """Its labels as the result is to have them, and the places that are wanted."""
    meant = _as_meant(found, wanted, title)
    if not isinstance(wanted, slice):
        return found, with_labels(meant, np.ravel(wanted), title)
    if (turned := _turned(found, wanted, title)) is None:
        return found, marked(in_range(meant, wanted, title))
    places = np.asarray(marked(in_range(turned, wanted, title)))
    return turned, places[np.argsort(turned.values[places], kind="stable")]


def _as_meant(found: Coordinate, wanted: Any, title: str) -> Coordinate:
    """Text, and counts of months, are taken as dates if that is how they are asked for."""
    if is_time(found) or (dates := as_dates(found)) is None:
        return found
    ends = [own for own in (wanted.start, wanted.stop) if own is not None] if isinstance(wanted, slice) else None
    if found.values.dtype.kind == "U":
        is_by_name = ends is None and _are_there(composed(np.ravel(wanted).astype(str)), found).any()
        return found if is_by_name else dates
    if any(re.search(r"\d[-/]", str(own)) for own in ends or np.ravel(wanted)):
        return dates
    warn(f"{title} is in {found.attributes['units']!r}, and is selected by those numbers; for years, use {title}.year")
    return found


def _turned(found: Coordinate, wanted: slice, title: str, *, is_dimension: bool = True) -> Coordinate | None:
    """The longitudes with those moved that a range reaches only past the grid's edge; None if there are none."""
    if not is_longitude(title, found) or wanted.start is None or wanted.stop is None:
        return None
    west, east = (_number(found, end, title) for end in (wanted.start, wanted.stop))
    if west > east:
        other = f"{west - FULL_TURN:.6g}:{east:.6g}" if west > FULL_TURN / 2 else f"{west:.6g}:{east + FULL_TURN:.6g}"
        warn(
            f"a range that is given backwards keeps {title} from {east:.6g} to {west:.6g}; "
            f"for the other side, write it as {other}"
        )
        return None
    low, high = bounds_of(found, wanted, title)
    turned = by_rows(partial(turned_into, west=low, east=high), found.values)
    if is_dimension:  # a grid may have one meridian at both of its edges
        values, turned = np.asarray(found.values), np.asarray(turned)
        turned = np.where(np.isin(turned.round(4), values.round(4)), values, turned)
        if np.array_equal(turned, values):
            return None
    return found._replace(values=turned)


def _marks(found: Coordinate, wanted: Any, name: str) -> Long:
    """Whether each value of an annotation is wanted."""
    if not isinstance(wanted, slice) and (
        (np.size(wanted) > 2 and np.asarray(wanted).dtype == bool) or None in np.ravel(wanted).tolist()
    ):
        raise ValueError(f"{name} takes a list of its values, or a range; give a mask in place of the whole dict")
    found, kind = _as_meant(found, wanted, name), found.values.dtype.kind
    if is_time(found):
        spans = [wanted] if isinstance(wanted, slice) else [slice(own, own) for own in np.ravel(wanted)]
        return by_rows(_any, *(in_range(found, own, name) for own in spans))
    if not isinstance(wanted, slice):
        return by_rows(partial(_are_among, _listed_values(found, np.ravel(wanted), name)), found.values)
    if kind == "U":
        found = _as_numbers(found, wanted, name)
    ends = [None if end is None else _number(found, end, name) for end in (wanted.start, wanted.stop)]
    if name.rpartition(".")[2] in _CYCLES and None not in ends and ends[0] > ends[1]:  # type: ignore[operator]
        raise ValueError(f"a range of {name} does not wrap round; list the values, as in 12,1,2")
    if turned := _turned(found, wanted, name, is_dimension=False):
        return in_range(turned, wanted, name)
    if wanted.step is not None:
        raise ValueError(f"a range of {name} takes no step, got {shown(wanted)}; list the values instead")
    low, high = (end if end is not None else limit for end, limit in zip(ends, (-np.inf, np.inf), strict=True))
    return by_rows(partial(is_between, min(low, high), max(low, high)), found.values)


def _any(*marks: Array) -> Array:
    return np.asarray(np.any(marks, axis=0))


def _are_among(wanted: Array, values: Array) -> Array:
    return np.isin(composed(values) if values.dtype.kind == "U" else values, wanted)


def _number(found: Coordinate, label: Any, name: str) -> Any:
    """In the annotation's own precision, so that it compares as it would in pandas."""
    low, high = span(found._replace(values=np.zeros(1, found.values.dtype)), label, name)
    return found.values.dtype.type(low) if found.values.dtype.kind == "f" else high


def _as_numbers(found: Coordinate, wanted: slice, name: str) -> Coordinate:
    """Chromosomes and clusters are numbers that are kept as text. Any other text lies in no range."""
    if np.isnan(_decimals(np.array([str(end) for end in (wanted.start, wanted.stop) if end is not None], str))).any():
        raise ValueError(f"{name} holds text, which has no range such as {shown(wanted)}; list the values instead")
    return Coordinate(by_rows(_decimals, found.values), {})


def _decimals(texts: Array) -> Array:
    distinct, places = np.unique(texts, return_inverse=True)
    return np.array([float(text) if NUMBER.fullmatch(text.strip()) else np.nan for text in distinct.tolist()])[places]


def _listed_values(found: Coordinate, wanted: Array, name: str) -> Array:
    """As the annotation has them. Each must be there."""
    kind, texts = found.values.dtype.kind, [str(own).strip() for own in wanted.tolist()]
    if is_boolean(found):
        if not all(text.lower() in _TRUTHS for text in texts):
            raise ValueError(f"{name} is true or false, so it cannot be selected by {', '.join(texts)}")
        return np.array([_TRUTHS[text.lower()] for text in texts], bool)
    if kind != "U":
        values = np.array([_number(found, text, name) for text in texts])
    elif name.endswith(".season"):
        values = np.char.upper(np.array(texts, str))
    elif name == "chromosome":
        values = _as_they_are_called(texts, found)
    else:
        values = composed(wanted.astype(str))
    for lacking in values[~_are_there(values, found)][:1].tolist():
        first = np.unique(found.values[:_VALUES_LOOKED_AT])
        some = listed([str(own) for own in first[~are_blank(first)].tolist()])
        hint = f". A value with a comma needs {name}=@FILE" if "," in "".join(map(str, first)) else ""
        raise ValueError(f"there is no {name} {lacking!r} to select; it has such values as: {some}{hint}")
    return values


def _are_there(wanted: Array, found: Coordinate) -> Array:
    is_there = np.zeros(len(wanted), bool)
    for values in (found.values[band] for band in bands_along(found.values)):
        is_there |= np.isin(wanted, composed(values) if values.dtype.kind == "U" else values)
    return is_there


def _as_they_are_called(chromosomes: list[str], found: Coordinate) -> Array:
    """Files may write 23 for X, and may have "chr" before either. A number that is there stands for itself alone."""
    names, meant = names_in(found), []
    for wanted in map(plain_chromosome, chromosomes):
        alike = [name for name in names if chromosome_key(name) == chromosome_key(wanted)]
        if wanted in names and (wanted.isdecimal() or not is_human(found, names)):
            alike = [wanted]
        meant += alike or [wanted]
    return np.array(meant, str)
