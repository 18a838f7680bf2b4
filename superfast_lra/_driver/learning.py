"""The passes from which the steps of `prepare` learn. No step is known here by name."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from storage_adapters._internal import (
    MOST_HELD_BYTES,
    CountedSource,
    FileArray,
    LazyList,
    Long,
    digest,
    is_too_long,
    lazily,
    positions,
    size_of,
)

from .._execution.budget import Budget, ClusterSize
from .._execution.products import ProductShape, column_sums_side, product_pieces, product_shape
from .._execution.sweeper import Sweeper
from .._execution.tasks import Sweep, Task
from .._linalg.threads import thread_pool
from .._matrix.mapped import in_whole_rows, strip_bytes
from .._matrix.recipe import Recipe
from .._matrix.statistics import MatrixStatistics
from .._matrix.steps.protocol import ColumnTable, Gather
from .._matrix.steps.view import View
from .._matrix.working import Purpose
from .found_sums import add_to, found_in, merged
from .journal import Gathering, Journal

_LARGEST_STRIP = 2**27  # bytes of whole rows, above which their sums are found by a pass of their own
_SUM_BYTES = 16  # with what is made from it
_SHARE_FOR_SUMS = 4  # this part of the memory may go to the columns' sums

Sums = dict[str, Any]


class _Pass(NamedTuple):
    """It finds a sum for each row if it is `by_row`, and any `table`. Down the side 1, that table goes to disk."""

    what: str
    counted: CountedSource
    gather: Gather
    by_row: bool
    table: ColumnTable | None = None
    side: int = 0

    @property
    def table_shape(self) -> tuple[int, int, int]:
        assert self.table is not None
        return self.counted.layout.columns.length, self.table.groups, self.table.width


class DryRun:
    """Notes the passes that would be made, and the memory for them. It reads nothing, and makes the answers up.

    `kept` bytes stay in use for what the steps have learnt.
    """

    made_up = True

    def __init__(self, memory: int | None, threads: int | None, cluster: ClusterSize | None = None) -> None:
        self.limits, self._cluster = (memory, threads), cluster
        self.passes: list[str] = []
        self.bytes = self.memory = self.kept = 0

    def budget(self, counted: CountedSource, held: int = 0) -> Budget:
        budget = Budget.of(counted, Recipe(counted.origin.columns), *self.limits)
        return replace(budget, reserved=self.kept + held, cluster=self._cluster)

    def has_cheap_rows(self, view: View) -> bool:
        layout = view.layout
        is_by_column = layout.row_overhead > layout.column_overhead and layout.columns.count > 1
        most = min(_LARGEST_STRIP, (self.limits[0] or math.inf) / 24)
        return layout.columns.count == 1 or (not is_by_column and strip_bytes(layout, view.float_type) <= most)

    def has_room(self, view: View, width: int) -> bool:
        return _SUM_BYTES * width * view.layout.columns.length <= self.budget(view.counted).limit // _SHARE_FOR_SUMS

    def by_row(self, what: str, view: View, gather: Gather, *, is_glance: bool = False) -> Long:
        return self._made(_Pass(what, view.counted, gather, by_row=True), is_glance)[0]

    def by_column(self, what: str, view: View, table: ColumnTable) -> Long:
        width = table.groups * table.width
        side = 0 if self.has_room(view, width) else column_sums_side(view.layout, width)
        return self._made(_Pass(what, view.counted, table.gather, False, table, side))[1]

    def by_both(self, what: str, view: View, table: ColumnTable) -> tuple[Long, Long]:
        return self._made(_Pass(what, view.counted.with_layout(in_whole_rows(view.layout)), table.gather, True, table))

    def _made(self, own: _Pass, is_glance: bool = False) -> tuple[Any, Any]:
        budget, shape = self._shape(own)
        if not budget.fits(shape):
            raise budget.shortage(f"finding {own.what}", shape.memory, "raise memory, or use smaller chunks")
        if not is_glance:
            self.passes.append(own.what)
            self.bytes += own.counted.layout.stored_bytes
        self.memory = max(self.memory, shape.memory)
        if own.table is not None and not own.side:
            self.kept += own.table.kept * own.table_shape[0]
        return self._found(own, budget, shape)

    def _shape(self, own: _Pass) -> tuple[Budget, ProductShape]:
        held = own.by_row * 2 * min(8 * own.counted.layout.rows.length, MOST_HELD_BYTES)
        if own.table is not None:
            held += own.table.held + _SUM_BYTES * (MOST_HELD_BYTES // 8 if own.side else math.prod(own.table_shape))
        budget = self.budget(own.counted, held)
        shape = product_shape(budget, 4, own.side, holds_thin=False)
        if own.table is not None and own.table.groups > 1:  # a piece has a table for each group that is in it
            rows, columns = _place(product_pieces(own.counted, own.side, shape.piece_entries)[0], own.side)
            part = _SUM_BYTES * min(own.table.groups, size_of(rows)) * own.table.width * size_of(columns)
            shape = budget.choose([replace(shape, worker_bytes=shape.worker_bytes + part, workers=1)])
        return budget, shape

    def _found(self, own: _Pass, budget: Budget, shape: ProductShape) -> tuple[Any, Any]:
        sizes = (own.counted.layout.rows.length,), own.table_shape if own.table else (1,)
        return lazily(np.broadcast_to(1.0, sizes[0])), lazily(np.broadcast_to(1.0, sizes[1]))


class Learner(DryRun):
    made_up = False

    def __init__(
        self, sweeper: Sweeper, memory: int | None, threads: int | None, journal: Journal | None = None
    ) -> None:
        super().__init__(memory, threads, sweeper.executor.cluster)
        self._sweeper, self._journal = sweeper, journal or Journal()

    def _found(self, own: _Pass, budget: Budget, shape: ProductShape) -> tuple[Any, Any]:
        counted, journal, layout = own.counted, self._journal, own.counted.layout
        identity = digest(own.what, own.table and (own.table.key, own.table_shape))
        done = journal.taken_up(identity, counted) or Gathering(shape.piece_entries, self._blank(own))
        pieces = product_pieces(counted, own.side, done.entries)
        if any(isinstance(sums, FileArray) for sums in done.sums.values()):  # a file may have gone ahead within a band
            while done.pieces < len(pieces) and positions(pieces[done.pieces][1])[0]:
                done.pieces -= 1

        def task(number: int) -> Task:
            return Task([place := _place(pieces[number], own.side)], place)

        takes_packed = bool(own.table and own.table.takes_packed) and layout.row_overhead > layout.column_overhead
        sweep = Sweep("prepare", found_in, (own.gather, own.by_row, bool(own.table)), 0, shape, scanning=True)
        sweep = replace(sweep, takes_bytes=takes_packed)
        if own.side == 0:  # down the other side, no two pieces share their sums
            merge = own.table.merge if own.table else np.add
            sweep = replace(sweep, merge=partial(merged, merge), bytes_by_line=8 * own.by_row)
        known, since = MatrixStatistics.before_reading(budget.recipe, counted), counted.meter.access - done.spent
        tasks = LazyList(task, range(done.pieces, len(pieces)))
        sweeper = replace(self._sweeper, source=counted, keeps_freed=budget.has_slack)
        with thread_pool(budget.threads):
            for progress in sweeper.run(sweep, tasks, known, Purpose.AS_STORED):
                journal.withdraw()
                add_to(done.sums, progress.value, own.table)
                done.pieces, done.spent = done.pieces + progress.tasks, counted.meter.access - since
                journal.offer(done)
        journal.offer(done, is_finished=True)
        return done.sums.get("rows"), own.table and layout.columns.restore(done.sums["columns"])

    def _blank(self, own: _Pass) -> Sums:
        sums = {}
        if own.by_row:
            length = own.counted.layout.rows.length
            sums["rows"] = self._zeros((length,), "f8", is_too_long(length))
        if own.table is not None:
            sums["columns"] = self._zeros(own.table_shape, own.table.dtype, bool(own.side))
        return sums

    def _zeros(self, shape: tuple[int, ...], dtype: Any, on_disk: bool) -> Long:
        return FileArray.zeros(shape, dtype, self._journal.working_file()) if on_disk else np.zeros(shape, dtype)


def _place(piece: Any, side: int) -> Any:
    return piece[::-1] if side else piece
