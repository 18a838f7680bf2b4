"""All that `superfast_lra` uses of this package besides its public names. Not for other programs."""

from ._core.access import Delegates, Meter, Tally, system_counts
from ._core.alignment import (
    ComparedNames,
    alignment,
    are_in_step,
    check_quantity,
    positions_within,
    warn_of_other_places,
)
from ._core.array import slab_chunks
from ._core.axis import Axis
from ._core.cancellation import CancellationScope
from ._core.coordinate import UNSURE, Coordinate, composed
from ._core.cores import control_group_files, usable_cores
from ._core.counted import CountedSource, crossings
from ._core.errors import DamageError, require
from ._core.geography import FULL_TURN, is_latitude, is_longitude, turned_into
from ._core.identity import ABSENT, AMBIGUOUS, places_of
from ._core.index import Array, Index, Rectangle, compact, positions, runs, select, size_of, spread
from ._core.labels import SIDES, Auxiliary, Labels, Quantity, on_grid
from ._core.lazy_list import LazyList
from ._core.long import (
    Computed,
    Long,
    LongArray,
    Progression,
    Sideways,
    are_equal,
    as_type,
    bands_along,
    by_rows,
    chained,
    columns_of,
    is_rising,
    largest_of,
    lazily,
    marked_all,
    marked_any,
    rows_at,
    taken,
    total_of,
)
from ._core.matrix import assemble, counted_source_of, line_numbers, read_block
from ._core.native import Loops, for_a_loop, has_plain_rows, pitch_of
from ._core.origin import Origin
from ._core.packed import PackedBlock
from ._core.padded import Padded
from ._core.reader import Layout, Reader, Wrapper, compressed, dense, digest, one_below_another
from ._core.scratch import (
    MOST_HELD_BYTES,
    FileArray,
    ScratchFile,
    collected,
    constant,
    gathered,
    is_too_long,
    marked,
    own_copy,
)
from ._core.selected import Selected
from ._core.stacking import appended_labels
from ._core.times import as_dates, calendar_fields, calendar_of, day_numbers, decoded, is_time
from ._core.variants import BY_FAMILY, Recoded, chromosome_key, plain_chromosome, swapped_variants, with_families
from ._formats.anndata_objects import is_anndata
from ._formats.converted import CONVERTED_KEY, write_labels
from ._formats.copies import copy_bytes, copy_in_memory, layout_of_copy, with_rows_below
from ._formats.listing import expanded, in_natural_order
from ._formats.markers import with_watch_on_range
from ._formats.memory import unmasked
from ._formats.objects import library_of
from ._formats.tables.frames import with_labels_of_table
from ._formats.unpacking import LOOPS as READING_LOOPS
from ._open import open_like
from ._parts import Precedent
from ._transport.connection import Connection, version_of
from ._transport.files import evict
from ._transport.remote import RemoteStore
from ._transport.remote_file import RemoteFile
from ._transport.urls import is_url, public_url, root_and_key, without_secrets

__all__ = [
    "ABSENT",
    "AMBIGUOUS",
    "BY_FAMILY",
    "CONVERTED_KEY",
    "FULL_TURN",
    "MOST_HELD_BYTES",
    "READING_LOOPS",
    "SIDES",
    "UNSURE",
    "Array",
    "Auxiliary",
    "Axis",
    "CancellationScope",
    "ComparedNames",
    "Computed",
    "Connection",
    "Coordinate",
    "CountedSource",
    "DamageError",
    "Delegates",
    "FileArray",
    "Index",
    "Labels",
    "Layout",
    "LazyList",
    "Long",
    "LongArray",
    "Loops",
    "Meter",
    "Origin",
    "PackedBlock",
    "Padded",
    "Precedent",
    "Progression",
    "Quantity",
    "Reader",
    "Recoded",
    "Rectangle",
    "RemoteFile",
    "RemoteStore",
    "ScratchFile",
    "Selected",
    "Sideways",
    "Tally",
    "Wrapper",
    "alignment",
    "appended_labels",
    "are_equal",
    "are_in_step",
    "as_dates",
    "as_type",
    "assemble",
    "bands_along",
    "by_rows",
    "calendar_fields",
    "calendar_of",
    "chained",
    "check_quantity",
    "chromosome_key",
    "collected",
    "columns_of",
    "compact",
    "composed",
    "compressed",
    "constant",
    "control_group_files",
    "copy_bytes",
    "copy_in_memory",
    "counted_source_of",
    "crossings",
    "day_numbers",
    "decoded",
    "dense",
    "digest",
    "evict",
    "expanded",
    "for_a_loop",
    "gathered",
    "has_plain_rows",
    "in_natural_order",
    "is_anndata",
    "is_latitude",
    "is_longitude",
    "is_rising",
    "is_time",
    "is_too_long",
    "is_url",
    "largest_of",
    "layout_of_copy",
    "lazily",
    "library_of",
    "line_numbers",
    "marked",
    "marked_all",
    "marked_any",
    "on_grid",
    "one_below_another",
    "open_like",
    "own_copy",
    "pitch_of",
    "places_of",
    "plain_chromosome",
    "positions",
    "positions_within",
    "public_url",
    "read_block",
    "require",
    "root_and_key",
    "rows_at",
    "runs",
    "select",
    "size_of",
    "slab_chunks",
    "spread",
    "swapped_variants",
    "system_counts",
    "taken",
    "total_of",
    "turned_into",
    "unmasked",
    "usable_cores",
    "version_of",
    "warn_of_other_places",
    "with_families",
    "with_labels_of_table",
    "with_rows_below",
    "with_watch_on_range",
    "without_secrets",
    "write_labels",
]
