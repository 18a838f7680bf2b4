"""Compares labels where two things meet: another order is aligned, and any other difference refused."""

from __future__ import annotations

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from .coordinate import Coordinate, composed, plain_labels
from .index import Array
from .labels import SIDES, Labels, Quantity
from .long import LongArray, by_rows
from .scratch import marked
from .times import calendar_of, date_text, is_time, on_one_scale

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

    def refusal(self, found: str, expected: str, remedy: str) -> ValueError:
        return ValueError(f"{self.found} has {found}, but {self.expected} has {expected}; {remedy}")


def check_quantity(expected: Quantity, found: Quantity, compared: ComparedNames) -> None:
    if expected.name and found.name and expected.name != found.name:
        remedy = "if it is the one you mean, name it with dataset (--dataset), or rename it"
        raise compared.refusal(f"the variable {found.name!r}", repr(expected.name), remedy)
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


def alignment(expected: Labels, found: Labels, side: int, compared: ComparedNames) -> Array | None:
    """For each line of `expected`, its position in `found`; None if they are in the same order.

    Position counts only along a dimension that one of the two leaves without labels.
    """
    if expected.are_long or found.are_long:
        if expected.are_same_as(found):
            for axis, own in expected.coordinates.items():
                _check_marks(own, found.coordinates[axis], expected.titles(side)[axis], compared)
            return None
        expected, found = expected.in_memory(), found.in_memory()
    pairs = _paired(expected, found, side, compared)
    orders = {}
    for ours, theirs in pairs:
        if ours in expected.coordinates and theirs in found.coordinates:
            title = expected.titles(side)[ours]
            orders[theirs] = order = _order(expected.coordinates[ours], found.coordinates[theirs], title, compared)
            matched = found.coordinates[theirs] if order is None else found.coordinates[theirs].at(order)
            _check_marks(expected.coordinates[ours], matched, title, compared)
    if expected.size != found.size or any(expected.shape[ours] != found.shape[theirs] for ours, theirs in pairs):
        raise _misfit(expected, found, side, compared, "check the dataset and row_axes")
    axes = [theirs for _, theirs in pairs]
    if axes == sorted(axes) and all(order is None for order in orders.values()):
        return None
    positions = np.arange(found.size).reshape(found.shape)
    for axis, order in orders.items():
        positions = positions if order is None else positions.take(order, axis)
    return positions.transpose(axes + [axis for axis in range(positions.ndim) if axis not in axes]).ravel()


def positions_within(expected: Labels, found: Labels, side: int, compared: ComparedNames) -> Array:
    """As `alignment`, where `found` may have more lines along any labelled dimension."""
    picks = [np.arange(size) for size in found.shape]
    for ours, theirs in _paired(expected, found, side, compared):
        if ours in expected.coordinates and theirs in found.coordinates:
            title = expected.titles(side)[ours]
            wanted, held = comparable([expected.coordinates[ours], found.coordinates[theirs]], title, [compared] * 2)
            nearest = _nearest(wanted.values, held.values)
            for position in np.flatnonzero(~_same(wanted.values, held.values[nearest], _slack(wanted, held)))[:1]:
                raise compared.refusal(f"no {title} {_shown(wanted, position)}", "it", "give data that has it")
            picks[theirs] = np.flatnonzero(np.isin(held.values, held.values[nearest]))
    part = np.ravel_multi_index(np.ix_(*picks), found.shape).ravel()
    order = alignment(expected, found.at(part), side, compared)
    return np.asarray(part if order is None else part[order])


def _check_marks(expected: Coordinate, found: Coordinate, title: str, compared: ComparedNames) -> None:
    if expected.marks is not None and found.marks is not None:
        for position in marked(by_rows(_contradict, expected.marks, found.marks))[:1]:
            what = f"the {title} {_shown(found, position)} as {found.marks[position]}"
            raise compared.refusal(what, f"it as {expected.marks[position]}", "recode one to match the other")


def _contradict(first: Array, second: Array) -> Array:
    """A mark may say more than the other, after a comma."""
    first, second = np.char.add(first, ","), np.char.add(second, ",")
    return np.asarray(~(np.char.startswith(first, second) | np.char.startswith(second, first)))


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


def _order(expected: Coordinate, found: Coordinate, title: str, compared: ComparedNames) -> Array | None:
    expected, found = comparable([expected, found], title, [compared, compared])
    if np.array_equal(expected.values, found.values, equal_nan=expected.values.dtype.kind == "f"):
        return None
    if expected.values.dtype.kind == "U":
        expected, found = (own._replace(values=composed(own.values)) for own in (expected, found))
        if _made_unique(expected.values) == _made_unique(found.values):
            return None
    slack = _slack(expected, found)
    if len(expected.values) == len(found.values) and _same(expected.values, found.values, slack).all():
        return None
    remedy = "select or regrid so that both have the same labels"
    order = _nearest(expected.values, found.values)
    for position in np.flatnonzero(~_same(expected.values, found.values[order], slack))[:1]:
        raise compared.refusal(f"no {title} {_shown(expected, position)}", "it", remedy)
    back = _nearest(found.values, expected.values)
    for position in np.flatnonzero(~_same(found.values, expected.values[back], slack))[:1]:
        raise compared.refusal(f"the {title} {_shown(found, position)}", f"no such {title}", remedy)
    for coordinate in (expected, found):
        _, first, counts = np.unique(coordinate.values, return_index=True, return_counts=True)
        for position in first[counts > 1][:1]:
            raise ValueError(
                f"{compared.found} and {compared.expected} list their {title} labels differently, and "
                f"{_shown(coordinate, position)} stands twice, so they cannot be aligned; make the labels unique"
            )
    return order


def _made_unique(names: Array) -> list[str]:
    """As anndata does it: the second of a name gets "-1"."""
    seen: Counter[str] = Counter()
    unique = []
    for name in names.tolist():
        unique.append(f"{name}-{seen[name]}" if seen[name] else name)
        seen[name] += 1
    return unique


def _slack(expected: Coordinate, found: Coordinate) -> float:
    """Grids count as one if they differ by single-precision rounding, and by far less than a cell."""
    if "f" not in (expected.values.dtype.kind, found.values.dtype.kind):
        return 0.0
    values = np.unique(expected.values[np.isfinite(expected.values)]).astype(float)
    rounding = (1e-12 if is_time(expected) and len(values) == 1 else 1e-6) * abs(values).max(initial=0)
    return float(min(rounding, 0.01 * np.diff(values).min(initial=np.inf)))


def _same(a: Array, b: Array, slack: float) -> Array:
    return np.asarray((abs(a.astype(float) - b) <= slack if slack else a == b) | ((a != a) & (b != b)))  # NaN is NaN


def _nearest(wanted: Array, among: Array) -> Array:
    order = np.argsort(among, kind="stable")
    ranked = among[order]
    above = np.minimum(ranked.searchsorted(wanted), len(ranked) - 1)
    if "f" not in (wanted.dtype.kind, among.dtype.kind):
        return order[above]
    below = np.maximum(above - 1, 0)
    is_below = (abs(ranked[below] - wanted) < abs(ranked[above] - wanted)) | (
        np.isnan(ranked[above]) & ~np.isnan(wanted)
    )
    return order[np.where(is_below, below, above)]


def _shown(coordinate: Coordinate, position: int) -> str:
    return date_text(coordinate, position) if is_time(coordinate) else repr(coordinate.values[position].item())
