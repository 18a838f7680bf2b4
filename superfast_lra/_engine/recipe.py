"""The recipe: load a small store, or sample; pass over the data if sampling will not do."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from storage_adapters import open_matrix
from storage_adapters._internal import Array, assemble, tiles_of

from .._linalg.outcome import Outcome
from .._linalg.threads import thread_pool
from .._planner.budget import PassShape, thread_count
from .._planner.strategy import Strategy, choose_strategy, needs_moments_first
from .gaps import Gaps
from .job import Job
from .sampling import NeedsRankError, sample, starting_basis
from .state import State
from .stream import begin, can_pass, stream
from .survey import survey_all, survey_some
from .view import OutOfRangeError, next_unit

Start = tuple[Array | None, Array | None]  # the factors of an earlier result, in storage order


def first_strategy(job: Job, started: bool) -> Strategy:
    return choose_strategy(job.source, job.options, job.memory_limit, started=started)


def solve(job: Job, start: Start | None) -> Outcome:
    strategy = first_strategy(job, start is not None)
    job.state.rank = job.state.rank or strategy.rank
    with thread_pool(thread_count(job.options)):
        if strategy.resident_bytes:
            _load(job, strategy)
        while True:
            try:
                return _Recipe(job, start, strategy.resident_bytes).run()
            except OutOfRangeError as error:
                _restart_scaled(job, error.args[0])


def _restart_scaled(job: Job, peak: float) -> None:
    """Start again in units that bring `peak` near 1."""
    old, unit = job.state, next_unit(peak, job.state.unit, job.dtype)
    job.state = State(Gaps.unseen(job.source.layout.shape), old.rank, unit, spent=old.spent)
    if old.gaps.complete:  # what a whole pass has found does not depend on the units
        job.state.gaps, job.state.columns, job.state.passes = old.gaps, old.columns, old.passes


def _load(job: Job, strategy: Strategy) -> None:
    rows, columns = job.axes
    if not job.affords(job.source.pieces(rows.whole, columns.whole, 2**20)):
        raise ValueError(f"max_read={job.options.max_read:g} is too little to read this store; raise it a little")
    job.source.meter.phase("load")
    job.tiles = tiles_of(open_matrix(assemble(job.source, rows.whole, columns.whole, strategy.footprints[0].workers)))


class _Recipe:
    def __init__(self, job: Job, start: Start | None, reserved: int) -> None:
        self._job, self._start, self._reserved = job, start, reserved
        self._options = replace(job.options, method="stream", max_read=None) if reserved else job.options
        self._strategy = self._plan(job.state.rank)

    def _plan(self, rank: int) -> Strategy:
        return choose_strategy(
            self._job.tiles,
            self._options,
            self._job.memory_limit,
            rank,
            started=self._start is not None,
            reserved=self._reserved,
        )

    def _wider(self) -> Strategy | None:
        try:
            return self._plan(min(2 * self._job.state.rank, *self._job.tiles.layout.shape))
        except ValueError:  # it does not fit
            return None

    def _adopt(self, strategy: Strategy) -> None:
        self._job.state.rank, self._strategy = strategy.rank, strategy

    def _widen_passes(self) -> PassShape | None:
        wider = self._wider()
        if wider is None or wider.stream is None:
            return None
        self._adopt(wider)
        return wider.stream

    def run(self) -> Outcome:
        job = self._job
        self._survey()
        while job.state.stream is None and self._strategy.sampling:
            may_give_way = self._strategy.stream is not None
            try:
                if outcome := sample(job, self._strategy.sampling, may_give_way, self._can_resample):
                    return outcome
                break
            except NeedsRankError:
                self._adopt(self._wider() or self._strategy)
                job.state.sample = None
        shape = self._strategy.stream
        assert shape is not None
        if job.state.stream is None:
            if not can_pass(job, shape):
                raise ValueError(f"max_read={job.options.max_read:g} leaves too little for a pass; raise it a little")
            known, outside = starting_basis(job, shape.side, shape.width)
            if self._start and (earlier := self._start[1 - shape.side]) is not None:
                known = earlier if known is None else np.hstack([earlier, known])
            job.consistent, job.state.sample = False, None
            job.state.stream = begin(job, shape, known, outside)
            del known
            job.pause()
        return stream(job, shape, self._widen_passes)

    def _can_resample(self) -> bool:
        """Wider sketches mean reading afresh, so there must be bytes left for that."""
        job, wider = self._job, self._wider()
        if wider is None or wider.rank == job.state.rank or wider.sampling is None or not wider.sampling.can_finish:
            return False
        return job.access.bytes / job.stored_bytes + wider.sampling.share(job.tiles.layout) <= wider.sampling.most_share

    def _survey(self) -> None:
        job, options, shape = self._job, self._job.options, self._strategy.stream
        if job.state.columns.is_surveyed or job.state.stream or job.state.sample:
            return
        if shape is None:
            if options.scale:
                survey_some(job, (options.max_read or 1) / 4, self._strategy.footprints[0].workers)
        elif needs_moments_first(options, shape) or (self._reserved and options.standardises):
            survey_all(job, shape)
