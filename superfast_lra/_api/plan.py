"""`plan`: what a job would read, in plain words, from metadata alone."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from storage_adapters import Access
from storage_adapters._internal import Layout

from .._driver.learning import DryRun
from .._execution.budget import Budget
from .._matrix.selection import Selection
from .._planner.goal import Goal
from .._planner.options import Options, first_working_type
from .._planner.passes import Passes
from .._planner.strategy import Loading, Strategy, choose_strategy, first_strategy
from .._sizes import readable
from .._solvers.sampled_shape import BLOCK_SHARE, RUN_SHARE
from .convert import tile_side
from .fitting import after_learning, bare_recipe
from .preparing import chosen_lines, prepared
from .sources import Source, opened, with_symmetry_of
from .weights import column_weights


@dataclass(frozen=True, repr=False)
class Plan:
    """`method` is "load", "sample" or "stream", and `access` is what planning read.

    `bytes` are read if the first attempt is good enough, which only the data can tell. `bytes_if_hard` allows for
    the largest sample and twice the usual passes.
    """

    shape: tuple[int, int]
    layout: str
    stored_bytes: int
    method: str
    bytes: int
    bytes_if_hard: int
    memory: int
    steps: tuple[str, ...]
    advice: tuple[str, ...]
    access: Access

    def __repr__(self) -> str:
        def share(size: int) -> str:
            return f"{readable(size)} ({size / self.stored_bytes:.1%})"

        hard = f"; about {share(self.bytes_if_hard)} if the data is hard" if self.bytes_if_hard > self.bytes else ""
        return "\n".join(
            [
                f"matrix   {self.shape[0]} x {self.shape[1]}, {self.layout}, {readable(self.stored_bytes)} stored",
                *(f"step {number}   {step}" for number, step in enumerate(self.steps, 1)),
                f"reads    {share(self.bytes)}{hard}",
                f"memory   at most {readable(self.memory)}",
                *(f"advice   {line}" for line in self.advice),
            ]
        )


def plan(source: Any, rank: int | None = None, *, dataset: Any = None, **options: Any) -> Plan:
    """What `approximate` would do with these arguments. It refuses what that would refuse, and reads no data.

    The options are those of `approximate` from `rows` to `weights`, and `threads`. With `center=True` and a
    `precision` below 0.01, it is also the plan of `pca`.
    """
    reading = {name: options.pop(name) for name in ("rows", "columns", "prepare", "missing_value") if name in options}
    return plan_source(opened(source, dataset, **reading), rank=rank, **options)


def plan_source(source: Source, weights: Any = None, **given: Any) -> Plan:
    if unknown := given.keys() - Options.__dataclass_fields__.keys():
        raise ValueError(f"plan has no option {min(unknown)!r}")
    asked = Options.checked(source.counted, **given)
    dry_run, columns = DryRun(asked.memory, asked.threads), Selection(source.counted.origin.columns)
    if not source.choice.is_empty or weights is not None:
        source = prepared(source, *chosen_lines(source), dry_run)
        columns = source.preparation.columns if source.preparation else columns
    options = after_learning(Options.checked(source.counted, **given), dry_run.passes)
    weights = None if weights is None else column_weights(weights, columns, source.counted.origin.name)
    recipe = bare_recipe(source, options, columns.labels, weights)
    budget = Budget.of(with_symmetry_of(source, recipe).counted, recipe, options.memory, options.threads)
    budget = replace(budget, dtype=first_working_type(source.counted, options))
    layout = budget.layout
    goal = Goal(options)
    strategy = first_strategy(budget, goal)
    if isinstance(strategy, Loading):
        outline, memory, advice = _loading_outline(strategy), strategy.then.memory, []
    else:
        outline, memory, advice = (
            _outline(layout, strategy, options),
            strategy.memory,
            _advice(layout, options, strategy),
        )
    if "temporary file" in layout.description:
        advice.append("each run unpacks this source anew; `superfast-lra convert` does that once, into a Zarr store")
    if outline.method == "stream" and options.factors == "both" and options.method == "auto":
        advice += _one_sided_advice(budget, options, strategy.rank)
    return Plan(
        shape=layout.shape,
        layout=layout.description,
        stored_bytes=max(layout.stored_bytes, dry_run.bytes // max(1, len(dry_run.passes))),
        method=outline.method,
        bytes=dry_run.bytes + round(outline.share * layout.stored_bytes),
        bytes_if_hard=dry_run.bytes
        + round(min(outline.share_if_hard, options.max_read or math.inf) * layout.stored_bytes),
        memory=max(memory, dry_run.memory),
        steps=(*(f"make a pass to find {what}" for what in dry_run.passes), *outline.steps),
        advice=tuple(advice),
        access=source.access,
    )


_CONVERT = "`superfast-lra convert` writes such a store"
_GUARANTEES = {
    1: f"run of {RUN_SHARE:.0%} of the lines",
    2: f"block of {BLOCK_SHARE:.0%} x {BLOCK_SHARE:.0%}, by spot checks between the strips",
}


class _Outline(NamedTuple):
    method: str
    share: float
    share_if_hard: float
    steps: list[str]


def _loading_outline(loading: Loading) -> _Outline:
    why = "it is small" if loading.goal.polishes else "it fits and would be read more than once"
    passes = loading.then.passes
    assert passes is not None
    steps = [f"read the whole store once and keep it in memory, since {why}; the error is measured"]
    if passes.takes_power_steps(loading.goal):
        steps.append(f"take power steps with a basis of {passes.iteration.width} directions, and measure by a pass")
        return _Outline("load", 1, 1, steps)
    return _Outline("load", 1, 1, steps + _solver_steps(loading.budget.layout, passes, loading.goal.options))


def _outline(layout: Layout, strategy: Strategy, options: Options) -> _Outline:
    sampling, passes = strategy.sampling, strategy.passes
    share, strips = 0.0, ""
    if sampling:
        share = sampling.share(layout)
        strips = " and ".join(_strips(layout, side, count) for side, count in sampling.strips.items())
    if sampling and sampling.can_finish:
        steps = [
            f"sample {strips}, fit, and check the fit; the error is estimated",
            f"if it is not good enough, sample more, up to {sampling.most_share:.0%} of the bytes",
        ]
        if sampling.is_guarded:
            steps.append(f"accept it only if it has crossed every {_GUARANTEES[len(sampling.strips)]}")
        share, most = share + sampling.spot_share, sampling.most_share + sampling.spot_share
        if passes is None:
            return _Outline("sample", share, most, steps)
        steps += ["if that will not do, pass over the data instead", *_solver_steps(layout, passes, options)]
        return _Outline("sample", share, most + _reads_if_hard(passes), steps)
    assert passes is not None
    steps = [f"read {strips} for a warm start"] if sampling else []
    steps.append(f"pass over the data, since {strategy.why_passes}; the error is measured")
    steps += _solver_steps(layout, passes, options)
    return _Outline("stream", share + passes.least_reads, share + _reads_if_hard(passes), steps)


def _reads_if_hard(passes: Passes) -> float:
    """Twice the usual number of passes; or one more than the Gram matrix takes, for a steep spectrum."""
    return passes.cost.reads + 1 if passes.gram_first else max(round(2 * passes.cost.reads), passes.least_reads + 1)


def _solver_steps(layout: Layout, passes: Passes, options: Options) -> list[str]:
    shape, iterating, size = passes.iteration, passes.iteration_cost, min(layout.shape)
    steps = ["find the columns' moments, by a pass of their own"] if passes.survey else []
    if passes.gram_first and passes.gram_cost:
        other = ", and multiply by its vectors in a second" if passes.gram_cost.reads > 1 else ""
        times = f"{passes.gram_cost.seconds(layout):.2g} s against {iterating.seconds(layout):.2g} s"
        steps.append(f"sum the {size} x {size} Gram matrix in one pass{other}")
        return [*steps, f"that is predicted to take {times} for about {iterating.reads:.0f} passes of block Krylov"]
    if shape.width == size:
        return [*steps, "solve at full width, which is exact in one pass"]
    twice = "" if shape.holds else ", reading each band twice"
    steps.append(f"make one pass that updates a basis of {shape.width} directions as it goes{twice}")
    solver = f"block Krylov passes over {shape.depth + 1} blocks" if shape.depth else "passes of subspace iteration"
    steps.append(f"if that is not good enough, go on with {solver}")
    if passes.gram_cost:
        times = f"{iterating.seconds(layout):.2g} s against {passes.gram_cost.seconds(layout):.2g} s"
        steps.append(f"that is predicted to take {times} for the Gram matrix, which takes over if the passes drag on")
    elif iterating.reads > 2:
        steps[-1] += ", since the Gram matrix does not fit the memory or the layout"
    if options.tolerance:
        steps.append("if the tolerance needs more directions, double them and keep those found")
    return steps


def _strips(layout: Layout, side: int, count: int) -> str:
    axis, name = layout.axis(side), ("rows", "columns")[side]
    return f"{count} {name}" if axis.widest == 1 else f"{count} of the {axis.count} strips of {axis.widest} {name}"


def _advice(layout: Layout, options: Options, strategy: Strategy) -> list[str]:
    advice, (m, n) = [], layout.shape
    if layout.medium in ("memory", "function") or layout.nonzeros is not None:
        return []
    side, may_sample = tile_side(layout.shape), not Goal(options).rules_out_sample(layout.medium)
    now = 2 * (layout.strip_share(0) + layout.strip_share(1))
    tiled = max(2 * side, 600) * (1 / m + 1 / n) + (side / BLOCK_SHARE) ** 2 / (m * n)
    if may_sample and options.factors == "both" and tiled < min(0.3, now / 2):
        advice.append(
            f"in chunks of {side} x {side}, a sample for both factors would read about {tiled:.0%}; {_CONVERT}"
        )
    elif may_sample and options.factors == "right" and layout.rows.count < 200 and m > 50000:
        advice.append(f"in chunks of {m // 1000} rows, a sample would read about 6%; {_CONVERT} with --chunks")
    if layout.rows.widest * layout.columns.widest < 4096 and "chunks" in layout.description:
        advice.append(
            f"chunks this small cost more in overhead than in bytes; 100 kB to 1 MB each is fastest; {_CONVERT}"
        )
    if strategy.passes and not strategy.passes.gram_first and not strategy.passes.iteration.holds:
        advice.append("with room in memory for one strip, each pass would read the data once, not twice")
    return advice


def _one_sided_advice(budget: Budget, options: Options, rank: int) -> list[str]:
    for factors in ("right", "left"):
        strategy = choose_strategy(budget, Goal(replace(options, factors=factors)), rank)
        sampling = strategy.sampling if isinstance(strategy, Strategy) else None
        if sampling and sampling.can_finish:
            return [
                f"factors='{factors}' (--factors {factors}) "
                f"could do with {sampling.share(budget.layout) + sampling.spot_share:.1%} of the bytes"
            ]
    return []
