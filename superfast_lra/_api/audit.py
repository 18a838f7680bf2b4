"""`audit`: run a job, and account for every read it makes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from storage_adapters import Access, Matrix
from storage_adapters._internal import Array, Tally, system_counts

from .._checks import one_of, positive
from .._results.read_map import read_map
from .._sizes import readable
from .approximate import approximate
from .distinct import Distinct
from .refine import refine
from .sources import opened

_COUNTS = ("entries", "bytes", "chunks", "requests")


@dataclass(frozen=True)
class Phase:
    """`distinct` is the part of `access` that nothing earlier in the job had read."""

    name: str
    access: Access
    distinct: Access

    @property
    def repeated(self) -> Access:
        return self.access - self.distinct - Access(absent=self.access.absent)


@dataclass(frozen=True, eq=False, repr=False)
class Audit:
    """`result` is what the job returned, and `paper_bound` the paper's l (m + n) entries for one iteration.

    `system` is Linux's own count for this process while the job ran, or None: "read_calls" are the bytes that read
    calls returned, imports included, and "from_disk" those that were not in the page cache.
    `read_map` tells, on a coarse grid, how many times over the chunks were fetched.
    """

    shape: tuple[int, int]
    stored_bytes: int
    phases: tuple[Phase, ...]
    paper_bound: int | None
    system: dict[str, int] | None
    read_map: Array
    limit: float | None
    result: Any

    @property
    def access(self) -> Access:
        return sum((phase.access for phase in self.phases), Access())

    @property
    def distinct(self) -> Access:
        return sum((phase.distinct for phase in self.phases), Access())

    @property
    def share(self) -> float:
        """Bytes read over bytes stored."""
        return self.access.bytes / self.stored_bytes

    @property
    def within_limit(self) -> bool:
        return self.limit is None or self.share <= self.limit

    def to_dict(self) -> dict[str, Any]:
        """For JSON."""

        def counts(phase: Phase) -> dict[str, Any]:
            return {name: asdict(getattr(phase, name)) for name in ("access", "distinct", "repeated")}

        return {
            "shape": list(self.shape),
            **counts(Phase("total", self.access, self.distinct)),
            "phases": [{"name": phase.name, **counts(phase)} for phase in self.phases],
            **{
                name: getattr(self, name)
                for name in ("stored_bytes", "share", "limit", "within_limit", "paper_bound", "system")
            },
            "blind_spot": getattr(self.result, "blind_spot", None),
            "read_map": self.read_map.round(3).tolist(),
        }

    def __repr__(self) -> str:
        (m, n), access = self.shape, self.access
        lines = [f"{'phase':20}" + "".join(f"{name:>16}{'repeated':>14}" for name in _COUNTS)]
        for phase in (*self.phases, Phase("total", access, self.distinct)):
            lines.append(
                f"{phase.name:20}"
                + "".join(f"{getattr(phase.access, c):16,}{getattr(phase.repeated, c):14,}" for c in _COUNTS)
            )
        lines += [
            "",
            f"entries  {access.entries / (m * n):.2%} of {m} x {n}, {self.distinct.entries / (m * n):.2%} distinct",
            f"bytes    {self.share:.2%} of the {readable(self.stored_bytes)} stored, "
            f"{readable(self.distinct.bytes)} distinct",
        ]
        if hasattr(self.result, "blind_spot"):
            lines.append(f"unread   {self.result.blind_spot}")
        if self.paper_bound:
            lines.append(
                f"paper    l (m + n) = {self.paper_bound:,} entries an iteration; "
                f"this job read {access.entries / self.paper_bound:.2f} times that"
            )
        if self.system:
            lines.append(
                f"system   {readable(self.system['read_calls'])} through read calls (imports too), "
                f"{readable(self.system['from_disk'])} from disk"
            )
        if self.limit is not None:
            lines.append(f"limit    {self.limit:.2%}: {'kept' if self.within_limit else 'EXCEEDED'}")
        return "\n".join(
            [*lines, "", "chunks touched (. none, + some, # all, @ twice or more)", *_text_map(self.read_map)]
        )


def _text_map(counts: Array) -> list[str]:
    for axis, most in enumerate((24, 64)):
        starts = np.unique(np.linspace(0, counts.shape[axis], most, endpoint=False).astype(int))
        counts = np.add.reduceat(counts, starts, axis) / np.expand_dims(
            np.diff([*starts, counts.shape[axis]]), 1 - axis
        )
    counts = np.repeat(counts, max(1, 32 // counts.shape[1]), axis=1)
    return ["".join(".+#@"[level] for level in row) for row in np.digitize(counts, [1e-9, 0.999, 1.999])]


def audit(
    source: Any,
    rank: int | None = None,
    *,
    job: str | Callable[[Matrix], Any] = "run",
    dataset: str | None = None,
    limit: float | None = None,
    **options: Any,
) -> Audit:
    """Run a job and report its reads, phase by phase.

    job: "run" for `approximate` or "refine" for `refine` (from a cross approximation unless `A0` is given), which get
        `rank` and the other options; or a function of your own, which gets the counted matrix to index.
    limit: the share of the stored bytes against which `within_limit` is judged. It stops nothing; `max_read` does.
    """
    return audit_opening(source, {"dataset": dataset}, job, limit, {"rank": rank, **options})


def audit_opening(
    source: Any, opening_options: dict[str, Any], job: Any, limit: float | None, options: dict[str, Any]
) -> Audit:
    """With any of `open_matrix`'s options, so that the opening is audited too."""
    if not callable(job):
        one_of("job", job, ("run", "refine"))
    limit, before = None if limit is None else positive("limit", limit), system_counts()
    source = opened(source, client=options.get("client"), **opening_options)
    counted, opening, meter = source.counted, source.access, source.counted.meter
    trace: list[Tally | str] = ["your code" if callable(job) else "metadata"]
    meter.trace = trace
    try:
        result, samples = _run(Matrix(counted), job, options.pop("rank"), options)
    finally:
        meter.trace = None
    after = system_counts()
    system = (
        before
        and after
        and {"read_calls": after["rchar"] - before["rchar"], "from_disk": after["read_bytes"] - before["read_bytes"]}
    )
    shape, rectangles = counted.layout.shape, (r for item in trace if isinstance(item, Tally) for r in item.rectangles)
    phases = ([Phase("open", opening, opening)] if opening != Access() else []) + _phases(trace, shape)
    stored = (
        getattr(result, "stored_bytes", counted.layout.stored_bytes) if job == "run" else counted.layout.stored_bytes
    )
    return Audit(
        shape,
        stored,
        tuple(phases),
        samples and samples * sum(shape),
        system or None,
        read_map(counted.layout, rectangles),
        limit,
        result,
    )


def _run(matrix: Matrix, job: Any, rank: int | None, options: dict[str, Any]) -> tuple[Any, int | None]:
    """The job's result, and the paper's l for it."""
    if callable(job):
        return job(matrix, **options), None if rank is None else 15 * rank
    if job == "refine":
        steps = refine(matrix, options.pop("A0", "cross"), rank=rank, **options)
        return steps, steps.samples
    result = approximate(matrix, rank, **options)
    return result, 15 * result.rank


def _phases(trace: list[Tally | str], shape: tuple[int, int]) -> list[Phase]:
    groups: list[tuple[str, list[Tally]]] = []
    for item in trace:
        if isinstance(item, Tally):
            groups[-1][1].append(item)
        elif not groups or item != groups[-1][0]:
            groups.append((item, []))
    distinct = Distinct(shape)
    phases = [
        Phase(name, sum((tally.access for tally in tallies), Access()), distinct.add(tallies))
        for name, tallies in groups
    ]
    return [phase for phase in phases if phase.access != Access()]
