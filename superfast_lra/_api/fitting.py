"""From a call's keywords to a job, which `plan` describes and `fit` carries out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from storage_adapters import Access
from storage_adapters._internal import constant

from .._driver.checkpoint import checkpointing
from .._driver.journal import journalling
from .._driver.learning import DryRun, Learner
from .._driver.solve import solve
from .._execution.budget import Budget
from .._execution.shortage import ShortageError
from .._execution.sweeper import executor_for
from .._linalg.threads import thread_pool
from .._matrix.preparation import parsed
from .._matrix.recipe import Recipe, Statistic, working_type
from .._matrix.selection import Selection
from .._matrix.statistics import MatrixStatistics
from .._matrix.units import Units
from .._planner.loading import Outset, outset_of, outset_or_refusal
from .._request import Request
from .._results.factorization import Factorization
from .._results.finish import finish
from .._solvers.problem import MOST_PASSES, Problem
from .._solvers.state import State
from .._warnings import warn_of_absent_chunks
from .aligning import Rows, aligned
from .preparing import can_skip_row_names, chosen_lines, prepared
from .sources import Source, start_of, with_symmetry_of
from .weights import column_weights

_FIRST_RANK = 20  # where the search for a tolerance starts
_LARGE_FACTORS = 2**21  # entries


@dataclass(frozen=True, eq=False)
class Job:
    """A request, and the source as it selects and prepares it.

    `label_bytes` were stored besides the matrix. `learning` is what the steps took to learn, from `learnt_from` bytes,
    and `dry_run` what was foreseen of that. `reserved` bytes of the memory are the caller's.
    """

    source: Source
    request: Request
    statistics: MatrixStatistics
    rows: Selection
    most_passes: int = MOST_PASSES
    label_bytes: int = 0
    learning: Access = field(default_factory=Access)
    learnt_from: int = 0
    dry_run: DryRun | None = None
    reserved: int = 0

    def problem(self) -> Problem:
        request, statistics = self.request, self.statistics
        if request.max_read and self.learnt_from:
            request = replace(request, max_read=request.max_read - self.learning.bytes / self.learnt_from)
        source = with_symmetry_of(self.source, statistics.recipe)
        budget = Budget.of(source.counted, statistics.recipe, request.memory, request.threads)
        sweeper = source.sweeper(request.client, request.progress)
        stored_bytes = sweeper.allowance.stored_bytes + self.label_bytes
        allowance = replace(sweeper.allowance, stored_bytes=stored_bytes, max_read=request.max_read)
        earlier = None
        if request.start is not None:
            earlier = start_of(request.start, source, statistics.units.dtype)
            earlier = replace(earlier, trusted=min(earlier.trusted, self.blank_state().rank))
        budget = replace(budget, dtype=statistics.units.dtype, reserved=self.reserved, cluster=sweeper.executor.cluster)
        sweeper = replace(sweeper, allowance=allowance, keeps_freed=budget.has_slack)
        return Problem(request, budget, sweeper, earlier, self.most_passes)

    def blank_state(self) -> State[None]:
        rank = self.request.rank or min(_FIRST_RANK, *self.source.counted.layout.shape)
        return State(self.statistics, rank, None)

    def outset(self) -> Outset:
        """Raises if the job cannot be done."""
        return outset_of(self.problem(), self.blank_state())


def job_for(source: Source, *, only_to_plan: bool = False, **keywords: Any) -> Job:
    """It reads the labels and learns the steps. `only_to_plan` reads no values, and makes up what the steps learn."""
    if keywords.get("start") is not None:
        keywords = _carried_over(keywords["start"], keywords)
    request, before = Request.checked(source.counted, **keywords), source.access
    if request.start is not None:
        rows = request.start._row_selection if only_to_plan else request.start._row_selection.own_copy()
        preparing = partial(_aligned_with, request.start, source)
    else:
        view, columns = chosen_lines(source, request.memory, _labelled_sides(source, request, only_to_plan))
        view = replace(view, keeps_gaps=request.missing == "impute")
        rows, preparing = view.rows, partial(prepared, source, view, columns)
    try:
        job = _foreseen(preparing, request, rows)  # so that what is bound to fail fails before a pass
    except ShortageError as shortage:
        raise shortage.with_least(partial(_would_fit, preparing, request, rows)) from None
    labelled = source.access
    job = replace(job, label_bytes=(labelled - before).bytes)
    if only_to_plan or not job.learnt_from:
        return job
    with journalling(request) as journal:
        sweeper = source.sweeper(request.client, request.progress)
        source = preparing(Learner(sweeper, request.memory, request.threads, journal))
    request.check_against(source.counted)
    learning = source.access - labelled
    source = replace(source, since=source.since + learning)
    if request.start is None and source.rows is not None:  # a step may have dropped some
        job = replace(job, rows=source.rows)
    return replace(
        job, source=source, statistics=_first_statistics(source, request), learning=learning + journal.carried
    )


def _aligned_with(start: Factorization, source: Source, learner: DryRun) -> Source:
    return aligned(source, start, Rows.FITTED, learner=learner)


def _foreseen(preparing: Callable[[DryRun], Source], request: Request, rows: Selection) -> Job:
    dry_run = DryRun(request.memory, request.threads, executor_for(request.client).cluster)
    source = preparing(dry_run)
    _check_learning(request, dry_run.passes)
    request.check_against(source.counted)
    statistics = _first_statistics(source, request, is_guess=bool(dry_run.passes))
    learnt_from = dry_run.bytes // max(1, len(dry_run.passes))
    return Job(
        source,
        request,
        statistics,
        rows,
        learning=Access(bytes=dry_run.bytes),
        learnt_from=learnt_from,
        dry_run=dry_run,
        reserved=dry_run.kept,
    )


def _would_fit(preparing: Callable[[DryRun], Source], request: Request, rows: Selection, memory: int) -> bool:
    try:
        job = _foreseen(preparing, replace(request, memory=memory), rows)
    except ShortageError:
        return False
    return not isinstance(outset_or_refusal(job.problem(), job.blank_state()), ShortageError)


def _labelled_sides(source: Source, request: Request, only_to_plan: bool) -> tuple[int, ...]:
    """A result without U does without the names of its rows, if they would fill the memory."""
    if only_to_plan and source.choice.is_empty:
        return () if request.weights is None else (1,)
    if request.factors == "right" and can_skip_row_names(source, parsed(source.choice.prepare)[0], request.memory):
        return (1,)
    return 0, 1


def _carried_over(start: Factorization, keywords: dict[str, Any]) -> dict[str, Any]:
    """Improving a result means the same M, so what defined it carries over, and so do its limits."""
    recipe, carried = start._recipe, {}
    if keywords.get("rank") is None and keywords.get("tolerance") is None:
        carried["rank"] = start.rank
    for name in ("center", "scale", "missing", "memory", "threads"):
        default = getattr(Request, name)
        if keywords.get(name, default) in (default, None):
            carried[name] = getattr(recipe, name, getattr(start._request, name))
    return keywords | carried


def _check_learning(request: Request, passes: list[str]) -> None:
    if passes and request.method == "sample":
        raise ValueError(f"prepare needs a pass to find {passes[0]}, but method='sample' never makes one; use 'auto'")
    if passes and request.max_read is not None and request.max_read <= len(passes):
        raise ValueError(
            f"prepare reads everything {len(passes)} time(s), to find {' and '.join(passes)}, but max_read is "
            f"{request.max_read:g}; raise it"
        )


def _first_statistics(source: Source, request: Request, is_guess: bool = False) -> MatrixStatistics:
    """While it `is_guess` which columns the steps keep, weights cannot be matched with them."""
    assert source.preparation is not None
    counted, kept, steps = source.counted, source.preparation.columns, source.preparation.steps
    recipe = Recipe(kept.labels, counted.origin.quantity, request.center, request.scale, request.missing)
    if request.start is not None:  # the source may have changed since, so its moments are found afresh
        earlier = request.start._recipe.counted_as(exact=False)
        recipe = replace(recipe, weights=earlier.weights, mean=earlier.mean, spread=earlier.spread)
    elif recipe.center and steps and steps[-1].centres:
        recipe = replace(
            recipe, mean=Statistic(constant(kept.labels.size, 0.0), exact=True)
        )  # that step has centred it
    if request.weights is not None and is_guess:
        recipe = replace(recipe, weights=np.ones(kept.labels.size))
    elif request.weights is not None:
        recipe = replace(recipe, weights=column_weights(request.weights, kept, counted.origin.name))
    has_them = request.start is not None and request.start._recipe.scale and request.weights is None
    if recipe.scale and not has_them and (undone := source.preparation.weights) is not None:
        # Scaling divides out what the steps have weighted the columns by, so that is applied again.
        recipe = replace(recipe, weights=np.asarray(undone) * (1 if recipe.weights is None else recipe.weights))
    return replace(MatrixStatistics.before_reading(recipe, counted), units=Units(_first_type(source, request)))


def _first_type(source: Source, request: Request) -> np.dtype[Any]:
    """Sparse data that is not centred needs no spare digits. Where its factors are large, it starts without them."""
    layout = source.counted.layout
    is_plain = not (request.center or request.scale) and request.missing == "refuse"
    has_large_factors = sum(layout.shape) * (request.rank or 0) > _LARGE_FACTORS
    if is_plain and has_large_factors and (request.precision or request.excess) >= 1e-4:
        layout = replace(layout, nonzeros=None)
    return working_type(source.counted.dtype, layout)


def fit(job: Job) -> Factorization:
    """Leaves any checkpoint in place, for the caller to discard once the result is safe."""
    problem, blank = job.problem(), job.blank_state()
    outset = outset_of(problem, blank)  # refuses, if it must, before a checkpoint is touched
    with checkpointing(problem) as checkpoint:
        if checkpoint.problem is not problem:  # it has the limits of the run that was cut off
            outset = outset_of(checkpoint.problem, blank)
        solution = solve(outset, blank, checkpoint)
    with thread_pool(problem.budget.threads):
        result = _with_preparation(finish(outset.problem, job.request, solution, job.rows), job)
    warn_of_absent_chunks(result.access)
    return result


def _with_preparation(result: Factorization, job: Job) -> Factorization:
    """The solvers know nothing of the steps, nor of what they took to learn."""
    preparation, learning = job.source.preparation, job.learning
    if preparation is None or not preparation.steps:
        return result
    stored_bytes = max(result.stored_bytes, job.learnt_from + job.label_bytes)
    return replace(
        result,
        access=result.access + learning,
        stored_bytes=stored_bytes,
        provenance=result.provenance | {"prepare": list(preparation.asked)},
        _recipe=replace(result._recipe, preparation=preparation),
        _stages=tuple(replace(stage, bytes=stage.bytes + learning.bytes) for stage in result._stages),
        _read_map=result._read_map + round(learning.bytes / stored_bytes),
    )
