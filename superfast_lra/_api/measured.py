"""Results whose error comes from a verification."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from storage_adapters._internal import Array

from .._evidence.measures import BlindSpot, Error, MissingEnergy, Stop, Uncertainty
from .._matrix.preparation import Preparation
from .._matrix.recipe import Recipe
from .._matrix.selection import Selection
from .._request import Request
from .._results.factorization import Factorization, OpenedWith
from .._results.finish import provenance
from .._results.spare import Spare
from .._solvers.state import Stage
from .._warnings import AccuracyWarning, warn
from .sources import Source
from .verify import Verification, verify_source


def verified(result: Factorization, check: Verification) -> Factorization:
    """The result with its measured error. It stays converged unless the pass has shown otherwise."""
    met = check.excess_at_least <= result._request.excess and result._request.accepts_error(check.error.low)
    if result.converged and not met:
        message = f"a pass found error {check.error.relative:.3g} and excess of at least {check.excess_at_least:.2g}"
        warn(f"not converged: {message}; improve the result with --start, or use --method stream", AccuracyWarning)
    access = result.access + check.access
    return replace(
        result,
        error=check.error,
        blind_spot=BlindSpot(0.0, 0.0),
        excess=check.excess,
        stop_reason=Stop.TARGET_MISSED if result.converged and not met else result.stop_reason,
        norm=check.norm,
        _excesses=np.r_[result._excesses[:-1] if met else np.full(result.rank - 1, np.inf), check.excess],
        uncertainty=result.uncertainty if met else Uncertainty.unknown(result.rank),
        access=access,
        _stages=(*result._stages, Stage.of("verify", access.bytes, check.error.relative, check.excess)),
        _read_map=result._read_map + 1,
    )


def measured_result(source: Source, U: Array, s: Array, Vt: Array, record: dict[str, Any]) -> Factorization:
    """A result from bare factors, by one pass to measure their error. `record` is what made them."""
    counted, request = source.counted, Request.from_record(record)
    columns = source.preparation or Preparation(counted.labels(1))
    unknown = np.full(len(s), np.inf)
    bare = Factorization(
        U=U,
        s=s,
        Vt=Vt,
        error=Error(0.0, 0.0, math.inf, measured=False),
        excess=math.inf,
        blind_spot=BlindSpot(1.0, 1.0),
        uncertainty=Uncertainty.unknown(len(s)),
        stop_reason=Stop.TARGET_MISSED,
        norm=float(np.linalg.norm(s)),
        access=source.access,
        stored_bytes=counted.layout.stored_bytes,
        provenance=provenance(counted.origin, request.record() | record) | {"prepare": list(columns.asked)},
        _request=request,
        _opened_with=OpenedWith.from_record(counted.origin.choices),
        _recipe=replace(
            Recipe(columns.columns.labels, counted.origin.quantity), preparation=columns if columns.steps else None
        ),
        _row_selection=source.rows or Selection(counted.labels(0)),
        _live_rows=len(U),
        _spare=Spare.none(U, Vt),
        _missing_energy=MissingEnergy(np.ones(len(s)), 1.0),
        _excesses=unknown,
        _read_map=np.zeros((1, 1)),
    )
    check = verify_source(source.from_now(), bare, None, None, progress=False)
    result = verified(bare, check)
    return replace(result, stop_reason=Stop.CONVERGED) if check.excess <= request.excess else result
