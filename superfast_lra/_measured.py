"""Results whose error comes from a verification."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from storage_adapters import Access, Matrix
from storage_adapters._internal import Array, tiles_of

from ._engine.state import Stage
from ._linalg.outcome import Error
from ._planner.options import Options
from ._results.finish import provenance
from ._results.result import Labels, Result
from ._verify import Verification, verify
from ._warnings import AccuracyWarning


def verified(result: Result, check: Verification) -> Result:
    """The result with its measured error. It stays converged unless the pass has shown otherwise."""
    options = result.provenance["options"]
    met = check.excess_at_least <= options["excess"] and check.error.low <= (options.get("tolerance") or math.inf)
    if result.converged and not met:
        message = f"a pass found error {check.error.relative:.3g} and excess of at least {check.excess_at_least:.2g}"
        warnings.warn(
            f"not converged: {message}; improve the result with --start, or use --method stream",
            AccuracyWarning,
            stacklevel=2,
        )
    access = result.access + check.access
    return replace(
        result,
        error=check.error,
        excess=check.excess,
        converged=result.converged and met,
        norm=check.norm,
        access=access,
        _stages=(*result._stages, Stage("verify", access.bytes, check.error.relative, min(check.excess, 1e9))),
        _read_map=result._read_map + 1,
    )


def measured_result(matrix: Matrix, U: Array, s: Array, Vt: Array, access: Access, record: dict[str, Any]) -> Result:
    """A result from bare factors, by one pass to measure their error. `record` is what made them."""
    origin = tiles_of(matrix).origin
    bare = Result(
        U=U,
        s=s,
        Vt=Vt,
        error=Error(0.0, 0.0, math.inf, False),
        excess=math.inf,
        converged=False,
        norm=float(np.linalg.norm(s)),
        access=access,
        stored_bytes=matrix.stored_bytes,
        provenance=provenance(origin, Options().record() | record),
        _labels=Labels(origin.rows, origin.columns, tiles_of(matrix).coordinates()),
        _live_rows=len(U),
        _read_map=np.zeros((1, 1)),
    )
    check = verify(matrix, bare)
    return replace(verified(bare, check), converged=check.excess <= Options().excess)
