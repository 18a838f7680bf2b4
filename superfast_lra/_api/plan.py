"""`plan`: what a job would read, in plain words, from metadata alone."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from storage_adapters import Access

from .._evidence.samples import BLOCK_SHARE
from .._execution.budget import Footprint
from .._places import on_this_machine, place_of
from .._planner.loading import Outset
from .._planner.policy import Strategy, choose_strategy, is_too_precise_to_sample
from .._printable import printable
from .._sizes import readable, share_read
from .._solvers.problem import Problem
from .._solvers.protocol import Offer, Role
from .approximate import job_from_keywords
from .convert import tile_side
from .fitting import Job

_CHEAP_SAMPLE = 0.02  # of the bytes; converting a store to read less than that would never pay
_CONVERT = "`superfast-lra convert` writes such a store"


@dataclass(frozen=True, repr=False)
class Plan:
    """`method` is "load", "sample" or "stream", and `access` is what planning read. `read_as` says what was
    taken as what.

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
    read_as: tuple[str, ...] = ()

    def __repr__(self) -> str:
        def share(size: int) -> str:
            return f"{readable(size)} ({share_read(size / self.stored_bytes)})"

        hard = f"; about {share(self.bytes_if_hard)} if the data is hard" if self.bytes_if_hard > self.bytes else ""
        return "\n".join(
            [
                f"matrix   {self.shape[0]} x {self.shape[1]}, {self.layout}, {readable(self.stored_bytes)} stored",
                *(f"read as  {printable(note)}" for note in self.read_as),
                *(f"step {number}   {step}" for number, step in enumerate(self.steps, 1)),
                f"reads    {share(self.bytes)}{hard}",
                f"memory   at most {readable(self.memory)}",
                *(f"advice   {line}" for line in self.advice),
            ]
        )


def plan(source: Any, rank: int | None = None, *, dataset: Any = None, **options: Any) -> Plan:
    """What `approximate` would do with these arguments. It refuses what that would refuse, and reads no data.

    It takes the same keywords. With `center=True` and a `precision` below 0.01, it is also the plan of `pca`.
    """
    out, _ = options.pop("out", None), options.pop("overwrite", None)
    scratch = None if out is None else on_this_machine(place_of("out", out))
    return plan_of(job_from_keywords(source, dataset, rank=rank, only_to_plan=True, scratch=scratch, **options))


def plan_of(job: Job) -> Plan:
    outset, dry_run, layout = job.outset(), job.dry_run, job.source.counted.layout
    assert dry_run is not None
    strategy = outset.strategy
    share_if_hard = sum(offer.most_reads for offer in strategy.offers if not offer.becomes)
    if outset.problem.is_loaded:
        method, share, share_if_hard = "load", 1.0, 1.0
    elif strategy.sample:
        method, share = "sample", strategy.sample.least_reads
    else:
        method, share = "stream", sum(offer.least_reads for offer in strategy.offers)
    share_if_hard = min(share_if_hard, outset.problem.request.max_read or math.inf)
    return Plan(
        shape=layout.shape,
        layout=layout.description,
        stored_bytes=max(layout.stored_bytes, job.learnt_from),
        method=method,
        bytes=dry_run.bytes + round(share * layout.stored_bytes),
        bytes_if_hard=dry_run.bytes + round(share_if_hard * layout.stored_bytes),
        memory=max(strategy.memory, dry_run.memory),
        steps=(*(f"make a pass to find {what}" for what in dry_run.passes), *_steps(outset)),
        advice=tuple(_advice(job, outset)),
        access=job.source.access,
        read_as=job.source.as_given.origin.notes,
    )


def _steps(outset: Outset) -> Iterator[str]:
    problem, strategy = outset.problem, outset.strategy
    if problem.polishes:
        yield "read the whole store once and keep it in memory, since it is small; the error is measured"
    elif problem.is_loaded:
        yield "read the whole store once and keep it in memory, since it fits; the error is measured"
    if strategy.trial:
        yield from strategy.trial.steps
    if strategy.sample:
        yield from strategy.sample.steps
    if strategy.first_pass is None:
        return
    if strategy.sample and not strategy.sample.becomes:
        yield "if that will not do, pass over the data instead"
    elif not (strategy.sample or problem.is_loaded):
        yield f"pass over the data, since {strategy.why_passes}; the error is measured"
    for offer in (strategy.survey, strategy.warm_start, strategy.first_pass):
        if offer:
            yield from offer.steps
    if not strategy.first_pass.is_exact:
        yield from _later_steps(problem, strategy.first_pass, strategy.later)
    if (cluster := problem.budget.workers_elsewhere) and isinstance(shape := strategy.first_pass.shape, Footprint):
        needed, room = readable(shape.task_bytes), readable(cluster.thread_memory)
        yield f"a task of a pass takes {needed} on the cluster, whose {cluster.threads} threads have {room} each"


def _later_steps(problem: Problem, first: Offer[Any], later: tuple[Offer[Any], ...]) -> Iterator[str]:
    def with_role(role: Role) -> list[Offer[Any]]:
        return [offer for offer in later if role in offer.solver.roles][:1]

    def against(other: Offer[Any]) -> str:
        own, theirs = (_rounded(offer.cost.seconds(problem.layout)) for offer in (first, other))
        where = " on one machine" if problem.budget.workers_elsewhere else ""
        return f"that is predicted to take {own} s{where}, against {theirs} s for the {other.solver.name}"

    if Role.DIRECT in first.solver.roles:
        for offer in with_role(Role.NEXT_PASS):
            yield f"{against(offer)} solver, in about {offer.cost.reads:.0f} passes"
        for offer in with_role(Role.CAREFUL_PASS):
            yield f"if its rounding errors matter, {offer.steps[0]}"
        return
    for offer in with_role(Role.NEXT_PASS):
        yield f"if that is not good enough, {offer.steps[0]}"
    for offer in with_role(Role.DIRECT):
        yield f"{against(offer)}, which takes over if the passes drag on"
    if problem.request.tolerance:
        yield "if the tolerance needs more directions, double them and keep those found"


def _rounded(seconds: float) -> str:
    return np.format_float_positional(seconds, 2, fractional=False, trim="-")


def _advice(job: Job, outset: Outset) -> Iterator[str]:
    problem, strategy, layout = outset.problem, outset.strategy, job.source.counted.layout
    if layout.container == "temporary file":
        yield "each run unpacks this source anew; `superfast-lra convert` does that once, into a Zarr store"
    if problem.is_loaded:
        return
    if strategy.sample and is_too_precise_to_sample(problem) and problem.request.method == "auto":
        yield "`pca` would not settle for this sample; to make passes it needs a higher memory or max_read"
    if layout.medium in ("disk", "remote") and layout.nonzeros is None:
        yield from _advice_on_chunks(problem)
        for offer in strategy.offers:
            yield from offer.advice
    if strategy.sample is None and problem.request.factors == "both" and problem.request.method == "auto":
        for factors in ("right", "left"):
            other = choose_strategy(
                replace(problem, request=replace(problem.request, factors=factors)), job.blank_state()
            )
            if isinstance(other, Strategy) and other.sample:
                share = share_read(other.sample.least_reads)
                yield f"factors='{factors}' (--factors {factors}) could do with {share}"
                return


def _advice_on_chunks(problem: Problem) -> Iterator[str]:
    layout, factors = problem.layout, problem.request.factors
    (m, n), side, may_sample = layout.shape, tile_side(layout.shape), not is_too_precise_to_sample(problem)
    now = 2 * (layout.strip_share(0) + layout.strip_share(1))
    tiled = max(2 * side, 600) * (1 / m + 1 / n) + (side / BLOCK_SHARE) ** 2 / (m * n)
    if may_sample and factors == "both" and now > _CHEAP_SAMPLE and tiled < min(0.3, now / 2):
        yield f"in chunks of {side} x {side}, a sample for both factors would read about {tiled:.0%}; {_CONVERT}"
    elif may_sample and factors == "right" and layout.rows.count < 200 and m > 50000:
        yield f"in chunks of {m // 1000} rows, a sample would read about 6%; {_CONVERT} with --chunks"
    if layout.is_chunked and layout.rows.widest * layout.columns.widest < 4096:
        yield f"chunks this small cost more in overhead than in bytes; 100 kB to 1 MB each is fastest; {_CONVERT}"
