"""A row or column that makes a leading component nearly alone is often an id, a total, a header or a fill value."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from storage_adapters._internal import SIDES, Array, Long, bands_along

from .._matrix.selection import Selection

_LEADING, _ALONE, _FEWEST_LINES = 3, 0.9, 3


def lone_lines(factor: Long, s: Array, kept: Selection, side: int) -> Iterator[str]:
    """In words. `factor` has a row for each line that is kept. The vector of a value of 0 means nothing."""
    if len(factor) < _FEWEST_LINES or factor.shape[1] >= len(factor):
        return
    seen = np.zeros(min(_LEADING, int(np.count_nonzero(s))))
    for band in bands_along(factor):
        shares = np.nan_to_num(abs(factor[band][:, : len(seen)]) ** 2)
        for line, component in np.argwhere(shares >= _ALONE).tolist():
            name, share = _name(kept, side, band.start + line), shares[line, component]
            yield f"the {SIDES[side]} {name} makes {share:.0%} of component {component + 1}"
        seen += shares.sum(axis=0)
        if (seen > 1 - _ALONE).all():  # too little is left for any other line
            return


def _name(kept: Selection, side: int, line: int) -> str:
    position = int(kept.long_lines[line])
    labels = kept.source.of_lines(side, np.array([position]))
    return f"at position {position}" if labels is None else repr(str(labels[0])[:80])
