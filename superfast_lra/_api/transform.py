"""Scores of rows on a result's components, out of core."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from storage_adapters._internal import Array

from .._execution.products import ProductShape
from .._execution.sweeper import Sweeper
from .._linalg.tall import inner
from .._linalg.threads import thread_pool
from .._matrix.selection import Selection
from .._matrix.statistics import MatrixStatistics
from .._results.factorization import Factorization
from .._results.store import SCORES_KEY, replacing
from .._warnings import warn_of_absent_chunks
from .preparing import aligned
from .reuse import inherited_budget, refuse_lacking_columns, score_bands, scores_shape
from .sources import Source

_CHUNK_ENTRIES = 2**18


def transform(
    result: Factorization,
    source: Source,
    out: Path | None = None,
    overwrite: bool = False,
    memory: Any = None,
    client: Any = None,
    progress: bool = False,
) -> tuple[Any, Selection]:
    """An array of scores, or with `out` the Zarr array that holds them; and the rows that they are of."""
    components, source = result._need("Vt"), aligned(source, result, same_rows=False, memory=memory)
    assert source.rows is not None
    known = MatrixStatistics.before_reading(result._recipe.counted_as(exact=True), source.counted)
    dtype, size = np.result_type(known.units.dtype, components.dtype), (source.counted.layout.rows.length, result.rank)
    held = dtype.itemsize * (size[0] * size[1] if out is None else 4 * _CHUNK_ENTRIES)
    budget = replace(inherited_budget(result, source, known.recipe, memory), reserved=held, dtype=dtype)
    shape = scores_shape(result, budget)
    if not budget.fits(shape):
        remedy = "raise memory" + (", or write the scores to disk with out" if out is None else "")
        raise ValueError(budget.shortage("finding the scores", shape.memory, remedy))
    sweeper = source.sweeper(client, progress)
    with thread_pool(budget.threads):
        if out is None:
            return _filled(np.empty(size, dtype), result, source, sweeper, known, shape), source.rows
        import zarr

        with replacing(out, overwrite) as folder:
            chunks = min(size[0], max(1, _CHUNK_ENTRIES // size[1])), size[1]
            options: Any = {"attributes": {SCORES_KEY: 1}, "dimension_names": ("row", "component")}
            array = zarr.create_array(folder, shape=size, chunks=chunks, dtype=dtype, **options)
            _filled(array, result, source, sweeper, known, shape)
    return zarr.open_array(out, mode="r"), source.rows


def _filled(
    scores: Any, result: Factorization, source: Source, sweeper: Sweeper, known: MatrixStatistics, shape: ProductShape
) -> Any:
    rows, rotation = source.counted.layout.rows, _rotation(result)
    for lines, values, seen in score_bands(result, source, sweeper, known, shape):
        values = (values if rotation is None else values @ rotation) / known.factor
        values[~seen.gaps.live[0][lines]] = np.nan
        if rows.order is None:
            scores[lines] = values
        else:
            getattr(scores, "oindex", scores)[rows.identify(lines)] = values
    refuse_lacking_columns(result, source, seen)
    warn_of_absent_chunks(source.access)
    return scores


def _rotation(result: Factorization) -> Array | None:
    """From the components that impute to the result's own, which may be fewer or have other signs."""
    components = result._recipe.components
    return None if components is None else inner(components, np.nan_to_num(result._need("Vt").T)).conj()
