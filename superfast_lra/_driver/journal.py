"""Keeps what the steps of `prepare` have gathered beside the checkpoint, so that no finished pass is made again."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from storage_adapters import Access
from storage_adapters._internal import CountedSource, ScratchFile, digest

from .._bucket.path import Place
from .._places import claim
from .._request import Request
from .._warnings import warn
from .state_file import FORMAT_VERSION, read_header, read_value, try_to_save, write_state


@dataclass(eq=False)
class Gathering:
    """The `sums` of a pass over the first `pieces` of its pieces, each of about `entries`. `spent` was read for them.

    `identity` tells what the pass is for, and what it reads.
    """

    entries: int
    sums: dict[str, Any]
    pieces: int = 0
    spent: Access = field(default_factory=Access)
    identity: str = ""


def journal_path(checkpoint: Place) -> Place:
    return checkpoint.with_name(f"{checkpoint.name}.steps")


class Journal:
    """This one keeps nothing. `carried` is what earlier runs read for the passes that were taken up again."""

    def __init__(self) -> None:
        self.carried = Access()

    def working_file(self) -> ScratchFile:
        return ScratchFile()

    def taken_up(self, what: str, counted: CountedSource) -> Gathering | None:
        """Announces the next pass, and returns what an earlier run has done of it."""
        return None

    def offer(self, gathering: Gathering, *, is_finished: bool = False) -> None:
        pass

    def withdraw(self) -> None:
        """The sums are about to change."""


class _FileJournal(Journal):
    def __init__(self, request: Request, path: Place) -> None:
        super().__init__()
        self._request, self._path, self._last_saved = request, path, time.monotonic()
        self._passes: list[Gathering] = []
        self._earlier: list[Gathering] = []
        self._identity, self._is_consistent = "", False
        if path.exists() and (header := read_header(path)).get("version") == FORMAT_VERSION:
            found = read_value(path, header, request.named_working_files("totals"), [Gathering])
            self._earlier = [own for own in found or () if isinstance(own, Gathering)]

    def working_file(self) -> ScratchFile:
        return self._request.working_file("totals")

    def taken_up(self, what: str, counted: CountedSource) -> Gathering | None:
        self._is_consistent = False
        before = self._identity
        self._identity = digest(before, what, counted.origin.name, counted.layout.shape, counted.fingerprint())
        for gathering in self._earlier:
            if gathering.identity == self._identity:
                self.carried += gathering.spent
                return gathering
        if self._path.exists() and not before:
            warn(f"{self._path} is of other steps or other input, so the steps are learnt afresh")
        return None

    def offer(self, gathering: Gathering, *, is_finished: bool = False) -> None:
        if not self._passes or self._passes[-1] is not gathering:
            gathering.identity = self._identity
            self._passes.append(gathering)
        self._is_consistent = True
        if is_finished or time.monotonic() - self._last_saved >= self._request.checkpoint_every:
            try_to_save(self.save, self._path)
            self._last_saved = time.monotonic()

    def withdraw(self) -> None:
        self._is_consistent = False

    def save(self) -> None:
        if self._is_consistent:
            is_on_track = self._earlier[: len(self._passes)] == self._passes
            write_state(self._path, {}, tuple(self._earlier if is_on_track else self._passes), self._request.checkpoint)


@contextmanager
def journalling(request: Request) -> Iterator[Journal]:
    """The last sums are also saved on Ctrl-C or a failed read."""
    if request.checkpoint is None:
        yield Journal()
        return
    with claim(request.checkpoint):
        journal = _FileJournal(request, journal_path(request.checkpoint))
        try:
            yield journal
        except (KeyboardInterrupt, OSError):
            with suppress(OSError):
                journal.save()
            raise
