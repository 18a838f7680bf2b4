"""Means of columns and their lines against time, merged block by block so that a constant stays exact."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np

from storage_adapters._internal import Array, dense

from .._linalg.tall import epsilon

# For each column: its count of values, their mean, the mean of their times, and the sums of the times' squared
# deviations and of the products of both deviations. Without times, there are only the first two.
COUNT, MEAN, MEAN_TIME, TIME_SQUARES, PRODUCTS = range(TREND_WIDTH := 5)
_ENTRIES_AT_ONCE = 2**16
_ROUNDINGS = 64  # of a line's values, within which an entry lies on it


def trends_of(block: Any, groups: Array, times: Array | None) -> tuple[Array, Array]:
    """The groups that these rows have, and a table for each column and each of those. The group -1 does not count."""
    present, values = np.unique(groups[groups >= 0]), dense(block)
    table = np.zeros((values.shape[1], len(present), 2 if times is None else TREND_WIDTH), np.result_type(values, "f8"))
    for place, group in enumerate(present):
        rows = np.flatnonzero(groups == group)
        step = max(1, _ENTRIES_AT_ONCE // len(rows))
        for columns in (slice(start, start + step) for start in range(0, values.shape[1], step)):
            own = values[rows, columns].astype(table.dtype, copy=False)
            table[columns, place] = _trends(own, None if times is None else times[rows])
    return present, table


def _trends(values: Array, times: Array | None) -> Array:
    has_value = values == values
    count, first = has_value.sum(axis=0), np.nan_to_num(values[has_value.argmax(axis=0), np.arange(values.shape[1])])
    deviations = np.where(has_value, values - first, 0)
    mean = deviations.sum(axis=0) / np.maximum(count, 1)
    if times is None:
        return np.column_stack([count, first + mean])
    offsets = times - times[0]
    mean_time = offsets @ has_value / np.maximum(count, 1)
    offsets = np.where(has_value, offsets[:, None] - mean_time, 0)
    sums = (offsets**2).sum(axis=0), (offsets * deviations).sum(axis=0)
    return np.column_stack([count, first + mean, times[0] + mean_time, *sums])


def merged_trends(first: Array, second: Array) -> Array:
    both, steps = first + second, second - first
    share = second[..., COUNT].real / np.maximum(both[..., COUNT].real, 1)
    both[..., MEAN : MEAN_TIME + 1] = (first + steps * share[..., None])[..., MEAN : MEAN_TIME + 1]
    if both.shape[-1] == TREND_WIDTH:
        weighted = first[..., COUNT] * share * steps[..., MEAN_TIME]
        both[..., TIME_SQUARES] += weighted * steps[..., MEAN_TIME]
        both[..., PRODUCTS] += weighted * steps[..., MEAN]
    return both


def over_all_groups(table: Array) -> Array:
    return reduce(merged_trends, np.split(table, table.shape[1], axis=1))


def lines_of(table: Array) -> Array:
    """For each column of one group: its level at the time 0, and its slope. NaN if it has no values."""
    count, mean, mean_time, squares, products = table[:, 0].T
    slope = np.divide(products, squares, out=np.zeros_like(products), where=squares.real > 0)
    return np.column_stack([np.where(count.real > 0, mean - slope * mean_time, np.nan), slope])


def less_lines(block: Array, times: Array, levels: Array, slopes: Array, dtype: Any) -> Array:
    """What is left of a straight column is rounding, which scaling would make as strong as any other."""
    values, step = np.empty(block.shape, dtype), max(1, _ENTRIES_AT_ONCE // len(block))
    for columns in (slice(start, start + step) for start in range(0, block.shape[1], step)):
        rise = times[:, None] * slopes[columns]
        rest = block[:, columns] - levels[columns] - rise
        rest[abs(rest) <= _ROUNDINGS * epsilon("f8") * (abs(levels[columns]) + abs(rise))] = 0
        values[:, columns] = rest
    return values
