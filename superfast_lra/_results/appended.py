"""The result for old rows and new, from that for the new rows stacked with stand-ins for the old."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from storage_adapters._internal import Array, Computed, Long, bands_along, by_rows, chained, lazily, rows_at, total_of

from .._evidence.measures import MissingEnergy, Stop, Verdict
from .._evidence.updates import with_rest_of_old_rows
from .._linalg.long_factors import blanked, has_values, with_orthonormal_columns
from .._linalg.tall import inner, row_energies, wide
from .._matrix.recipe import Recipe
from .._matrix.selection import Selection
from .._solvers.state import Stage
from .factorization import Factorization
from .spare import Spare


def joined(
    result: Factorization, old: Spare, stack: Factorization, recipe: Recipe, rows: Selection, new_live: int
) -> Factorization:
    """Its U is not formed yet, but is read by slices."""
    new = stack._spare.after(None if stack.U is None else lazily(stack.U), stack.s, stack.Vt).part(
        slice(result._live_rows + new_live)
    )
    assert new.Vt is not None and old.Vt is not None
    norm, verdict = _verdict(result, old, stack, new, recipe)
    every = Spare(_left_factor(result, old, new, rows.labels.size - result.shape[0]), new.s, new.Vt)
    own, request = every.part(slice(result.rank)), result._request
    if recipe.missing == "impute":
        recipe = replace(recipe, components=np.nan_to_num(new.Vt.T[:, : result.rank]))
    name = f"{result.provenance['source']}, then {stack.provenance['source']}"
    access = result.access + stack.access
    is_met = verdict.meets(request.excess, request.precision) and request.accepts_error(verdict.error.relative)
    return replace(
        stack,
        U=own.U,
        error=verdict.error,
        excess=verdict.excess,
        uncertainty=verdict.uncertainty,
        stop_reason=Stop.CONVERGED if is_met else Stop.TARGET_MISSED,
        norm=norm,
        blind_spot=result.blind_spot._replace(rows=result.blind_spot.rows * result.shape[0] / rows.labels.size),
        access=access,
        stored_bytes=result.stored_bytes + stack.stored_bytes,
        provenance=result.provenance
        | {
            "source": name if len(name) < 500 else f"{name[:200]} ... {name[-200:]}",
            "options": request.record() | result.provenance["options"],
        },
        _request=request,
        _opened_with=result._opened_with,
        _recipe=recipe,
        _row_selection=rows,
        _live_rows=result._live_rows + new_live,
        _spare=every.part(slice(result.rank, None)),
        _missing_energy=verdict.missing,
        _excesses=verdict.excesses,
        _stages=(*result._stages, Stage.of("update", access.bytes, verdict.error.relative, verdict.excess)),
    )


def _left_factor(result: Factorization, old: Spare, new: Spare, count: int) -> Long | None:
    """Each old row is its own mixture of the stand-ins, so it gets that mixture of their rows of U."""
    if old.U is None or new.U is None:
        return None
    mixing, shift = np.nan_to_num(new.U[count:]), np.zeros(len(new.s), new.U.dtype)
    if len(mixing) > len(old.s):
        shift = mixing[-1] / math.sqrt(result._live_rows)
    above = by_rows(partial(_mixed, mixing[: len(old.s)], shift), lazily(old.U))
    left = chained([above, Computed(count, partial(rows_at, new.U))])
    # Components at rounding level need not have been orthogonal to the constant vector.
    return blanked(with_orthonormal_columns(lazily(by_rows(np.nan_to_num, left))), by_rows(has_values, left))


def _mixed(mixing: Array, shift: Array, rows: Array) -> Array:
    return np.asarray((rows @ mixing + shift).astype(mixing.dtype, copy=False))


def _verdict(
    result: Factorization, old: Spare, stack: Factorization, new: Spare, recipe: Recipe
) -> tuple[float, Verdict]:
    """‖M‖, and the verdict on all the rows."""
    assert old.Vt is not None and new.Vt is not None
    unit = max(result.norm, stack.norm) or 1.0
    spare_share = float(((old.s[result.rank :] / (result.norm or 1)) ** 2).sum())
    before, right, stretch, growth, twist = result.error, by_rows(_without_blanks, old.Vt.T), 1.0, 1.0, 0.0
    if recipe.can_merge_spread and result._recipe.spread and recipe.spread:
        ratios = by_rows(np.divide, result._recipe.spread.values, recipe.spread.values)
        stretch, growth = _growth_of_rest(result, by_rows(lambda rows: row_energies(rows * old.s), right), ratios)
        # Uneven rescaling turns a share of what the old components left into their span.
        right = with_orthonormal_columns(lazily(by_rows(lambda rows, own: rows * own[:, None], right, ratios)))
        usual = total_of(ratios) / len(ratios)
        twist = 4 * float(total_of(by_rows(lambda own: (own / usual - 1) ** 2, ratios))) / len(ratios)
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
    ceiling = max(result._missing_energy.ceiling, min(last, max(0.0, before.high**2 - spare_share)))
    own = Verdict(result.rank, stack.error, stack._excesses, stack.uncertainty, 0.0, stack._missing_energy)
    verdict = with_rest_of_old_rows(
        own,
        (new.s / unit) ** 2 / total,
        abs(inner(right, by_rows(_without_blanks, new.Vt.T))) ** 2,
        stretch * (old.s / unit) ** 2 / total,
        MissingEnergy(scale * (result._missing_energy.shares + min(twist, 1) * ceiling), scale * ceiling),
        rest,
        (stack.norm / unit) ** 2 / total,
        min(np.finfo(old.Vt.dtype).dtype, np.finfo(new.Vt.dtype).dtype),
    )
    return unit * math.sqrt(total) if result.norm or stack.norm else 0.0, verdict


def _without_blanks(rows: Array) -> Array:
    return np.nan_to_num(wide(rows))


def _growth_of_rest(result: Factorization, kept: Long, ratios: Long) -> tuple[float, float]:
    """How rescaling the columns raises the energy that the old components left: at most, and in all.

    Each column of the old M had a known energy, of which `kept` is in the components.
    """
    weights, negligible = result._recipe.weights, 1e-12 * total_of(kept) / len(kept)
    most, before, after = 1.0, 0.0, 0.0
    for band in bands_along(kept):
        full = result._live_rows * (1 if weights is None else np.nan_to_num(weights[band]) ** 2)
        own, squares = kept[band], ratios[band] ** 2
        left_out = np.maximum(full - own, 0) * (own > negligible)
        most, before, after = (
            squares[left_out > 0].max(initial=most),
            before + left_out.sum(),
            after + left_out @ squares,
        )
    return float(most), float(after / (before or 1))
