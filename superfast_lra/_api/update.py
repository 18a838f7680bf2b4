"""Appends rows to a result without reading the old ones.

The old rows are stood in for by a few made-up ones with the same components and the same offset from the new mean.
These are stacked below the new rows, and the stack is factored like any other matrix.
"""

from __future__ import annotations

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from storage_adapters._internal import Array, Labels, Meeting, appended_labels, with_rows_below

from .._driver.moments import moments_of
from .._evidence.measures import Lack, Verdict
from .._evidence.updates import with_rest_of_old_rows
from .._execution.budget import Budget
from .._linalg.moments import Moments
from .._linalg.tall import inner, orthonormalised, row_energies, wide
from .._linalg.threads import thread_pool
from .._matrix.gaps import Filling
from .._matrix.knowledge import Knowledge
from .._matrix.recipe import Recipe, Statistic
from .._planner.options import Options
from .._planner.stop import Stop
from .._results.factorization import Factorization
from .._results.spare import Spare
from .fitting import Request, fit
from .reuse import filled_for_new_rows, inherited_budget, refuse_lacking_columns
from .sources import Source, aligned


def update(
    result: Factorization, source: Source, memory: Any, client: Any = None, progress: bool = False
) -> Factorization:
    old = result._spare.after(result.U, result.s, result._need("Vt"))
    source = aligned(source, result, same_rows=False)
    rows, order = appended_labels(result._rows, source.tiles.labels(0), Meeting(source.tiles.origin.name, "the result"))
    source = replace(source, tiles=source.tiles.with_layout(source.tiles.layout.renumbered(order, None)))
    budget = inherited_budget(result, source, result._recipe, memory)
    sweeper = source.sweeper(client, progress)
    with thread_pool(budget.threads):
        known = filled_for_new_rows(result, source, sweeper, budget)
        moments, known = moments_of(sweeper, budget, known, with_spread=_rescales(result._recipe))
    refuse_lacking_columns(result, source, known)
    recipe = _recipe_of_all(result, old, moments, source)
    stack = _stacked(result, old, recipe, source, known)
    options = _options(result, budget, memory)
    request = Request(stack[0], options, stack[1], Labels((stack[0].tiles.layout.rows.length,)), insists_on_pass=True)
    return _joined(result, old, fit(request, None, client, progress), recipe, rows, int(known.gaps.live[0].sum()))


def _rescales(recipe: Recipe) -> bool:
    """Without the old mean, or the count of each column's values, the old spread cannot be merged, and stays."""
    return recipe.center and recipe.scale and not recipe.fills_gaps


def _recipe_of_all(result: Factorization, old: Spare, new: Moments, source: Source) -> Recipe:
    recipe, columns, count = result._recipe, source.tiles.layout.columns, result._live_rows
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
    return replace(
        recipe,
        spread=Statistic(
            columns.restore(both.spread(source.tiles.dtype if source.tiles.dtype.kind in "fc" else "f8", 1.0)),
            recipe.spread.exact,
        ),
    )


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
    result: Factorization, old: Spare, recipe: Recipe, source: Source, known: Knowledge
) -> tuple[Source, Knowledge]:
    dtype = np.result_type(known.units.dtype, result._need("Vt").dtype)
    stand_ins = _stand_ins(result, old, recipe)
    tiles = with_rows_below(source.tiles, source.tiles.layout.columns.arrange(stand_ins.T).T.astype(dtype, order="C"))
    # The gaps keep the filling that they have, so the stack is not imputed afresh.
    fixed = replace(recipe.counted_as(exact=True), missing="mean" if recipe.fills_gaps else "refuse", components=None)
    filling = known.filling
    if filling is not None:
        left = None if filling.left is None else np.pad(filling.left, ((0, len(stand_ins)), (0, 0)))
        filling = Filling(np.r_[known.gaps.live[0], np.ones(len(stand_ins), bool)], filling.base, left, filling.right)
    return replace(source, tiles=tiles, as_given=tiles), replace(
        Knowledge.before_reading(fixed, tiles), filling=filling
    )


def _options(result: Factorization, budget: Budget, memory: Any) -> Options:
    """The stack is solved ten times more precisely than the result was asked to be, so that updates add little."""
    recorded = result.provenance["options"]
    return Options(
        rank=result.rank,
        excess=recorded["excess"] / 10,
        precision=recorded["precision"] / 10 if recorded.get("precision") else None,
        center=result._recipe.center,
        scale=result._recipe.scale,
        factors="right" if result.U is None else "both",
        memory=recorded.get("memory") if memory is None else budget.limit,
        seed=recorded["seed"],
        threads=recorded.get("threads"),
    )


def _joined(
    result: Factorization, old: Spare, stack: Factorization, recipe: Recipe, rows: Labels, new_live: int
) -> Factorization:
    new = stack._spare.after(stack.U, stack.s, stack.Vt)
    assert new.Vt is not None and old.Vt is not None
    norm, verdict = _verdict(result, old, stack, new, recipe)
    every = Spare(_left_factor(result, old, new, rows.size - result.shape[0]), new.s, new.Vt)
    own, options = every.part(slice(result.rank)), result.provenance["options"]
    if recipe.missing == "impute":
        recipe = replace(recipe, components=np.nan_to_num(new.Vt[: result.rank].T))
    name = f"{result.provenance['source']}, then {stack.provenance['source']}"
    access = result.access + stack.access
    return replace(
        stack,
        U=own.U,
        error=verdict.error,
        excess=verdict.excess,
        uncertainty=verdict.uncertainty,
        stop_reason=Stop.CONVERGED
        if verdict.meets(options["excess"], options.get("precision"))
        else Stop.TARGET_MISSED,
        norm=norm,
        blind_spot=result.blind_spot._replace(rows=result.blind_spot.rows * result.shape[0] / rows.size),
        access=access,
        stored_bytes=result.stored_bytes + stack.stored_bytes,
        provenance=result.provenance
        | {
            "source": name if len(name) < 500 else f"{name[:200]} ... {name[-200:]}",
            "options": asdict(Options()) | options | {"rank": result.rank, "tolerance": None},
        },
        _recipe=recipe,
        _rows=rows,
        _live_rows=result._live_rows + new_live,
        _spare=every.part(slice(result.rank, None)),
        _lack=verdict.lack,
        _excesses=verdict.excesses,
        _stages=(
            *result._stages,
            replace(
                stack._stages[-1],
                name="update",
                bytes=access.bytes,
                error=verdict.error.relative,
                excess=min(verdict.excess, 1e9),
            ),
        ),
    )


def _left_factor(result: Factorization, old: Spare, new: Spare, count: int) -> Array | None:
    """Each old row is its own mixture of the stand-ins, so it gets that mixture of their rows of U."""
    if old.U is None or new.U is None:
        return None
    live, mixing = ~np.isnan(old.U[:, 0]), np.nan_to_num(new.U[count:])
    left = np.empty((len(old.U) + count, len(new.s)), new.U.dtype)
    np.matmul(old.U, mixing[: len(old.s)].astype(left.dtype), out=left[: len(old.U)])
    if len(mixing) > len(old.s):
        left[: len(old.U)] += mixing[-1] / math.sqrt(live.sum())
    left[len(old.U) :] = new.U[:count]
    live = ~np.isnan(left[:, 0])
    # Components at rounding level need not have been orthogonal to the constant vector.
    left[live] = orthonormalised(left if live.all() else left[live])
    return left


def _verdict(
    result: Factorization, old: Spare, stack: Factorization, new: Spare, recipe: Recipe
) -> tuple[float, Verdict]:
    """‖M‖, and the verdict on all the rows."""
    assert old.Vt is not None and new.Vt is not None
    unit = max(result.norm, stack.norm) or 1.0
    spare_share = float(((old.s[result.rank :] / (result.norm or 1)) ** 2).sum())
    before, right, stretch, growth = result.error, np.nan_to_num(wide(old.Vt)), 1.0, 1.0
    if _rescales(recipe) and result._recipe.spread and recipe.spread:
        ratios = result._recipe.spread.values / recipe.spread.values
        # Each column of the old M had a known energy, so the rest is known column by column.
        kept = row_energies(right.T * old.s)
        full = result._live_rows * (1 if recipe.weights is None else np.nan_to_num(recipe.weights) ** 2)
        left_out = np.maximum(full - kept, 0) * (kept > 1e-12 * kept.mean())
        stretch, growth = (
            float(ratios[left_out > 0].max(initial=1) ** 2),
            float(left_out @ ratios**2 / (left_out.sum() or 1)),
        )
        right = orthonormalised((right * ratios).T).T
    rests = [
        growth * max(0.0, x**2 - spare_share) * (result.norm / unit) ** 2
        for x in (before.relative, before.low, before.high)
    ]
    total = (stack.norm / unit) ** 2 + rests[0] or 1.0
    relative, low, high = (math.sqrt(x / total) for x in rests)
    rest = replace(before, relative=relative, low=low, high=high)
    scale = stretch * (result.norm / unit) ** 2 / total
    # No direction that was not kept is stronger than the last that was, or than all that is left.
    last = (old.s[-1] / (result.norm or 1)) ** 2
    ceiling = max(result._lack.ceiling, min(last, max(0.0, before.high**2 - spare_share)))
    own = Verdict(result.rank, stack.error, stack._excesses, stack.uncertainty, 0.0, stack._lack)
    verdict = with_rest_of_old_rows(
        own,
        (new.s / unit) ** 2 / total,
        abs(inner(right.T, np.nan_to_num(new.Vt).T)) ** 2,
        stretch * (old.s / unit) ** 2 / total,
        Lack(scale * result._lack.shares, scale * ceiling),
        rest,
        (stack.norm / unit) ** 2 / total,
        new.Vt.dtype,
    )
    return unit * math.sqrt(total) if result.norm or stack.norm else 0.0, verdict
