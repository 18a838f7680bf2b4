"""All that `superfast_lra` uses of this package besides its public names. Not for other programs."""

from ._core.access import Meter, Tally, system_counts
from ._core.array import Coordinate, Dimensions
from ._core.axis import Array, Axis, Index, Rectangle, compact, positions, select, size_of
from ._core.errors import DamageError, require
from ._core.matrix import assemble, read_block, tiles_of, usable_cores
from ._core.reader import Layout, dense, digest
from ._core.tiles import Origin, Tiles
from ._open import natural_order
from ._transport.files import evict

__all__ = [
    "Array",
    "Axis",
    "Coordinate",
    "DamageError",
    "Dimensions",
    "Index",
    "Layout",
    "Meter",
    "Origin",
    "Rectangle",
    "Tally",
    "Tiles",
    "assemble",
    "compact",
    "dense",
    "digest",
    "evict",
    "natural_order",
    "positions",
    "read_block",
    "require",
    "select",
    "size_of",
    "system_counts",
    "tiles_of",
    "usable_cores",
]
