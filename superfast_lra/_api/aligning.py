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
    ComparedNames,
    CountedSource,
    Labels,
    Layout,
    LongArray,
    Padded,
    Recoded,
    are_equal,
    check_quantity,
)

from .._driver.learning import DryRun, Learner
from .._matrix.preparation import Preparation, narrowed_by
from .._matrix.selection import Selection
from .._matrix.steps.keep import Keep
from .._matrix.steps.protocol import Step
from .._matrix.steps.view import View
from .._results.factorization import Factorization
from .._warnings import warn
from .locating import Locator, Match
from .preparing import can_skip_row_names, selected
from .selecting import selection_of
from .sources import Source

_IF_SIDEWAYS = "its rows are genes, so for cells as rows, open it with row_axes=1 (--row-axes 1)"
_IF_LACKING = "give data that has it; transform can do without, given absent='impute' or 'zero' (--absent)"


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
    client: Any = None,
    names_rows: bool = True,
) -> Source:
    """With `may_lack`, zeros stand in for the columns that it does not have.

    Unless it `names_rows`, it may do without their labels.
    """
    counted, recipe, choice = source.as_given, result._recipe, source.choice
    compared = ComparedNames(counted.origin.name, "the result")
    _check_values(counted, result, which, compared)
    preparation = (recipe.preparation or Preparation(recipe.labels)).given_again(choice.prepare)
    steps: Sequence[Step] = (preparation if which is Rows.APPENDED else preparation.keeping_all_rows()).steps
    needed = Selection(preparation.source)
    if steps and isinstance(steps[0], Keep):
        needed, steps = needed.narrowed(steps[0].positions), steps[1:]
    limit = learner.limits[0] if learner else result._memory(memory)
    rows = Selection(counted.origin.rows)
    if names_rows or not can_skip_row_names(source, steps, limit):
        rows = _rows(source, result, which, compared, limit)
    locator = Locator(
        counted.full_labels(1) if needed.source.auxiliary else counted.long_labels(1),
        1,
        compared._replace(if_lacking=_IF_SIDEWAYS if counted.origin.kinds[0] == "genes" else _IF_LACKING),
        limit,
        may_have_others=which is Rows.PROJECTED,
        may_lack=may_lack,
        may_swap=counted.origin.kinds[1] == "variants",
    )
    columns = locator.match(needed)
    if choice.columns is not None:
        wanted = selection_of(choice.columns, counted, locator.found, 1, limit)
        _refuse_other("columns", wanted, locator.match(preparation.columns).found, bool(preparation.asked))
    source = replace(source, rows=rows, preparation=preparation)
    if columns.present is not None:
        final = narrowed_by(steps, Selection(Labels(columns.present.shape)))
        source = replace(source, present=columns.present[final.lines])
    if not steps and (layout := _renumbered(counted.layout, rows, columns)):
        return replace(source, counted=counted.with_layout(layout), is_as_given=True)

    steps, columns = _with_whole_rows(steps, needed, columns, locator)
    counted = selected(counted, rows.positions, columns.found.positions)
    if columns.is_swapped is not None:
        counted = counted.with_reader(partial(Recoded, is_swapped=columns.is_swapped))
    if columns.present is not None:
        counted = counted.with_reader(partial(Padded, present=columns.present))
    view, learner = (
        View(counted, rows, needed),
        learner or Learner(source.sweeper(client), limit, result._request.threads),
    )
    for step in steps:
        if which is not Rows.FITTED:
            step.inspect(view, learner, appends=which is Rows.APPENDED)
        view = step.applied(view, learner)
    return replace(source, counted=view.counted, rows=view.rows)


def _renumbered(layout: Layout, rows: Selection, columns: Match) -> Layout | None:
    """None unless the source differs from the result's own in nothing but its order."""
    orders = rows.positions, columns.found.positions
    if (rows.labels.size, columns.found.labels.size) != layout.shape or any(isinstance(x, LongArray) for x in orders):
        return None
    if columns.present is not None or columns.is_swapped is not None:
        return None
    return layout.renumbered(*(None if own is None else np.asarray(own) for own in orders))


def _check_values(counted: CountedSource, result: Factorization, which: Rows, compared: ComparedNames) -> None:
    recipe, quantity = result._recipe, counted.origin.quantity
    is_chosen = counted.origin.choices.get("dataset") is not None
    check_quantity(recipe.quantity, quantity._replace(name=None) if is_chosen else quantity, compared)
    if which is Rows.FITTED and result._dtype.kind == "c" and counted.dtype.kind != "c" and not recipe.preparation:
        raise ValueError("the result is complex, but the source is real; check that they belong together")
    steps = recipe.preparation.steps if recipe.preparation else ()
    was_logged, is_logged = (bool(own.log_base and own.name == "X") for own in (recipe.quantity, quantity))
    if is_logged and not was_logged and any(step.log_base for step in steps):
        warn(
            f"uns['log1p'] says that {compared.found} holds logarithms, and the result's steps take them again; "
            "name the counts with dataset, such as layers/counts"
        )
    elif was_logged and quantity.name == "X" and not is_logged and not any(step.log_base for step in steps):
        warn(f"the result was made from logarithms, but {compared.found} does not say that it holds those; check it")


def _rows(source: Source, result: Factorization, which: Rows, compared: ComparedNames, memory: int | None) -> Selection:
    counted, given = source.as_given, source.choice.rows
    chosen = selection_of(given, counted, counted.full_labels(0), 0, memory)
    if which is not Rows.FITTED:
        return chosen
    fitted = Locator(chosen.source, 0, compared, memory).match(result._row_selection).found
    if given is not None:
        steps = result._recipe.preparation.steps if result._recipe.preparation else ()
        _refuse_other("rows", chosen, fitted, may_have_more=any(step.drops_rows for step in steps))
    return fitted


def _with_whole_rows(
    steps: Sequence[Step], needed: Selection, columns: Match, locator: Locator
) -> tuple[Sequence[Step], Match]:
    """Where the first steps look at whole rows, the source's further columns are kept until after those."""
    head, found = list(itertools.takewhile(lambda step: step.treats_columns_alike, steps)), columns.found
    has_others = needed.positions is None and found.labels.size < found.source.size
    if not (has_others and any(step.needs_whole_rows for step in head)):
        return steps, columns
    others = np.setdiff1d(np.arange(found.source.size), found.lines)
    if not locator.may_lack:
        raise ValueError(
            f"{locator.compared.found} has {len(others)} columns that the result's source lacked, and a step needs "
            "whole rows; leave them out, or let them count in each row's size with absent='zero' (--absent zero)"
        )
    present, is_swapped = (
        None if marks is None else np.r_[np.asarray(marks), np.full(len(others), value)]
        for marks, value in ((columns.present, True), (columns.is_swapped, False))
    )
    steps = (*head, Keep(np.arange(needed.labels.size)), *steps[len(head) :])
    return steps, Match(Selection(found.source, np.r_[found.lines, others]), present, is_swapped)


def _refuse_other(name: str, chosen: Selection, own: Selection, may_have_more: bool = False) -> None:
    if are_equal(chosen.long_lines, own.long_lines):
        return
    if not np.isin(own.lines, chosen.lines).all() or (len(chosen.lines) > len(own.lines) and not may_have_more):
        raise ValueError(f"{name} selects other {name} than the result was made from; leave it out, and those are used")
