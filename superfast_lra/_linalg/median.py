"""The median of more numbers than memory holds."""

from __future__ import annotations

import numpy as np

from storage_adapters._internal import Long, bands_along

_DIGIT_BITS = 16


def median_of_positive(values: Long) -> float | None:
    """Of those, in double precision, that are above 0; None if there are none."""
    count = sum(int((values[band] > 0).sum()) for band in bands_along(values))
    if not count:
        return None
    return float(np.mean([_in_place(values, place) for place in {(count - 1) // 2, count // 2}]))


def _in_place(values: Long, place: int) -> float:
    """The bits of positive numbers sort as the numbers do, so the one at this place is found a digit at a time."""
    known = 0
    for shift in range(64 - _DIGIT_BITS, -1, -_DIGIT_BITS):
        counts = np.zeros(2**_DIGIT_BITS, np.int64)
        for own in (values[band] for band in bands_along(values)):
            digits = (own[own > 0].view(np.int64) >> shift) - (known << _DIGIT_BITS)
            counts += np.bincount(digits[(digits >= 0) & (digits < len(counts))], minlength=len(counts))
        digit = int(np.cumsum(counts).searchsorted(place, "right"))
        known, place = (known << _DIGIT_BITS) + digit, place - int(counts[:digit].sum())
    return float(np.int64(known).view("f8"))
