"""Appends rows to a result without reading the old ones.

The old rows are stood in for by a few made-up ones with the same components and the same offset from the new mean.
These are stacked below the new rows, and the stack is factored like any other matrix.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from storage_adapters._internal import Array, ComparedNames, Labels, appended_labels, is_time, with_rows_below

from .._driver.moments import moments_of
from .._linalg.moments import Moments
from .._linalg.tall import row_energies, wide
from .._linalg.threads import thread_pool
from .._matrix.gaps import Filling
from .._matrix.recipe import Recipe, Statistic
from .._matrix.selection import Selection
from .._matrix.statistics import MatrixStatistics
from .._request import Request
from .._results.appended import joined
from .._results.factorization import Factorization
from .._results.spare import Spare
from .._warnings import warn
from .fitting import Job, fit
from .preparing import aligned
from .reuse import filled_for_new_rows, inherited_budget, refuse_lacking_columns
from .sources import Source


def update(
    result: Factorization, source: Source, memory: Any, client: Any = None, progress: bool = False
) -> Factorization:
    old = result._spare.after(result.U, result.s, result._need("Vt"))
    source, rows = _below(result._row_selection, aligned(source, result, same_rows=False, memory=memory))
    budget = inherited_budget(result, source, result._recipe, memory)
    sweeper = source.sweeper(client, progress)
    with thread_pool(budget.threads):
        known = filled_for_new_rows(result, source, sweeper, budget)
        moments, known = moments_of(sweeper, budget, known, with_spread=result._recipe.can_merge_spread)
    refuse_lacking_columns(result, source, known)
    recipe = _recipe_of_all(result, old, moments, source)
    stack, known_of_stack = _stacked(result, old, recipe, source, known)
    request = replace(_request(result, memory), client=client, progress=progress)
    unlabelled = Selection(Labels((stack.counted.layout.rows.length,)))
    solved = fit(Job(stack, request, known_of_stack, unlabelled))
    recipe = replace(recipe, preparation=recipe.preparation and source.preparation)
    return joined(result, old, solved, recipe, rows, int(known.gaps.live[0].sum()))


def _below(old: Selection, source: Source) -> tuple[Source, Selection]:
    """The source with its rows in line with the old ones, and the selection of both."""
    new, counted = source.rows, source.counted
    assert new is not None
    labels, order = appended_labels(old.source, new.source, ComparedNames(counted.origin.name, "the result"))
    lines = new.lines if order is None else np.argsort(order)[new.lines]
    if order is not None:
        counted, lines = counted.with_layout(counted.layout.renumbered(np.argsort(lines), None)), np.sort(lines)
    times = labels.coordinates.get(0)
    if times is not None and is_time(times):
        both = Selection(labels, np.r_[old.lines, old.source.size + lines]).along(0, times.values)
        if count := int(np.isin(both[len(old.lines) :], both[: len(old.lines)]).sum()):
            warn(f"{count} of the new rows have times that the result has already; select the new ones with rows")
    is_whole = old.positions is None and new.positions is None
    return replace(source, counted=counted), Selection(
        labels, None if is_whole else np.r_[old.lines, old.source.size + lines]
    )


def _recipe_of_all(result: Factorization, old: Spare, new: Moments, source: Source) -> Recipe:
    recipe, columns, count = result._recipe, source.counted.layout.columns, result._live_rows
    if recipe.mean is None:
        return recipe
    scatter = None
    if new.scatter is not None and recipe.spread is not None and old.Vt is not None:
        # A constant column was given a spread of 1, and has no part in any component.
        is_constant = (recipe.spread.values == 1) & (
            row_energies(np.nan_to_num(old.Vt).T * old.s) <= 1e-12 * result.norm**2 / len(old.Vt.T)
        )
        scatter = columns.arrange(np.where(is_constant, 0, recipe.spread.values)) * math.sqrt(count)
    both = Moments(np.full(columns.length, float(count)), columns.arrange(wide(recipe.mean.values)), scatter) + new
    recipe = replace(recipe, mean=Statistic(columns.restore(both.mean), recipe.mean.exact))
    if scatter is None or recipe.spread is None:
        return recipe
    spread = both.spread(source.counted.dtype if source.counted.dtype.kind in "fc" else "f8", 1.0)
    return replace(recipe, spread=Statistic(columns.restore(spread), recipe.spread.exact))


def _stand_ins(result: Factorization, old: Spare, recipe: Recipe) -> Array:
    """In the source's units: a row for each old component, and one for the old mean's offset from the new."""
    before = result._recipe
    assert old.Vt is not None
    rows = np.nan_to_num(wide(old.Vt)) * old.s[:, None]
    if (inverse := before.inverse_gain()) is not None:
        rows *= inverse
    if before.mean is None or recipe.mean is None:
        return rows
    offset = math.sqrt(result._live_rows) * (before.mean.values - recipe.mean.values)
    return np.vstack([rows, offset]) + recipe.mean.values


def _stacked(
    result: Factorization, old: Spare, recipe: Recipe, source: Source, known: MatrixStatistics
) -> tuple[Source, MatrixStatistics]:
    dtype = np.result_type(known.units.dtype, result._need("Vt").dtype)
    stand_ins, mean, gain = _stand_ins(result, old, recipe), result._recipe.mean, recipe.gain()
    if mean is not None and abs(mean.values * (1 if gain is None else gain)).max() > result.s[0]:
        dtype = np.result_type(dtype, "f8")  # or adding the mean would round the components away
    counted = with_rows_below(
        source.counted, source.counted.layout.columns.arrange(stand_ins.T).T.astype(dtype, order="C")
    )
    # The gaps keep the filling that they have, so the stack is not imputed afresh.
    fixed = replace(recipe.counted_as(exact=True), missing="mean" if recipe.fills_gaps else "refuse", components=None)
    filling = known.filling
    if filling is not None:
        left = None if filling.left is None else np.pad(filling.left, ((0, len(stand_ins)), (0, 0)))
        filling = Filling(np.r_[known.gaps.live[0], np.ones(len(stand_ins), bool)], filling.base, left, filling.right)
    return replace(source, counted=counted, as_given=counted), replace(
        MatrixStatistics.before_reading(fixed, counted), filling=filling
    )


def _request(result: Factorization, memory: Any) -> Request:
    """The stack is solved ten times more precisely than the result was asked to be, so that updates add little."""
    request = result._later_request(memory, missing="refuse", insists_on_pass=True)
    if result.U is None:
        request = replace(request, factors="right")
    return replace(request, excess=request.excess / 10, precision=request.precision and request.precision / 10)
