"""From the driver's solution to the user's result: original units, the matrix's own order, masks and signs."""

from __future__ import annotations

import math
import sys
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from storage_adapters._internal import Array, Axis, Labels, Origin

from .._driver.problem import Problem, Solution
from .._linalg.tall import fix_signs, qr
from .._planner.strategy import Loading
from .._solvers.state import Coverage
from .._version import __version__
from .factorization import Factorization
from .read_map import coverage_map


def finish(problem: Problem, solution: Solution, rows: Labels) -> Factorization:
    """It works in the solution's arrays."""
    options, layout, knowledge = problem.options, problem.layout, solution.state.knowledge
    live = [layout.axis(side).restore(marks) for side, marks in enumerate(knowledge.gaps.live)]
    left, right = (_arranged(factor, layout.axis(side), live[side]) for side, factor in enumerate(solution.factors))
    recipe = replace(knowledge.recipe, live=live[1] if right is not None and 0 < live[1].sum() < len(live[1]) else None)
    if recipe.missing == "impute" and right is not None:
        recipe = replace(recipe, components=right.copy())
    left, right = fix_signs(None if options.factors == "right" else left, None if options.factors == "left" else right)
    for factor, marks in ((left, live[0]), (right, live[1])):
        if factor is not None:
            factor[~marks] = np.nan
    allowance, was_loaded = problem.sweeper.allowance, isinstance(problem.first_strategy(), Loading)
    return Factorization(
        U=left,
        s=solution.s / knowledge.factor,
        Vt=None if right is None else right.T,
        error=solution.verdict.error,
        excess=solution.verdict.excess,
        stop_reason=solution.stop,
        norm=math.sqrt(solution.energy) / knowledge.factor,
        access=allowance.access,
        stored_bytes=allowance.stored_bytes,
        provenance=provenance(allowance.source.origin, asdict(options)),
        _recipe=recipe,
        _rows=rows,
        _live_rows=solution.live_rows,
        _stages=solution.state.stages,
        _read_map=coverage_map(layout, Coverage(passes=1) if was_loaded else solution.state.coverage),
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
    basis, triangle = qr(factor[live])
    signs = np.sign(triangle.diagonal())
    factor[live], factor[~live] = basis * np.where(signs == 0, 1, signs).astype(factor.dtype), 0
    return factor


def provenance(origin: Origin, options: dict[str, Any]) -> dict[str, Any]:
    versions = {"superfast-lra": __version__, "python": sys.version.split()[0]}
    for name in ("numpy", "scipy", "h5py", "zarr", "numcodecs"):
        if version := getattr(sys.modules.get(name), "__version__", None):
            versions[name] = version
    return {"source": origin.name, **origin.choices, "options": options, "versions": versions}
