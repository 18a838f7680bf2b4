"""The result that users hold: its data, and the methods that read or write."""

from __future__ import annotations

import os
from typing import Any

from .._checks import local_path
from .._results.cur import CUR, cur_in
from .._results.factorization import Factorization
from .._results.labelled import dataset_of, scores_array
from .._results.saved import contents_of, factorization_in
from .._results.store import read_group, replacing, write_group
from .complete import complete
from .cur import cur_of_result
from .fitting import warn_unless_converged
from .sources import opened
from .transform import transform
from .update import update


class Result(Factorization):
    """M = (source − mean) / scale × weights ≈ U diag(s) Vt. Made by `approximate` and `load`.

    U (m x r) and Vt (r x n) are orthonormal, and NaN at wholly missing rows and columns. Whatever was not asked for
    is None. `norm` is ‖M‖, `excess` an estimate of the distance from optimal, and `stop_reason` why the run ended.
    `provenance` has the source, the options with the seed, and library versions.

    Methods that take a source see it as the fit saw its own: the same centring, scaling, weights, mask and filling.
    Labels in another order are aligned, and other labels refused. The fit's `memory` and `threads` still hold,
    unless `memory` is given.
    """

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a Zarr group, atomically. `overwrite` replaces an earlier result, and nothing else."""
        with replacing(local_path("path", path), overwrite) as folder:
            write_group(folder, contents_of(self))

    def transform(
        self,
        source: Any,
        *,
        dataset: str | None = None,
        out: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        memory: int | str | None = None,
    ) -> Any:
        """Scores of the same or new rows, in one pass: they are made into rows of M, and multiplied by V.

        With `out` the scores go straight into a Zarr array, which is returned. An xarray source gives a DataArray.
        """
        path, given = None if out is None else local_path("out", out), opened(source, dataset, self)
        scores = transform(self, given, path, overwrite, memory)
        return scores_array(scores, given.tiles.labels(0)) if out is None and hasattr(source, "coords") else scores

    def complete(self, source: Any, *, dataset: str | None = None, memory: int | str | None = None) -> Result:
        """Both factors, from a result that has one, by one pass over its source. The error is then measured.

        A result that has both is returned as it is.
        """
        return as_result(complete(self, source, dataset, memory))

    def update(self, source: Any, *, dataset: str | None = None, memory: int | str | None = None) -> Result:
        """A new result, with the rows of `source` appended. The old rows are not read.

        The mean and the error are those of all the rows, and the rank stays. The old rows are known only by their
        components and a few spare directions, so the error bars grow, the more so the less the new rows are like them.
        """
        updated = update(self, opened(source, dataset, self), memory)
        warn_unless_converged(updated)
        return as_result(updated)

    def cur(
        self, source: Any, *, dataset: str | None = None, lines: int | None = None, memory: int | str | None = None
    ) -> CUR:
        """The source ≈ C U R, from `lines` of its actual columns and rows (the rank + 5 by default).

        Its indices and factors are in the order of this source.
        """
        return cur_of_result(self, opened(source, dataset, self), lines, memory)

    def to_xarray(self) -> Any:
        """A Dataset with `components` in the field's own dimensions, `scores` along the rows', and the spectrum."""
        return dataset_of(self)


def load(path: str | os.PathLike[str]) -> Any:
    """A saved `Result` or `CUR`."""
    with read_group(local_path("path", path)) as contents:
        return as_result(factorization_in(contents)) if contents.facts["kind"] == "svd" else cur_in(contents)


def as_result(given: Any) -> Result:
    """From a result, its plain data, or the path of a saved one."""
    if isinstance(given, str | os.PathLike):
        given = load(given)
    if not isinstance(given, Factorization):
        raise ValueError(f"expected a Result or the path of a saved one, got a {type(given).__name__}")
    return given if isinstance(given, Result) else Result(**vars(given))
