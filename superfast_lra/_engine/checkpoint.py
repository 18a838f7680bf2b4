"""Saves a job's state now and then, and picks it up again. The file is an .npz of arrays with one JSON outline."""

from __future__ import annotations

import json
import os
import time
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import is_dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from storage_adapters import Access
from storage_adapters._internal import Array, digest

from .._atomic import claim, new_file
from .._linalg.moments import Moments
from .._linalg.sketch import Sketch
from .._linalg.strips import Draws
from .gaps import Gaps
from .job import Job
from .state import Columns, Sample, Stage, State, Stream, Sums
from .view import Filling

FORMAT_VERSION = 1
# Only these are ever built from a file.
_CLASSES = {
    kind.__name__: kind
    for kind in (Access, Columns, Draws, Filling, Gaps, Moments, Sample, Sketch, Stage, State, Stream, Sums)
}


def _outline(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[name := f"array{len(arrays)}"] = value
        return {"array": name}
    if is_dataclass(value):
        return {"class": type(value).__name__, "fields": {key: _outline(v, arrays) for key, v in vars(value).items()}}
    if isinstance(value, slice):
        return {"slice": [int(value.start), int(value.stop)]}
    if isinstance(value, dict | tuple):
        return {
            type(value).__name__: [_outline(v, arrays) for v in (value.items() if isinstance(value, dict) else value)]
        }
    if isinstance(value, list):
        return [_outline(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _rebuild(outline: Any, arrays: Any) -> Any:
    match outline:
        case {"array": name}:
            return arrays[name]
        case {"class": name, "fields": fields}:
            return _CLASSES[name](**{key: _rebuild(value, arrays) for key, value in fields.items()})
        case {"slice": bounds}:
            return slice(*bounds)
        case {"dict": items}:
            return dict(_rebuild(items, arrays))
        case {"tuple": items}:
            return tuple(_rebuild(items, arrays))
        case list():
            return [_rebuild(item, arrays) for item in outline]
    return outline


def read_header(path: Path) -> dict[str, Any]:
    try:
        with np.load(path, allow_pickle=False) as file:
            header = dict(json.loads(file["superfast_lra_checkpoint"].tobytes()))
    except (ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile, IsADirectoryError):
        raise ValueError(f"{path} exists and is not a readable checkpoint; remove it, or choose another path") from None
    return header


def read_state(path: Path, header: dict[str, Any]) -> State:
    with np.load(path, allow_pickle=False) as file:
        state: State = _rebuild(header["state"], file)
    return state


class Checkpoint:
    """With no path it does nothing."""

    def __init__(self, path: str | os.PathLike[str] | None, interval: Any = 60) -> None:
        if not isinstance(interval, Real) or not float(interval) >= 0:
            raise ValueError(f"checkpoint_every must be a number of seconds, 0 or more, got {interval!r}")
        self._path, self._interval = None if path is None else Path(path).absolute(), interval
        self._fingerprint, self._last = "", time.monotonic()

    def discard(self) -> None:
        if self._path:
            self._path.unlink(missing_ok=True)

    @contextmanager
    def guarding(self, job: Job, start: Array | None) -> Iterator[None]:
        if self._path is None:
            yield
            return
        path, layout = self._path, job.source.layout
        options = {key: value for key, value in job.options.record().items() if key != "threads"}
        identity = digest(job.source.origin.name, layout.shape, layout.description, options, job.options.weights, start)
        with claim(path):
            if job.options.max_read is not None:  # this may read, so it must come while the cap has room
                self._input(job)
            if path.exists():
                self._resume(job, path, identity)
            job.on_pause = lambda: self._save_if_due(job, path, identity)
            try:
                yield
            except (KeyboardInterrupt, OSError):
                if job.consistent and (job.state.stream or job.state.sample or job.state.surveyed):
                    with suppress(OSError):
                        self._save(job, path, identity)
                raise

    def _input(self, job: Job) -> str:
        self._fingerprint = self._fingerprint or job.source.fingerprint()
        return self._fingerprint

    def _resume(self, job: Job, path: Path, identity: str) -> None:
        header = read_header(path)
        if header.get("version") != FORMAT_VERSION:
            problem = "was written by a newer version"
        elif header["identity"] != identity:
            problem = "is of a run with other options or another source"
        elif header["input"] != self._input(job):
            problem = "is from before the input changed"
        else:
            try:
                job.state, job.memory_limit = read_state(path, header), header["memory"]
                return
            except (zipfile.BadZipFile, KeyError, ValueError, TypeError):
                problem = "is damaged"
        warnings.warn(f"the checkpoint {path} {problem}, so this run starts afresh", stacklevel=2)

    def _save_if_due(self, job: Job, path: Path, identity: str) -> None:
        if time.monotonic() - self._last >= self._interval:
            self._input(job)
            try:
                self._save(job, path, identity)
            except OSError as error:
                warnings.warn(f"the checkpoint {path} could not be written ({error.strerror}); going on", stacklevel=2)
            self._last = time.monotonic()

    def _save(self, job: Job, path: Path, identity: str) -> None:
        arrays: dict[str, Any] = {}
        fingerprint, state = self._input(job), State(**{**vars(job.state), "spent": job.access})
        header = {"version": FORMAT_VERSION, "identity": identity, "input": fingerprint, "memory": job.memory_limit}
        text = json.dumps({**header, "state": _outline(state, arrays)}).encode()
        with new_file(path) as file:
            np.savez(file, superfast_lra_checkpoint=np.frombuffer(text, "u1"), **arrays)
