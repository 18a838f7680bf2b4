"""All that `superfast_lra` uses of this package besides its public names. Not for other programs."""

from ._access import Meter, Tally, system_counts
from ._array import Coordinate, Dimensions
from ._axis import Array, Axis, Index, Rectangle, compact, positions, select, size_of
from ._errors import DamageError, require
from ._files import evict
from ._matrix import assemble, read_block, tiles_of, usable_cores
from ._open import natural_order
from ._reader import Layout, dense, digest
from ._tiles import Origin, Tiles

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
