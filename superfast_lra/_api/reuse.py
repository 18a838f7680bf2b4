"""What all calls share that go back to a source with a result in hand: its recipe, and its limits."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from storage_adapters._internal import Long, by_rows, lazily, marked

from .._execution.budget import Budget
from .._execution.products import ProductShape, product_bands, product_shape
from .._execution.sweeper import Sweeper
from .._linalg.long_factors import has_values, scaled_columns
from .._linalg.tall import inner
from .._matrix.marks import Marks
from .._matrix.recipe import Recipe
from .._matrix.statistics import MatrixStatistics
from .._results.factorization import Factorization
from .sources import Source, in_storage_order, start_of


def inherited_budget(
    result: Factorization, source: Source, recipe: Recipe, memory: Any, sweeper: Sweeper | None = None
) -> Budget:
    """The memory and the threads that the result was made with, unless `memory` is given."""
    budget = Budget.of(source.counted, recipe, result._memory(memory), result._request.threads)
    return replace(budget, cluster=sweeper.executor.cluster if sweeper else None)


def scores_shape(result: Factorization, budget: Budget) -> ProductShape:
    components = result._recipe.components
    if result._recipe.missing != "impute":
        shape = product_shape(budget, result.rank)
        if budget.fits(shape) and isinstance(result.Vt, np.ndarray):
            return shape
        return min(shape, product_shape(budget, result.rank, holds_thin=False), key=lambda own: own.memory)
    if components is None:
        raise ValueError(
            "this result was imputed by release 1.0 and holds no Vt, so it cannot fill gaps again; recompute it"
        )
    return product_shape(budget, components.shape[1], fits_gaps=True)


def score_basis(
    result: Factorization, source: Source, known: MatrixStatistics, shape: ProductShape
) -> tuple[MatrixStatistics, Long]:
    """M and the recipe's components if it imputes, or else the result's. Their product is in the blocks' units."""
    recipe, layout = known.recipe, source.counted.layout
    right = result._factor("Vt").T if recipe.components is None else recipe.components
    if recipe.missing == "mean":
        known = known.filled_by_means(Marks.of(layout.rows.length, True), layout.columns)
    basis = by_rows(np.conj, in_storage_order(right, source, 1, np.result_type(known.units.dtype, right.dtype)))
    return known, np.asarray(basis) if shape.holds_thin else basis


def with_filling(
    result: Factorization, source: Source, sweeper: Sweeper, known: MatrixStatistics, budget: Budget
) -> MatrixStatistics:
    """Gaps hold what they held for the result. Where it lacks the facts about its rows for that, a pass finds them."""
    recipe, layout, dtype = known.recipe, source.counted.layout, known.units.dtype
    if not recipe.fills_gaps:
        return known
    live = _live_rows(result, source)
    if recipe.missing == "mean" and live is not None:
        return known.filled_by_means(live, layout.columns)
    left, right = start_of(result, source, dtype).factors
    is_whole = recipe.components is not None and recipe.components.shape[1] == result.rank
    if is_whole and live is not None and left is not None and right is not None:
        return known.filled_by_model(live, left, np.asarray(right) * (result.s * known.factor), layout.columns)
    known = _filled_by_pass(result, source, sweeper, known, budget)
    if not is_whole or left is None:
        return known
    # A row's known entries may say nothing of a score, but U does. The pass gives the signs of the components.
    assert known.filling is not None and known.filling.left is not None
    turns = np.sign(inner(left, known.filling.left).diagonal())
    scores = scaled_columns(left, turns * result.s / (result.norm or 1))
    return replace(known, filling=replace(known.filling, left=scores))


def filled_for_new_rows(result: Factorization, source: Source, sweeper: Sweeper, budget: Budget) -> MatrixStatistics:
    known = MatrixStatistics.before_reading(result._recipe.counted_as(exact=True), source.counted)
    return _filled_by_pass(result, source, sweeper, known, budget) if known.recipe.fills_gaps else known


def _filled_by_pass(
    result: Factorization, source: Source, sweeper: Sweeper, known: MatrixStatistics, budget: Budget
) -> MatrixStatistics:
    layout, components = source.counted.layout, known.recipe.components
    width = 0 if components is None else components.shape[1]
    shape = scores_shape(
        result, replace(budget, reserved=budget.reserved + layout.rows.length * width * budget.itemsize)
    )
    if not budget.fits(shape):
        raise budget.shortage("filling the gaps", shape.memory)
    size = result.norm * known.factor or 1  # so that neither factor can overflow
    left = np.empty((layout.rows.length, width), known.units.dtype)
    filled, basis = score_basis(result, source, known, shape)
    for band in product_bands(sweeper, filled, "scores", basis, shape):
        left[band.lines] = band.values[:, :width] / size
    live = band.statistics.gaps.live[0]
    if components is None:
        return known.filled_by_means(live, layout.columns)
    right = np.asarray(in_storage_order(components, source, 1, np.result_type(left, "f8"))) * size
    return known.filled_by_model(live, left, right, layout.columns)


def _live_rows(result: Factorization, source: Source) -> Long | None:
    if result.U is not None:
        return source.counted.layout.rows.arrange(by_rows(has_values, result.U))
    return Marks.of(result.shape[0], True) if result._live_rows == result.shape[0] else None


def known_for(result: Factorization, source: Source, *, exact: bool) -> MatrixStatistics:
    """For the rows that the result was made from. With `exact`, estimated moments are used as they stand.

    A mask that a sample found is dropped, so that values in those columns show as the gaps that they imply.
    """
    recipe = result._recipe.counted_as(exact=True) if exact else result._recipe
    return MatrixStatistics.before_reading(
        recipe if result.error.measured else replace(recipe, live=None), source.counted
    )


def refuse_lacking_columns(result: Factorization, source: Source, known: MatrixStatistics) -> None:
    """After a pass: a column that the components need must have values, unless the recipe fills it."""
    recipe, (live_rows, live_columns) = result._recipe, known.gaps.live
    if recipe.fills_gaps or result.Vt is None or not live_rows.any() or live_columns.all():
        return
    needed = source.counted.layout.columns.arrange(by_rows(has_values, lazily(result.Vt.T)))
    for column in source.numbers(1, marked(by_rows(np.greater, needed, live_columns))[:1]):
        raise ValueError(
            f"column {column} is missing (NaN) here, but the components need it; fit with missing='mean' to fill it"
        )
