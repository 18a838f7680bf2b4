"""A last row that sums up the others is not data."""

from __future__ import annotations

import warnings

import numpy as np

from ..._core.index import Array

_SUMS, _MEANS = ("total", "totals", "sum", "grand total"), ("mean", "average")
_FEWEST_ROWS = 3


class Totals:
    """It is given all rows, in their order."""

    def __init__(self, width: int) -> None:
        self._sums, self._counts, self._last, self._rows = np.zeros(width), np.zeros(width), np.zeros(width), 0

    def add(self, values: Array) -> None:
        is_known = np.isfinite(values)
        with np.errstate(over="ignore", invalid="ignore"):
            self._sums += values.sum(axis=0, where=is_known, dtype="f8")
        self._counts += is_known.sum(axis=0)
        self._last, self._rows = values[-1].astype("f8"), self._rows + len(values)

    def note(self, name: str, place: str) -> str | None:
        """If the last row, which has this name, is to be left out. Its numbers show that in any language."""
        is_known = np.isfinite(self._last)
        last, counts = self._last[is_known], np.maximum(self._counts[is_known] - 1, 1)
        others = self._sums[is_known] - last
        if is_called_total(name) and self._rows >= _FEWEST_ROWS:
            expected = others if name.strip().lower() in _SUMS else others / counts
            if not np.allclose(last, expected, rtol=0.01, atol=0.01 * abs(expected).max(initial=0)):
                raise ValueError(f"{place} ends with a row called {name!r}, which is not data; remove or rename it")
        elif self._rows <= _FEWEST_ROWS or np.count_nonzero(last) < 3 or not np.allclose(last, others, 1e-6, 0):
            return None
        note = f"the last row, {name[:60]!r}, sums up the others and is left out"
        warnings.warn(f"{place}: {note}", stacklevel=2)
        return note


def is_called_total(name: str) -> bool:
    return name.strip().lower() in _SUMS + _MEANS
