"""Makes one source of several that have the same rows, side by side."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .access import Tally
from .coordinate import Coordinate, one_after_another
from .identity import ABSENT, places_of
from .labels import Labels, Quantity
from .long import bands_along
from .origin import Origin
from .reader import Reader, Reordered, Transposed
from .stack import StackedReader
from .stacking import aligned_labels, shared_notes
from .variants import variant_key

_COMPARED_VARIANTS = 100  # of each fileset, against all of every other


def _beside(readers: Sequence[Reader]) -> Reader:
    return Transposed(StackedReader([Transposed(reader) for reader in readers]))


def side_by_side(parts: Sequence[tuple[Reader, Origin]], names: Sequence[str], tally: Tally) -> tuple[Reader, Origin]:
    """Variables on one grid. Their names become the first dimension of the columns."""
    holder = parts[0][1].name.removesuffix(f" [{names[0]}]")
    origins = [
        replace(origin, name=f"the variable {name!r} of {holder}")
        for (_, origin), name in zip(parts, names, strict=True)
    ]
    (rows, downs), (columns, acrosses) = (
        aligned_labels([origin.long_labels(side, tally) for origin in origins], side, origins) for side in (0, 1)
    )
    reader, first = (
        _beside([Reordered(part[0], *own) for part, *own in zip(parts, downs, acrosses, strict=True)]),
        parts[0][1],
    )
    reader.layout = replace(
        reader.layout, description=f"{len(parts)} variables, the first {parts[0][0].layout.description}"
    )
    coordinates = {0: Coordinate(np.array(names), {})} | {axis + 1: c for axis, c in columns.coordinates.items()}
    columns = Labels((len(names), *columns.shape), ("variable", *columns.titles(1)), coordinates)
    units = [origin.quantity.units or "?" for origin in origins]
    quantity = Quantity(", ".join(names), None if "?" in units else ", ".join(units))
    annotations = {
        (side, name): found._replace(axes=tuple(axis + side for axis in found.axes))
        for (side, name), found in first.annotations.items()
        if (downs, acrosses)[side][0] is None and all((side, name) in own.annotations for own in origins)
    }
    name, choices = f"{holder} [{', '.join(names)}]", first.choices | {"dataset": list(names)}
    return reader, Origin(name, rows, columns, {}, quantity, choices, annotations, first.notes, kinds=first.kinds)


def are_of_other_variants(origins: Sequence[Origin], tally: Tally) -> bool:
    """Whether these are filesets of the same people, as with one for each chromosome."""
    if any(origin.kinds != ("people", "variants") for origin in origins):
        return False
    people = [origin.labels(0, tally).coordinates[0] for origin in origins[:2]]
    if len(people[0].values) != len(people[1].values) or (places_of(people[0], people[1]) == ABSENT).any():
        return False
    first, second = (origin.long_labels(1, tally).coordinates[0] for origin in origins[:2])
    return _shared_variant(first, second) is None


def _shared_variant(first: Coordinate, second: Coordinate) -> str | None:
    """By its name, place and alleles. Files that overlap do so at an end of one, or throughout."""
    for ours, theirs in ((first, second), (second, first)):
        some = ours.at(np.unique(np.linspace(0, len(ours.values) - 1, _COMPARED_VARIANTS).astype(np.intp))).in_memory()
        assert some.marks is not None and theirs.marks is not None
        keys = set(zip(some.values.tolist(), map(variant_key, some.marks[:].tolist()), strict=True))
        for band in bands_along(theirs.values):
            names = theirs.values[band]
            is_named_so = np.isin(names, some.values)
            marks = theirs.marks[band][is_named_so] if is_named_so.any() else []
            for name, mark in zip(names[is_named_so].tolist(), marks, strict=True):
                if (name, variant_key(mark)) in keys:
                    return f"{name!r} ({mark})"
    return None


def joined_filesets(parts: Sequence[tuple[Reader, Origin]], tally: Tally) -> tuple[Reader, Origin]:
    origins = [origin for _, origin in parts]
    people, orders = aligned_labels([origin.long_labels(0, tally) for origin in origins], 0, origins)
    variants = [origin.long_labels(1, tally).coordinates[0] for origin in origins]
    _refuse_overlap(variants, origins, tally)
    reader = _beside([Reordered(part[0], order, None) for part, order in zip(parts, orders, strict=True)])
    reader.layout = replace(
        reader.layout, description=f"{len(parts)} filesets, the first {parts[0][0].layout.description}"
    )
    first, columns = origins[0], Labels((reader.layout.shape[1],), None, {0: one_after_another(variants)})
    annotations = {
        (side, name): found._replace(read=partial(_read_chained, name, origins)) if side else found
        for (side, name), found in first.annotations.items()
        if all((side, name) in origin.annotations for origin in origins)
    }
    name, notes = f"{first.name} and {len(parts) - 1} more", shared_notes(origins, "side by side")
    return reader, replace(
        first, name=name, rows=people, columns=columns, unread={}, annotations=annotations, notes=notes
    )


def _refuse_overlap(variants: list[Coordinate], origins: Sequence[Origin], tally: Tally) -> None:
    chromosomes = []
    for origin in origins:
        values = origin.annotations[1, "chromosome"].read(tally).values
        chromosomes.append({name for band in bands_along(values) for name in np.unique(values[band]).tolist()})
    for a, b in itertools.combinations(range(len(origins)), 2):
        if chromosomes[a] & chromosomes[b] and (shared := _shared_variant(variants[a], variants[b])):
            raise ValueError(
                f"{origins[a].name} and {origins[b].name} both have the variant {shared}, which would count twice; "
                "leave one of them out, or merge them with plink"
            )


def _read_chained(name: str, origins: Sequence[Origin], tally: Tally) -> Coordinate:
    return one_after_another([origin.annotations[1, name].read(tally) for origin in origins])
