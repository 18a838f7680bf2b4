"""The warning for a result that has not converged."""

from __future__ import annotations

from .._evidence.measures import Stop
from .._warnings import AccuracyWarning, warn
from .factorization import Factorization

_REMEDIES = {
    Stop.MAX_READ: "raise max_read",
    Stop.MEMORY: "raise memory",
    Stop.PASS_LIMIT: "raise excess or precision, or go on from this result with start (--start)",
    Stop.ROUNDING: "raise tolerance or precision",
    Stop.TARGET_MISSED: "only a fit to all the rows can do better",
}


def warn_unless_converged(result: Factorization) -> None:
    if result.converged:
        return
    request, is_sampled = result._request, result.blind_spot != (0, 0)
    is_one_sided_sample = is_sampled and request.factors != "both"
    reached = "no estimate of the excess"
    if result.excess < 1e6:
        reached = f"an estimated excess of {result.excess:.2g}"
    if request.precision or is_one_sided_sample:
        reached += f" and a precision of {result.uncertainty.values.max():.2g}"
    targets = {"excess": request.excess, "precision": request.precision, "tolerance": request.tolerance}
    aim = ", ".join(f"{name} {value:g}" for name, value in targets.items() if value)
    if is_one_sided_sample and not request.precision:
        aim += ", which for one factor bounds the precision too"
    remedy = _REMEDIES[result.stop_reason]
    if is_sampled and result.stop_reason is not Stop.TARGET_MISSED:
        remedy += ", or let method='auto' make a pass"
    if not (is_sampled or result.error.reliable):
        reached += ", since rounding errors spoilt the last pass"
    warn(f"not converged: error {result.error.relative:.3g} with {reached} (wanted: {aim}); {remedy}", AccuracyWarning)
