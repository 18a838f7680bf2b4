"""`approximate`, the main entrance."""

from __future__ import annotations

import os
from typing import Any

from .._driver.checkpoint import Schedule
from .fitting import fit, request_for, warn_unless_converged
from .result import Result, as_result
from .sources import opened


def approximate(
    source: Any,
    rank: int | None = None,
    *,
    dataset: str | None = None,
    tolerance: float | None = None,
    excess: float = 0.05,
    center: bool = False,
    scale: bool = False,
    factors: str = "both",
    method: str = "auto",
    max_read: float | None = None,
    memory: int | str | None = None,
    seed: int = 0,
    missing: str = "refuse",
    weights: Any = None,
    start: Result | str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60,
    threads: int | None = None,
    client: Any = None,
    progress: bool = False,
) -> Result:
    """A near-optimal truncated SVD, M ≈ U diag(s) Vt, from as few bytes as the source's layout allows.

    M is the m x n source after masking, centring, scaling and weighting. With M_r its best rank-r approximation, the
    answer X aims at (‖M − X‖² − ‖M − M_r‖²) / min(‖M − M_r‖², ‖M_r‖²) ≤ `excess`, in Frobenius norms.

    The method is Luan and Pan's Algorithm 5.1 with these departures: it samples the strips that storage delivers,
    keeps all it has read, works wider than r, checks itself, and gives way to exact passes if sampling will not do.

    source: anything that `storage_adapters.open_matrix` takes or returns; `dataset` names an array in a group.
    rank, tolerance: give one; `tolerance` asks for the smallest rank whose relative error meets it.
    center, scale: subtract each column's mean; divide by its standard deviation.
    factors: "both", "right" or "left". The other factor is None and costs no reads.
    method: "auto"; "sample" never makes a pass; "stream" always does, so its error is measured.
    max_read: a cap on bytes read / bytes stored, 0.25 by default for "sample".
    memory: a cap on what the call allocates, in bytes or as text such as "2GB".
    missing: for scattered NaN, "refuse", "mean" or "impute". Wholly missing rows and columns are always left out.
    weights: a factor for each column, or an array that broadcasts to the columns' dimensions; matched by its labels
        if it has any, and NaN only where the column is wholly missing.
    start: an earlier result, or its path, to improve by passes. Its centring, scaling, weights and filling carry
        over, and so do its rank, memory and threads if none are given.
    checkpoint: a file that gets the state every `checkpoint_every` seconds; the same call then goes on from it.
    threads, client: the number of local threads, or a dask.distributed Client to read on.
    progress: show progress bars on standard error.
    """
    schedule = Schedule.checked(checkpoint, checkpoint_every)
    start = None if start is None else as_result(start)
    request = request_for(
        opened(source, dataset, start),
        start,
        weights,
        rank=rank,
        tolerance=tolerance,
        excess=excess,
        center=center,
        scale=scale,
        factors=factors,
        method=method,
        max_read=max_read,
        memory=memory,
        seed=seed,
        missing=missing,
        threads=threads,
    )
    result = fit(request, schedule, client, progress)
    if schedule:
        schedule.discard()
    warn_unless_converged(result)
    return as_result(result)
