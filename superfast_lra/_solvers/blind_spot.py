"""What nothing was read of."""

from __future__ import annotations

import math

from storage_adapters._internal import Array, Layout

from .._evidence.measures import BlindSpot
from .._linalg.lattice import longest_unread
from .state import Coverage


def blind_spot_of(layout: Layout, coverage: Coverage) -> BlindSpot:
    """A block that avoids the spots avoids either their rows or their columns."""
    if coverage.passes:
        return BlindSpot(0.0, 0.0)

    def run(side: int, *more: Array) -> float:
        return longest_unread(layout.axis(side), [strips for own, strips in coverage.strips if own == side], list(more))

    blocks = [BlindSpot(run(0), run(1))]
    if coverage.spots:
        blocks = [BlindSpot(run(0, coverage.spots[0]), run(1)), BlindSpot(run(0), run(1, coverage.spots[1]))]
    largest = max(blocks, key=math.prod)
    if not math.prod(largest):
        return BlindSpot(0.0, 0.0)
    return largest
