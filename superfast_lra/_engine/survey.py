"""Reads for the columns' moments alone, where they are needed before anything else can start."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from storage_adapters._internal import Rectangle, positions

from .._linalg.strips import Draws
from .._planner.budget import PassShape
from .bands import Bands
from .job import Job, Purpose
from .view import Filling, Notes, View


def _look(view: View, side: int, pieces: list[Rectangle], notes: Notes) -> None:
    for _ in view.blocks(pieces, notes, side):
        pass


def _nothing(a: None, b: None) -> None:
    return None


def _measuring(job: Job) -> View:
    return replace(job.view(), shift=None, gain=None, unit=0, measure=True)


def survey_all(job: Job, shape: PassShape) -> None:
    """Exact moments, from a pass."""
    state, bands = job.state, Bands(job, shape)
    tasks = [[piece for _, pieces in bands.of(task) for piece in pieces] for task in bands.tasks()[state.surveyed :]]
    for done in job.sweep(
        "moments", _look, replace(_measuring(job), scanning=True), shape.side, tasks, shape.workers, _nothing
    ):
        state.surveyed += done.tasks
        job.pause()
    job.consistent = False
    state.gaps.close()
    state.passes += 1
    if job.options.missing != "refuse" and state.moments:
        state.columns.fill_means = state.moments.mean
        if state.moments.count.sum() < state.gaps.live[0].sum() * state.gaps.live[1].sum():
            state.columns.filling = Filling(state.gaps.live[0], state.moments.mean.astype(job.dtype))
    job.adopt_moments(exact=True)
    state.columns.is_surveyed = True
    job.pause()


def survey_some(job: Job, share: float, workers: int) -> None:
    """Estimated moments, from a uniform sample of rows, which then stand as exact."""
    axis = job.axes[0]
    count = max(1, min(int(share / job.tiles.layout.strip_share(0)), max(8, 4000 // axis.widest)))
    draws = Draws.none(axis).extended(axis, None, count, 1, job.random(Purpose.SURVEY))
    rows = axis.lines_of(np.flatnonzero(draws.half == 0))
    pieces = job.tiles.pieces(rows, job.axes[1].whole, 2**19)
    if not job.affords(pieces):
        raise ValueError(f"max_read={job.options.max_read:g} is too little to estimate the columns' spreads; raise it")
    for _ in job.sweep("moments", _look, _measuring(job), 0, [[piece] for piece in pieces], workers, _nothing):
        pass
    job.adopt_moments(exact=True)
    job.state.strips_read[0].append(positions(rows))
    job.state.columns.is_surveyed = True
    job.pause()
