"""`plan`: what a job would read, in plain words, from metadata alone."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

from storage_adapters import Access
from storage_adapters._internal import Layout

from ._approximate import opened
from ._planner.budget import memory_limit
from ._planner.options import Options
from ._planner.strategy import Strategy, choose_strategy, least_passes
from ._sizes import readable


@dataclass(frozen=True, repr=False)
class Plan:
    """`method` is "load", "sample" or "stream", and `access` is what planning read.

    `bytes` are read if the first attempt is good enough, which only the data can tell. `bytes_if_hard` allows for
    the largest sample and two passes.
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


def plan(source: Any, rank: int | None = None, *, dataset: str | None = None, **options: Any) -> Plan:
    """What `approximate` would do with these arguments. It refuses what that would refuse, and reads no data.

    The options are those of `approximate` from `tolerance` to `weights`, and `threads`.
    """
    if unknown := options.keys() - Options.__dataclass_fields__.keys():
        raise ValueError(f"plan has no option {min(unknown)!r}")
    tiles, since = opened(source, dataset)
    checked, layout = Options.checked(tiles, rank=rank, **options), tiles.layout
    strategy = choose_strategy(tiles, checked, memory_limit(checked))
    method, first, hard, steps = _outline(layout, checked, strategy)
    if checked.tolerance:
        steps.append(f"start with room for rank {strategy.rank}; if the tolerance needs more, double it and read again")
    advice = _advice(layout, checked, strategy, method)
    if method == "stream" and checked.factors == "both" and checked.method == "auto":
        advice += _one_sided_advice(tiles, checked)
    stored, hard = layout.stored_bytes, min(hard, checked.max_read or math.inf)
    return Plan(
        layout.shape,
        layout.description,
        stored,
        method,
        round(first * stored),
        round(hard * stored),
        strategy.memory,
        tuple(steps),
        tuple(advice),
        tiles.meter.access - since,
    )


def _outline(layout: Layout, options: Options, strategy: Strategy) -> tuple[str, float, float, list[str]]:
    """The method, the share read at first and at worst, and the steps."""
    sampling, stream = strategy.sampling, strategy.stream
    if strategy.resident_bytes:
        return (
            "load",
            1,
            1,
            ["read the whole store once, since it is small, and factor it in memory; the error is measured"],
        )
    share, strips = 0.0, ""
    if sampling:
        share = sampling.share(layout)
        strips = " and ".join(_strips(layout, side, count) for side, count in sampling.strips.items())
    if sampling and sampling.can_finish:
        steps = [
            f"sample {strips}, fit, and check the fit; the error is estimated",
            f"if it is not good enough, sample more, up to {sampling.most_share:.0%} of the bytes",
        ]
        if stream is None:
            return "sample", share, sampling.most_share, steps
        return (
            "sample",
            share,
            sampling.most_share + 2,
            [*steps, "if that will not do, pass over the data instead, once or twice"],
        )
    assert stream is not None
    passes = least_passes(options, stream)
    steps = [f"read {strips} for a warm start"] if sampling else []
    steps.append(
        f"pass over the data{f' ({passes} reads of it)' if passes > 1 else ''}, "
        f"since {strategy.obstacle}; the error is measured"
    )
    return (
        "stream",
        share + passes,
        share + passes + 2 - stream.holds,
        [*steps, "pass again if the first still gained much"],
    )


def _strips(layout: Layout, side: int, count: int) -> str:
    axis, name = layout.axis(side), ("rows", "columns")[side]
    return f"{count} {name}" if axis.widest == 1 else f"{count} of the {axis.count} strips of {axis.widest} {name}"


def _advice(layout: Layout, options: Options, strategy: Strategy, method: str) -> list[str]:
    advice, (m, n) = [], layout.shape
    if method == "load" or layout.medium in ("memory", "function") or layout.nonzeros is not None:
        return []
    side = 400 if min(m, n) >= 16000 else 200
    now = 2 * (layout.strip_share(0) + layout.strip_share(1))
    tiled = max(2 * side, 600) * (1 / m + 1 / n)
    if options.factors == "both" and tiled < min(0.3, now / 2):
        advice.append(f"in chunks of {side} x {side}, a sample for both factors would read about {tiled:.0%}")
    elif options.factors == "right" and layout.rows.count < 50 and m > 10000:
        advice.append(f"in chunks of {m // 200} rows, a sample would read about 3%")
    if layout.rows.widest * layout.columns.widest < 4096 and "chunks" in layout.description:
        advice.append("chunks this small cost more in overhead than in bytes; 100 kB to 1 MB each is fastest")
    if strategy.stream and not strategy.stream.holds:
        advice.append("with room in memory for one strip, each pass would read the data once, not twice")
    return advice


def _one_sided_advice(tiles: Any, options: Options) -> list[str]:
    for factors in ("right", "left"):
        try:
            sampling = choose_strategy(tiles, replace(options, factors=factors), memory_limit(options)).sampling
        except ValueError:
            continue
        if sampling and sampling.can_finish:
            return [
                f"factors='{factors}' (--factors {factors}) "
                f"could do with {sampling.share(tiles.layout):.1%} of the bytes"
            ]
    return []
