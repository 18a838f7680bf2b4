"""Going back to a source with a result in hand."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np

from storage_adapters import Access, Matrix, open_matrix
from storage_adapters._internal import Tiles, tiles_of

from ._approximate import opened, run_job
from ._engine.checkpoint import Checkpoint
from ._engine.job import Job
from ._engine.view import Filling
from ._planner.options import Options
from ._results.result import Result


def reopened(result: Result, source: Any, dataset: str | None, **options: Any) -> tuple[Tiles, Access]:
    """As `opened`, with the dataset and row axes that the result came from as defaults."""
    if isinstance(source, Matrix):
        return opened(source, dataset)
    has_groups = isinstance(source, str | os.PathLike | list) or hasattr(source, "keys")
    recorded = result.provenance.get("dataset") if dataset is None and has_groups else None
    ndim = len(result._labels.rows.shape + result._labels.columns.shape)
    if options.get("row_axes") is None and getattr(source, "ndim", ndim) == ndim:
        options["row_axes"] = result.provenance.get("row_axes")
    try:
        matrix = open_matrix(source, recorded or dataset, **options)
    except ValueError:
        if recorded is None:
            raise
        matrix = open_matrix(source, None, **options)
    return tiles_of(matrix), Access()


def options_of(result: Result, tiles: Tiles) -> Options:
    """Those that define M, for a source with the result's columns."""
    ours, theirs = result._labels.columns, tiles.origin.columns
    if len(ours.shape) > 1 and len(theirs.shape) > 1:  # equal counts could hide swapped dimensions
        reordered = ours.names != theirs.names and set(ours.names or ()) == set(theirs.names or ())
        fits = ours.shape == theirs.shape and not reordered
    else:
        fits = result.shape[1] == tiles.layout.shape[1]
    if not fits:
        raise ValueError(
            f"the result is of {result.shape[1]} columns, {ours.names or ''}{ours.shape}, but the source's are "
            f"{theirs.names or ''}{theirs.shape}; check the dataset, row_axes and the order of the dimensions"
        )
    recorded = result.provenance["options"]
    return Options(
        rank=result.rank,
        excess=recorded["excess"],
        center=result.mean is not None,
        scale=result.scale is not None,
        method="stream",
        seed=recorded["seed"],
        missing=recorded["missing"],
        weights=None if result.weights is None else tiles.layout.columns.arrange(result.weights),
    )


def fixed_job(result: Result, tiles: Tiles, since: Access, **context: Any) -> Job:
    """A job that sees the source standardised by the result's own mean and spread."""
    job = Job(tiles, options_of(result, tiles), since=since, **context)
    job.state.columns = result._columns(job, exact=True)
    if result._fill is not None:
        base = job.axes[1].arrange(np.nan_to_num(result._fill)).astype(job.dtype)
        job.state.columns.filling = Filling(np.ones(job.axes[0].length, bool), base)
    return job


def complete(result: Result, source: Any, dataset: str | None) -> Result:
    if result.U is not None and result.Vt is not None:
        return result
    tiles, since = reopened(result, source, dataset)
    job = Job(tiles, options_of(result, tiles), since=since)
    if job.options.missing != "impute":
        job.most_passes = 1
    whole = run_job(job, result, Checkpoint(None))
    return replace(whole, access=whole.access + result.access, _read_map=whole._read_map + _same_grid(result, whole))


def _same_grid(result: Result, whole: Result) -> Any:
    return result._read_map if result._read_map.shape == whole._read_map.shape else 0
