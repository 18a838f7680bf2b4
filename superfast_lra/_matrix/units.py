"""Keeps the squares of M's entries from overflowing or vanishing, by working in a unit that is a power of two."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg.tall import epsilon


@dataclass(frozen=True)
class Magnitudes:
    """Whether any block was of a size fit to square, and the largest value in those that were too small or large."""

    any_in_range: bool = False
    too_small: float = 0.0
    too_large: float = 0.0

    def __add__(self, other: Magnitudes) -> Magnitudes:
        return Magnitudes(
            self.any_in_range or other.any_in_range,
            max(self.too_small, other.too_small),
            max(self.too_large, other.too_large),
        )


@dataclass(frozen=True)
class Units:
    """Blocks are of the type `dtype`, and multiplied by `unit`."""

    dtype: np.dtype[Any]
    unit: float = 1.0
    seen: Magnitudes = Magnitudes()

    @property
    def reach(self) -> float:
        """Mean squares may lie between this and its inverse."""
        return 1e16 if epsilon(self.dtype) > 1e-10 else 1e160

    @property
    def are_unfit(self) -> bool:
        """If so, whatever was computed in these units is of no use."""
        only_tiny = self.seen.too_small > 0 and not self.seen.any_in_range and self.unit == 1
        return self.seen.too_large > 0 or only_tiny

    def suited_to(self, size: float) -> Units:
        limit = np.finfo(self.dtype).maxexp - 2
        return Units(self.dtype, 2.0 ** max(-limit, min(limit, -math.frexp(size)[1])))

    def corrected(self) -> Units:
        peak = self.seen.too_large or self.seen.too_small
        better = self.suited_to(peak)
        if better.unit == self.unit or not math.isfinite(peak):
            raise ValueError(f"values as large as {peak:g} cannot be worked with; rescale the data")
        return better
