"""Sees a source as a result saw its own: its lines are matched by their labels, and its steps are applied."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from typing import Any

import numpy as np

from storage_adapters._internal import (
    ABSENT,
    SIDES,
    Array,
    ComparedNames,
    CountedSource,
    Labels,
    Long,
    LongArray,
    Padded,
    Recoded,
    alignment,
    are_equal,
    are_in_step,
    check_quantity,
    is_rising,
    positions_within,
    swapped_variants,
)

from .._driver.learning import DryRun, Learner
from .._matrix.preparation import Preparation, narrowed_by
from .._matrix.selection import Selection
from .._matrix.steps.keep import Keep
from .._matrix.steps.protocol import Step
from .._matrix.steps.view import View
from .._results.factorization import Factorization
from .._warnings import warn
from .preparing import selected
from .selecting import check_room_to_sort, selection_of
from .sources import Source

_IF_LACKING = "give data that has it; transform can do without, given absent='zero' or 'impute' (--absent)"


class Rows(Enum):
    FITTED = auto()  # those that the result was made from, in its order
    PROJECTED = auto()  # all that the caller chose
    APPENDED = auto()  # those of them that pass the result's filters


def aligned(
    source: Source,
    result: Factorization,
    which: Rows,
    *,
    memory: Any = None,
    learner: DryRun | None = None,
    may_lack: bool = False,
) -> Source:
    """With `may_lack`, zeros stand in for the columns that it does not have."""
    counted, recipe, choice = source.as_given, result._recipe, source.choice
    compared = ComparedNames(counted.origin.name, "the result")
    _check_values(counted, result, which, compared)
    preparation = (recipe.preparation or Preparation(recipe.labels)).given_again(choice.prepare)
    steps = (preparation if which is Rows.APPENDED else preparation.keeping_all_rows()).steps
    needed = Selection(preparation.source)
    if steps and isinstance(steps[0], Keep):
        needed, steps = needed.narrowed(steps[0].positions), steps[1:]
    limit = learner.limits[0] if learner else result._memory(memory)
    rows, all_columns = _rows(source, result, which, compared, limit), counted.long_labels(1)
    locate = partial(
        _located,
        found=all_columns,
        side=1,
        compared=compared._replace(if_lacking=_IF_LACKING),
        memory=limit,
        may_lack=may_lack,
        may_swap=counted.origin.kinds[1] == "variants",
    )
    across = locate(needed)
    if choice.columns is not None:
        wanted, kept = selection_of(choice.columns, counted, all_columns, 1, limit), locate(preparation.columns)
        if may_lack and kept is not None:
            kept = np.setdiff1d(kept, [ABSENT])
        _refuse_other("columns", wanted, Selection(all_columns, kept), may_have_more=bool(preparation.asked))
    source = replace(source, rows=rows, preparation=preparation)
    present = np.asarray(across) != ABSENT if may_lack and across is not None else None
    if present is None or present.all():
        present, there = None, needed
    elif not present.any():
        raise compared.refusal("none of the columns", f"{len(present)}", "check that both name them in the same way")
    else:
        across, there = np.asarray(across)[present], needed.narrowed(np.flatnonzero(present))
        final = narrowed_by(steps, Selection(Labels((len(present),)))).lines
        source = replace(source, present=present[final])
    is_swapped = _swapped(there, Selection(all_columns, across))
    is_whole = (rows.labels.size, needed.labels.size) == counted.layout.shape and present is None
    are_long = any(isinstance(lines, LongArray) for lines in (rows.positions, across))
    if not steps and is_whole and is_swapped is None and not are_long:
        layout = counted.layout.renumbered(_in_memory(rows.positions), _in_memory(across))
        return replace(source, counted=counted.with_layout(layout), is_as_given=True)

    head, others = _with_whole_rows(steps, needed, Selection(all_columns, across), compared, may_lack)
    if len(others):
        across = np.r_[np.asarray(across), others]
        present = None if present is None else np.r_[present, np.ones(len(others), bool)]
        steps = (*head, Keep(np.arange(needed.labels.size)), *steps[len(head) :])
    counted = selected(counted, rows.positions, across)
    if is_swapped is not None:
        counted = counted.with_reader(
            partial(Recoded, is_swapped=np.r_[is_swapped, np.zeros(len(others), bool)] if len(others) else is_swapped)
        )
    if present is not None:
        counted = counted.with_reader(partial(Padded, present=present))
    view, learner = View(counted, rows, needed), learner or Learner(source.sweeper(), limit, result._request.threads)
    for step in steps:
        if which is not Rows.FITTED:
            step.inspect(view, learner, appends=which is Rows.APPENDED)
        view = step.applied(view, learner)
    return replace(source, counted=view.counted, rows=view.rows)


def _check_values(counted: CountedSource, result: Factorization, which: Rows, compared: ComparedNames) -> None:
    recipe, quantity = result._recipe, counted.origin.quantity
    is_chosen = counted.origin.choices.get("dataset") is not None
    check_quantity(recipe.quantity, quantity._replace(name=None) if is_chosen else quantity, compared)
    if which is Rows.FITTED and result._dtype.kind == "c" and counted.dtype.kind != "c" and not recipe.preparation:
        raise ValueError("the result is complex, but the source is real; check that they belong together")
    has_steps = recipe.preparation and any(step.changes_values for step in recipe.preparation.steps)
    if (
        has_steps
        and quantity.log_base
        and quantity.name == "X"
        and not recipe.quantity.log_base
        and recipe.quantity.name
    ):
        warn(
            f"uns['log1p'] says that {compared.found} holds logarithms, but the result's steps were learnt from data "
            "that said no such thing; if those were counts, name the counts with dataset, such as layers/counts"
        )


def _rows(source: Source, result: Factorization, which: Rows, compared: ComparedNames, memory: int | None) -> Selection:
    counted, given = source.as_given, source.choice.rows
    chosen = selection_of(given, counted, counted.full_labels(0), 0, memory)
    if which is not Rows.FITTED:
        return chosen
    fitted = Selection(chosen.source, _located(result._row_selection, chosen.source, 0, compared, memory))
    if given is not None:
        steps = result._recipe.preparation.steps if result._recipe.preparation else ()
        _refuse_other("rows", chosen, fitted, may_have_more=any(step.drops_rows for step in steps))
    return fitted


def _swapped(expected: Selection, found: Selection) -> Long | None:
    if len(expected.source.shape) != 1 or len(found.source.shape) != 1:
        return None
    if any(
        own.source.coordinates.get(0) is None or own.source.coordinates[0].marks is None for own in (expected, found)
    ):
        return None
    return swapped_variants(expected.labels.coordinates[0], found.labels.coordinates[0])


def _with_whole_rows(
    steps: Sequence[Step], needed: Selection, found: Selection, compared: ComparedNames, may_lack: bool
) -> tuple[list[Step], Array]:
    """The first steps, which see a row as it comes; and the source's further columns, if those steps need them."""
    head = list(itertools.takewhile(lambda step: step.treats_columns_alike, steps))
    has_others = needed.positions is None and found.labels.size < found.source.size
    if not (has_others and any(step.needs_whole_rows for step in head)):
        return head, np.zeros(0, np.intp)
    others = np.setdiff1d(np.arange(found.source.size), found.lines)
    if not may_lack:
        raise ValueError(
            f"{compared.found} has {len(others)} columns that the result's source lacked, and a step needs whole rows; "
            "leave them out, or let them count in each row's size with absent='zero' (--absent zero) in transform"
        )
    return head, others


def _in_memory(lines: Long | None) -> Array | None:
    return None if lines is None else np.asarray(lines)


def _located(
    kept: Selection,
    found: Labels,
    side: int,
    compared: ComparedNames,
    memory: int | None,
    may_lack: bool = False,
    may_swap: bool = False,
) -> Long | None:
    """Where the kept lines are in `found`. Where labels tell them apart, the others do not matter."""
    if are_in_step(kept.source, found, may_swap):
        return kept.positions
    if kept.source.are_long or found.are_long or isinstance(kept.positions, LongArray):
        is_unlabelled = not (kept.source.coordinates and found.coordinates) and kept.source.shape == found.shape
        if is_unlabelled and kept.source.names == found.names:
            return kept.positions
        coordinates = [*kept.source.coordinates.values(), *found.coordinates.values()]
        size = sum(part.nbytes for own in coordinates for part in (own.values, own.marks) if part is not None)
        count = max(1, sum(len(own.values) for own in coordinates))
        check_room_to_sort(count, size // count, f"names of {SIDES[side]}s", memory)
        kept, found = Selection(kept.source.in_memory(), _in_memory(kept.positions)), found.in_memory()
    is_selected_already = kept.positions is not None and found.size == kept.labels.size != kept.source.size
    if is_selected_already and are_in_step(kept.labels, found, may_swap):
        return None
    is_flattened = is_selected_already and len(found.shape) < len(kept.source.shape)
    if (side == 1 or kept.positions is not None) and not is_flattened:
        lines = positions_within(kept.source, kept.lines, found, side, compared, may_lack=may_lack, may_swap=may_swap)
        if lines is not None:
            return None if len(lines) == found.size and lines[0] == 0 and is_rising(lines) else lines
    if is_selected_already:
        return alignment(kept.labels, found, side, compared, may_swap=may_swap)
    order = alignment(kept.source, found, side, compared, may_swap=may_swap)
    return order if kept.positions is None else kept.positions if order is None else order[kept.lines]


def _refuse_other(name: str, chosen: Selection, own: Selection, may_have_more: bool = False) -> None:
    if are_equal(chosen.long_lines, own.long_lines):
        return
    if not np.isin(own.lines, chosen.lines).all() or (len(chosen.lines) > len(own.lines) and not may_have_more):
        raise ValueError(f"{name} selects other {name} than the result was made from; leave it out, and those are used")
