"""From the driver's solution to the user's result: original units, the matrix's own order, masks and signs."""

from __future__ import annotations

import math
import sys
from dataclasses import replace
from typing import Any

import numpy as np

from storage_adapters._internal import Axis, Long, LongArray, Origin, lazily, own_copy

from .._linalg.long_factors import blanked, fix_signs
from .._linalg.tall import orthonormalised
from .._matrix.marks import Marks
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
    live = statistics.gaps.live
    wanted = request.factors != "right", request.factors != "left" or statistics.recipe.missing == "impute"
    left, right = (
        _arranged(factor, layout.axis(side), live[side]) if wanted[side] and factor is not None else None
        for side, factor in enumerate(solution.factors)
    )
    verdict, saw_columns = solution.verdict, solution.state.coverage.passes or solution.factors[1] is not None
    recipe = replace(statistics.recipe, live=None)
    if saw_columns and live[1].any() and not live[1].all():
        recipe = replace(recipe, live=own_copy(layout.columns.restore(lazily(live[1]))))
    if recipe.missing == "impute" and right is not None:
        recipe = replace(recipe, components=right[:, : verdict.rank].copy())
    left, right = (
        None if factor is None else _blanked(factor, layout.axis(side), live[side])
        for side, factor in enumerate(fix_signs(left, None if request.factors == "left" else right))
    )
    every = Spare(left, solution.s / statistics.factor, None if right is None else right.T)
    own, spare = every.split(verdict.rank)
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
        _spare=spare,
        _missing_energy=replace(verdict.missing, shares=verdict.missing.shares[: len(every.s)]),
        _excesses=verdict.excesses,
        _stages=solution.state.stages,
        _read_map=coverage_map(layout, Coverage(passes=1) if problem.is_loaded else solution.state.coverage),
    )


def _arranged(factor: Long, axis: Axis, live: Marks) -> Long:
    if 0 < live.count < factor.shape[1]:
        raise ValueError(f"rank must be at most {live.count}, since the other rows or columns are wholly missing")
    if isinstance(factor, np.ndarray) and live.any() and not live.all():
        # Components with no energy are free to lie on masked lines; keep them orthonormal without those.
        marks = np.asarray(live)
        factor[marks], factor[~marks] = orthonormalised(factor[marks]), 0
    return axis.restore(factor)


def _blanked(factor: Long, axis: Axis, live: Marks) -> Long:
    if live.all():
        return factor
    marks: Long = axis.restore(lazily(live))
    if isinstance(factor, LongArray):
        return blanked(factor, marks)
    factor[~np.asarray(marks)] = np.nan
    return factor


def provenance(origin: Origin, options: dict[str, Any]) -> dict[str, Any]:
    versions = {"superfast-lra": __version__, "python": sys.version.split()[0]}
    for name in ("numpy", "scipy", "h5py", "zarr", "numcodecs"):
        if version := getattr(sys.modules.get(name), "__version__", None):
            versions[name] = version
    return {
        "source": origin.name,
        "read_as": list(origin.notes),
        **origin.choices,
        "options": options,
        "versions": versions,
    }
