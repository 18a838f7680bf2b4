"""`approximate`, the main entrance."""

from __future__ import annotations

import os
import warnings
from typing import Any

from storage_adapters import Access, Matrix, open_matrix
from storage_adapters._internal import Tiles, tiles_of

from ._engine.checkpoint import Checkpoint
from ._engine.job import Job
from ._engine.recipe import first_strategy, solve
from ._planner.options import Options
from ._results.finish import finish
from ._results.result import Result, as_result
from ._warnings import AccuracyWarning, warn_of_absent_chunks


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
    weights: a factor for each column, or an array that broadcasts to the columns' dimensions.
    start: an earlier result, or its path, to improve by passes. Its centring, scaling, weights and filling carry
        over, and its rank if none is given.
    checkpoint: a file that gets the state every `checkpoint_every` seconds; the same call then goes on from it.
    threads, client: the number of local threads, or a dask.distributed Client to read on.
    progress: show progress bars on standard error.
    """
    tiles, since = opened(source, dataset)
    start = None if start is None else as_result(start)
    options = checked_options(
        tiles,
        start,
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
        weights=weights,
        threads=threads,
    )
    job = Job(tiles, options, since=since, client=client, progress=progress)
    saver = Checkpoint(checkpoint, checkpoint_every)
    result = run_job(job, start, saver)
    saver.discard()
    return result


def checked_options(tiles: Tiles, start: Result | None, **given: Any) -> Options:
    """Improving a result means the same M, so what defined it carries over."""
    if start is not None:
        recorded = start.provenance["options"]
        given["center"], given["scale"] = given["center"] or recorded["center"], given["scale"] or recorded["scale"]
        given["weights"] = start.weights if given["weights"] is None else given["weights"]
        given["missing"] = recorded["missing"] if given["missing"] == "refuse" else given["missing"]
        given["rank"] = start.rank if given["rank"] is None and given["tolerance"] is None else given["rank"]
    return Options.checked(tiles, **given)


def opened(source: Any, dataset: str | None, **options: Any) -> tuple[Tiles, Access]:
    """The source, and the counts from which this call's reads start: opening counts if this call did it."""
    matrix = open_matrix(source, dataset, **options)
    return tiles_of(matrix), matrix.access if isinstance(source, Matrix) else Access()


def run_job(job: Job, start: Result | None, checkpoint: Checkpoint) -> Result:
    """Leaves the checkpoint in place, for the caller to discard once the result is safe."""
    first_strategy(job, start is not None)  # refuses, if it must, before anything is read
    factors = None if start is None else start._factors(job)
    if start is not None:
        job.state.columns = start._columns(job, exact=False)
    before = job.source.meter.access
    labels = job.source.coordinates()
    job.stored_bytes += (job.source.meter.access - before).bytes
    with checkpoint.guarding(job, None if start is None else start.s):
        outcome = solve(job, factors)
    result = finish(job, outcome, labels)
    warn_of_absent_chunks(result.access)
    if not result.converged:
        reached = (
            f"an estimated excess of {outcome.excess:.2g}" if outcome.excess < 1e6 else "no estimate of the excess"
        )
        aim = f"excess {job.options.excess:g}" + (
            f", tolerance {job.options.tolerance:g}" if job.options.tolerance else ""
        )
        message = f"not converged: error {result.error.relative:.3g} with {reached} (wanted: {aim}); {outcome.advice}"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return result
