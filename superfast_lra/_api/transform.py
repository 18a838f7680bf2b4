"""Scores of rows on a result's components, out of core."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from storage_adapters._internal import Array, by_rows

from .._bucket.path import Place
from .._checks import one_of
from .._linalg.long_factors import blanked, times
from .._linalg.tall import inner
from .._linalg.threads import thread_pool
from .._matrix.selection import Selection
from .._matrix.statistics import MatrixStatistics
from .._places import on_this_machine, zarr_store
from .._results.factorization import Factorization
from .._warnings import warn
from .aligning import Rows, aligned
from .reuse import inherited_budget, score_basis, scores_shape
from .scoring import CHUNK_ENTRIES, Scoring, store_scores
from .sources import Source

_FEW_COLUMNS = 0.5
_LEAST_STRENGTH = 1e-6  # of a direction among the components, on the columns that a source has


def transform(
    result: Factorization,
    source: Source,
    out: Place | None = None,
    overwrite: bool = False,
    memory: Any = None,
    client: Any = None,
    progress: bool = False,
    scratch: Place | None = None,
    absent: str = "refuse",
) -> tuple[Any, Selection]:
    """An array of scores, or with `out` the Zarr array that holds them; and the rows that they are of.

    With `scratch`, they are on their way to a file, and wait in a working file beside that.
    """
    components, absent = result._factor("Vt"), one_of("absent", absent, ("refuse", "zero", "impute"))
    may_lack, names_rows = absent != "refuse", out is None or scratch is not None
    source = aligned(
        source, result, Rows.PROJECTED, memory=memory, may_lack=may_lack, client=client, names_rows=names_rows
    )
    rotation = _rotation(result)
    if source.present is not None:
        _warn_of_absent_columns(source, source.present, absent)
    if absent == "impute" and source.present is not None:
        result, rotation = _on_columns(result, source.present, rotation)
    assert source.rows is not None
    known = MatrixStatistics.before_reading(result._recipe.counted_as(exact=True), source.counted)
    rows, place = source.counted.layout.rows, on_this_machine(out or scratch)
    dtype, size = np.result_type(known.units.dtype, components.dtype), (rows.length, result.rank)
    held = dtype.itemsize * (size[0] * size[1] if place is None else 4 * CHUNK_ENTRIES)
    sweeper = source.sweeper(client, progress)
    budget = replace(inherited_budget(result, source, known.recipe, memory, sweeper), reserved=held, dtype=dtype)
    sweeper, shape = replace(sweeper, keeps_freed=budget.has_slack), scores_shape(result, budget)
    if not budget.fits(shape):
        remedy = "raise memory"
        if held > shape.memory / 10 and not place:
            remedy += ", or write the scores to disk with out"
        raise budget.shortage("finding the scores", shape.memory, remedy)
    scoring = Scoring(result, source, sweeper, shape, *score_basis(result, source, known, shape), rotation)
    with thread_pool(budget.threads):
        if out is not None:
            store_scores(scoring, budget, out, overwrite)
        elif place is not None:
            return scoring.on_disk(dtype, place.parent), source.rows
        else:
            return scoring.in_memory(dtype), source.rows
    import zarr

    return zarr.open_array(zarr_store(out), mode="r"), source.rows


def _warn_of_absent_columns(source: Source, present: Array, absent: str) -> None:
    if absent == "zero" and source.as_given.origin.kinds[1] == "variants":
        warn("absent='zero' gives everybody two copies of the other allele at each absent variant; use 'impute'")
    elif present.mean() < _FEW_COLUMNS:
        warn(f"only {present.sum()} of the result's {len(present)} columns are there, so the scores may be far off")


def _rotation(result: Factorization) -> Array | None:
    """From the components that impute to the result's own, which may be fewer or have other signs."""
    components = result._recipe.components
    return None if components is None else inner(components, np.nan_to_num(result._need("Vt").T)).conj()


def _on_columns(result: Factorization, present: Array, rotation: Array | None) -> tuple[Factorization, Array]:
    """An orthonormal basis of the components on these columns, and the rotation that gives least-squares scores."""
    recipe = result._recipe
    right = by_rows(_where_present, result._factor("Vt").T if recipe.components is None else recipe.components, present)
    strengths, directions = np.linalg.eigh(inner(right, right))
    if strengths[0] <= _LEAST_STRENGTH:
        raise ValueError(
            f"the {present.sum()} columns that are there cannot tell all {len(strengths)} components apart; "
            "give data that has more of them, or truncate the result"
        )
    whitening = directions / np.sqrt(strengths)
    basis, live = times(right, whitening), present if recipe.live is None else present & np.asarray(recipe.live)
    recipe = replace(recipe, live=live, components=None if recipe.components is None else np.asarray(basis))
    back = whitening.T if rotation is None else whitening.T @ rotation
    return replace(result, Vt=blanked(basis, live).T, _recipe=recipe), back


def _where_present(rows: Array, present: Array) -> Array:
    return np.where(present[:, None], np.nan_to_num(rows), 0)
