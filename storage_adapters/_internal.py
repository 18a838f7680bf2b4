"""All that `superfast_lra` uses of this package besides its public names. Not for other programs."""

from ._core.access import Meter, Tally, system_counts
from ._core.alignment import ComparedNames, alignment, check_quantity, positions_within
from ._core.axis import Array, Axis, Index, Rectangle, compact, positions, select, size_of
from ._core.cancellation import CancellationScope
from ._core.coordinate import Coordinate
from ._core.counted import CountedSource
from ._core.errors import DamageError, require
from ._core.labels import SIDES, Labels, Quantity
from ._core.matrix import assemble, counted_source_of, line_numbers, read_block, usable_cores
from ._core.native import Loops, has_plain_rows, pitch_of
from ._core.origin import Origin
from ._core.reader import Layout, Reader, Wrapper, compressed, dense, digest, one_below_another
from ._core.selected import Selected
from ._core.stacking import appended_labels
from ._core.times import calendar_fields, is_time
from ._formats.anndata_objects import is_anndata
from ._formats.converted import CONVERTED_KEY, CONVERTED_VERSION, LABELS_FILE, labels_document
from ._formats.copies import copy_bytes, copy_in_memory, layout_of_copy, with_rows_below
from ._formats.labelled_objects import with_labels_of_table
from ._formats.memory import unmasked
from ._formats.objects import library_of
from ._formats.unpacking import LOOPS as READING_LOOPS
from ._open import Precedent, natural_order, open_like
from ._transport.files import evict
from ._transport.urls import without_secrets

__all__ = [
    "CONVERTED_KEY",
    "CONVERTED_VERSION",
    "LABELS_FILE",
    "READING_LOOPS",
    "SIDES",
    "Array",
    "Axis",
    "CancellationScope",
    "ComparedNames",
    "Coordinate",
    "CountedSource",
    "DamageError",
    "Index",
    "Labels",
    "Layout",
    "Loops",
    "Meter",
    "Origin",
    "Precedent",
    "Quantity",
    "Reader",
    "Rectangle",
    "Selected",
    "Tally",
    "Wrapper",
    "alignment",
    "appended_labels",
    "assemble",
    "calendar_fields",
    "check_quantity",
    "compact",
    "compressed",
    "copy_bytes",
    "copy_in_memory",
    "counted_source_of",
    "dense",
    "digest",
    "evict",
    "has_plain_rows",
    "is_anndata",
    "is_time",
    "labels_document",
    "layout_of_copy",
    "library_of",
    "line_numbers",
    "natural_order",
    "one_below_another",
    "open_like",
    "pitch_of",
    "positions",
    "positions_within",
    "read_block",
    "require",
    "select",
    "size_of",
    "system_counts",
    "unmasked",
    "usable_cores",
    "with_labels_of_table",
    "with_rows_below",
    "without_secrets",
]
