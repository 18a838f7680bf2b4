"""The answer as plain data, and all that can be done with it without its source."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from storage_adapters import Access
from storage_adapters._internal import Array, Labels, Long, LongArray, Sideways, lazily, line_numbers, unmasked

from .._checks import parse_bytes, whole_number
from .._evidence.measures import BlindSpot, Error, MissingEnergy, Stop, Uncertainty, after_truncation
from .._linalg.long_factors import scaled_columns
from .._matrix.recipe import Recipe
from .._matrix.selection import Selection
from .._printable import printable
from .._request import Request
from .._sizes import readable, share_read
from .._solvers.projection import spare_count
from .._solvers.state import Stage
from .lone_lines import lone_lines
from .spare import Spare


class OpenedWith(NamedTuple):
    """The choices with which the source was opened, which hold for later ones too."""

    dataset: str | list[str] | None = None
    row_axes: list[int] | None = None
    missing_value: list[float] | None = None

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> OpenedWith:
        return cls(*map(record.get, cls._fields))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Factorization:
    """See `Result`, which adds the methods that read or write. Fields with an underscore are for this package."""

    U: Any  # each factor is None, an array, or one on disk
    s: Array
    Vt: Any
    error: Error
    excess: float
    uncertainty: Uncertainty
    blind_spot: BlindSpot
    stop_reason: Stop
    norm: float
    access: Access
    stored_bytes: int
    provenance: dict[str, Any]
    _request: Request
    _opened_with: OpenedWith
    _recipe: Recipe
    _row_selection: Selection
    _live_rows: int
    _spare: Spare
    _missing_energy: MissingEnergy
    _excesses: Array  # at each rank up to this one
    _stages: tuple[Stage, ...] = ()
    _read_map: Array

    @property
    def _rows(self) -> Labels:
        return self._row_selection.labels

    @property
    def _dtype(self) -> np.dtype[Any]:
        return np.dtype((self.Vt if self.U is None else self.U).dtype)

    @property
    def _is_on_disk(self) -> bool:
        return isinstance(self.U, LongArray) or isinstance(self.Vt, Sideways)

    @cached_property
    def _lone_lines(self) -> str | None:
        found = [] if self.U is None else list(lone_lines(self.U, self.s, self._row_selection, 0))
        found += [] if self.Vt is None else lone_lines(self.Vt.T, self.s, self._recipe.columns, 1)
        return "; ".join(found) + "; check that this is data, and not an id, a total or a fill value" if found else None

    @property
    def shape(self) -> tuple[int, int]:
        return self._rows.size, self._recipe.labels.size

    @property
    def rank(self) -> int:
        return len(self.s)

    @property
    def converged(self) -> bool:
        return self.stop_reason is Stop.CONVERGED

    @property
    def mean(self) -> Array | None:
        return np.array(self._recipe.masked(self._recipe.mean.values)) if self._recipe.mean else None

    @property
    def scale(self) -> Array | None:
        return np.array(self._recipe.masked(self._recipe.spread.values)) if self._recipe.spread else None

    @property
    def weights(self) -> Array | None:
        return None if self._recipe.weights is None else self._recipe.weights.copy()

    @property
    def row_labels(self) -> Array | None:
        """The label of each row: a record if the rows have several dimensions, and None if any has no labels."""
        return self._row_selection.of_each_line(0)

    @property
    def column_labels(self) -> Array | None:
        return self._recipe.columns.of_each_line(1)

    @property
    def row_positions(self) -> Array:
        """Where each row of U lies in the source."""
        return self._row_selection.lines.copy()

    @property
    def column_positions(self) -> Array:
        """Where each column of Vt lies in the source."""
        return self._recipe.columns.lines.copy()

    @property
    def scores(self) -> Any:
        """U diag(s): the fitted rows on the components. They are read by slices if U is."""
        return scaled_columns(self._factor("U"), self.s)

    @property
    def _long_scores(self) -> Long:
        return scaled_columns(lazily(self._factor("U")), self.s)

    @property
    def explained_variance(self) -> Array:
        """s² / (rows − 1), not counting blank rows; a variance if the columns were centred."""
        return self.s**2 / max(self._live_rows - 1, 1)

    @property
    def explained_variance_ratio(self) -> Array:
        """Each component's share of ‖M‖²."""
        return (self.s / (self.norm or 1)) ** 2

    def truncate(self, rank: int) -> Self:
        """The leading `rank` components of the same M, judged afresh: their own error, excess and convergence."""
        rank = whole_number("rank", rank, 1, self.rank)
        if rank == self.rank:
            return self
        every, request = self._spare.after(self.U, self.s, self.Vt), self._request
        own, spare = every.part(slice(rank)), every.part(slice(rank, rank + spare_count(rank)))
        uncertainty = Uncertainty(self.uncertainty.values[:rank].copy(), self.uncertainty.angles[:rank].copy())
        excess, precision = float(self._excesses[rank - 1]), request.precision or math.inf
        if not self.error.measured and (self.U is None or self.Vt is None):
            precision = request.precision or request.excess
        stop = self.stop_reason
        if excess <= request.excess and (self.converged or uncertainty.values.max() <= precision):
            stop = Stop.CONVERGED
        elif self.converged:
            stop = Stop.TARGET_MISSED
        return replace(
            self,
            U=own.U,
            s=own.s,
            Vt=own.Vt,
            error=after_truncation(
                self.error,
                self.explained_variance_ratio[rank:],
                self.uncertainty.values[rank:],
                self._recipe.missing == "impute",
            ),
            excess=excess,
            uncertainty=uncertainty,
            stop_reason=stop,
            _spare=spare,
            _missing_energy=self._missing_energy.of_first(rank + len(spare.s), (every.s / (self.norm or 1)) ** 2),
            _excesses=self._excesses[:rank],
        )

    def fold(self) -> tuple[Array | None, Array | None]:
        """U as (*row dimensions, r) and Vt as (r, *column dimensions).

        Selected lines that form no grid of their own lie on the source's, with NaN in between.
        """
        left = None if self.U is None else self._row_selection.folded(self._need("U"))
        return left, None if self.Vt is None else np.moveaxis(self._recipe.columns.folded(self._need("Vt").T), -1, 0)

    def block(self, rows: Any = slice(None), columns: Any = slice(None)) -> Array:
        """The approximation at some rows and columns (slices, indices or masks), with centring and scaling undone."""
        rows, columns = (line_numbers(key, self.shape[side], side) for side, key in enumerate((rows, columns)))
        return self._recipe.undo(self._factor("U")[rows] * self.s @ self._factor("Vt")[:, columns], columns)

    def inverse_transform(self, scores: Any) -> Array:
        """Rows from their scores, with centring, scaling and weights undone, but not the steps of `prepare`."""
        scores = self._in_order(scores)
        if scores.shape[-1:] != (self.rank,) or scores.dtype.kind not in "biufc":
            raise ValueError(
                f"scores must be numbers in {self.rank} columns, one for each component; "
                f"got shape {scores.shape} of {scores.dtype}"
            )
        return self._recipe.undo(scores @ self._need("Vt"))

    def _in_order(self, scores: Any) -> Array:
        """Labelled scores are put in the order of the components, which come last."""
        name = next((name for name in getattr(scores, "dims", ()) if str(name).rstrip("_") == "component"), None)
        if name is None:
            return unmasked(scores)
        if name in scores.coords and sorted(scores[name].values.tolist()) != list(range(self.rank)):
            raise ValueError(f"scores must be of the components 0 to {self.rank - 1}, got {scores[name].values}")
        return unmasked((scores.sortby(name) if name in scores.coords else scores).transpose(..., name).values)

    def operator(self) -> Any:
        """U diag(s) Vt as a SciPy LinearOperator, zero at masked lines."""
        from scipy.sparse.linalg import aslinearoperator

        left, right = np.nan_to_num(self._need("U")) * self.s, np.nan_to_num(self._need("Vt"))
        return aslinearoperator(left) @ aslinearoperator(right)

    def _memory(self, given: Any) -> int | None:
        """The cap of a later call: the one that it is given, or else the fit's own."""
        if given is None:
            return self._request.memory
        return parse_bytes(given)

    def _later_request(self, memory: Any, **changes: Any) -> Request:
        """For a further fit of the same M at the same rank, with this one's targets and limits."""
        recipe = self._recipe
        same: dict[str, Any] = {
            "rank": self.rank,
            "center": recipe.center,
            "scale": recipe.scale,
            "missing": recipe.missing,
        }
        afresh: dict[str, Any] = {"tolerance": None, "factors": "both", "method": "auto", "max_read": None}
        return replace(self._request, memory=self._memory(memory), **same | afresh | changes)

    def _need(self, name: str) -> Array:
        """In memory."""
        return np.asarray(self._factor(name))

    def _factor(self, name: str) -> Any:
        factor = getattr(self, name)
        if factor is None:
            raise ValueError(f"this result has no {name}; get it with result.complete(source), or use factors='both'")
        return factor

    def __repr__(self) -> str:
        values = np.array2string(self.s, precision=4, threshold=10, max_line_width=200)
        (m, n), share = self.shape, share_read(self.access.bytes / self.stored_bytes)
        unread = "" if self.error.measured else f"; {self.blind_spot}"
        outcome = "" if self.converged else f", not converged ({self.stop_reason})"
        notes = [printable(note) for note in self.provenance.get("read_as", ())]
        more = "".join(f"\n  {line}" for line in (*notes, self._lone_lines) if line)
        return (
            f"<Result: rank {self.rank} of a {m} x {n} matrix{outcome}\n"
            f"  singular values {values}\n  relative error {self.error}\n"
            f"  read {readable(self.access.bytes)}, {share}{unread}{more}>"
        )
