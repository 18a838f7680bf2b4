"""Both factors, from a result that has one."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._evidence.measures import Stop, Uncertainty
from .._linalg.threads import thread_pool
from .._matrix.statistics import MatrixStatistics
from .._results.factorization import Factorization
from .._results.shortfall import warn_unless_converged
from .aligning import Rows, aligned
from .fitting import Job, fit
from .reuse import inherited_budget, known_for, with_filling
from .sources import Source


def complete(result: Factorization, source: Source, memory: Any, scratch: Path | None = None) -> Factorization:
    source = aligned(source, result, Rows.FITTED, memory=memory)
    if result.U is not None and result.Vt is not None:
        return result
    recipe = result._recipe
    budget = inherited_budget(result, source, recipe, memory)
    if recipe.missing == "impute":  # the other factor is part of the filling, so imputation goes on
        afresh = replace(recipe.counted_as(exact=False), fill=None, components=None)
        known = MatrixStatistics.before_reading(afresh, source.counted)
    else:
        with thread_pool(budget.threads):
            known = with_filling(result, source, source.sweeper(), known_for(result, source, exact=False), budget)
    request = result._later_request(memory, method="stream", start=result, scratch=scratch)
    whole = fit(Job(source, request, known, result._row_selection.own_copy(), most_passes=1))
    if result.error.measured and recipe.missing != "impute":
        whole = _no_worse_than(result, whole)
    warn_unless_converged(whole)
    dataset = whole._opened_with.dataset or result._opened_with.dataset
    earlier_reads = result._read_map if result._read_map.shape == whole._read_map.shape else 0
    return replace(
        whole,
        access=whole.access + result.access,
        provenance=whole.provenance | {"dataset": dataset},
        _opened_with=whole._opened_with._replace(dataset=dataset),
        _read_map=whole._read_map + earlier_reads,
    )


def _no_worse_than(before: Factorization, whole: Factorization) -> Factorization:
    """A pass from a factor cannot have made it worse, so what was known of it still holds."""
    old, new = before.uncertainty, whole.uncertainty
    moved = np.divide(abs(whole.s - before.s), whole.s, out=np.zeros(whole.rank), where=whole.s > 0)
    bars = np.minimum(np.maximum(old.values, moved + np.where(whole.s < before.s, old.values, 0)), new.values)
    return replace(
        whole,
        excess=min(before.excess, whole.excess),
        uncertainty=Uncertainty(bars, new.angles),
        stop_reason=Stop.CONVERGED if before.converged else whole.stop_reason,
        _excesses=np.minimum(before._excesses, whole._excesses),
    )
