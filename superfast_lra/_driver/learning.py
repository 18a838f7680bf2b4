"""Learns the steps of `prepare`, in as few passes as their order allows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from storage_adapters._internal import (
    MOST_HELD_BYTES,
    Array,
    CountedSource,
    FileArray,
    LazyList,
    Long,
    Rectangle,
    bands_along,
    by_rows,
    collected,
    constant,
    is_too_long,
    lazily,
    marked,
    positions,
    taken,
    total_of,
)

from .._execution.budget import Budget
from .._execution.executor import Sweep, Task
from .._execution.products import column_sums_side, product_pieces, product_shape
from .._execution.sweeper import Sweeper
from .._kernels.entries import column_sums
from .._kernels.learning import calls_and_copies, group_sums, totals_and_shares
from .._linalg.dispersion import most_variable
from .._linalg.median import median_of_positive
from .._linalg.threads import thread_pool
from .._matrix.mapped import in_whole_rows, strip_bytes
from .._matrix.preparation import Preparation
from .._matrix.recipe import Recipe
from .._matrix.statistics import MatrixStatistics
from .._matrix.steps import Anomalies, Genotype, Keep, Log1p, MostVariable, RowScale, Step, View
from .._matrix.working import Purpose
from .journal import Gathering, Journal

_LARGEST_STRIP = 2**27  # bytes of whole rows, above which their sums are found by a pass of their own
_SUM_BYTES = 16  # with what is made from it
_SHARE_FOR_SUMS = 4  # this part of the memory may go to the columns' sums

Sums = dict[str, Any]


class DryRun:
    """Notes what would be learnt, one pass each, and the memory for it. It reads nothing, and makes the answers up."""

    def __init__(self, memory: int | None, threads: int | None) -> None:
        self.limits = memory, threads
        self.passes: list[str] = []
        self.bytes = self.memory = 0

    def budget(self, counted: CountedSource, held: int = 0) -> Budget:
        return replace(Budget.of(counted, Recipe(counted.origin.columns), *self.limits), reserved=held)

    def has_cheap_rows(self, view: View) -> bool:
        layout = view.layout
        is_by_column = layout.row_overhead > layout.column_overhead and layout.columns.count > 1
        most = min(_LARGEST_STRIP, (self.limits[0] or math.inf) / 24)
        return layout.columns.count == 1 or (not is_by_column and strip_bytes(layout, view.float_type) <= most)

    def _side_for(self, counted: CountedSource, width: int) -> int:
        """Of a pass for so many sums over each column. With 1, they go to disk."""
        if _SUM_BYTES * width * counted.layout.columns.length <= self.budget(counted).limit // _SHARE_FOR_SUMS:
            return 0
        return column_sums_side(counted.layout, width)

    def _note_by_column(self, what: str, view: View, width: int, held: int = 0) -> None:
        side = self._side_for(view.counted, width)
        self._note(
            what, view, held + _SUM_BYTES * (MOST_HELD_BYTES // 8 if side else width * view.layout.columns.length), side
        )

    def _note(self, what: str, view: View, held: int, side: int = 0) -> None:
        budget = self.budget(view.counted, held)
        if not budget.fits(shape := product_shape(budget, 4, side, holds_thin=False)):
            raise budget.shortage(f"finding {what}", shape.memory, "raise memory, or use smaller chunks")
        self.passes.append(what)
        self.bytes, self.memory = self.bytes + view.layout.stored_bytes, max(self.memory, shape.memory)

    def row_sums(self, step: RowScale, view: View) -> tuple[RowScale, Long]:
        """The step with its total, and the sums in storage order."""
        self._note("the rows' sums", view, _totals_bytes(view))
        return replace(step, total=step.total or 1.0), lazily(constant(view.layout.rows.length, 1.0))

    def variable(self, step: MostVariable, counts: View) -> Keep:
        self._note_by_column("the variable columns", counts, 4, _ranking_bytes(step, counts))
        return _guessed_variable(step, counts)

    def scale_and_variable(self, scale: RowScale, step: MostVariable, counts: View) -> tuple[RowScale, Keep]:
        held = _ranking_bytes(step, counts) + _totals_bytes(counts) + 4 * _SUM_BYTES * counts.layout.columns.length
        self._note("the variable columns", counts, held)
        return replace(scale, total=scale.total or 1.0), _guessed_variable(step, counts)

    def frequencies(self, step: Genotype, view: View) -> tuple[Long, Long]:
        """Of the counted allele, and of the rarer one."""
        self._note_by_column("the allele frequencies", view, 2)
        return (half := constant(view.layout.columns.length, 0.5)), half

    def anomalies(self, step: Anomalies, view: View) -> Anomalies:
        parts, n = step.with_parts_in(view).parts, view.layout.columns.length
        assert parts is not None
        self._note_by_column(f"the mean of each {step.period}", view, 2 * len(parts))
        return replace(step, parts=parts, means=lazily(np.broadcast_to(0.0, (n, len(parts)))).T)


def _ranking_bytes(step: MostVariable, counts: View) -> int:
    return 40 * min(step.count, counts.layout.columns.length)


def _guessed_variable(step: MostVariable, counts: View) -> Keep:
    """It takes the kept columns to be those that cost most: spread over all chunks, and holding every non-zero."""
    n = counts.layout.columns.length
    return Keep(np.linspace(0, n - 1, min(n, step.count)).astype(np.intp))


class Learner(DryRun):
    def __init__(
        self, sweeper: Sweeper, memory: int | None, threads: int | None, journal: Journal | None = None
    ) -> None:
        super().__init__(memory, threads)
        self._sweeper, self._journal = sweeper, journal or Journal()

    def _gathered(
        self,
        counted: CountedSource,
        gather: Callable[..., Any],
        add: Callable[[Sums, Rectangle, Any], None],
        blank: Callable[[], Sums],
        by_row: Long | None = None,
        side: int = 0,
    ) -> Sums:
        """`gather` of each piece, and of its part of `by_row`, is added to sums that start `blank`."""
        budget, journal = self.budget(counted), self._journal
        shape = product_shape(budget, 4, side, holds_thin=False)
        done = journal.taken_up(self.passes[-1], counted) or Gathering(shape.piece_entries, blank())
        pieces = product_pieces(counted, side, done.entries)
        if any(isinstance(own, FileArray) for own in done.sums.values()):  # a file may have gone ahead within a band
            while done.pieces < len(pieces) and positions(pieces[done.pieces][1])[0]:
                done.pieces -= 1

        def place(number: int) -> Any:
            return pieces[number][::-1] if side else pieces[number]

        def task(number: int) -> Task:
            return Task([place(number)], () if by_row is None else (by_row[place(number)[0]],))

        sweep = Sweep("prepare", _of_one_block, gather, 0, shape.workers, scanning=True)
        is_by_column = counted.layout.row_overhead > counted.layout.column_overhead
        sweep = replace(sweep, takes_bytes=gather is calls_and_copies and is_by_column)
        known, since = MatrixStatistics.before_reading(budget.recipe, counted), counted.meter.access - done.spent
        tasks, sweeper = LazyList(task, range(done.pieces, len(pieces))), replace(self._sweeper, source=counted)
        with thread_pool(budget.threads):
            for progress in sweeper.run(sweep, tasks, known, Purpose.AS_STORED):
                journal.withdraw()
                add(done.sums, place(done.pieces), progress.value)
                done.pieces, done.spent = done.pieces + 1, counted.meter.access - since
                journal.offer(done)
        journal.offer(done, is_finished=True)
        return done.sums

    def _for_each_column(
        self,
        counted: CountedSource,
        gather: Callable[..., Any],
        add: Callable[[Array, Rectangle, Any], None],
        size: tuple[int, ...],
        dtype: Any = "f8",
        by_row: Long | None = None,
    ) -> Long:
        """Sums of this `size` for each column, in the matrix's order. `add` gets those of a piece's columns."""
        shape, side = (counted.layout.columns.length, *size), self._side_for(counted, math.prod(size))

        def blank() -> Sums:
            if side:
                return {"columns": FileArray.zeros(shape, dtype, self._journal.working_file())}
            return {"columns": np.zeros(shape, dtype, order="F")}

        def added(sums: Sums, piece: Any, part: Any) -> None:
            rows, columns = piece
            own = sums["columns"][columns]
            if not rows.start:
                own[...] = 0
            add(own, piece, part)
            if isinstance(sums["columns"], FileArray):
                sums["columns"][columns] = own

        table: Long = self._gathered(counted, gather, added, blank, by_row, side)["columns"]
        return counted.layout.columns.restore(table)

    def _for_each_row(self, view: View) -> Long:
        if is_too_long(length := view.layout.rows.length):
            return FileArray.zeros((length,), "f8", self._journal.working_file())
        return np.zeros(length)

    def row_sums(self, step: RowScale, view: View) -> tuple[RowScale, Long]:
        super().row_sums(step, view)

        def add(sums: Sums, piece: Any, part: Array) -> None:
            rows, columns = piece
            sums["rows"][rows] = part + sums["rows"][rows] if columns.start else part

        totals = self._gathered(step.checked(view).counted, step.sums, add, lambda: {"rows": self._for_each_row(view)})
        return _with_total(step, totals["rows"], view), totals["rows"]

    def variable(self, step: MostVariable, counts: View) -> Keep:
        super().variable(step, counts)

        def add(sums: Array, piece: Rectangle, part: Array) -> None:
            sums += part.T

        return _most_variable(step, counts, self._for_each_column(counts.counted, column_sums, add, (4,)))

    def scale_and_variable(self, scale: RowScale, step: MostVariable, counts: View) -> tuple[RowScale, Keep]:
        """The columns' sums scale with the total, so that need not be known while they are gathered."""
        super().scale_and_variable(scale, step, counts)
        self.passes[-1] += " and the rows' sums"

        def blank() -> Sums:
            return {
                "rows": self._for_each_row(counts),
                "columns": np.zeros((4, counts.layout.columns.length), order="F"),
            }

        def add(sums: Sums, piece: Rectangle, part: tuple[Array, Array]) -> None:
            sums["rows"][piece[0]] = part[0]
            sums["columns"] += part[1]

        counted = scale.checked(counts).counted
        sums = self._gathered(counted.with_layout(in_whole_rows(counted.layout)), totals_and_shares, add, blank)
        scale = _with_total(scale, sums["rows"], counts)
        total = scale.total or 1.0
        return scale, _most_variable(
            step, counts, counts.layout.columns.restore(sums["columns"].T * [1, total, total**2, 1])
        )

    def frequencies(self, step: Genotype, view: View) -> tuple[Long, Long]:
        super().frequencies(step, view)

        def add(sums: Array, piece: Rectangle, part: tuple[Array, Array | None]) -> None:
            if part[1] is not None:
                step.refuse(part[1], piece, view.layout)
            sums += part[0].T

        counts = self._for_each_column(view.densified().counted, calls_and_copies, add, (2,))
        return by_rows(_frequencies, counts), by_rows(_minor_frequencies, counts)

    def anomalies(self, step: Anomalies, view: View) -> Anomalies:
        parts, dtype = super().anomalies(step, view).parts, np.result_type(view.float_type, "f8")
        assert parts is not None

        def add(sums: Array, piece: Rectangle, part: tuple[Array, Array, Array]) -> None:
            present, own, known = part
            sums[:, present, 0] += own.T
            sums[:, present, 1] += known.T

        finite = view if dtype.kind == "c" else view.within(-1e300, 1e300, "which has no mean; replace it")
        groups = by_rows(parts.searchsorted, step.parts_of(view))
        sums = self._for_each_column(finite.counted, group_sums, add, (len(parts), 2), dtype, groups)
        return replace(step, parts=parts, means=by_rows(_means, sums).T)


def _frequencies(counts: Array) -> Array:
    return np.asarray(counts[:, 1] / np.maximum(2 * counts[:, 0], 1))


def _minor_frequencies(counts: Array) -> Array:
    calls, copies = counts.T
    return np.asarray(np.minimum(copies, 2 * calls - copies) / np.maximum(2 * calls, 1))


def _means(sums: Array) -> Array:
    totals, counts = sums[..., 0], sums[..., 1].real
    return np.divide(totals, counts, out=np.full(totals.shape, np.nan, totals.dtype), where=counts > 0)


def _of_one_block(blocks: Iterator[Any], more: tuple[Any, ...], gather: Callable[..., Any]) -> Any:
    with np.errstate(invalid="ignore", over="ignore"):
        return gather(next(blocks), *more)


def _totals_bytes(view: View) -> int:
    return 2 * min(8 * view.layout.rows.length, MOST_HELD_BYTES)


def _with_total(step: RowScale, sums: Long, view: View) -> RowScale:
    step.refuse_infinite(sums, view.layout)
    return replace(step, total=step.total or median_of_positive(sums) or 1.0)


def _most_variable(step: MostVariable, view: View, sums: Long) -> Keep:
    """`sums` are the `column_sums`, with a row for each column."""
    for column in view.columns.long_lines[marked(sums, lambda rows: ~np.isfinite(rows[:, 2]))[:1]]:
        raise ValueError(f"column {column} holds a value that is infinite, or too large to square; replace it")
    kept = most_variable(sums, step.count)
    if not len(kept):
        raise ValueError("no column varies, so variable would keep none; check the data and the rows")
    return Keep(kept, float(total_of(taken(sums, kept))[3]) / len(kept) / view.layout.rows.length)


def applied(steps: Sequence[Step], view: View, learner: DryRun) -> View:
    """Steps that are learnt. Where whole rows are dear, their sums still take a pass over each source."""
    for step in steps:
        if isinstance(step, RowScale) and not learner.has_cheap_rows(view):
            view = step.applied_with(view, learner.row_sums(step, view)[1])
        else:
            view = step.applied(view)
    return view


def learnt(steps: Sequence[Step], columns: Long | None, view: View, learner: DryRun) -> tuple[Preparation, View]:
    """`columns` are positions in the source. They are chosen as soon as no step is left that looks across columns."""
    mixing = max(
        (number + 1 for number, step in enumerate(steps) if isinstance(step, RowScale | MostVariable)), default=0
    )
    preparation, view = _learnt(list(steps[:mixing]), Preparation(view.columns.source), view, learner)
    chosen: list[Step] = []
    if columns is not None:
        chosen = [Keep(columns if view.columns.positions is None else _among(view.columns.long_lines, columns))]
    return _learnt([*chosen, *steps[mixing:]], preparation, view, learner)


def _among(kept: Long, columns: Long) -> Long:
    """The places of those columns that are among the `kept`, which rise."""

    def places(wanted: Array) -> Array:
        nearest = np.minimum(kept.searchsorted(wanted), len(kept) - 1)
        return np.asarray(nearest[kept[nearest] == wanted])

    if not len(found := collected(places(columns[band]) for band in bands_along(columns))):
        raise ValueError("variable keeps none of the columns that were selected; raise its count, or select others")
    return found


def _learnt(todo: list[Step], done: Preparation, view: View, learner: DryRun) -> tuple[Preparation, View]:
    while todo:
        match todo:
            case [RowScale(by_length=False) as scale, Log1p(), MostVariable() as step, *_] if learner.has_cheap_rows(
                view
            ):
                todo[0], todo[2] = learner.scale_and_variable(scale, step, view)
            case [Log1p() as logarithm, MostVariable() as step, *_]:
                todo[1] = learner.variable(step, logarithm.checked(view))
            case [MostVariable() as step, *_]:
                todo[0] = learner.variable(step, step.unlogged(view))
            case [Anomalies(means=None) as seasons, *_]:
                todo[0] = learner.anomalies(seasons, view)
            case [Genotype(frequencies=None) as calls, *_]:
                todo[:1] = _common_variants(calls, *learner.frequencies(calls, view))
            case [RowScale() as scale, *_] if scale.total is None or not learner.has_cheap_rows(view):
                scale, sums = learner.row_sums(scale, view)
                done, view, todo = done.then(scale), scale.applied_with(view, sums), todo[1:]
            case _:
                done, view = done.then(todo[0]), todo.pop(0).applied(view)
    return done, view


def _common_variants(step: Genotype, frequencies: Long, minor: Long) -> list[Step]:
    kept = marked(minor, lambda own: (own > 0) & (own >= step.rarest * (1 - 1e-12)))
    if not len(kept):
        raise ValueError("genotype would drop every column, as constant or too rare; lower its frequency")
    if len(kept) == len(minor):
        return [replace(step, frequencies=frequencies)]
    return [Keep(kept), replace(step, frequencies=taken(frequencies, kept))]
