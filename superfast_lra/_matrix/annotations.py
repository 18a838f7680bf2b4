"""Finds what a name stands for along one side of a source: a coordinate, an annotation, or a part of a date."""

from __future__ import annotations

import numpy as np

from storage_adapters._internal import SIDES, UNSURE, Array, Auxiliary, Coordinate, CountedSource, Labels, as_dates

from .matching import DATE_PARTS, date_part, same_text

_MOST_LISTED = 30


def annotation_names(counted: CountedSource, side: int) -> list[str]:
    return [name for own, name in counted.origin.annotations if own == side]


def listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more or "none"


def annotation_of(counted: CountedSource, labels: Labels, side: int, name: str) -> Auxiliary:
    if found := _named(counted, labels, side, name):
        return found
    whole, _, part = name.rpartition(".")
    if found := _named(counted, labels, side, whole):
        if (dates := as_dates(found.coordinate)) is None or part not in DATE_PARTS:
            raise ValueError(f"there is no {name!r}; only dates have parts, and those are {', '.join(DATE_PARTS)}")
        return Auxiliary(found.axes, date_part(dates, part))
    others = [
        *(counted.origin.rows, counted.origin.columns)[1 - side].titles(1 - side),
        *annotation_names(counted, 1 - side),
    ]
    if any(same_text(own, typed) for own in others for typed in (name, whole)):
        raise ValueError(f"the {SIDES[side]}s have no {name!r}; it and its like belong in {SIDES[1 - side]}s")
    hint = "" if side or labels.names else ". A table's column of numbers is one only if names (--names) lists it"
    raise ValueError(
        f"the {SIDES[side]}s of {counted.origin.name} have no dimension or annotation {name!r}; they run along "
        f"{', '.join(labels.titles(side))}, and their annotations are: {listed(annotation_names(counted, side))}{hint}"
    )


def _named(counted: CountedSource, labels: Labels, side: int, name: str) -> Auxiliary | None:
    coordinates = labels.all_coordinates(side)
    for title, found in coordinates.items():
        if same_text(title, name):
            return found
    for title in annotation_names(counted, side):
        if same_text(title, name):
            return counted.annotation(side, title)
    if name == "time" and not labels.names:  # the dates that name a table's rows
        return next((found for found in coordinates.values() if as_dates(found.coordinate)), None)
    return None


def are_blank(values: Array) -> Array:
    return np.asarray(values == "" if values.dtype.kind == "U" else values != values)


def is_boolean(found: Coordinate) -> bool:
    return found.values.dtype in (bool, UNSURE)
