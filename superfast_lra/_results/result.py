"""The answer, with its outcome and all that can be done with it."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from storage_adapters import Access
from storage_adapters._internal import Array, Coordinate, Dimensions

from .._engine.state import Columns, Stage
from .._linalg.outcome import Error
from .._planner.options import whole_number
from .._sizes import readable

if TYPE_CHECKING:
    from .._cur import CUR
    from .._engine.job import Job


@dataclass(frozen=True)
class Labels:
    rows: Dimensions
    columns: Dimensions
    coordinates: dict[str, Coordinate] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """M = (source − mean) / scale × weights ≈ U diag(s) Vt. Made by `approximate` and `load`.

    U (m x r) and Vt (r x n) are orthonormal, and NaN at wholly missing rows and columns. Whatever was not asked for
    is None. `norm` is ‖M‖ and `excess` an estimate of the distance from optimal. `provenance` has the source, the
    options with the seed, and library versions.
    """

    U: Array | None
    s: Array
    Vt: Array | None
    mean: Array | None = None
    scale: Array | None = None
    weights: Array | None = None
    error: Error
    excess: float
    converged: bool
    norm: float
    access: Access
    stored_bytes: int
    provenance: dict[str, Any]
    _labels: Labels
    _live_rows: int
    _fill: Array | None = None  # the column means that stand in for scattered gaps
    _stages: tuple[Stage, ...] = ()
    _read_map: Array

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self._labels.rows.shape), math.prod(self._labels.columns.shape)

    @property
    def rank(self) -> int:
        return len(self.s)

    @property
    def explained_variance(self) -> Array:
        """s² / (rows − 1); a variance if the columns were centred."""
        return self.s**2 / max(self._live_rows - 1, 1)

    @property
    def explained_variance_ratio(self) -> Array:
        """Each component's share of ‖M‖²."""
        return (self.s / (self.norm or 1)) ** 2

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a Zarr group, atomically. `overwrite` replaces an earlier result, and nothing else."""
        from .saved import save

        save(self, path, overwrite)

    def truncate(self, rank: int) -> Result:
        """The leading `rank` components, with the error that they leave."""
        rank = whole_number("rank", rank, 1, self.rank)
        dropped = float(self.explained_variance_ratio[rank:].sum())
        relative, low, high = (
            math.sqrt(x**2 + dropped) for x in (self.error.relative, self.error.low, self.error.high)
        )
        return replace(
            self,
            U=None if self.U is None else self.U[:, :rank].copy(),
            s=self.s[:rank].copy(),
            Vt=None if self.Vt is None else self.Vt[:rank].copy(),
            error=Error(relative, low, high, self.error.measured),
        )

    def fold(self) -> tuple[Array | None, Array | None]:
        """U as (*row dimensions, r) and Vt as (r, *column dimensions)."""
        rows, columns = self._labels.rows.shape, self._labels.columns.shape
        return None if self.U is None else self.U.reshape(*rows, -1), None if self.Vt is None else self.Vt.reshape(
            -1, *columns
        )

    def block(self, rows: Any = slice(None), columns: Any = slice(None)) -> Array:
        """The approximation at some rows and columns (slices, indices or masks), in the source's own units."""
        rows, columns = (key if isinstance(key, slice) else np.ravel(key) for key in (rows, columns))
        return self._unstandardise(self._need("U")[rows] * self.s @ self._need("Vt")[:, columns], columns)

    def transform(
        self,
        source: Any,
        *,
        dataset: str | None = None,
        out: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
    ) -> Any:
        """Scores of the same or new rows, in one pass: they are standardised as M was, and multiplied by V.

        With `out` the scores go straight into a Zarr array, which is returned. An xarray source gives a DataArray.
        """
        from .._transform import transform

        return transform(self, source, dataset, out, overwrite)

    def inverse_transform(self, scores: Any) -> Array:
        """Rows in the source's own units, from their scores."""
        scores = np.asarray(scores)
        if scores.shape[-1:] != (self.rank,):
            raise ValueError(f"scores must have {self.rank} columns, one for each component; got shape {scores.shape}")
        return self._unstandardise(scores @ self._need("Vt"), slice(None))

    def complete(self, source: Any, *, dataset: str | None = None) -> Result:
        """Both factors, from a result that has one, by one pass over its source. The error is then measured."""
        from .._reuse import complete

        return complete(self, source, dataset)

    def cur(self, source: Any, *, dataset: str | None = None, lines: int | None = None) -> CUR:
        """The source ≈ C U R, from `lines` of its actual columns and rows (the rank + 5 by default)."""
        from .._cur import cur_of_result

        return cur_of_result(self, source, dataset, lines)

    def operator(self) -> Any:
        """U diag(s) Vt as a SciPy LinearOperator, zero at masked lines."""
        from scipy.sparse.linalg import aslinearoperator

        return aslinearoperator(np.nan_to_num(self._need("U")) * self.s) @ aslinearoperator(
            np.nan_to_num(self._need("Vt"))
        )

    def to_xarray(self) -> Any:
        """A Dataset with `components` in the field's own dimensions, `scores` along the rows', and the spectrum."""
        from .labelled import dataset_of

        return dataset_of(self)

    def _need(self, name: str) -> Array:
        factor: Array | None = getattr(self, name)
        if factor is None:
            raise ValueError(f"this result has no {name}; get it with result.complete(source), or use factors='both'")
        return factor

    def _gain(self) -> Array | None:
        """What each centred column is multiplied by."""
        if self.scale is None:
            return self.weights
        return np.asarray((1 if self.weights is None else self.weights) / self.scale)

    def _unstandardise(self, values: Array, columns: Any) -> Array:
        if (gain := self._gain()) is not None:  # a column of weight 0 was not modelled at all
            values = np.divide(values, gain[columns], out=np.zeros_like(values), where=gain[columns] != 0)
            values[..., np.isnan(self._need("Vt")[0, columns])] = np.nan
        return values if self.mean is None else values + self.mean[columns]

    def _factors(self, job: Job) -> tuple[Array | None, Array | None]:
        """As the engines hold them."""
        if self.shape != job.source.layout.shape:
            raise ValueError(
                f"the result is of a {self.shape} matrix, but the source has shape {job.source.layout.shape}"
            )
        left, right = (
            None
            if factor is None
            else axis.arrange(np.nan_to_num(factor)).astype(np.result_type(job.dtype, factor.dtype.type(0).item()))
            for factor, axis in zip((self.U, None if self.Vt is None else self.Vt.T), job.axes, strict=True)
        )
        if any(factor is not None and factor.dtype != job.dtype for factor in (left, right)):
            raise ValueError("the result is complex, but the source is real; check that they belong together")
        return left, right

    def _columns(self, job: Job, exact: bool) -> Columns:
        """This result's mean and spread, as far as the job centres and scales."""
        mean, spread = (
            job.axes[1].arrange(np.nan_to_num(values, nan=blank)) if wanted and values is not None else None
            for values, wanted, blank in ((self.mean, job.options.center, 0), (self.scale, job.options.scale, 1))
        )
        return Columns(mean, spread, exact, exact)

    def __repr__(self) -> str:
        values = np.array2string(self.s, precision=4, threshold=10, max_line_width=200)
        (m, n), share = self.shape, self.access.bytes / self.stored_bytes
        return (
            f"<Result: rank {self.rank} of a {m} x {n} matrix{'' if self.converged else ', not converged'}\n"
            f"  singular values {values}\n  relative error {self.error}\n"
            f"  read {readable(self.access.bytes)}, {share:.1%} of the bytes stored>"
        )


def as_result(result: Any) -> Result:
    """A result, or the one saved at a path."""
    if isinstance(result, str | os.PathLike):
        from .saved import load

        result = load(result)
    if not isinstance(result, Result):
        raise ValueError(f"expected a Result or the path of a saved one, got a {type(result).__name__}")
    return result
