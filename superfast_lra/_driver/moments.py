"""One pass for the moments of a source's columns, outside any run."""

from __future__ import annotations

from dataclasses import replace

from .._execution.budget import Budget
from .._execution.sweeper import Sweeper
from .._linalg.moments import Moments
from .._matrix.statistics import MatrixStatistics
from .._solvers.state import State
from .._solvers.survey import Survey, survey_shape, survey_steps


def moments_of(
    sweeper: Sweeper, budget: Budget, known: MatrixStatistics, with_spread: bool
) -> tuple[Moments, MatrixStatistics]:
    """Of the values as stored and filled, in storage order; and what is then known of the gaps."""
    recipe = replace(known.recipe, scale=with_spread, spread=None)
    state = State(replace(known, recipe=recipe), 1, Survey(survey_shape(budget)))
    for state in survey_steps(state, sweeper):  # noqa: B007, B020
        pass
    moments = state.statistics.column_moments()
    assert moments is not None
    return moments, replace(known, gaps=state.statistics.gaps)
