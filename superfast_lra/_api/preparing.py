"""Selects and prepares a source: as a caller chose, or as a result's recipe says, once their labels are aligned."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from storage_adapters._internal import (
    SIDES,
    Array,
    ComparedNames,
    CountedSource,
    Labels,
    Long,
    LongArray,
    Selected,
    alignment,
    are_equal,
    check_quantity,
    positions_within,
)

from .._driver.learning import DryRun, Learner, applied, learnt
from .._matrix.preparation import Preparation, parsed
from .._matrix.selection import Selection
from .._matrix.steps import Keep, View
from .._results.factorization import Factorization
from .selecting import check_room_to_sort, positions_of
from .sources import Source


def chosen_lines(source: Source, memory: int | None, labelled: tuple[int, ...] = (0, 1)) -> tuple[View, Long | None]:
    """The rows that were chosen, and the positions of the chosen columns. The `labelled` sides have their labels."""
    counted, choice = source.as_given, source.choice
    rows, columns = counted.origin.rows, counted.origin.columns
    if 0 in labelled:
        rows = counted.long_labels(0)
    if 1 in labelled:
        columns = counted.long_labels(1)
    down, across = (
        positions_of(choice.rows, counted, rows, 0, memory),
        positions_of(choice.columns, counted, columns, 1, memory),
    )
    return View(_selected(counted, down, None), Selection(rows, down), Selection(columns)), across


def prepared(source: Source, view: View, columns: Long | None, learner: DryRun) -> Source:
    """From `chosen_lines`."""
    steps, names = parsed(source.choice.prepare)
    preparation, view = learnt(steps, columns, view, learner)
    return replace(source, counted=view.counted, rows=view.rows, preparation=replace(preparation, asked=tuple(names)))


def as_chosen(source: Source) -> Source:
    """For calls that have no limits of their own."""
    if source.choice.is_empty:
        return source
    return prepared(source, *chosen_lines(source, None), Learner(source.sweeper(), None, None))


def _in_memory(lines: Long | None) -> Array | None:
    return None if lines is None else np.asarray(lines)


def _selected(counted: CountedSource, rows: Long | None, columns: Long | None) -> CountedSource:
    if rows is None and columns is None:
        return counted
    return counted.with_reader(lambda inner: Selected(inner, rows, columns))


def aligned(
    source: Source, result: Factorization, *, same_rows: bool, memory: Any = None, learner: DryRun | None = None
) -> Source:
    """The source as the result saw its own: its columns, and its rows if they are to be the same, in the same order.

    Other rows are those that the caller chose.
    """
    counted, recipe, choice = source.as_given, result._recipe, source.choice
    compared, quantity = ComparedNames(counted.origin.name, "the result"), counted.origin.quantity
    is_chosen = counted.origin.choices.get("dataset") is not None
    check_quantity(recipe.quantity, quantity._replace(name=None) if is_chosen else quantity, compared)
    if same_rows and result._dtype.kind == "c" and counted.dtype.kind != "c" and not recipe.preparation:
        raise ValueError("the result is complex, but the source is real; check that they belong together")
    preparation = (recipe.preparation or Preparation(recipe.labels)).given_again(choice.prepare)
    steps, needed = list(preparation.steps), Selection(preparation.source)
    if steps and isinstance(steps[0], Keep):
        needed, steps = needed.narrowed(steps[0].positions), steps[1:]
    limit = learner.limits[0] if learner else result._memory(memory)
    all_rows, all_columns = counted.long_labels(0), counted.long_labels(1)
    across = _located(needed, all_columns, 1, compared, limit)
    chosen = positions_of(choice.rows, counted, all_rows, 0, limit)
    down = _located(result._row_selection, all_rows, 0, compared, limit) if same_rows else chosen
    if same_rows and choice.rows is not None:
        _refuse_other("rows", Selection(all_rows, chosen), Selection(all_rows, down))
    if choice.columns is not None:
        wanted = Selection(all_columns, positions_of(choice.columns, counted, all_columns, 1, limit))
        kept = _located(preparation.columns, all_columns, 1, compared, limit)
        _refuse_other("columns", wanted, Selection(all_columns, kept), may_have_more=bool(preparation.asked))
    rows = Selection(all_rows, down)
    is_whole = (rows.labels.size, needed.labels.size) == counted.layout.shape
    if not steps and is_whole and not any(isinstance(lines, LongArray) for lines in (down, across)):
        return replace(
            source,
            counted=counted.with_layout(counted.layout.renumbered(_in_memory(down), _in_memory(across))),
            rows=rows,
            preparation=preparation,
        )
    learner = learner or Learner(source.sweeper(), limit, result._request.threads)
    view = View(_selected(counted, down, across), rows, needed)
    view = applied(steps, view, learner)
    return replace(source, counted=view.counted, rows=rows, preparation=preparation)


def _located(kept: Selection, found: Labels, side: int, compared: ComparedNames, memory: int | None) -> Long | None:
    """Where the kept lines are in `found`. Where they all have names of their own, the others do not matter."""
    if kept.source.are_long or found.are_long or isinstance(kept.positions, LongArray):
        is_unlabelled = not (kept.source.coordinates and found.coordinates) and kept.source.shape == found.shape
        if is_unlabelled and kept.source.names == found.names:
            return kept.positions
        if kept.source.are_same_as(found):
            if any(own.marks is not None for own in found.coordinates.values()):
                alignment(kept.labels, Selection(found, kept.positions).labels, side, compared)
            return kept.positions
        coordinates = [*kept.source.coordinates.values(), *found.coordinates.values()]
        size = sum(part.nbytes for own in coordinates for part in (own.values, own.marks) if part is not None)
        count = max(1, sum(len(own.values) for own in coordinates))
        check_room_to_sort(count, size // count, f"names of {SIDES[side]}s", memory)
        kept, found = Selection(kept.source.in_memory(), _in_memory(kept.positions)), found.in_memory()
    if kept.positions is not None:
        is_other = found.size != kept.source.size
        if kept.is_grid and _names_each(kept.labels if is_other else kept.source) and _names_each(found):
            return positions_within(kept.labels, found, side, compared)
        if is_other and found.size == kept.labels.size:  # it has been selected already
            return alignment(kept.labels, found, side, compared)
    order = alignment(kept.source, found, side, compared)
    return order if kept.positions is None else kept.positions if order is None else order[kept.lines]


def _names_each(labels: Labels) -> bool:
    names = [labels.coordinates.get(axis) for axis in range(len(labels.shape))]
    return all(found is not None and len(np.unique(found.values)) == len(found.values) for found in names)


def _refuse_other(name: str, chosen: Selection, own: Selection, may_have_more: bool = False) -> None:
    if are_equal(chosen.long_lines, own.long_lines):
        return
    if not np.isin(own.lines, chosen.lines).all() or (len(chosen.lines) > len(own.lines) and not may_have_more):
        raise ValueError(f"{name} selects other {name} than the result was made from; leave it out, and those are used")
