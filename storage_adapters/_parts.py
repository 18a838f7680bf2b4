"""Opens each source of a stack as the first was opened, here or in the processes that will read them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Integral
from typing import Any

from ._core.access import Delegates, Tally
from ._core.array import StoredArray
from ._core.delegation import of_each
from ._core.errors import EmptyPartError
from ._core.joining import side_by_side
from ._core.labels import Labels
from ._core.long import Long
from ._core.matrix import Matrix
from ._core.origin import Origin
from ._core.reader import Reader
from ._core.scratch import is_too_long
from ._formats.finding import Opening, found_array
from ._formats.tree import Wanted
from ._formats.twins import Twins
from ._transport.files import absolute
from ._transport.urls import is_url

Part = tuple[Reader, Origin]

_DELEGATED = ("hdf5", "zarr")  # the others are quick to open, or make temporary files, or may warn


@dataclass(frozen=True)
class Precedent:
    """How a source was opened before, which settles whatever the caller leaves open for the next."""

    rows: Labels
    columns: Labels
    dataset: str | list[str] | None = None
    variable: str | None = None
    row_axes: list[int] | None = None
    missing_value: list[float] | None = None


@dataclass(frozen=True)
class PartOpener:
    """For a stack of `count` sources, whose values are read in this process unless it `is_read_elsewhere`."""

    opening: Opening
    wanted: list[Wanted]
    row_axes: Any
    precedent: Precedent | None
    count: int = 1
    is_read_elsewhere: bool = False
    twins: Twins = field(default_factory=Twins)

    def __call__(self, source: Any, tally: Tally) -> list[Part]:
        """One for each dataset that is wanted."""
        in_full = partial(_open_wanted, source, self.opening, self.wanted, self.row_axes, self.precedent, tally)
        found = self.twins.open(source, in_full, tally) if self.precedent else in_full()
        for reader, _ in found:
            reader.set_index_aside(self._kept)
        return found

    def unless_empty(self, source: Any, tally: Tally) -> list[Part]:
        try:
            return self(source, tally)
        except EmptyPartError:
            return []

    def _kept(self, index: Long) -> Long | None:
        """A temporary file would have to be sent whole to every worker."""
        if self.is_read_elsewhere:
            return None if is_too_long(self.count, index.nbytes) else index
        return index if self.count == 1 else self.opening.spill.kept(index)


def opened_parts(
    sources: list[Any], opener: PartOpener, tally: Tally, delegates: Delegates | None
) -> tuple[list[Part], list[Any]]:
    """Also the sources that have no rows. The tally keeps the delegates if they can serve every part."""
    opener = replace(opener, count=len(sources), is_read_elsewhere=delegates is not None)
    parts, empty, titles = [], [], [str(one.dataset or one.recorded) for one in opener.wanted]
    for source, found in zip(sources, _each_opened(sources, opener, tally, delegates), strict=True):
        if not found:
            empty.append(source)
        else:
            parts.append(found[0] if len(found) == 1 else side_by_side(found, titles, tally))
    if not _can_be_delegated(parts):
        tally.delegates = None
    return parts, empty


def _each_opened(
    sources: list[Any], opener: PartOpener, tally: Tally, delegates: Delegates | None
) -> Iterator[list[Part]]:
    """The first that has rows is opened here, and is the precedent for the others."""
    for count, source in enumerate(sources, 1):
        first = opener(source, tally) if count == len(sources) else opener.unless_empty(source, tally)
        yield first
        if first:
            break
    rest = sources[count:]
    if delegates and _can_be_delegated(first) and all(isinstance(source, str) for source in rest):
        tally.delegates, rest = delegates, [source if is_url(source) else absolute(source) for source in rest]
    opener = replace(opener, precedent=opener.precedent or Precedent(first[0][1].rows, first[0][1].columns))
    yield from of_each(opener.unless_empty, rest, tally, may_travel=_can_be_delegated)


def _can_be_delegated(parts: list[Part]) -> bool:
    return all(reader.layout.container in _DELEGATED for reader, _ in parts)


def _open_wanted(
    source: Any, opening: Opening, wanted: list[Wanted], row_axes: Any, precedent: Precedent | None, tally: Tally
) -> list[tuple[Reader, Origin]]:
    found = [_open_one(source, replace(opening, wanted=one), row_axes, precedent, tally) for one in wanted]
    if precedent and len({(origin.name, origin.quantity.name) for _, origin in found}) < len(found):
        # The earlier source had variables to join, but this is a single array.
        return [_open_one(source, opening, row_axes, replace(precedent, dataset=None), tally)]
    return found


def _open_one(
    source: Any, opening: Opening, row_axes: Any, precedent: Precedent | None, tally: Tally
) -> tuple[Reader, Origin]:
    if isinstance(source, Matrix):
        raise ValueError("a matrix that is already open cannot be stacked; list the paths or arrays themselves")
    with found_array(source, opening, tally) as array:
        if row_axes is None and precedent:
            row_axes = _as_before(array, precedent)
        if len(array.shape) < 2 and row_axes is None:
            raise ValueError(f"{array.place} has shape {array.shape}, but a matrix needs at least two dimensions")
        if not all(array.shape) or not array.shape:
            raise ValueError(
                f"{array.place} has shape {array.shape}, which holds no matrix; choose another dataset, or leave it out"
            )
        rows = _row_axes(array, row_axes)
        choices = {"dataset": opening.wanted.dataset, "row_axes": None if row_axes is None else rows}
        return array.reader(rows), array.origin(rows, choices)


def _as_before(array: StoredArray, precedent: Precedent) -> Sequence[int | str] | None:
    """The row axes that leave the same columns: by name if both have names."""
    rows, columns, names = precedent.rows.names or (), precedent.columns.names or (), array.names or ()
    joins = isinstance(precedent.dataset, list)  # then the first dimension of the columns is that of the variables
    columns, across = columns[joins:], len(precedent.columns.shape) - joins
    if array.folded is not None:
        return None
    if columns and set(columns) <= set(names):
        others = [name for name in names if name not in columns]
        longer = {name for name in others if array.shape[names.index(name)] > 1}
        return rows if longer <= set(rows) <= set(others) else others
    if precedent.row_axes == [] and len(array.shape) == across:
        return []
    same_dimensions = len(array.shape) == len(precedent.rows.shape) + across
    return precedent.row_axes or None if same_dimensions else None


def _row_axes(array: StoredArray, wanted: Any) -> list[int]:
    ndim, names = len(array.shape), array.names or ()
    axes = []
    for axis in [0] if wanted is None else wanted if isinstance(wanted, list | tuple | range) else [wanted]:
        if isinstance(axis, str) and axis in names:
            axes.append(names.index(axis))
        elif isinstance(axis, Integral) and -ndim <= int(axis) < ndim:
            axes.append(int(axis) % ndim)
        else:
            choices = ", ".join([*names, *map(str, range(ndim))])
            raise ValueError(f"{array.place} has no axis {axis!r}; row_axes can be among: {choices}")
    if len(set(axes)) != len(axes) or len(axes) == ndim:
        raise ValueError(f"row_axes must name each axis at most once and leave one for the columns, got {wanted!r}")
    return axes
