"""Makes one source of several that have the same rows, side by side."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .access import Tally
from .coordinate import Coordinate, one_after_another
from .identity import ABSENT, places_of
from .index import Array
from .labels import Labels, Quantity
from .long import Long, bands_along, by_rows
from .origin import Origin
from .reader import Reader, Reordered, Transposed
from .stack import StackedReader
from .stacking import aligned_labels, shared_notes, shared_range
from .variants import chromosome_key, variant_key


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
    origin = Origin(name, rows, columns, {}, quantity, choices, annotations, first.notes, kinds=first.kinds)
    return reader, replace(origin, valid_range=shared_range(origins))


def are_of_other_variants(origins: Sequence[Origin], tally: Tally) -> bool:
    """Whether these filesets are meant to lie side by side, as with one for each chromosome. The first two tell."""
    if any(origin.kinds != ("people", "variants") for origin in origins):
        return False
    people = [origin.labels(0, tally).coordinates[0] for origin in origins[:2]]
    if (places_of(people[0], people[1]) == ABSENT).all():
        return False
    if not _chromosomes(origins[0], tally) & _chromosomes(origins[1], tally):
        return True
    first, second = (origin.long_labels(1, tally).coordinates[0] for origin in origins[:2])
    return bool(2 * _are_shared(first, second).sum() < len(first.values))


def _chromosomes(origin: Origin, tally: Tally) -> set[str]:
    values = origin.annotations[1, "chromosome"].read(tally).values
    return {chromosome_key(name) for band in bands_along(values) for name in np.unique(values[band]).tolist()}


def _are_shared(first: Coordinate, second: Coordinate) -> Array:
    """Whether the second has each variant of the first: by its name, or by its place and alleles."""
    assert first.marks is not None and second.marks is not None
    by_name = np.isin(_hashes(first.values, str), _hashes(second.values, str)) & by_rows(_are_names, first.values)
    return np.asarray(by_name | np.isin(_hashes(first.marks, variant_key), _hashes(second.marks, variant_key)))


def _hashes(texts: Long, key: Callable[[str], str]) -> Array:
    return np.fromiter((hash(key(text)) for band in bands_along(texts) for text in texts[band].tolist()), np.int64)


def _are_names(names: Array) -> Array:
    return np.asarray(names != ".")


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
    chromosomes = [_chromosomes(origin, tally) for origin in origins]
    for a, b in itertools.combinations(range(len(origins)), 2):
        for line in (
            np.flatnonzero(_are_shared(variants[a], variants[b]))[:1] if chromosomes[a] & chromosomes[b] else ()
        ):
            raise ValueError(
                f"{origins[a].name} and {origins[b].name} both have the variant {variants[a].values[line].item()!r}, "
                "which would count twice; leave one of them out, or merge them with plink"
            )


def _read_chained(name: str, origins: Sequence[Origin], tally: Tally) -> Coordinate:
    return one_after_another([origin.annotations[1, name].read(tally) for origin in origins])
