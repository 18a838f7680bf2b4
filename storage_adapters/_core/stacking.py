"""Makes one source of several, one below the other, after holding the labels of each against those before it."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .access import Tally
from .alignment import ComparedNames, alignment, check_quantity, comparable, warn_of_other_places
from .coordinate import Coordinate, one_after_another
from .delegation import of_each
from .index import Array
from .labels import Auxiliary, Labels, Quantity
from .long import Progression, are_equal, as_type, by_rows, chained, is_rising
from .origin import Annotation, CoordinateReader, Origin, known
from .reader import Reader, Reordered, digest
from .scratch import Spill, own_copy
from .stack import StackedReader
from .times import date_text, is_time
from .variants import BY_FAMILY, Recoded, fuller_marks, swapped_variants, with_families

_MOST_NOTES, _DATE = 5, re.compile(r"\d{4}-\d\d")

Orders = Sequence[Array | None]  # for each source, the one that brings its lines into line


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
    all_columns, snapshots = _without_stamps(_column_labels(origins, tally), not first.rows.shape)
    inner_axes = range(1, len(first.rows.shape))
    all_inner = [origin.labels(0, tally, skip=1).along(inner_axes) for origin in origins]
    are_calls = all(origin.kinds[1] == "variants" for origin in origins)
    columns, column_orders = aligned_labels(all_columns, 1, origins, may_swap=are_calls)
    inner, inner_orders = aligned_labels(all_inner, 0, origins)
    row_orders = [
        None if within is None else np.add.outer(np.arange(0, origin.rows.size, inner.size), within).ravel()
        for origin, within in zip(origins, inner_orders, strict=True)
    ]
    readers = [
        reader if down is None and across is None else Reordered(reader, down, across)
        for (reader, _), down, across in zip(parts, row_orders, column_orders, strict=True)
    ]
    _compare_grids(origins, all_columns, column_orders, tally)
    if are_calls:
        each = [own if order is None else own.at(order) for own, order in zip(all_columns, column_orders, strict=True)]
        columns, readers = _counting_one_allele(each, readers, origins)
    length = sum(origin.rows.size for origin in origins) // inner.size
    coordinates = {axis + 1: coordinate for axis, coordinate in inner.coordinates.items()}
    if snapshots:
        coordinates[0] = _joined(snapshots, "row", origins)
    rows = Labels((length, *inner.shape), first.rows.names or None, coordinates)
    name = f"{parts[0][1].name} and {len(origins) - 1} more"
    annotations = _shared_annotations(origins, (row_orders, column_orders), rows)
    unread, notes = _stacking_axis(origins), shared_notes(origins, "one below the other")
    kinds = next((origin.kinds for origin in origins if any(origin.kinds)), first.kinds)
    origin = Origin(name, rows, columns, unread, quantity, first.choices, annotations, notes, kinds=kinds)
    return StackedReader(readers), replace(origin, valid_range=shared_range(origins))


def _column_labels(origins: Sequence[Origin], tally: Tally) -> list[Labels]:
    """Those that repeat the ones before them are held once."""
    found: list[Labels] = []
    for own in of_each(_columns_of, origins, tally, origins[0].columns.size):
        found.append(found[-1] if found and _are_the_same(found[-1], own) else own)
    return found


def _columns_of(origin: Origin, tally: Tally) -> Labels:
    return origin.long_labels(1, tally)


def _are_the_same(first: Labels, second: Labels) -> bool:
    def contents(labels: Labels) -> list[object]:
        coordinates = sorted(labels.coordinates.items())
        own = [(axis, c.values.dtype, digest(c.values, c.marks, c.attributes)) for axis, c in coordinates]
        return [labels.shape, labels.names, own]

    return not (first.auxiliary or second.auxiliary) and contents(first) == contents(second)


def _grid_of(origin: Origin, tally: Tally) -> dict[str, Auxiliary]:
    return origin.auxiliary(1, tally)


def _compare_grids(origins: Sequence[Origin], all_columns: list[Labels], orders: Orders, tally: Tally) -> None:
    if not (auxiliary := origins[0].auxiliary(1, tally)):
        return
    first = replace(all_columns[0], auxiliary=auxiliary)
    grids = of_each(_grid_of, origins[1:], tally, first.size)
    for origin, own, order, grid in zip(origins[1:], all_columns[1:], orders[1:], grids, strict=True):
        found = replace(own, auxiliary=grid)
        warn_of_other_places(first, orders[0], found, order, ComparedNames(origin.name, origins[0].name))


def shared_range(origins: Sequence[Origin]) -> tuple[float, float] | None:
    """The valid one that covers those of all, if all have one."""
    ranges = [origin.valid_range for origin in origins if origin.valid_range]
    return (min(low for low, _ in ranges), max(high for _, high in ranges)) if len(ranges) == len(origins) else None


def _counting_one_allele(
    variants: list[Labels], readers: list[Reader], origins: Sequence[Origin]
) -> tuple[Labels, list[Reader]]:
    """A fileset may not know an allele that none of its people has, so all are held against the fullest marks."""
    found, recoded = variants[0].coordinates[0], []
    for own in (labels.coordinates[0].marks for labels in variants[1:]):
        if found.marks is not None and own is not None and not are_equal(found.marks, own):
            found = found._replace(marks=own_copy(by_rows(fuller_marks, found.marks, own)))
    shared = replace(variants[0], coordinates={0: found})
    for labels, reader, origin in zip(variants, readers, origins, strict=True):
        if found is not variants[0].coordinates[0]:
            named = replace(labels, coordinates={0: found._replace(marks=labels.coordinates[0].marks)})
            alignment(shared, named, 1, ComparedNames(origin.name, "another fileset"), may_swap=True)
        is_swapped = swapped_variants(found, labels.coordinates[0])
        recoded.append(reader if is_swapped is None else Recoded(reader, is_swapped))
    return shared, recoded


def _shared_annotations(
    origins: Sequence[Origin], orders: tuple[Orders, Orders], rows: Labels
) -> dict[tuple[int, str], Annotation]:
    """Those that every source has, and `source`, which numbers the sources from 0."""
    tops = np.cumsum([origin.rows.size for origin in origins]) * rows.shape[0] // rows.size
    shared = {(0, "source"): Annotation("source", (0,), known(by_rows(partial(_part_at, tops), Progression(tops[-1]))))}
    for (side, name), first in origins[0].annotations.items():
        if not all((side, name) in origin.annotations for origin in origins):
            continue
        if side == 0:
            axes = (0,) if first.axes in ((), (0,)) else tuple(range(len(rows.shape)))
            read: CoordinateReader = partial(_read_for_rows, name, origins, orders[0], len(axes) > 1)
        else:
            model = next(origin for origin, order in zip(origins, orders[1], strict=True) if order is None)
            axes, read = model.annotations[side, name].axes, model.annotations[side, name].read
            if not first.is_coordinate:
                axes, read = (
                    tuple(range(len(model.columns.shape))),
                    partial(_read_for_columns, name, origins, orders[1]),
                )
        shared[side, name] = Annotation(name, axes, read, first.is_coordinate)
    return shared


def _part_at(tops: Array, lines: Array) -> Array:
    return tops.searchsorted(lines, "right")


def _by_line(found: Annotation, labels: Labels, order: Array | None, tally: Tally) -> Coordinate:
    own = found.read(tally)
    if order is None and found.axes == tuple(range(len(labels.shape))):
        return own
    return own.at(labels.places_of(Progression(labels.size) if order is None else order, found.axes))


def _read(read: CoordinateReader, tally: Tally) -> Coordinate:
    return read(tally)


def _of_rows(readers: list[CoordinateReader], origins: Sequence[Origin], tally: Tally) -> Iterator[Coordinate]:
    return of_each(_read, readers, tally, max(origin.rows.size for origin in origins))


def _read_for_rows(name: str, origins: Sequence[Origin], orders: Orders, is_by_line: bool, tally: Tally) -> Coordinate:
    readers: list[CoordinateReader] = []
    for origin, order in zip(origins, orders, strict=True):
        lines = (origin.rows, order) if is_by_line else (Labels(origin.rows.shape[:1] or (1,)), None)
        readers.append(partial(_by_line, origin.annotations[0, name], *lines))
    spill = Spill()
    parts = [own._replace(values=spill.kept(own.values)) for own in _of_rows(readers, origins, tally)]
    for part, origin in zip(parts, origins, strict=True):
        if (part.values.dtype.kind == "U") != (parts[0].values.dtype.kind == "U"):
            raise ValueError(f"{name} is text in only one of {origins[0].name} and {origin.name}; give it one type")
    parts = comparable(parts, name, [ComparedNames(origin.name, origins[0].name) for origin in origins])
    values = chained([part.values for part in parts])
    if not is_time(parts[0]) and any(part.values.dtype == "f4" for part in parts):  # else its 0.1 is no other's 0.1
        values = as_type(values, "f4")
    return Coordinate(own_copy(values), parts[0].attributes)


def _read_for_columns(name: str, origins: Sequence[Origin], orders: Orders, tally: Tally) -> Coordinate:
    readers = [
        partial(_by_line, o.annotations[1, name], o.columns, order) for o, order in zip(origins, orders, strict=True)
    ]
    parts = of_each(_read, readers, tally, origins[0].columns.size)
    first = next(parts)
    for part, origin in zip(parts, origins[1:], strict=True):
        if digest(part.values) != digest(first.values) and not are_equal(part.values, first.values):
            raise ValueError(f"{origin.name} and {origins[0].name} differ in {name!r}; select the columns by name")
    return first


def shared_notes(origins: Sequence[Origin], how: str) -> tuple[str, ...]:
    """The order of the sources, the first one's notes, and a few of the others where they differ."""
    names = [origin.name for origin in origins]
    shown = names if len(names) <= 4 else [*names[:3], "...", names[-1]]
    folder = os.path.dirname(os.path.commonprefix(names))  # noqa: RUF071
    order = ", ".join(name.removeprefix(folder + os.sep) if folder else name for name in shown)
    others = [f"in {own.name}: {note}" for own in origins for note in own.notes if note not in origins[0].notes]
    more = [f"and {len(others) - _MOST_NOTES} more such notes"] if len(others) > _MOST_NOTES else []
    return (f"{len(names)} sources, {how}: {order}", *origins[0].notes, *others[:_MOST_NOTES], *more)


def _shared_quantity(origins: Sequence[Origin]) -> Quantity:
    shared, holder = origins[0].quantity, origins[0].name
    for origin in origins:
        check_quantity(shared, own := origin.quantity, ComparedNames(origin.name, holder))
        both = Quantity(shared.name or own.name, shared.units or own.units, shared.log_base or own.log_base)
        shared, holder = both, holder if both == shared else origin.name
    logged, plain = ([own.name for own in origins if bool(own.quantity.log_base) is kind] for kind in (True, False))
    if logged and plain:
        warnings.warn(f"{logged[0]} says that it holds logarithms, but {plain[0]} does not; check both", stacklevel=2)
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


def aligned_labels(
    all_labels: list[Labels], side: int, origins: Sequence[Origin], may_swap: bool = False
) -> tuple[Labels, Orders]:
    """The labels of the first source that has the most, and the order that brings each source into line with them."""
    best = max(range(len(origins)), key=lambda n: (len(all_labels[n].coordinates), all_labels[n].is_named))
    return all_labels[best], [
        alignment(all_labels[best], labels, side, ComparedNames(origin.name, origins[best].name), may_swap=may_swap)
        for labels, origin in zip(all_labels, origins, strict=True)
    ]


def _stacking_axis(origins: Sequence[Origin]) -> dict[tuple[int, int], CoordinateReader]:
    if not all((0, 0) in origin.unread or 0 in origin.rows.coordinates for origin in origins):
        return {}
    return {(0, 0): partial(_read_joined, origins)}


def _read_joined(origins: Sequence[Origin], tally: Tally) -> Coordinate:
    parts, spill = [], Spill()
    readers = [known(*own) if (own := o.rows.coordinates.get(0)) else o.unread[0, 0] for o in origins]
    for found in _of_rows(readers, origins, tally):
        parts.append(
            Coordinate(
                spill.kept(found.values), found.attributes, None if found.marks is None else spill.kept(found.marks)
            )
        )
    return _joined(parts, origins[0].rows.titles(0)[0], origins)


def _joined(parts: list[Coordinate], title: str, origins: Sequence[Origin]) -> Coordinate:
    parts = comparable(parts, title, [ComparedNames(origin.name, origins[0].name) for origin in origins])
    if all(is_time(part) or _DATE.match(str(part.values[0])) for part in parts):
        _warn_of_overlap(parts, title, origins)
    if all(part.attributes == BY_FAMILY for part in parts):
        _warn_of_shared_people(parts, origins)
    return one_after_another(parts)


def _warn_of_shared_people(people: list[Coordinate], origins: Sequence[Origin]) -> None:
    names = [np.unique(with_families(own)) for own in people]
    distinct, counts = np.unique(np.concatenate(names), return_counts=True)
    for name in distinct[counts > 1][:1].tolist():
        first, second, *_ = (origin.name for origin, own in zip(origins, names, strict=True) if name in own)
        warnings.warn(
            f"{(counts > 1).sum()} people are in more than one fileset, and so count twice, such as {name!r} in "
            f"{first} and {second}; unless they only share their names, leave out the repeats",
            stacklevel=2,
        )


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
        coordinates[0] = one_after_another(parts)
    order = None if within is None else np.add.outer(np.arange(0, new.size, inner.size), within).ravel()
    return Labels((old.shape[0] + new.shape[0], *inner.shape), old.names, coordinates), order
