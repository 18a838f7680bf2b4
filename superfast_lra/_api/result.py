"""The result that users hold: its data, and the methods that read or write."""

from __future__ import annotations

import os
from typing import Any, TypedDict, Unpack

from .._places import place_of
from .._results.annotation import annotate
from .._results.cur import CUR, cur_in
from .._results.factorization import Factorization
from .._results.labelled import dataset_of, scores_array
from .._results.saved import contents_of, factorization_in
from .._results.shortfall import warn_unless_converged
from .._results.store import read_group, replacing, write_group
from .._warnings import warn
from .complete import complete
from .cur import cur_of_result
from .output import claimed, warn_of_suffix
from .sources import Choice, Source, opened
from .transform import transform
from .update import update


class Reading(TypedDict, total=False):
    """Keywords of the methods that take a source."""

    rows: Any
    columns: Any
    prepare: Any
    missing_value: Any


class Result(Factorization):
    """M = (source − mean) / scale × weights ≈ U diag(s) Vt. Made by `approximate` and `load`.

    U (m x r) and Vt (r x n) are orthonormal, and NaN at wholly missing rows and columns. Whatever was not asked for
    is None. `norm` is ‖M‖, `excess` an estimate of the distance from optimal, and `stop_reason` why the run ended.
    A factor that stays on disk (see `out` and `load`) has `shape` and `dtype`, and slicing or `np.asarray` reads it.
    `provenance` has the source, the options with the seed, and library versions.

    Methods that take a source see it as the fit saw its own: the same columns, steps, centring, scaling, weights,
    mask and filling. A function among the steps is not saved, so a loaded result needs it again in `prepare`.
    Labels in another order are aligned, and other labels refused. The fit's `memory` and `threads` still hold,
    unless `memory` is given.
    """

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a Zarr group to a path or a bucket, atomically. `overwrite` replaces only an earlier result."""
        warn_of_suffix(target := place_of("path", path))
        with replacing(target, overwrite) as folder:
            write_group(folder, contents_of(self))

    def transform(
        self,
        source: Any,
        *,
        dataset: Any = None,
        out: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        memory: int | str | None = None,
        client: Any = None,
        absent: str = "refuse",
        **choice: Unpack[Reading],
    ) -> Any:
        """Scores of the same or new rows, in one pass: they are made into rows of M, and multiplied by V.

        All rows are used, unless `rows` selects some; `filter_rows` drops none. With `out` the scores go straight into
        a Zarr array, which is returned. An xarray source gives a DataArray. With `client`, dask's workers read it.

        `absent` is for fitted columns that the source lacks: "zero" counts them as stored zeros, and "impute" fits the
        scores to the other columns by least squares. Further columns are ignored, unless a step needs whole rows: then
        they are refused, or with `absent` count in each row's size. Variants that count the other allele are recoded.
        """
        path = None if out is None else place_of("out", out)
        scores, rows = transform(
            self, self._opened(source, dataset, choice, client), path, overwrite, memory, client, absent=absent
        )
        return scores_array(scores, rows) if out is None and hasattr(source, "coords") else scores

    def complete(
        self,
        source: Any,
        *,
        dataset: Any = None,
        out: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        memory: int | str | None = None,
        **choice: Unpack[Reading],
    ) -> Result:
        """Both factors, from a result that has one, by one pass over its source. The error is then measured.

        A result that has both is returned as it is. With `out` it is saved as it is made; a factor that does not fit
        in memory then stays there, and takes a second pass.
        """
        with claimed(out, overwrite) as output:
            return as_result(
                output.saved(complete(self, self._opened(source, dataset, choice), memory, output.scratch))
            )

    def update(
        self,
        source: Any,
        *,
        dataset: Any = None,
        out: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        memory: int | str | None = None,
        **choice: Unpack[Reading],
    ) -> Result:
        """A new result, with the rows of `source` (or those that `rows` selects) appended. The old rows are not read.

        The mean and the error are those of all the rows. The rank stays, and so does what the steps of `prepare` have
        learnt. The old rows are known only by their components and a few spare directions, so the error bars grow, the
        more so the less the new rows are like them. With `out` the new result is saved as it is made, and a U that
        does not fit in memory stays there.
        """
        with claimed(out, overwrite) as output:
            updated = output.saved(update(self, self._opened(source, dataset, choice), memory, scratch=output.scratch))
        warn_unless_converged(updated)
        return as_result(updated)

    def cur(
        self,
        source: Any,
        *,
        dataset: Any = None,
        lines: int | None = None,
        memory: int | str | None = None,
        **choice: Unpack[Reading],
    ) -> CUR:
        """The source ≈ C U R, from `lines` of its actual columns and rows (the rank + 5 by default).

        Its indices are positions in this source. Its factors are in the order of this source too; but after a selection
        or `prepare`, they are of the prepared matrix, in the result's order.
        """
        return cur_of_result(self, self._opened(source, dataset, choice), lines, memory)

    def _opened(self, source: Any, dataset: Any, choice: Reading, client: Any = None) -> Source:
        if unknown := choice.keys() - Reading.__annotations__.keys():
            raise TypeError(f"got an unexpected keyword argument {min(unknown)!r}")
        asked = self._recipe.preparation and self._recipe.preparation.asked
        if asked and choice.get("prepare") is not None and Choice(prepare=choice["prepare"]).is_empty:
            warn(
                f"an empty prepare changes nothing, and the result's own steps are applied: {', '.join(asked)}. "
                "Give the data as it was before those, and leave prepare out"
            )
        return opened(source, dataset, self, client, **choice)

    def annotate(self, adata: Any) -> None:
        """Set `obsm["X_pca"]`, `varm["PCs"]` and `uns["pca"]` of an AnnData, as scanpy's `pca` does.

        Cells and genes are matched by name, also after those were made unique. Unused genes get loadings of 0.
        """
        annotate(self, adata)

    def to_xarray(self) -> Any:
        """A Dataset with `components` in the field's own dimensions, `scores` along the rows', and the spectrum.

        It has the source's coordinates and units. Any `weights` are those of `coslat` and of the argument together.
        """
        return dataset_of(self)


def load(path: str | os.PathLike[str]) -> Any:
    """A saved `Result` or `CUR`, from a path or a URL.

    A factor stays on disk, and is read by slices, if it would take half of the free memory, or more than the `memory`
    that it was made with.
    """
    return _loaded(path, None)


def _loaded(path: str | os.PathLike[str], most_bytes: int | None) -> Any:
    with read_group(place_of("path", path), most_bytes) as contents:
        return as_result(factorization_in(contents)) if contents.facts["kind"] == "svd" else cur_in(contents)


def as_result(given: Any, *, by_slices: bool = False) -> Result:
    """From a result, its plain data, or the path of a saved one. With `by_slices`, its large arrays stay there."""
    if isinstance(given, str | os.PathLike):
        given = _loaded(given, 0 if by_slices else None)
    if not isinstance(given, Factorization):
        raise ValueError(f"expected a Result or the path of a saved one, got a {type(given).__name__}")
    return given if isinstance(given, Result) else Result(**vars(given))
