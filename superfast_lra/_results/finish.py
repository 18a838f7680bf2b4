"""From the driver's solution to the user's result: original units, the matrix's own order, masks and signs."""

from __future__ import annotations

import math
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from storage_adapters._internal import Array, Axis, Origin

from .._linalg.tall import fix_signs, orthonormalised
from .._matrix.selection import Selection
from .._request import Request
from .._solvers.blind_spot import blind_spot_of
from .._solvers.problem import Problem
from .._solvers.protocol import Solution
from .._solvers.state import Coverage
from .._version import __version__
from .factorization import Factorization, OpenedWith
from .read_map import coverage_map
from .spare import Spare


def finish(problem: Problem, request: Request, solution: Solution, rows: Selection) -> Factorization:
    """`request` is as the caller made it. It works in the solution's arrays."""
    layout, statistics = problem.sweeper.layout, solution.state.statistics
    live = [layout.axis(side).restore(marks) for side, marks in enumerate(statistics.gaps.live)]
    wanted = request.factors != "right", request.factors != "left" or statistics.recipe.missing == "impute"
    left, right = (
        _arranged(factor, layout.axis(side), live[side]) if wanted[side] else None
        for side, factor in enumerate(solution.factors)
    )
    verdict, saw_columns = solution.verdict, solution.state.coverage.passes or solution.factors[1] is not None
    recipe = replace(statistics.recipe, live=live[1] if saw_columns and 0 < live[1].sum() < len(live[1]) else None)
    if recipe.missing == "impute" and right is not None:
        recipe = replace(recipe, components=right[:, : verdict.rank].copy())
    left, right = fix_signs(left, None if request.factors == "left" else right)
    for factor, marks in ((left, live[0]), (right, live[1])):
        if factor is not None:
            factor[~marks] = np.nan
    every = Spare(left, solution.s / statistics.factor, None if right is None else right.T)
    own = every if len(every.s) == verdict.rank else every.part(slice(verdict.rank))
    allowance = problem.sweeper.allowance
    return Factorization(
        U=own.U,
        s=own.s,
        Vt=own.Vt,
        error=verdict.error,
        excess=verdict.excess,
        uncertainty=verdict.uncertainty,
        blind_spot=blind_spot_of(layout, solution.state.coverage),
        stop_reason=solution.stop,
        norm=math.sqrt(solution.energy) / statistics.factor,
        access=allowance.access,
        stored_bytes=allowance.stored_bytes,
        provenance=provenance(allowance.source.origin, request.record()) | {"solvers": list(solution.state.passes)},
        _request=Request.from_record(request.record()),
        _opened_with=OpenedWith.from_record(allowance.source.origin.choices),
        _recipe=recipe,
        _row_selection=rows,
        _live_rows=solution.live_rows,
        _spare=every.part(slice(verdict.rank, None)),
        _missing_energy=replace(verdict.missing, shares=verdict.missing.shares[: len(every.s)]),
        _excesses=verdict.excesses,
        _stages=solution.state.stages,
        _read_map=coverage_map(layout, Coverage(passes=1) if problem.is_loaded else solution.state.coverage),
    )


def _arranged(factor: Array | None, axis: Axis, live: Array) -> Array | None:
    if factor is None:
        return None
    factor = axis.restore(factor)
    if live.all() or not live.any():
        return factor
    if live.sum() < factor.shape[1]:
        raise ValueError(f"rank must be at most {live.sum()}, since the other rows or columns are wholly missing")
    # Components with no energy are free to lie on masked lines; keep them orthonormal without those.
    factor[live], factor[~live] = orthonormalised(factor[live]), 0
    return factor


def provenance(origin: Origin, options: dict[str, Any]) -> dict[str, Any]:
    versions = {"superfast-lra": __version__, "python": sys.version.split()[0]}
    for name in ("numpy", "scipy", "h5py", "zarr", "numcodecs"):
        if version := getattr(sys.modules.get(name), "__version__", None):
            versions[name] = version
    return {"source": origin.name, **origin.choices, "options": options, "versions": versions}
