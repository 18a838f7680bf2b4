"""Scores of rows on a result's components, out of core."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from storage_adapters._internal import Array

from ._engine.job import Job
from ._engine.products import product_bands
from ._linalg.threads import thread_pool
from ._planner.budget import thread_count
from ._results.result import Result
from ._results.saved import SCORES_KEY, replacing
from ._reuse import fixed_job, reopened
from ._warnings import warn_of_absent_chunks


def transform(
    result: Result,
    source: Any,
    dataset: str | None,
    out: str | os.PathLike[str] | None,
    overwrite: bool,
    **context: Any,
) -> Any:
    components = result._need("Vt")
    job = fixed_job(result, *reopened(result, source, dataset), **context)
    dtype = np.result_type(job.dtype, components.dtype)
    shape = job.axes[0].length, result.rank
    if out is None:
        scores = _fill(np.empty(shape, dtype), job, components)
        if hasattr(source, "dims"):
            from ._results.labelled import scores_array

            return scores_array(scores, job.source)
        return scores
    import zarr

    with replacing(Path(out), overwrite) as folder:
        chunks = min(shape[0], max(1, 2**18 // shape[1])), shape[1]
        attributes: Any = {SCORES_KEY: 1}
        array = zarr.create_array(
            folder, shape=shape, chunks=chunks, dtype=dtype, attributes=attributes, dimension_names=("row", "component")
        )
        _fill(array, job, components)
    return zarr.open_array(os.fspath(out), mode="r")


def _fill(scores: Any, job: Job, components: Array) -> Any:
    rows, columns = job.axes
    basis = columns.arrange(np.nan_to_num(components.conj().T)).astype(scores.dtype)
    gaps = job.state.gaps
    with thread_pool(thread_count(job.options)):
        for band, values in product_bands(job, "scores", basis):
            values = values * job.weight_unit
            values[~gaps.live[0][band]] = np.nan
            target = scores if rows.order is None else getattr(scores, "oindex", scores)
            target[band if rows.order is None else rows.identify(band)] = values
    lacking = np.flatnonzero(~columns.restore(gaps.live[1]) & ~np.isnan(components[0]))
    if len(lacking) and gaps.live[0].any() and job.state.columns.filling is None:
        raise ValueError(
            f"column {lacking[0]} is missing (NaN) here, but the components need it; fit with missing='mean' to fill it"
        )
    warn_of_absent_chunks(job.access)
    return scores
