"""From an engine's outcome to the user's result: original units, the matrix's own order, masks and signs."""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np

from storage_adapters._internal import Array, Axis, Coordinate, Origin

from .._engine.job import Job
from .._linalg.outcome import Outcome
from .._linalg.tall import phases, qr
from .._version import __version__
from .read_map import strips_map
from .result import Labels, Result


def finish(job: Job, outcome: Outcome, coordinates: dict[str, Coordinate]) -> Result:
    options, state, origin = job.options, job.state, job.source.origin
    wanted = options.factors != "right", options.factors != "left"
    live = [axis.restore(marks) for axis, marks in zip(job.axes, state.gaps.live, strict=True)]
    both = [_arranged(*parts) for parts in zip(outcome.factors, job.axes, live, strict=True)]
    outcome.factors, state.sample, state.stream = (None, None), None, None
    left, right = fix_signs(*(factor if keep else None for factor, keep in zip(both, wanted, strict=True)))
    for factor, marks in ((left, live[0]), (right, live[1])):
        if factor is not None:
            factor[~marks] = np.nan

    def by_column(values: Array | None) -> Array | None:
        return None if values is None else np.where(live[1], job.axes[1].restore(values), np.nan)

    units = job.weight_unit / state.unit
    seen_all_rows = outcome.error.measured or both[0] is not None
    return Result(
        U=left,
        s=outcome.s * units,
        Vt=None if right is None else right.T,
        mean=by_column(state.columns.mean),
        scale=by_column(state.columns.spread),
        weights=None if options.weights is None else job.axes[1].restore(options.weights),
        error=outcome.error,
        excess=outcome.excess,
        converged=not outcome.advice,
        norm=math.sqrt(outcome.energy) * units,
        access=job.access,
        stored_bytes=job.stored_bytes,
        provenance=provenance(origin, options.record()),
        _labels=Labels(origin.rows, origin.columns, coordinates),
        _live_rows=int(live[0].sum()) if seen_all_rows else len(live[0]),
        _fill=by_column(state.columns.fill_means),
        _stages=tuple(state.stages),
        _read_map=strips_map(
            job.source.layout, *(([[], []], 1) if job.tiles is not job.source else (state.strips_read, state.passes))
        ),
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


def fix_signs(left: Array | None, right: Array | None) -> tuple[Array | None, Array | None]:
    """In place. The right factor decides, if there is one."""
    if right is not None:
        turn = phases(right)
        right /= turn
        if left is not None:
            left *= turn
    elif left is not None:
        left /= phases(left)
    return left, right


def provenance(origin: Origin, options: dict[str, Any]) -> dict[str, Any]:
    loaded = {
        name: getattr(sys.modules.get(name), "__version__", None)
        for name in ("numpy", "scipy", "h5py", "zarr", "numcodecs")
    }
    versions = {"superfast-lra": __version__, "python": sys.version.split()[0]} | {
        name: v for name, v in loaded.items() if v
    }
    return {"source": origin.name, **origin.choices, "options": options, "versions": versions}
