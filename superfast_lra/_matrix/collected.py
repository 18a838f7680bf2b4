"""The columns' moments while a pass collects them."""

from __future__ import annotations

from dataclasses import dataclass, field

from storage_adapters._internal import FileArray, Index, ScratchFile, is_too_long, runs

from .._linalg.moments import Moments


@dataclass(frozen=True, eq=False)
class MomentsByRun:
    """`runs` go by their first column and their end. Of very many columns, those that are `finished` are on disk.

    That file is shared with later values. They write only what this one has yet to find, so it stays true.
    """

    runs: dict[tuple[int, int], Moments] = field(default_factory=dict)
    finished: FileArray | None = None

    @classmethod
    def of(cls, columns: Index, moments: Moments) -> MomentsByRun:
        found, place = {}, 0
        for start, stop in zip(*(ends.tolist() for ends in runs(columns)), strict=True):
            found[start, stop] = moments.of_columns(slice(place, place + stop - start))
            place += stop - start
        return cls(found)

    def __add__(self, other: MomentsByRun) -> MomentsByRun:
        merged = {run: self.runs[run] + own if run in self.runs else own for run, own in other.runs.items()}
        return MomentsByRun(self.runs | merged, self.finished)

    def with_finished_on_disk(self, rows: int, columns: int) -> MomentsByRun:
        """For a pass that finishes one run after another."""
        if not is_too_long(columns) or (0, columns) in self.runs:
            return self
        unfinished, finished = dict(self.runs), self.finished
        for run in [run for run, moments in unfinished.items() if moments.rows == rows]:
            table = unfinished.pop(run).as_table()
            if finished is None:
                finished = FileArray.zeros((columns, table.shape[1]), table.dtype, ScratchFile())
            finished[slice(*run)] = table[:]
        return MomentsByRun(unfinished, finished)

    def of_all(self, columns: int) -> Moments | None:
        if self.finished is not None:
            assert not self.runs
            return Moments.of_table(self.finished)
        return Moments.side_by_side(self.runs, columns) if self.runs else None
