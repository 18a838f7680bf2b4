"""From checked arguments to a run of the driver, and from its solution to a result."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from storage_adapters import Access
from storage_adapters._internal import Labels

from .._driver.checkpoint import Schedule, checkpointing
from .._driver.learning import DryRun, Learner
from .._driver.problem import MOST_PASSES, Problem
from .._driver.solve import solve
from .._execution.budget import Budget
from .._linalg.threads import thread_pool
from .._matrix.recipe import Recipe, Statistic
from .._matrix.selection import Selection
from .._matrix.statistics import MatrixStatistics
from .._matrix.steps import Genotype
from .._matrix.units import Units
from .._planner.goal import Goal
from .._planner.options import Options, first_working_type
from .._planner.stop import Stop
from .._results.factorization import Factorization
from .._results.finish import finish
from .._warnings import AccuracyWarning, warn, warn_of_absent_chunks
from .preparing import aligned, chosen_lines, prepared
from .sources import Source, start_of, with_symmetry_of
from .weights import column_weights

_REMEDIES = {
    Stop.MAX_READ: "raise max_read",
    Stop.MEMORY: "raise memory",
    Stop.PASS_LIMIT: "raise excess or precision, or go on from this result with start (--start)",
    Stop.ROUNDING: "raise tolerance or precision",
    Stop.TARGET_MISSED: "only a fit to all the rows can do better",
}


@dataclass(frozen=True, eq=False)
class Request:
    """A run that has been checked, with the labels read and the steps learnt.

    `label_bytes` were stored besides the matrix. `learning` is what the steps took to learn, from `learnt_from` bytes.
    """

    source: Source
    options: Options
    known: MatrixStatistics
    rows: Selection
    start: Factorization | None = None
    label_bytes: int = 0
    most_passes: int = MOST_PASSES
    insists_on_pass: bool = False
    learning: Access = field(default_factory=Access)
    learnt_from: int = 0


def bare_recipe(source: Source, options: Options, columns: Labels, weights: Any) -> Recipe:
    """With nothing learnt yet."""
    return Recipe(columns, source.counted.origin.quantity, options.center, options.scale, options.missing, weights)


def request_for(
    source: Source, start: Factorization | None, weights: Any, client: Any = None, progress: bool = False, **given: Any
) -> Request:
    """Improving a result means the same M, so what defined it carries over, and so do its limits."""
    if start is not None:
        given = _carried_over(start, given)
    options, before = Options.checked(source.counted, **given), source.access
    if start is None:
        view, columns = chosen_lines(source)
        labelled, dry_run = source.access, DryRun(options.memory, options.threads)
        rehearsed = prepared(source, view, columns, dry_run)
        after_learning(options, dry_run.passes)  # so that what is bound to fail fails before a pass
        Options.checked(rehearsed.counted, **given)
        learner = Learner(source.sweeper(client, progress), options.memory, options.threads)
        source = prepared(source, view, columns, learner) if dry_run.passes else rehearsed
        rows, learnt_from = view.rows, dry_run.bytes // max(1, len(dry_run.passes))
    else:
        source, rows = aligned(source, start, same_rows=True, memory=options.memory), start._row_selection
        labelled, learnt_from = source.access, 0
    assert source.preparation is not None
    options, kept = Options.checked(source.counted, **given), source.preparation.columns
    inherited = None if start is None else start._recipe.weights
    weights = inherited if weights is None else column_weights(weights, kept, source.counted.origin.name)
    recipe = bare_recipe(source, options, kept.labels, weights)
    if start is not None:  # the source may have changed since, so its moments are found afresh
        earlier = start._recipe.counted_as(exact=False)
        recipe = replace(recipe, mean=earlier.mean, spread=earlier.spread)
    elif recipe.center and source.preparation.steps and isinstance(source.preparation.steps[-1], Genotype):
        recipe = replace(recipe, mean=Statistic(np.zeros(kept.labels.size), exact=True))  # that step has centred it
    known, learning = MatrixStatistics.before_reading(recipe, source.counted), source.access - labelled
    known = replace(known, units=Units(first_working_type(source.counted, options)))
    return Request(
        source, options, known, rows, start, (labelled - before).bytes, learning=learning, learnt_from=learnt_from
    )


def after_learning(options: Options, passes: list[str]) -> Options:
    """With what is left of `max_read`."""
    if passes and options.method == "sample":
        raise ValueError(f"prepare needs a pass to find {passes[0]}, but method='sample' never makes one; use 'auto'")
    if not passes or options.max_read is None:
        return options
    if options.max_read <= len(passes):
        raise ValueError(
            f"prepare reads everything {len(passes)} time(s), to find {' and '.join(passes)}, but max_read is "
            f"{options.max_read:g}; raise it"
        )
    return replace(options, max_read=options.max_read - len(passes))


def _carried_over(start: Factorization, given: dict[str, Any]) -> dict[str, Any]:
    recipe, recorded = start._recipe, start.provenance["options"]
    return given | {
        "center": recipe.center or given["center"],
        "scale": recipe.scale or given["scale"],
        "missing": recipe.missing if given["missing"] == "refuse" else given["missing"],
        "rank": start.rank if given["rank"] is None and given["tolerance"] is None else given["rank"],
        "memory": recorded.get("memory") if given["memory"] is None else given["memory"],
        "threads": recorded.get("threads") if given["threads"] is None else given["threads"],
    }


def fit(
    request: Request, schedule: Schedule | None = None, client: Any = None, progress: bool = False
) -> Factorization:
    """Leaves the checkpoint in place, for the caller to discard once the result is safe."""
    options, known, learning = request.options, request.known, request.learning
    if options.max_read and request.learnt_from:
        options = replace(options, max_read=options.max_read - learning.bytes / request.learnt_from)
    source = with_symmetry_of(replace(request.source, since=request.source.since + learning), known.recipe)
    budget = Budget.of(source.counted, known.recipe, options.memory, options.threads)
    budget = replace(budget, dtype=known.units.dtype)
    sweeper = source.sweeper(client, progress)
    stored_bytes = sweeper.allowance.stored_bytes + request.label_bytes
    sweeper = replace(
        sweeper, allowance=replace(sweeper.allowance, stored_bytes=stored_bytes, max_read=options.max_read)
    )
    start = start_of(request.start, source, known.units.dtype) if request.start else None
    goal = Goal(options, start.sides if start else (), request.insists_on_pass)
    problem = Problem(sweeper, budget, goal, start, request.most_passes)
    problem.first_strategy()  # refuses, if it must, before a checkpoint is touched
    with checkpointing(problem, schedule) as checkpoint:
        solution = solve(checkpoint, known)
    with thread_pool(budget.threads):
        result = _with_preparation(finish(checkpoint.problem, solution, request.rows), request)
    warn_of_absent_chunks(result.access)
    return result


def _with_preparation(result: Factorization, request: Request) -> Factorization:
    """The solvers know nothing of the steps, nor of what they took to learn."""
    preparation, learning = request.source.preparation, request.learning
    if preparation is None or not preparation.steps:
        return result
    stored_bytes = max(result.stored_bytes, request.learnt_from + request.label_bytes)
    return replace(
        result,
        access=result.access + learning,
        stored_bytes=stored_bytes,
        provenance=result.provenance | {"options": asdict(request.options), "prepare": list(preparation.asked)},
        _recipe=replace(result._recipe, preparation=preparation),
        _stages=tuple(replace(stage, bytes=stage.bytes + learning.bytes) for stage in result._stages),
        _read_map=result._read_map + round(learning.bytes / stored_bytes),
    )


def warn_unless_converged(result: Factorization) -> None:
    if result.converged:
        return
    options = result.provenance["options"]
    reached = f"an estimated excess of {result.excess:.2g}" if result.excess < 1e6 else "no estimate of the excess"
    if options.get("precision") or (not result.error.measured and options["factors"] != "both"):
        reached += f" and a precision of {result.uncertainty.values.max():.2g}"
    aim = ", ".join(f"{name} {options[name]:g}" for name in ("excess", "precision", "tolerance") if options.get(name))
    if not (options.get("precision") or result.error.measured or options["factors"] == "both"):
        aim += ", which for one factor bounds the precision too"
    remedy = _REMEDIES[result.stop_reason] + (
        ""
        if result.error.measured or result.stop_reason is Stop.TARGET_MISSED
        else ", or let method='auto' make a pass"
    )
    warn(f"not converged: error {result.error.relative:.3g} with {reached} (wanted: {aim}); {remedy}", AccuracyWarning)
