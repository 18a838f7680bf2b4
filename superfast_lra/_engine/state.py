"""Everything that a job has learnt so far. A checkpoint is this, written to a file."""

from __future__ import annotations

from dataclasses import dataclass, field

from storage_adapters import Access
from storage_adapters._internal import Array, Layout

from .._linalg.moments import Moments
from .._linalg.sketch import Sketch
from .._linalg.strips import Draws, Weights
from .gaps import Gaps
from .view import Filling


@dataclass(frozen=True)
class Stage:
    """The state of a run after a round of sampling or a pass."""

    name: str
    bytes: int
    error: float
    excess: float


@dataclass
class Columns:
    """Means and spreads of the columns. Until they are exact they only keep the arithmetic well scaled."""

    mean: Array | None = None
    spread: Array | None = None
    mean_is_exact: bool = False
    spread_is_exact: bool = False
    is_surveyed: bool = False
    fill_means: Array | None = None
    filling: Filling | None = None


@dataclass
class Sample:
    """By side. `wanted` is how many strips each side is to have after the next round."""

    draws: dict[int, Draws]
    wanted: dict[int, int]
    sketches: dict[int, Sketch] = field(default_factory=dict)
    rounds: int = 0
    has_grown: bool = False  # in the round that is being read

    def weights(self, layout: Layout, side: int) -> Weights:
        return self.draws[side].weights(layout.axis(side), self.sketches[side].lines)


@dataclass
class Sums:
    """A pass in progress, after `tasks` of its tasks."""

    product: Array
    back_product: Array
    energy: float = 0.0
    residual: float = 0.0
    tasks: int = 0


@dataclass
class Stream:
    basis: Array
    careful: bool  # form the residual, since a difference of squared norms would lose it
    sums: Sums | None = None
    gains: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)


@dataclass
class State:
    gaps: Gaps
    rank: int
    unit: float = 1.0
    audible: bool = False
    columns: Columns = field(default_factory=Columns)
    moments: Moments | None = None  # those being collected
    surveyed: int = 0  # tasks done of a pass for the moments alone
    sample: Sample | None = None
    stream: Stream | None = None
    passes: int = 0
    strips_read: tuple[list[Array], list[Array]] = field(default_factory=lambda: ([], []))  # as lines, by side
    stages: list[Stage] = field(default_factory=list)
    spent: Access = field(default_factory=Access)  # by earlier processes
