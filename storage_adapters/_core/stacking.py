"""Makes one source of several, after holding the labels of each against those before it."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .access import Tally
from .alignment import ComparedNames, alignment, check_quantity, comparable
from .coordinate import Coordinate
from .index import Array
from .labels import Labels, Quantity
from .long import are_equal, chained, is_rising
from .origin import CoordinateReader, Origin
from .reader import Reader, Reordered, Transposed
from .scratch import Spill
from .stack import StackedReader
from .times import date_text, is_time

_MOST_NOTES, _DATE = 5, re.compile(r"\d{4}-\d\d")


def stacked(parts: Sequence[tuple[Reader, Origin]], tally: Tally) -> tuple[Reader, Origin]:
    origins = [origin for _, origin in parts]
    if len({origin.name for origin in origins}) < len(origins):
        origins = [replace(origin, name=f"item {number} ({origin.name})") for number, origin in enumerate(origins)]
    first, quantity = origins[0], _shared_quantity(origins)
    if len(marks := {origin.decimal: origin.name for origin in origins if origin.decimal}) > 1:
        warnings.warn(
            f"{marks['.']} is read with a decimal point, and {marks[',']} with a decimal comma; "
            "if they have the same, name it with decimal (--decimal)",
            stacklevel=2,
        )
    for other in origins:
        if len(other.rows.shape) != len(first.rows.shape):
            raise ValueError(
                f"{other.name} has {len(other.rows.shape)} row axes, but {first.name} has {len(first.rows.shape)}; "
                "stacked sources may differ in the length of the first row axis only"
            )
    all_columns, snapshots = _without_stamps([origin.long_labels(1, tally) for origin in origins], not first.rows.shape)
    inner_axes = range(1, len(first.rows.shape))
    all_inner = [origin.labels(0, tally, skip=1).along(inner_axes) for origin in origins]
    columns, column_orders = _aligned(all_columns, 1, origins)
    inner, inner_orders = _aligned(all_inner, 0, origins)
    readers: list[Reader] = []
    for (reader, origin), within, across in zip(parts, inner_orders, column_orders, strict=True):
        down = None if within is None else np.add.outer(np.arange(0, origin.rows.size, inner.size), within).ravel()
        readers.append(reader if down is None and across is None else Reordered(reader, down, across))
    length = sum(origin.rows.size for origin in origins) // inner.size
    coordinates = {axis + 1: coordinate for axis, coordinate in inner.coordinates.items()}
    if snapshots:
        coordinates[0] = _joined(snapshots, "row", origins)
    rows = Labels((length, *inner.shape), first.rows.names or None, coordinates)
    name = f"{parts[0][1].name} and {len(origins) - 1} more"
    flags = _shared_flags(origins, column_orders)
    unread, notes = _stacking_axis(origins), _shared_notes(origins)
    return StackedReader(readers), Origin(name, rows, columns, unread, quantity, first.choices, flags, notes)


def side_by_side(parts: Sequence[tuple[Reader, Origin]], names: Sequence[str], tally: Tally) -> tuple[Reader, Origin]:
    """Variables on one grid. Their names become the first dimension of the columns."""
    holder = parts[0][1].name.removesuffix(f" [{names[0]}]")
    origins = [
        replace(origin, name=f"the variable {name!r} of {holder}")
        for (_, origin), name in zip(parts, names, strict=True)
    ]
    (rows, downs), (columns, acrosses) = (
        _aligned([origin.long_labels(side, tally) for origin in origins], side, origins) for side in (0, 1)
    )
    readers = [Transposed(Reordered(part[0], *orders)) for part, *orders in zip(parts, downs, acrosses, strict=True)]
    reader, first = Transposed(StackedReader(readers)), parts[0][1]
    reader.layout = replace(
        reader.layout, description=f"{len(parts)} variables, the first {parts[0][0].layout.description}"
    )
    coordinates = {0: Coordinate(np.array(names), {})} | {axis + 1: c for axis, c in columns.coordinates.items()}
    columns = Labels((len(names), *columns.shape), ("variable", *columns.titles(1)), coordinates)
    units = [origin.quantity.units or "?" for origin in origins]
    quantity = Quantity(", ".join(names), None if "?" in units else ", ".join(units))
    flags = {key: read for key, read in first.flags.items() if key[0] == 0 and downs[0] is None}
    choices = first.choices | {"dataset": list(names)}
    return reader, Origin(f"{holder} [{', '.join(names)}]", rows, columns, {}, quantity, choices, flags, first.notes)


def _shared_notes(origins: Sequence[Origin]) -> tuple[str, ...]:
    """The order of the sources, the first one's notes, and a few of the others where they differ."""
    names = [origin.name for origin in origins]
    shown = names if len(names) <= 4 else [*names[:3], "...", names[-1]]
    folder = os.path.dirname(os.path.commonprefix(names))  # noqa: RUF071
    order = ", ".join(name.removeprefix(folder + os.sep) if folder else name for name in shown)
    others = [f"in {own.name}: {note}" for own in origins for note in own.notes if note not in origins[0].notes]
    more = [f"and {len(others) - _MOST_NOTES} more such notes"] if len(others) > _MOST_NOTES else []
    return (f"{len(names)} sources, one below the other: {order}", *origins[0].notes, *others[:_MOST_NOTES], *more)


def _shared_flags(origins: Sequence[Origin], orders: Sequence[Array | None]) -> dict[tuple[int, str], CoordinateReader]:
    """Those that every source has."""
    keys = [key for key in origins[0].flags if all(key in origin.flags for origin in origins)]
    return {key: partial(_read_flag, key, origins, orders) for key in keys}


def _read_flag(
    key: tuple[int, str], origins: Sequence[Origin], orders: Sequence[Array | None], tally: Tally
) -> Coordinate:
    parts = [origin.flags[key](tally).values for origin in origins]
    if key[0] == 0:
        return Coordinate(chained(parts), {})
    parts = [part if order is None else part[order] for part, order in zip(parts, orders, strict=True)]
    for part, origin in zip(parts, origins, strict=True):
        if not are_equal(part, parts[0]):
            raise ValueError(f"{origin.name} and {origins[0].name} differ in {key[1]!r}; select the columns by name")
    return Coordinate(parts[0], {})


def _shared_quantity(origins: Sequence[Origin]) -> Quantity:
    shared, holder = origins[0].quantity, origins[0].name
    for origin in origins:
        check_quantity(shared, origin.quantity, ComparedNames(origin.name, holder))
        known = Quantity(shared.name or origin.quantity.name, shared.units or origin.quantity.units)
        shared, holder = known, holder if known == shared else origin.name
    return shared


def _without_stamps(all_labels: list[Labels], are_snapshots: bool) -> tuple[list[Labels], list[Coordinate]]:
    """Where each source is one row, a dimension of length 1 that differs among them (the time, say) labels the rows."""
    first = all_labels[0]
    if not are_snapshots or any(labels.names != first.names or labels.shape != first.shape for labels in all_labels):
        return all_labels, []
    stamps = {}
    for axis, own in first.coordinates.items():
        found = [labels.coordinates[axis] for labels in all_labels if axis in labels.coordinates]
        if first.shape[axis] == 1 and any(
            c.values[0] != own.values[0] or c.attributes != own.attributes for c in found
        ):
            stamps[axis] = found
    rest = [
        replace(labels, coordinates={axis: c for axis, c in labels.coordinates.items() if axis not in stamps})
        for labels in all_labels
    ]
    return rest, next((found for found in stamps.values() if len(found) == len(all_labels)), [])


def _aligned(all_labels: list[Labels], side: int, origins: Sequence[Origin]) -> tuple[Labels, list[Array | None]]:
    """The labels of the first source that has the most, and the order that brings each source into line with them."""
    best = max(range(len(origins)), key=lambda n: (len(all_labels[n].coordinates), all_labels[n].is_named))
    return all_labels[best], [
        alignment(all_labels[best], labels, side, ComparedNames(origin.name, origins[best].name))
        for labels, origin in zip(all_labels, origins, strict=True)
    ]


def _stacking_axis(origins: Sequence[Origin]) -> dict[tuple[int, int], CoordinateReader]:
    if not all((0, 0) in origin.unread or 0 in origin.rows.coordinates for origin in origins):
        return {}
    return {(0, 0): partial(_read_joined, origins)}


def _read_joined(origins: Sequence[Origin], tally: Tally) -> Coordinate:
    parts, spill = [], Spill()
    for origin in origins:
        found = origin.rows.coordinates.get(0) or origin.unread[0, 0](tally)
        parts.append(found._replace(values=spill.kept(found.values)))
    return _joined(parts, origins[0].rows.titles(0)[0], origins)


def _joined(parts: list[Coordinate], title: str, origins: Sequence[Origin]) -> Coordinate:
    parts = comparable(parts, title, [ComparedNames(origin.name, origins[0].name) for origin in origins])
    if all(is_time(part) or _DATE.match(str(part.values[0])) for part in parts):
        _warn_of_overlap(parts, title, origins)
    return Coordinate(chained([part.values for part in parts]), parts[0].attributes)


def _warn_of_overlap(times: list[Coordinate], title: str, origins: Sequence[Origin]) -> None:
    """Files may interleave, as those of single months do. So what counts is a time that stands in two of them."""
    rising = sorted((n for n, own in enumerate(times) if is_rising(own.values)), key=lambda n: times[n].values[0])
    unfinished: list[int] = []
    for number in rising:
        first = times[number].values[0]
        unfinished = [n for n in unfinished if times[n].values[-1] >= first]
        for earlier in unfinished:
            if times[earlier].values[times[earlier].values.searchsorted(first)] == first:
                date = date_text(times[number], 0) if is_time(times[number]) else repr(str(first))
                warnings.warn(
                    f"{origins[earlier].name} and {origins[number].name} overlap in {title}, from "
                    f"{date} on, so those rows count twice; unless they are separate runs, "
                    "leave out the repeats",
                    stacklevel=2,
                )
                return
        unfinished.append(number)


def appended_labels(old: Labels, new: Labels, compared: ComparedNames) -> tuple[Labels, Array | None]:
    """The labels of some rows with more below them, and the order that brings the new ones into line."""
    old, new = (labels if labels.shape else Labels((1,)) for labels in (old, new))
    if len(old.shape) != len(new.shape):
        return Labels((old.size + new.size,)), None
    inner_axes = range(1, len(old.shape))
    inner = old.along(inner_axes)
    within = alignment(inner, new.along(inner_axes), 0, compared)
    coordinates = {axis: coordinate for axis, coordinate in old.coordinates.items() if axis}
    if 0 in old.coordinates and 0 in new.coordinates:
        parts = comparable([old.coordinates[0], new.coordinates[0]], old.titles(0)[0], [compared, compared])
        coordinates[0] = Coordinate(chained([part.values for part in parts]), parts[0].attributes)
    order = None if within is None else np.add.outer(np.arange(0, new.size, inner.size), within).ravel()
    return Labels((old.shape[0] + new.shape[0], *inner.shape), old.names, coordinates), order
