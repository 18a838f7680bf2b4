"""`approximate` and `pca`, the two main entrances."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from .._driver.checkpoint import Schedule
from .._planner.options import Options
from .fitting import Request, fit, request_for, warn_unless_converged
from .result import Result, as_result
from .sources import opened


def approximate(
    source: Any,
    rank: int | None = None,
    *,
    dataset: str | Sequence[str] | None = None,
    rows: Any = None,
    columns: Any = None,
    prepare: Any = (),
    missing_value: Any = None,
    tolerance: float | None = None,
    excess: float = 0.05,
    precision: float | None = None,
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

    M is the m x n source after selection, preparation, masking, centring, scaling and weighting. With M_r its best
    rank-r approximation, X aims at (‖M − X‖² − ‖M − M_r‖²) / min(‖M − M_r‖², ‖M_r‖²) ≤ `excess`, in Frobenius
    norms.

    The method is Luan and Pan's Algorithm 5.1 with these departures: it samples the strips that storage delivers,
    keeps all it has read, works wider than r, checks itself, and gives way to exact passes if sampling will not do.

    source: anything that `storage_adapters.open_matrix` takes or returns; `dataset` and `missing_value` go to that.
    rows, columns: a slice, positions, a mask, labels, the name of a boolean annotation, or ranges by dimension such as
        {"lat": slice(-20, 20)}. The order is: rows, each step of `prepare`, columns, then centring and scaling.
    prepare: steps by name ("normalize:1e4", "log1p", "variable:2000", "genotype:0.01", "anomalies:month", "coslat",
        "unit"), or functions that work entry by entry. They become part of the result.
    rank, tolerance: give one; `tolerance` asks for the smallest rank whose relative error meets it.
    precision: also a bound on the relative error of every singular value, down to rounding level.
    center, scale: subtract each column's mean; divide by its standard deviation.
    factors: "both", "right" or "left". The other factor is None and costs no reads.
    method: "auto"; "sample" never makes a pass; "stream" always does, so its error is measured.
    max_read: a cap on bytes read / bytes stored, 0.25 by default for "sample".
    memory: a cap on what the call allocates, in bytes or as text such as "2GB".
    missing: for scattered NaN, "refuse", "mean" or "impute". Wholly missing rows and columns are always left out.
    weights: a factor for each column, or an array that broadcasts to the columns' dimensions; matched by its labels
        if it has any, and NaN only where the column is wholly missing.
    start: an earlier result, or its path, to improve by passes. Its selection, steps, centring, scaling, weights and
        filling carry over, and so do its rank, memory and threads if none are given.
    checkpoint: a file that gets the state every `checkpoint_every` seconds; the same call then goes on from it.
    threads, client: the number of local threads, or a dask.distributed Client to read on.
    progress: show progress bars on standard error.
    """
    schedule = Schedule.checked(checkpoint, checkpoint_every)
    start = None if start is None else as_result(start)
    request = request_for(
        opened(source, dataset, start, rows=rows, columns=columns, prepare=prepare, missing_value=missing_value),
        start,
        weights,
        client,
        progress,
        rank=rank,
        tolerance=tolerance,
        excess=excess,
        precision=precision,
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
    return _fitted(request, schedule, client, progress)


def pca(
    source: Any,
    rank: int | None = None,
    *,
    precision: float | None = 1e-3,
    center: bool = True,
    dataset: str | Sequence[str] | None = None,
    rows: Any = None,
    columns: Any = None,
    prepare: Any = (),
    missing_value: Any = None,
    weights: Any = None,
    start: Result | str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60,
    client: Any = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Principal components that match a dense solver's, in the fewest passes.

    It takes all that `approximate` takes. It centres, brings every singular value within the relative error
    `precision`, and reads every entry unless `method` or `max_read` forbids that. `result.scores` are the rows on the
    components `result.Vt`, and `result.uncertainty` says how far each can be trusted.

    The solvers are the Gram matrix of the short side, a pass that updates its basis as it goes, and block Krylov.
    They are chosen by predicted cost; `plan(source, rank, center=True, precision=...)` says which.
    """
    if unknown := options.keys() - Options.__dataclass_fields__.keys():
        raise TypeError(f"pca() got an unexpected keyword argument {min(unknown)!r}")
    schedule = Schedule.checked(checkpoint, checkpoint_every)
    start = None if start is None else as_result(start)
    given = asdict(Options()) | options | {"rank": rank, "precision": precision, "center": center}
    source = opened(source, dataset, start, rows=rows, columns=columns, prepare=prepare, missing_value=missing_value)
    request = request_for(source, start, weights, client, progress, **given)
    return _fitted(replace(request, insists_on_pass=True), schedule, client, progress)


def _fitted(request: Request, schedule: Schedule | None, client: Any, progress: bool) -> Result:
    result = fit(request, schedule, client, progress)
    if schedule:
        schedule.discard()
    warn_unless_converged(result)
    return as_result(result)
