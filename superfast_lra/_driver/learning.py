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
    by_rows,
    is_too_long,
    lazily,
    positions,
)

from .._execution.budget import Budget
from .._execution.executor import Sweep, Task
from .._execution.products import product_pieces, product_shape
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
Sums = dict[str, Any]


class DryRun:
    """Notes what would be learnt, one pass each, and the memory for it. It reads nothing, and makes the answers up."""

    def __init__(self, memory: int | None, threads: int | None) -> None:
        self._limits = memory, threads
        self.passes: list[str] = []
        self.bytes = self.memory = 0

    def budget(self, counted: CountedSource, held: int = 0) -> Budget:
        return replace(Budget.of(counted, Recipe(counted.origin.columns), *self._limits), reserved=held)

    def has_cheap_rows(self, view: View) -> bool:
        layout = view.layout
        is_by_column = layout.row_overhead > layout.column_overhead and layout.columns.count > 1
        most = min(_LARGEST_STRIP, (self._limits[0] or math.inf) / 24)
        return layout.columns.count == 1 or (not is_by_column and strip_bytes(layout, view.float_type) <= most)

    def _note(self, what: str, view: View, held: int) -> None:
        budget = self.budget(view.counted, held)
        if not budget.fits(shape := product_shape(budget, 4)):
            raise budget.shortage(f"finding {what}", shape.memory, "raise memory, or use smaller chunks")
        self.passes.append(what)
        self.bytes, self.memory = self.bytes + view.layout.stored_bytes, max(self.memory, shape.memory)

    def row_sums(self, step: RowScale, view: View) -> tuple[RowScale, Long]:
        """The step with its total, and the sums in storage order."""
        self._note("the rows' sums", view, _totals_bytes(view))
        return replace(step, total=step.total or 1.0), lazily(np.broadcast_to(1.0, view.layout.rows.length))

    def variable(self, step: MostVariable, counts: View) -> Keep:
        return self._guessed_variable(step, counts, 0)

    def _guessed_variable(self, step: MostVariable, counts: View, held: int) -> Keep:
        self._note("the variable columns", counts, held + 64 * (n := counts.layout.columns.length))
        return Keep(np.linspace(0, n - 1, min(n, step.count)).astype(np.intp))

    def scale_and_variable(self, scale: RowScale, step: MostVariable, counts: View) -> tuple[RowScale, Keep]:
        return replace(scale, total=scale.total or 1.0), self._guessed_variable(step, counts, _totals_bytes(counts))

    def frequencies(self, step: Genotype, view: View) -> tuple[Array, Array]:
        """Of the counted allele, and of the rarer one."""
        self._note("the allele frequencies", view, 64 * view.layout.columns.length)
        return (half := np.full(view.layout.columns.length, 0.5)), half

    def anomalies(self, step: Anomalies, view: View) -> Anomalies:
        parts, n = step.with_parts_in(view).parts, view.layout.columns.length
        assert parts is not None
        self._note(f"the mean of each {step.period}", view, 32 * len(parts) * n)
        return replace(step, parts=parts, means=np.broadcast_to(0.0, (len(parts), n)))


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
    ) -> Sums:
        """`gather` of each piece, and of its part of `by_row`, is added to sums that start `blank`."""
        budget, journal = self.budget(counted), self._journal
        shape = product_shape(budget, 4)
        done = journal.taken_up(self.passes[-1], counted) or Gathering(shape.piece_entries, blank())
        pieces = product_pieces(counted, 0, done.entries)
        if any(isinstance(own, FileArray) for own in done.sums.values()):  # a file may have gone ahead within a band
            while done.pieces < len(pieces) and positions(pieces[done.pieces][1])[0]:
                done.pieces -= 1

        def task(number: int) -> Task:
            return Task([pieces[number]], () if by_row is None else (by_row[pieces[number][0]],))

        sweep = Sweep("prepare", _of_one_block, gather, 0, shape.workers, scanning=True)
        known, since = MatrixStatistics.before_reading(budget.recipe, counted), counted.meter.access - done.spent
        tasks, sweeper = LazyList(task, range(done.pieces, len(pieces))), replace(self._sweeper, source=counted)
        with thread_pool(budget.threads):
            for progress in sweeper.run(sweep, tasks, known, Purpose.AS_STORED):
                journal.withdraw()
                add(done.sums, pieces[done.pieces], progress.value)
                done.pieces, done.spent = done.pieces + 1, counted.meter.access - since
                journal.offer(done)
        journal.offer(done, is_finished=True)
        return done.sums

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

        def add(sums: Sums, piece: Rectangle, part: Array) -> None:
            sums["columns"][:, piece[1]] += part

        n = counts.layout.columns.length
        sums = self._gathered(counts.counted, column_sums, add, lambda: {"columns": np.zeros((4, n))})
        return _most_variable(step, counts, sums["columns"])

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
        return scale, _most_variable(step, counts, sums["columns"] * [[1], [total], [total**2], [1]])

    def frequencies(self, step: Genotype, view: View) -> tuple[Array, Array]:
        super().frequencies(step, view)

        def add(sums: Sums, piece: Rectangle, part: tuple[Array, Array | None]) -> None:
            if part[1] is not None:
                step.refuse(part[1], piece, view.layout)
            sums["counts"][:, piece[1]] += part[0]

        n = view.layout.columns.length
        sums = self._gathered(view.densified().counted, calls_and_copies, add, lambda: {"counts": np.zeros((2, n))})
        calls, copies = view.layout.columns.restore(sums["counts"].T).T
        alleles = np.maximum(2 * calls, 1)
        return copies / alleles, np.minimum(copies, 2 * calls - copies) / alleles

    def anomalies(self, step: Anomalies, view: View) -> Anomalies:
        parts, dtype = super().anomalies(step, view).parts, np.result_type(view.float_type, "f8")
        assert parts is not None
        size = len(parts), view.layout.columns.length

        def add(sums: Sums, piece: Rectangle, part: tuple[Array, Array, Array]) -> None:
            present, own, known = part
            place = present[:, None], positions(piece[1])
            sums["values"][place] += own
            sums["counts"][place] += known

        finite = view if dtype.kind == "c" else view.within(-1e300, 1e300, "which has no mean; replace it")
        groups = by_rows(parts.searchsorted, step.parts_of(view))
        sums = self._gathered(
            finite.counted, group_sums, add, lambda: {"values": np.zeros(size, dtype), "counts": np.zeros(size)}, groups
        )
        means = np.divide(sums["values"], sums["counts"], out=np.full(size, np.nan, dtype), where=sums["counts"] > 0)
        return replace(step, parts=parts, means=view.layout.columns.restore(means.T).T)


def _of_one_block(blocks: Iterator[Any], more: tuple[Any, ...], gather: Callable[..., Any]) -> Any:
    with np.errstate(invalid="ignore", over="ignore"):
        return gather(next(blocks), *more)


def _totals_bytes(view: View) -> int:
    return 2 * min(8 * view.layout.rows.length, MOST_HELD_BYTES)


def _with_total(step: RowScale, sums: Long, view: View) -> RowScale:
    step.refuse_infinite(sums, view.layout)
    return replace(step, total=step.total or median_of_positive(sums) or 1.0)


def _most_variable(step: MostVariable, view: View, sums: Array) -> Keep:
    counts, totals, squares, nonzeros = view.layout.columns.restore(sums.T).T
    for column in view.columns.lines[~np.isfinite(squares)][:1]:
        raise ValueError(f"column {column} holds a value that is infinite, or too large to square; replace it")
    kept = most_variable(counts, totals, squares, step.count)
    if not len(kept):
        raise ValueError("no column varies, so variable would keep none; check the data and the rows")
    return Keep(kept, float(nonzeros[kept].mean()) / view.layout.rows.length)


def applied(steps: Sequence[Step], view: View, learner: DryRun) -> View:
    """Steps that are learnt. Where whole rows are dear, their sums still take a pass over each source."""
    for step in steps:
        if isinstance(step, RowScale) and not learner.has_cheap_rows(view):
            view = step.applied_with(view, learner.row_sums(step, view)[1])
        else:
            view = step.applied(view)
    return view


def learnt(steps: Sequence[Step], columns: Array | None, view: View, learner: DryRun) -> tuple[Preparation, View]:
    """`columns` are positions in the source. They are chosen as soon as no step is left that looks across columns."""
    mixing = max(
        (number + 1 for number, step in enumerate(steps) if isinstance(step, RowScale | MostVariable)), default=0
    )
    preparation, view = _learnt(list(steps[:mixing]), Preparation(view.columns.source), view, learner)
    chosen: list[Step] = []
    if columns is not None:
        position = np.full(view.columns.source.size, -1)
        position[view.columns.lines] = np.arange(view.layout.columns.length)
        if not len(kept := position[columns][position[columns] >= 0]):
            raise ValueError("variable keeps none of the columns that were selected; raise its count, or select others")
        chosen = [Keep(kept)]
    return _learnt([*chosen, *steps[mixing:]], preparation, view, learner)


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


def _common_variants(step: Genotype, frequencies: Array, minor: Array) -> list[Step]:
    kept = np.flatnonzero((minor > 0) & (minor >= step.rarest * (1 - 1e-12)))
    if not len(kept):
        raise ValueError("genotype would drop every column, as constant or too rare; lower its frequency")
    scaling = replace(step, frequencies=frequencies[kept])
    if len(kept) == len(minor):
        return [scaling]
    return [Keep(kept), scaling]
