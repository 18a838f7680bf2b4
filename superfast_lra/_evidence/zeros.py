"""Tells values that the rounding of the stored entries could have made from those that are only small.

An entry of X is off by at most ε times its size, so a value is off by at most ε |u|ᵀ |X| |v|. Beside one huge row or
column that is far less than ε s₁, and such values are real. The leading components stand in for X.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from storage_adapters._internal import Array, Long, by_rows, columns_of, lazily, total_of

from .._linalg.tall import epsilon, row_blocks, wide
from . import constants
from .rounding import Rounding, effective_epsilon, value_floor

_LINES_LOOKED_AT = 256


def with_zero_levels(
    rounding: Rounding, s: Array, rank: int, factors: tuple[Long | None, Long | None], mean: Long | None, live: Long
) -> Rounding:
    """`factors` are the left and the right one, as far as they are known. `mean` was taken off the `live` rows."""
    left, right = factors
    rows, of_mean = len(live), effective_epsilon("f8")  # even double precision has rounded it
    by_mean = 0.0 if mean is None else of_mean * rows**0.5 * total_of(by_rows(np.abs, mean))
    if s[rank - 1] > max(constants.NEAR_THE_FLOOR * value_floor(s, rounding.stored), by_mean):
        return rounding
    taken_off = np.zeros(rank)  # by centring, along each component
    if mean is not None and right is not None:
        taken_off = rows**0.5 * sum(abs(mean[own]) @ abs(right[own, :rank]) for own in row_blocks(right))
    levels = np.maximum(value_floor(s, "f8"), of_mean * taken_off)
    if left is None or right is None:  # the huge line could be on the side that is not known
        return replace(rounding, zero_levels=levels)
    left, right = columns_of(left, slice(rank)), columns_of(right, slice(rank))
    # Components may be large where the entries are small: they cancel there, or centring has spread a huge row.
    as_stored = _sizes_as_stored(left, s[:rank], right, mean, live)
    sizes = np.minimum(_overlaps(left) * _overlaps(right) @ s[:rank], constants.NEAR_THE_FLOOR * as_stored)
    of_entries = constants.ROUNDINGS_OF_A_VALUE * epsilon(rounding.stored) * sizes
    levels = np.maximum(levels, np.minimum(of_entries, value_floor(s, rounding.stored)))
    if not rounding.is_double:  # a mean that dwarfs the entries rounds them away, and real values come out as 0
        levels[taken_off > constants.NEAR_THE_FLOOR * as_stored] = -np.inf
    return replace(rounding, zero_levels=levels)


def _overlaps(factor: Long) -> Array:
    parts = (wide(abs(factor[rows])) for rows in row_blocks(factor))
    return np.asarray(sum(part.T @ part for part in parts))


def _sizes_as_stored(left: Long, s: Array, right: Long, mean: Long | None, live: Long) -> Array:
    """An estimate of |u|ᵀ |X| |v| with any mean put back, from a grid of entries."""
    down, across = (slice(None, None, -(-len(factor) // _LINES_LOOKED_AT)) for factor in (left, right))
    some_left, some_right, shift = wide(left[down]), wide(right[across]), np.zeros(1)
    if mean is not None:
        some_left, shift = (some_left - _average(left, live)) * live[down][:, None], mean[across]
    entries = abs(some_left * s @ some_right.T + shift)
    return np.asarray(((abs(some_left).T @ entries) * abs(some_right).T).sum(axis=1) * down.step * across.step)


def _average(left: Long, live: Long) -> Array:
    """True left vectors of a centred matrix sum to 0. What rounding adds to that would give each a share of a huge row.

    Blank rows do not count. They need not be zeros here: a component that is only rounding may lie on them.
    """
    sums = total_of(by_rows(_masked, lazily(left), live))
    return np.asarray(sums / max(1, total_of(live)))


def _masked(rows: Array, live: Array) -> Array:
    return wide(rows) * live[:, None]
