"""Appends rows to a result without reading the old ones.

The old rows are stood in for by a few made-up ones with the same components and the same offset from the new mean.
These are stacked below the new rows, and the stack is factored like any other matrix.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from storage_adapters._internal import (
    BY_FAMILY,
    Array,
    ComparedNames,
    Labels,
    Long,
    appended_labels,
    as_type,
    bands_along,
    by_rows,
    chained,
    constant,
    is_time,
    is_too_long,
    largest_of,
    lazily,
    own_copy,
    with_families,
    with_rows_below,
)

from .._driver.moments import moments_of
from .._execution.budget import WRITING_BYTES, Budget
from .._execution.shortage import ShortageError
from .._linalg.long_factors import in_memory
from .._linalg.moments import Moments
from .._linalg.tall import row_energies, wide
from .._linalg.threads import thread_pool
from .._matrix.gaps import Filling
from .._matrix.recipe import Recipe, Statistic
from .._matrix.selection import Selection
from .._matrix.statistics import MatrixStatistics
from .._planner.loading import outset_or_refusal
from .._request import Request
from .._results.appended import joined
from .._results.factorization import Factorization
from .._results.spare import Spare
from .._solvers.projection import spare_count
from .._solvers.survey import survey_shape
from .._warnings import warn
from .aligning import Rows, aligned
from .fitting import Job, fit
from .reuse import filled_for_new_rows, inherited_budget, refuse_lacking_columns
from .sources import Source

_SHARE_FOR_U = 2  # with more than this part of the memory, the new rows would have too little
_COPIES_OF_VT = 4  # in double precision, while the stand-ins and the error bars are made


def update(
    result: Factorization,
    source: Source,
    memory: Any,
    client: Any = None,
    progress: bool = False,
    scratch: Path | None = None,
) -> Factorization:
    """With `scratch` the result is on its way to a file, so a U that does not fit is never formed."""
    source, rows = _below(result._row_selection, aligned(source, result, Rows.APPENDED, memory=memory, client=client))
    left = None if result.U is None else lazily(result.U)
    old = result._spare.after(left, result.s, lazily(result._factor("Vt").T).T)
    request = replace(_request(result, memory), client=client, progress=progress, scratch=scratch)
    budget, planned = (
        inherited_budget(result, source, result._recipe, memory, source.sweeper(client)),
        partial(_room, result, old, source, rows),
    )
    if isinstance(room := planned(request), ShortageError):
        raise room.with_least(lambda limit: isinstance(planned(replace(request, memory=limit)), _Room))
    if room.right:
        old = replace(old, Vt=np.asarray(old.Vt))
    sweeper = source.sweeper(client, progress)
    with thread_pool(budget.threads):
        known = filled_for_new_rows(result, source, sweeper, budget)
        moments, known = moments_of(sweeper, budget, known, with_spread=result._recipe.can_merge_spread)
    refuse_lacking_columns(result, source, known)
    recipe = _recipe_of_all(result, old, moments, source)
    solved = fit(_job(*_stacked(result, old, recipe, source, known), request, room))
    recipe = replace(recipe, preparation=recipe.preparation and source.preparation)
    right, spare = (np.asarray(x) if room.right else lazily(x.T).T for x in (solved.Vt, solved._spare.Vt))
    solved = replace(solved, Vt=right, _spare=replace(solved._spare, Vt=spare))
    with thread_pool(budget.threads):
        both = joined(result, old, solved, recipe, rows, known.gaps.live[0].count)
        if room.left:
            both = replace(both, U=in_memory(both.U), _spare=replace(both._spare, U=in_memory(both._spare.U)))
    return both if both._is_on_disk else replace(both, _row_selection=rows.own_copy())


class _Room(NamedTuple):
    """The bytes that go to each new factor; 0 if it is not to be in memory."""

    left: int
    right: int


def _room(
    result: Factorization, old: Spare, source: Source, rows: Selection, request: Request
) -> _Room | ShortageError:
    """Before anything is read."""
    budget, may_stream = inherited_budget(result, source, result._recipe, request.memory), request.scratch is not None
    right = _COPIES_OF_VT * old.Vt.size * 8
    if may_stream and right > budget.limit / _SHARE_FOR_U and is_too_long(result.shape[1]):
        right = 0
    try:
        room = _Room(_held_bytes(result, budget, rows, may_stream), right)
    except ShortageError as shortage:
        return shortage
    if not budget.fits(survey := survey_shape(replace(budget, reserved=right))):
        return budget.shortage("finding the moments", survey.memory, "raise memory, or use smaller chunks")
    known = MatrixStatistics.before_reading(result._recipe.counted_as(exact=True), source.counted)
    job = _job(*_stacked(result, old, result._recipe, source, known), request, room)
    outset = outset_or_refusal(job.problem(), job.blank_state())
    return outset if isinstance(outset, ShortageError) else room


def _job(stack: Source, known: MatrixStatistics, request: Request, room: _Room) -> Job:
    unlabelled = Selection(Labels((stack.counted.layout.rows.length,)))
    return Job(stack, request, known, unlabelled, reserved=sum(room))


def _held_bytes(result: Factorization, budget: Budget, rows: Selection, may_stream: bool) -> int:
    """What the new U takes in memory; 0 if it is not to be there."""
    if result.U is None:
        return 0
    itemsize = max(result._dtype.itemsize, budget.itemsize, 8 * _has_large_mean(result))
    held = rows.labels.size * (result.rank + spare_count(result.rank)) * itemsize
    if may_stream and held > budget.limit / _SHARE_FOR_U:
        if (writing := budget.fixed_bytes + min(WRITING_BYTES, held * _SHARE_FOR_U)) > budget.limit:
            raise budget.shortage("writing U of the old rows and those", writing, "raise memory")
        return 0
    if held > budget.fixed_bytes / 10 and held + budget.fixed_bytes > budget.limit:
        remedy = "raise memory, or save the result as it is made with out"
        raise budget.shortage("holding U of the old rows and those", held + 3 * budget.fixed_bytes, remedy)
    return held


def _has_large_mean(result: Factorization) -> bool:
    """If so, adding it to the components in single precision would round them away."""
    mean, gain = result._recipe.mean, result._recipe.gain()
    if mean is None:
        return False
    scaled = mean.values if gain is None else by_rows(np.multiply, mean.values, gain)
    return bool(largest_of(by_rows(np.abs, scaled)) > result.s[0])


def _below(old: Selection, source: Source) -> tuple[Source, Selection]:
    """The source with its rows in line with the old ones, and the selection of both."""
    new, counted = source.rows, source.counted
    assert new is not None
    labels, order = appended_labels(old.source, new.source, ComparedNames(counted.origin.name, "the result"))
    lines = new.long_lines
    if order is not None:
        lines = np.argsort(order)[new.lines]
        counted, lines = counted.with_layout(counted.layout.renumbered(np.argsort(lines), None)), np.sort(lines)
    lines = by_rows(partial(np.add, old.source.size), lines)
    if 0 in labels.coordinates:
        _warn_of_repeats(Selection(labels, old.long_lines), Selection(labels, lines))
    is_whole = old.positions is None and new.positions is None
    return replace(source, counted=counted), Selection(labels, None if is_whole else chained([old.long_lines, lines]))


def _warn_of_repeats(old: Selection, new: Selection) -> None:
    found = old.source.coordinates[0]
    if is_time(found) and (count := _count_among(new.along(0, found.values), old.along(0, found.values))):
        warn(f"{count} of the new rows have times that the result has already; select the new ones with rows")
    if found.attributes == BY_FAMILY and found.marks is not None:
        people = with_families(found)
        if count := int(np.isin(new.along(0, people), old.along(0, people)).sum()):
            warn(f"{count} of the new people are in the result already, and count twice; select the others with rows")


def _count_among(wanted: Long, known: Long) -> int:
    spans = [(band, known[band].min(), known[band].max()) for band in bands_along(known)]
    count = 0
    for values in (wanted[band] for band in bands_along(wanted)):
        is_known, least, most = np.zeros(len(values), bool), values.min(), values.max()
        for band in (band for band, low, high in spans if not (high < least or most < low)):
            is_known |= np.isin(values, known[band])
        count += int(is_known.sum())
    return count


def _recipe_of_all(result: Factorization, old: Spare, new: Moments, source: Source) -> Recipe:
    recipe, counted, count = result._recipe, source.counted, result._live_rows
    if recipe.mean is None:
        return recipe
    scatter = None
    if new.scatter is not None and recipe.spread is not None:
        negligible = 1e-12 * result.norm**2 / result.shape[1]
        scatter = by_rows(partial(_old_scatter, old.s, negligible, count), recipe.spread.values, old.Vt.T)
    earlier = Moments(constant(result.shape[1], float(count)), by_rows(wide, recipe.mean.values), scatter)
    table = by_rows(_sum_of_tables, earlier.as_table(), counted.layout.columns.restore(new.as_table()))
    both = Moments.of_table(own_copy(table))
    recipe = replace(recipe, mean=Statistic(both.mean, recipe.mean.exact))
    if scatter is None or recipe.spread is None:
        return recipe
    spread = both.spread(counted.dtype if counted.dtype.kind in "fc" else "f8", 1.0)
    return replace(recipe, spread=Statistic(spread, recipe.spread.exact))


def _old_scatter(s: Array, negligible: float, count: int, spread: Array, right: Array) -> Array:
    """A constant column was given a spread of 1, and has no part in any component."""
    is_constant = (spread == 1) & (row_energies(np.nan_to_num(right) * s) <= negligible)
    return np.where(is_constant, 0, spread) * math.sqrt(count)


def _sum_of_tables(first: Array, second: Array) -> Array:
    return np.asarray((Moments.of_table(first) + Moments.of_table(second)).as_table())


def _stand_ins(result: Factorization, old: Spare, recipe: Recipe) -> Long:
    """Upright, in the source's units: one for each old component, and one for the old mean's offset from the new."""
    before, inverse = result._recipe, result._recipe.inverse_gain()
    inverse = constant(result.shape[1], 1.0) if inverse is None else inverse
    components = by_rows(partial(_in_stored_units, old.s), old.Vt.T, inverse)
    if before.mean is None or recipe.mean is None:
        return components
    return by_rows(partial(_with_offset, result._live_rows), components, before.mean.values, recipe.mean.values)


def _in_stored_units(s: Array, right: Array, inverse_gain: Array) -> Array:
    return np.asarray(np.nan_to_num(wide(right)) * s * inverse_gain[:, None])


def _with_offset(count: int, components: Array, old_mean: Array, mean: Array) -> Array:
    return np.asarray(np.column_stack([components, math.sqrt(count) * (old_mean - mean)]) + mean[:, None])


def _stacked(
    result: Factorization, old: Spare, recipe: Recipe, source: Source, known: MatrixStatistics
) -> tuple[Source, MatrixStatistics]:
    dtype = np.result_type(known.units.dtype, result._factor("Vt").dtype)
    if _has_large_mean(result):
        dtype = np.result_type(dtype, "f8")
    stand_ins = _stand_ins(result, old, recipe)
    counted = with_rows_below(source.counted, as_type(source.counted.layout.columns.arrange(stand_ins), dtype))
    # The gaps keep the filling that they have, so the stack is not imputed afresh.
    fixed = replace(recipe.counted_as(exact=True), missing="mean" if recipe.fills_gaps else "refuse", components=None)
    filling = known.filling
    if filling is not None:
        left = None if filling.left is None else np.pad(np.asarray(filling.left), ((0, stand_ins.shape[1]), (0, 0)))
        filling = Filling(
            chained([known.gaps.live[0], np.ones(stand_ins.shape[1], bool)]), filling.base, left, filling.right
        )
    return replace(source, counted=counted, as_given=counted), replace(
        MatrixStatistics.before_reading(fixed, counted), filling=filling
    )


def _request(result: Factorization, memory: Any) -> Request:
    """The stack is solved ten times more precisely than the result was asked to be, so that updates add little."""
    request = result._later_request(memory, missing="refuse", insists_on_pass=True)
    if result.U is None:
        request = replace(request, factors="right")
    return replace(request, excess=request.excess / 10, precision=request.precision and request.precision / 10)
