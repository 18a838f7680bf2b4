"""What a caller asks of a run. It is checked once, at the entrance, and `plan` and the run share it."""

from __future__ import annotations

import glob
import secrets
from dataclasses import dataclass
from itertools import takewhile
from numbers import Real
from pathlib import Path
from typing import Any

from storage_adapters._internal import CountedSource, ScratchFile

from ._bucket.path import Place
from ._checks import flag, one_of, parse_bytes, positive, whole_number
from ._linalg.tall import epsilon
from ._matrix.recipe import working_type
from ._places import on_this_machine, place_of

_SAMPLE_MAX_READ = 0.25
_TOKEN_BYTES = 8
_SPARSE_TOLERANCE = 1e-7  # the error of sparse data is a difference of squares


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """The keywords of `approximate`, but for those that say what to read. A result records the first group.

    With `insists_on_pass`, a sample is the answer only if `method` or `max_read` allows nothing else.
    With `scratch`, a factor that memory cannot hold goes into a working file beside that path.
    """

    rank: int | None = None
    tolerance: float | None = None
    excess: float = 0.05
    center: bool = False
    scale: bool = False
    factors: str = "both"
    method: str = "auto"
    max_read: float | None = None
    memory: int | None = None
    seed: int = 0
    missing: str = "refuse"
    threads: int | None = None
    precision: float | None = None

    weights: Any = None
    start: Any = None
    checkpoint: Place | None = None
    checkpoint_every: float = 60
    client: Any = None
    progress: bool = False
    insists_on_pass: bool = False
    scratch: Path | None = None

    @classmethod
    def checked(cls, source: CountedSource, **given: Any) -> Request:
        for name in sorted(given.keys() - cls.__dataclass_fields__.keys()):
            raise ValueError(f"there is no option {name!r}")
        raw = cls(**given)
        if (raw.rank is None) == (raw.tolerance is None):
            raise ValueError("give exactly one of rank and tolerance (--rank, --tolerance)")
        if not isinstance(raw.checkpoint_every, Real) or not float(raw.checkpoint_every) >= 0:
            raise ValueError(f"checkpoint_every must be a number of seconds, 0 or more, got {raw.checkpoint_every!r}")
        raw.check_against(source)
        checked = vars(raw) | {
            "excess": positive("excess", raw.excess),
            "center": flag("center", raw.center),
            "scale": flag("scale", raw.scale),
            "factors": one_of("factors", raw.factors, ("both", "right", "left")),
            "method": one_of("method", raw.method, ("auto", "sample", "stream")),
            "seed": whole_number("seed", raw.seed, 0),
            "missing": one_of("missing", raw.missing, ("refuse", "mean", "impute")),
        }
        optional: dict[str, Any] = {
            "rank": int,
            "tolerance": float,
            "max_read": lambda value: positive("max_read", value),
            "memory": parse_bytes,
            "threads": lambda value: whole_number("threads", value, 1, 1024),
            "precision": lambda value: positive("precision", value, 1),
            "checkpoint": lambda value: place_of("checkpoint", value),
        }
        for name, check in optional.items():
            if checked[name] is not None:
                checked[name] = check(checked[name])
        if raw.method == "sample" and raw.max_read is None:
            checked["max_read"] = _SAMPLE_MAX_READ
        return cls(**checked)

    def check_against(self, source: CountedSource) -> None:
        """The rank and the tolerance, whose ranges a selection or a step of `prepare` can narrow."""
        layout = source.layout
        if self.rank is not None:
            whole_number("rank", self.rank, 1, min(layout.shape), " for a {} x {} matrix".format(*layout.shape))
        if self.tolerance is not None:
            floor = 16 * epsilon(working_type(source.dtype, layout))
            if layout.nonzeros is not None:
                floor = _SPARSE_TOLERANCE
            if positive("tolerance", self.tolerance, 1) < floor:
                raise ValueError(
                    f"tolerance must be at least {floor:.1g}, the rounding level for this data, got {self.tolerance!r}"
                )

    def record(self) -> dict[str, Any]:
        """For a result's `provenance`."""
        return {name: getattr(self, name) for name in _RECORDED}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Request:
        """Earlier releases recorded fewer options."""
        return cls(**{name: record[name] for name in _RECORDED if name in record})

    def working_file(self, role: str) -> ScratchFile:
        """One that a checkpoint may refer to has a name, and any other vanishes with the run."""
        if self.checkpoint is None:
            return ScratchFile(self.scratch and self.scratch.parent)
        stem = self._stem(role)
        return ScratchFile(stem.parent, Path(f"{stem}{secrets.token_hex(_TOKEN_BYTES)}"))

    def named_working_files(self, role: str) -> list[Path]:
        if self.checkpoint is None:
            return []
        stem = self._stem(role)
        return list(stem.parent.glob(glob.escape(stem.name) + "[0-9a-f]" * 2 * _TOKEN_BYTES))

    def _stem(self, role: str) -> Path:
        checkpoint = on_this_machine(self.checkpoint)
        assert checkpoint is not None
        return (self.scratch or checkpoint).with_name(f"{checkpoint.name}.{role}-")

    def wants_factor(self, side: int) -> bool:
        """The left one is that of side 0, the rows."""
        return self.factors in ("both", ("left", "right")[side])

    @property
    def sampled_sides(self) -> tuple[int, ...]:
        """Rows give the right factor and the column means; columns give the left factor."""
        if self.factors == "right":
            return (0,)
        if self.factors == "left" and not (self.center or self.scale):
            return (1,)
        return (0, 1)

    def accepts_error(self, relative: float) -> bool:
        return self.tolerance is None or relative <= self.tolerance


_RECORDED = list(takewhile(lambda name: name != "weights", Request.__dataclass_fields__))  # the first group
