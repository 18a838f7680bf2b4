"""A last row that sums up the others is not data."""

from __future__ import annotations

import warnings

import numpy as np

from ..._core.index import Array

_SUMS, _MEANS = ("total", "totals", "sum", "grand total"), ("mean", "average")
_SPREADS = ("sd", "std", "stdev", "variance", "median", "count")
_FEWEST_ROWS, _FEWEST_WITHOUT_A_NAME, _LAST_ROWS = 3, 6, 6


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

    def note(self, names: list[str], place: str, has_titles: bool = True) -> str | None:
        """If the last row is to be left out. Its numbers show that in any language. `names` end with its own."""
        name = names[-1]
        for own in names[-_LAST_ROWS:] if has_titles else ():
            if own.strip().lower() in _SPREADS or (is_called_total(own) and own != name):
                warnings.warn(f"{place} has a row called {own!r} near its end, which is taken as data", stacklevel=2)
        is_known = np.isfinite(self._last)
        last, counts = self._last[is_known], np.maximum(self._counts[is_known] - 1, 1)
        others = self._sums[is_known] - last
        if is_called_total(name) and self._rows >= _FEWEST_ROWS:
            expected = others if name.strip().lower() in _SUMS else others / counts
            if not np.allclose(last, expected, rtol=0.01, atol=0.01 * abs(expected).max(initial=0)):
                if not has_titles:  # a word like any other
                    return None
                raise ValueError(f"{place} ends with a row called {name!r}, which is not data; remove or rename it")
        elif self._rows < _FEWEST_WITHOUT_A_NAME or len(set(last) - {0}) < 2 or not np.allclose(last, others, 1e-6, 0):
            return None
        note = f"the last row, {name[:60]!r}, sums up the others and is left out"
        warnings.warn(f"{place}: {note}", stacklevel=2)
        return note


def is_called_total(name: str) -> bool:
    return name.strip().lower() in _SUMS + _MEANS
