"""Which line along one dimension is which in another source, also where labels repeat or were made unique."""

from __future__ import annotations

from collections import Counter

import numpy as np

from .coordinate import Coordinate, composed
from .geography import FULL_TURN, is_longitude
from .index import Array
from .times import is_time
from .variants import are_variants, paired_variants, with_families

ABSENT, AMBIGUOUS = -1, -2


def places_of(expected: Coordinate, found: Coordinate, title: str = "", *, keeps_order: bool = False) -> Array:
    """For each label of `expected`, its place in `found`, or ABSENT or AMBIGUOUS. The two must be `comparable`.

    Genes are made unique in one order everywhere. Cells are not, so for names that repeat it `keeps_order`.
    """
    if expected.values.dtype.kind == "U":
        return _places_of_names(expected, found, keeps_order)
    wanted, among, slack = expected.values, found.values, _slack(expected, found)
    if len(wanted) == len(among) and _same(wanted, among, slack).all():
        return np.arange(len(wanted))
    places = _lookup(wanted, among, slack)
    if is_longitude(title, expected) or is_longitude(title, found):
        for turn in (FULL_TURN, -FULL_TURN):
            turned = _lookup(wanted.astype("f8") + turn, among, _slack(expected, found, FULL_TURN))
            places = np.where((places == ABSENT) & ~np.isin(turned, places[places >= 0]), turned, places)
    is_ambiguous = (places >= 0) & (_repeats(wanted) | _repeats(among)[places])
    return np.where(is_ambiguous, AMBIGUOUS, places)


def _places_of_names(expected: Coordinate, found: Coordinate, keeps_order: bool) -> Array:
    wanted, among = composed(expected.values), composed(found.values)
    are_marked = expected.marks is not None and found.marks is not None
    if np.array_equal(wanted, among) and (not are_marked or np.array_equal(expected.marks, found.marks)):  # type: ignore[arg-type]
        return np.arange(len(wanted))
    repeated = np.union1d(wanted[_repeats(wanted)], among[_repeats(among)])
    if are_variants(expected, found):
        return _places_of_variants(expected._replace(values=wanted), found._replace(values=among), repeated)
    if are_marked and all((~np.isin(own.marks, ("", "0"))).any() for own in (expected, found)):  # type: ignore[arg-type]
        wanted, among = np.asarray(with_families(expected)), np.asarray(with_families(found))
        repeated = np.union1d(wanted[_repeats(wanted)], among[_repeats(among)])
    if not len(repeated):
        return _lookup(wanted, among)
    places = _lookup(made_unique(wanted), made_unique(among))
    if not (keeps_order or _repeats(among).any()):  # it is taken to have been made unique in the expected order
        return places
    is_doubtful = np.isin(wanted, repeated) | ((places >= 0) & np.isin(among, repeated)[places])
    if (np.diff(places[places >= 0]) > 0).all():  # in one order, the second of a name is the second in both
        unmatched = np.r_[wanted[places < 0], np.delete(among, places[places >= 0])]
        is_doubtful &= np.isin(wanted, unmatched)
    return np.where(is_doubtful & np.isin(wanted, among) | is_doubtful & (places >= 0), AMBIGUOUS, places)


def _places_of_variants(expected: Coordinate, found: Coordinate, repeated: Array) -> Array:
    """Those of one name, such as ".", differ in their places and alleles."""
    places, lines, pairs = _lookup(expected.values, found.values), [], []
    for own in (expected, found):
        lines.append(np.flatnonzero(np.isin(own.values, repeated)))
        pairs.append(list(zip(own.values[lines[-1]].tolist(), np.asarray(own.marks)[lines[-1]].tolist(), strict=True)))
    places[lines[0]] = [ABSENT if k is None else lines[1][k] for k in paired_variants(pairs[0], pairs[1])]
    return places


def made_unique(names: Array) -> Array:
    """As anndata does it: the second of a name gets "-1", or the first number that is free."""
    unique, seen = names.tolist(), set[str]()
    taken, counts = set(unique), Counter[str]()
    for place, name in enumerate(unique):
        while name in seen and unique[place] in taken:
            counts[name] += 1
            unique[place] = f"{name}-{counts[name]}"
        seen.add(name)
        taken.add(unique[place])
    return np.array(unique, str)


def _repeats(values: Array) -> Array:
    """Whether each value stands more than once."""
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray(counts[inverse] > 1)


def _lookup(wanted: Array, among: Array, slack: float = 0.0) -> Array:
    nearest = _nearest(wanted, among)
    return np.where(_same(wanted, among[nearest], slack), nearest, ABSENT)


def _slack(expected: Coordinate, found: Coordinate, size: float = 0.0) -> float:
    """Grids count as one if they differ by single-precision rounding, and by far less than a cell."""
    if "f" not in (expected.values.dtype.kind, found.values.dtype.kind):
        return 0.0
    values = np.unique(expected.values[np.isfinite(expected.values)]).astype(float)
    rounding = (1e-12 if is_time(expected) and len(values) == 1 else 1e-6) * abs(values).max(initial=size)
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
