"""The place to which a call saves its result. It is held from the start, so that a clash shows before the work."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .._bucket.path import Place
from .._checks import flag
from .._places import claim, new_folder, on_this_machine, place_of
from .._results.cur import CUR, contents_of_cur
from .._results.factorization import Factorization
from .._results.saved import contents_of, factorization_in
from .._results.store import check_target, read_group, write_group
from .._warnings import warn

_OTHER_FORMATS = {
    (".nc", ".nc4", ".h5", ".hdf5"): "--netcdf, or to_xarray()",
    (".csv", ".tsv", ".parquet", ".npy", ".eigenvec"): "--scores",
    (".h5ad",): "annotate(adata)",
}


@dataclass(frozen=True)
class Output:
    """Without a `path`, results stay in memory."""

    path: Place | None
    overwrite: bool = False

    @property
    def scratch(self) -> Path | None:
        return on_this_machine(self.path)

    def saved(self, result: Factorization, cur: CUR | None = None) -> Factorization:
        """What was on disk is from then on read from the saved result."""
        if self.path is None:
            return result
        check_target(self.path, self.overwrite)
        with new_folder(self.path) as folder:
            write_group(folder, contents_of(result), None if cur is None else contents_of_cur(cur))
        if not result._is_on_disk:
            return result
        with read_group(self.path, most_bytes=0) as contents:
            saved = factorization_in(contents)
        return replace(result, U=saved.U, Vt=saved.Vt, _spare=saved._spare, _row_selection=saved._row_selection)


def warn_of_suffix(path: Place) -> None:
    for suffixes, remedy in _OTHER_FORMATS.items():
        if path.suffix.lower() in suffixes:
            warn(f"{path.name} will be a Zarr folder, whatever its name; for such a file, use {remedy}")


@contextmanager
def claimed(out: Any, overwrite: Any, name: str = "out") -> Iterator[Output]:
    if out is None:
        yield Output(None)
        return
    with claim(path := place_of(name, out)):
        check_target(path, flag("overwrite", overwrite))
        warn_of_suffix(path)
        yield Output(path, overwrite)
