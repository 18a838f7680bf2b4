"""Compares labels where two things meet: another order is aligned, and any other difference refused."""

from __future__ import annotations

import re
import warnings
from typing import NamedTuple, Self

import numpy as np

from .coordinate import Coordinate, plain_labels
from .geography import are_apart, is_latitude, is_longitude
from .identity import ABSENT, AMBIGUOUS, places_of
from .index import Array
from .labels import SIDES, Labels, Quantity
from .long import Long, LongArray, Progression, are_equal, by_rows, is_rising, marked_any, taken
from .times import as_dates, calendar_of, date_text, is_time, on_one_scale
from .variants import BY_FAMILY, SWAPPED, are_one_by_one, are_variants, relations

_SPELLINGS = {
    "degrees_north": ("degree_north", "degrees_n", "degree_n", "degreesn", "degreen"),
    "degrees_east": ("degree_east", "degrees_e", "degree_e", "degreese", "degreee"),
    "degC": ("degc", "deg_c", "celsius", "degree_c", "degrees_c", "degree_celsius", "degrees_celsius", "°c"),
    "K": ("kelvin", "degk", "deg_k", "degrees_k"),
    "m": ("meter", "meters", "metre", "metres"),
    "hPa": ("mb", "mbar", "millibar", "millibars"),
}


class ComparedNames(NamedTuple):
    """The names of the two things, for messages."""

    found: str
    expected: str
    if_lacking: str = "give data that has it"

    def refusal(self, found: str, expected: str, remedy: str) -> ValueError:
        return ValueError(f"{self.found} has {found}, but {self.expected} has {expected}; {remedy}")


def check_quantity(expected: Quantity, found: Quantity, compared: ComparedNames) -> None:
    if expected.name and found.name and expected.name != found.name:
        remedy = "if it is the one you mean, name it with dataset (--dataset), or rename it"
        raise compared.refusal(f"the variable {found.name!r}", repr(expected.name), remedy)
    if expected.log_base and found.log_base and expected.log_base != found.log_base:
        ours, theirs = (f"logarithms to the base {own.log_base:.3g}" for own in (expected, found))
        raise compared.refusal(theirs, ours, "bring them to one base")
    _check_units(expected.units, found.units, "values", compared)


def _check_units(expected: object, found: object, what: str, compared: ComparedNames) -> None:
    if expected and found and _spelt(str(expected)) != _spelt(str(found)):
        raise compared.refusal(f"{what} in {found!r}", f"them in {expected!r}", "convert them to the same units")


def _spelt(units: str) -> str:
    plain = units.strip().replace(" ", "_")
    return _as_powers(next((usual for usual, others in _SPELLINGS.items() if plain.lower() in others), units))


def _as_powers(units: str) -> str:
    """kg/m2/s and kg m**-2 s**-1 both become kg m-2 s-1."""
    plain = re.sub(r"\*\*|\^", "", units.strip())
    if not re.fullmatch(r"[A-Za-z]+(-?\d)?(\s*[ ./*]\s*[A-Za-z]+(-?\d)?)*", plain):
        return units.strip().replace(" ", "_")
    terms = re.findall(r"(/?)\s*([A-Za-z]+)(-?\d)?", plain)
    return " ".join(f"{name}{int(power or 1) * (-1 if over else 1)}" for over, name, power in terms)


def comparable(coordinates: list[Coordinate], title: str, sources: list[ComparedNames]) -> list[Coordinate]:
    """These coordinates in the same units and of the same kind. `sources` set each against the first."""
    first = coordinates[0]
    for other, compared in zip(coordinates, sources, strict=True):
        if calendar_of(first) != calendar_of(other) and is_time(first) and is_time(other):
            remedy = "convert them to one calendar"
            raise compared.refusal(f"{title} in the {calendar_of(other)} calendar", f"the {calendar_of(first)}", remedy)
    if len({own.attributes.get("units") for own in coordinates}) > 1 and not any(map(is_time, coordinates)):
        dates = [found for own in coordinates if own.values.dtype.kind != "U" and (found := as_dates(own))]
        if len(dates) == len(coordinates):  # months since different origins
            return dates
    if all(map(is_time, coordinates)):
        is_long = any(isinstance(found.values, LongArray) for found in coordinates)
        if is_long and all(found.attributes == first.attributes for found in coordinates):
            return coordinates
        return on_one_scale([found.in_memory() for found in coordinates])
    for other, compared in zip(coordinates, sources, strict=True):
        _check_units(first.attributes.get("units"), other.attributes.get("units"), title, compared)
    kinds = {coordinate.values.dtype.kind for coordinate in coordinates}
    as_one = "U" if "U" in kinds else np.result_type(*{coordinate.values.dtype for coordinate in coordinates}).kind
    if as_one == "U" or (as_one == "f" and "f" not in kinds):  # a float would lose the last digits of an id
        return [found._replace(values=by_rows(_as_text, found.values)) for found in coordinates]
    return coordinates


def _as_text(values: Array) -> Array:
    """Of a width that depends on the type alone."""
    return plain_labels(values).astype(str, copy=False)


def alignment(
    expected: Labels, found: Labels, side: int, compared: ComparedNames, *, may_swap: bool = False
) -> Array | None:
    """For each line of `expected`, its position in `found`; None if they are in the same order.

    Position counts only along a dimension that one of the two leaves without labels. With `may_swap`, the caller
    recodes variants that count the other allele.
    """
    if expected.are_long or found.are_long:
        if are_in_step(expected, found, may_swap):
            return None
        expected, found = expected.in_memory(), found.in_memory()
    pairs = _paired(expected, found, side, compared)
    orders = {}
    for ours, theirs in pairs:
        if ours in expected.coordinates and theirs in found.coordinates:
            dimension = _Dimension.of(expected, found, (ours, theirs), side, compared)
            orders[theirs] = dimension.whole_order(may_swap)
    if expected.size != found.size or any(expected.shape[ours] != found.shape[theirs] for ours, theirs in pairs):
        raise _misfit(expected, found, side, compared, "check the dataset and row_axes")
    axes = [theirs for _, theirs in pairs]
    if axes == sorted(axes) and all(map(is_rising, orders.values())):
        return None
    positions = np.arange(found.size).reshape(found.shape)
    for axis, order in orders.items():
        positions = positions.take(order, axis)
    return positions.transpose(axes + [axis for axis in range(positions.ndim) if axis not in axes]).ravel()


def are_in_step(expected: Labels, found: Labels, may_swap: bool = False) -> bool:
    """Whether they list the very same lines. Long labels stay on disk for this."""
    if not expected.are_same_as(found):
        return False
    for own, other in ((own, found.coordinates[axis]) for axis, own in expected.coordinates.items()):
        if own.marks is None or other.marks is None or are_equal(own.marks, other.marks):
            continue
        if not (are_variants(own, other) and are_one_by_one(own, other, may_swap)):
            return False
    return True


def warn_of_other_places(
    expected: Labels, lines: Long | None, found: Labels, order: Long | None, compared: ComparedNames
) -> None:
    """Lines that were matched should agree in any further latitudes and longitudes. None stands for all lines."""
    for name in expected.auxiliary.keys() & found.auxiliary.keys():
        (axes, ours), (other_axes, theirs) = expected.auxiliary[name], found.auxiliary[name]
        if not (is_latitude(name, ours) or is_longitude(name, ours)) or theirs.values.dtype.kind not in "iuf":
            continue
        first = taken(ours.values, expected.places_of(Progression(expected.size) if lines is None else lines, axes))
        second = taken(theirs.values, found.places_of(Progression(found.size) if order is None else order, other_axes))
        if marked_any(by_rows(are_apart, first, second)):
            warnings.warn(
                f"{compared.found} and {compared.expected} differ in {name}, but their cells are matched by their "
                "places in the grid; unless the grid moves, bring both to one grid in one order",
                stacklevel=2,
            )
            return


def positions_within(
    expected: Labels,
    lines: Array,
    found: Labels,
    side: int,
    compared: ComparedNames,
    *,
    may_lack: bool = False,
    may_swap: bool = False,
) -> Array | None:
    """Where these lines of `expected` are in `found`, which may have others too; None if labels cannot tell.

    With `may_lack`, those that are not there are ABSENT.
    """
    pairs = _paired(expected, found, side, compared)
    labelled = [
        (ours, theirs) for ours, theirs in pairs if ours in expected.coordinates and theirs in found.coordinates
    ]
    if not labelled or any(expected.shape[a] != found.shape[b] for a, b in pairs if (a, b) not in labelled):
        return None
    places, is_absent = np.unravel_index(lines, expected.shape), np.zeros(len(lines), bool)
    theirs_by_axis = [np.zeros_like(lines) for _ in found.shape]
    for ours, theirs in pairs:
        own = places[ours]
        if (ours, theirs) in labelled:
            dimension = _Dimension.of(expected, found, (ours, theirs), side, compared)
            own = dimension.places_for(np.unique(own), may_lack, may_swap)[own]
        theirs_by_axis[theirs], is_absent = np.maximum(own, 0), is_absent | (own < 0)
    return np.where(is_absent, ABSENT, np.ravel_multi_index(theirs_by_axis, found.shape))


class _Dimension(NamedTuple):
    """One that both have labels for. `places` are those of the expected labels among the found ones."""

    expected: Coordinate
    found: Coordinate
    title: str
    compared: ComparedNames
    places: Array

    @classmethod
    def of(cls, expected: Labels, found: Labels, axes: tuple[int, int], side: int, compared: ComparedNames) -> Self:
        title, both = expected.titles(side)[axes[0]], [expected.coordinates[axes[0]], found.coordinates[axes[1]]]
        ours, theirs = comparable(both, title, [compared, compared])
        return cls(ours, theirs, title, compared, places_of(ours, theirs, title, keeps_order=side == 0))

    def whole_order(self, may_swap: bool) -> Array:
        remedy = "select or regrid so that both have the same labels"
        if self.expected.marks is not None and self.found.marks is not None:
            remedy = "merge the filesets with plink, or keep only the people or variants that they share"
        elif self.expected.values.dtype.kind == "U":
            remedy = "keep only the names that both have"
        for position in np.flatnonzero(self.places == ABSENT)[:1]:
            raise self.compared.refusal(f"no {self.title} {_shown(self.expected, position)}", "it", remedy)
        order = self.places_for(np.arange(len(self.places)), may_lack=False, may_swap=may_swap)
        for position in np.setdiff1d(np.arange(len(self.found.values)), order)[:1]:
            what = f"the {self.title} {_shown(self.found, position)}"
            raise self.compared.refusal(what, f"no such {self.title}", remedy)
        return order

    def places_for(self, needed: Array, may_lack: bool, may_swap: bool) -> Array:
        """All the places, of which those that are `needed` have been checked."""
        expected, found, title, compared, places = self
        for position in needed[places[needed] == AMBIGUOUS][:1]:
            raise ValueError(
                f"{compared.found} and {compared.expected} list their {title} labels differently, and "
                f"{_shown(expected, position)} stands twice, so they cannot be aligned; make the labels unique"
            )
        for position in [] if may_lack else needed[places[needed] == ABSENT][:1]:
            raise compared.refusal(f"no {title} {_shown(expected, position)}", "it", compared.if_lacking)
        if expected.marks is None or found.marks is None or not are_variants(expected, found):
            return places
        needed, places = needed[places[needed] >= 0], places.copy()
        others = needed[relations(expected.marks[needed], found.marks[places[needed]]) > may_swap * SWAPPED]
        for position in others[:1]:
            what = f"the {title} {_shown(expected, position)} as {found.marks[places[position]]}"
            remedy = "bring both to one strand and one build of the genome"
            refusal = compared.refusal(what, f"it as {expected.marks[position]}", remedy)
            if not may_lack:
                raise refusal
            warnings.warn(f"{len(others)} variants differ, and count as absent: {refusal}", stacklevel=2)
        places[others] = ABSENT
        return places


def _paired(expected: Labels, found: Labels, side: int, compared: ComparedNames) -> list[tuple[int, int]]:
    """The dimensions that stand for each other. One of length 1 needs no partner."""
    ours, theirs = ([axis for axis, size in enumerate(labels.shape) if size > 1] for labels in (expected, found))
    if expected.names and found.names:
        pairs = [(axis, found.names.index(name)) for axis, name in enumerate(expected.names) if name in found.names]
        if set(ours) <= {axis for axis, _ in pairs} and set(theirs) <= {axis for _, axis in pairs}:
            return pairs
    if expected.is_named and found.is_named:
        raise _misfit(expected, found, side, compared, "rename the dimensions, or check the dataset and row_axes")
    if len(expected.shape) == len(found.shape):
        return [(axis, axis) for axis in range(len(found.shape))]
    if len(ours) == len(theirs):
        return list(zip(ours, theirs, strict=True))
    if min(len(ours), len(theirs)) > 1 or (expected.coordinates and found.coordinates):
        raise _misfit(expected, found, side, compared, "give both the same dimensions, or pass a plain array")
    return []  # one is the other, flattened


def _misfit(expected: Labels, found: Labels, side: int, compared: ComparedNames, remedy: str) -> ValueError:
    def described(labels: Labels) -> str:
        dimensions = f" along {', '.join(labels.names)}" if labels.names else ""
        return f"{labels.size} {SIDES[side]}s, of shape {labels.shape}{dimensions}"

    return compared.refusal(described(found), described(expected), remedy)


def _shown(coordinate: Coordinate, position: int) -> str:
    if coordinate.attributes == BY_FAMILY and coordinate.marks is not None and coordinate.marks[position]:
        return f"{coordinate.values[position].item()!r} of the family {coordinate.marks[position].item()!r}"
    if coordinate.marks is not None and coordinate.values[position] == ".":
        return f"'.' ({coordinate.marks[position]})"
    return date_text(coordinate, position) if is_time(coordinate) else repr(coordinate.values[position].item())
