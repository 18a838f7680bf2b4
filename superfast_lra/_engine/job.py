"""The context of one job: what it reads through, what it may spend, and whom it tells."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from enum import IntEnum
from typing import Any

import numpy as np

from storage_adapters import Access
from storage_adapters._internal import Array, Rectangle, Tiles

from .._linalg.moments import Moments
from .._linalg.outcome import Error
from .._planner.budget import memory_limit
from .._planner.options import Options, working_type
from .executor import Done, Executor, Kernel, Merge, Threads
from .gaps import Gaps
from .state import Stage, State
from .view import Filling, Notes, OutOfRangeError, View


class Purpose(IntEnum):
    """Each use of random numbers has a stream of its own, so that a resumed run draws what the first would have."""

    DRAW, COMPRESS, JOIN, START, SURVEY = range(5)


class Job:
    """`source` is what the user gave; `tiles` is what is read, which for a small store is a copy in memory."""

    def __init__(
        self,
        source: Tiles,
        options: Options,
        *,
        since: Access | None = None,
        client: Any = None,
        progress: bool = False,
    ) -> None:
        self.source = self.tiles = source
        self.options, self._progress = options, progress
        self._since = source.meter.access if since is None else since
        self.dtype = working_type(source.dtype, source.layout)
        self.axes = source.layout.rows, source.layout.columns
        self.state = State(Gaps.unseen(source.layout.shape), options.rank or 0)
        self.stored_bytes = source.layout.stored_bytes
        self.on_pause: Callable[[], None] = lambda: None
        self.consistent = True
        self.most_passes = 200 if options.missing == "impute" else 30
        # Settled once and kept in checkpoints: free memory changes, and the shape of the work must not.
        self.memory_limit = memory_limit(options)
        self._cluster: Executor | None = None
        if client is not None:
            from .cluster import Cluster

            self._cluster = Cluster(client)
        # Weights are brought to at most 1 so that they cannot overflow; the singular values get the factor back.
        self.weight_unit = 1.0 if options.weights is None else float(options.weights.max())

    @property
    def access(self) -> Access:
        return self.state.spent + self.source.meter.access - self._since

    def random(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.options.seed, *purpose])

    def view(self, *, measure: bool = False, locally: bool = False) -> View:
        """M as far as it is known. `measure` and `locally` apply to whichever of mean and spread is not yet exact."""
        options, columns = self.options, self.state.columns
        open_mean, open_spread = (
            options.center and not columns.mean_is_exact,
            options.scale and not columns.spread_is_exact,
        )
        gain = None if options.weights is None else options.weights / self.weight_unit
        if columns.spread is not None and not (locally and open_spread):
            gain = (1 if gain is None else gain) / columns.spread
        return View(
            self.tiles,
            self.axes,
            self.dtype,
            self.state.unit,
            shift=columns.mean.astype(self.dtype) if options.center and columns.mean is not None else None,
            gain=None if gain is None else gain.astype(np.finfo(self.dtype).dtype),
            filling=columns.filling,
            allow_scattered=options.missing != "refuse",
            measure=(measure or locally) and (open_mean or open_spread),
            measure_spread=open_spread,
            center_locally=locally and open_mean,
            scale_locally=locally and open_spread,
        )

    def inverse_gain(self) -> Array:
        """From M's columns back to stored units; 0 for a column that its weight has all but removed."""
        gain = np.broadcast_to(self.view().full_gain(), self.axes[1].length)
        kept = True if self.options.weights is None else self.options.weights > 1e-6 * self.weight_unit
        return np.divide(1, gain, out=np.zeros(len(gain)), where=kept)

    def imputed(self, left: Array, s: Array, right: Array) -> Filling:
        """The filling by this model of M."""
        columns = self.state.columns
        assert columns.filling is not None
        base = np.zeros(len(right)) if columns.mean is None else columns.mean
        right = right * s * self.inverse_gain()[:, None]
        return Filling(columns.filling.live_rows, base.astype(self.dtype), left, right.astype(self.dtype))

    def affords(self, rectangles: Sequence[Rectangle], side: int = 0, times: int = 1, keeping: float = 0) -> bool:
        """Whether `max_read` leaves room to read these, `keeping` a share back. Exact sizes decide if it is close."""
        if self.options.max_read is None or self.tiles is not self.source:
            return True
        wanted = [(b, a) for a, b in rectangles] if side else rectangles
        cap = (self.options.max_read - keeping) * self.stored_bytes
        return any(times * self.tiles.cost(wanted, exact) + self.access.bytes <= cap for exact in (False, True))

    def sweep(
        self,
        name: str,
        kernel: Kernel,
        view: View,
        shared: Any,
        tasks: Sequence[Any],
        workers: int,
        merge: Merge | None = None,
    ) -> Iterator[Done]:
        """Run tasks, and take in their notes. The state is not `consistent` until the caller has called `pause`."""
        self.source.meter.phase(name)
        in_place = self._cluster is None or self.tiles.layout.medium == "memory"
        executor: Any = Threads() if in_place else self._cluster
        with (
            closing(executor.run(kernel, view, shared, tasks, workers, merge)) as outcomes,
            self._bar(name, len(tasks)) as advance,
        ):
            for done in outcomes:
                self.consistent = False
                self._take(done.notes)
                advance(done.tasks)
                yield done
                del done
        if not view.allow_scattered:
            self.state.gaps.check(self.axes)

    def pause(self) -> None:
        """Here the state describes the work done exactly, so it may be saved."""
        self.consistent = True
        self.on_pause()

    def _take(self, notes: Notes) -> None:
        state = self.state
        state.audible |= notes.audible
        if notes.faint and not state.audible and state.unit == 1:
            raise OutOfRangeError(notes.faint)
        for sighting in notes.sightings:
            state.gaps.record(sighting)
        for span, moments in notes.moments.items():
            state.moments = state.moments or Moments.empty(self.axes[1].length, self.dtype)
            state.moments.absorb(moments, slice(*span))

    def adopt_moments(self, exact: bool) -> None:
        """Use the moments collected so far for centring and scaling."""
        state, options = self.state, self.options
        moments, state.moments = state.moments, None
        if moments is None:
            return
        columns = state.columns = replace(state.columns)
        if options.center and not columns.mean_is_exact:
            columns.mean, columns.mean_is_exact = (
                moments.mean,
                exact and not (options.missing == "impute" and columns.filling),
            )
        if options.scale and not columns.spread_is_exact:
            spread = moments.spread(self.dtype, float(exact))
            # A spread that a few rows underestimate must not blow the other rows up.
            floor = 0 if exact else 1e-4 * spread.max()
            columns.spread = np.maximum(np.where(spread > 0, spread, np.median(spread) or 1), floor)
            columns.spread_is_exact = exact

    def reached(self, name: str, error: Error, excess: float) -> None:
        self.state.stages.append(
            Stage(name, self.access.bytes, error.relative, excess if math.isfinite(excess) else 1e9)
        )

    @contextmanager
    def _bar(self, name: str, total: int) -> Iterator[Callable[[int], object]]:
        if not self._progress:
            yield lambda count: None
            return
        from tqdm import tqdm

        with tqdm(total=total, desc=name, unit="piece", leave=False, file=sys.stderr) as bar:
            yield bar.update
