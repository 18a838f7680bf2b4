"""Fits a low-rank model to sketches of sampled lines. All arithmetic is on small matrices, within the sketches' bases.

With rows and columns both sampled, the fit is the paper's half-step B = (S A)⁺ S M: A comes from the sampled
columns, and S weights every row read so far by its inclusion probability.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from storage_adapters._internal import Array, Long

from .least_squares import sampled_solver
from .sketch import Sketch
from .tall import energy, epsilon, qr, right_svd, row_energies, svd, transform
from .whitening import symmetric_svd

_RIDGE = 0.3
_EXTRAPOLATION = 0.5  # the halves also fall short by the turning of their vectors, so not the whole step


@dataclass(frozen=True)
class Model:
    """Rows of M are mean + (left diag(s) rightᵀ), in coordinates. One side alone gives no `left`."""

    left: Array | None
    s: Array
    right: Array
    mean: Array

    def truncated(self, rank: int) -> Model:
        return Model(None if self.left is None else self.left[:, :rank], self.s[:rank], self.right[:, :rank], self.mean)


class OneSided:
    """The lines of one side give the factor across them. The model of a line is its projection."""

    def __init__(self, sketch: Sketch, live: Long | None, lost_probe: Array) -> None:
        """`live` marks the rows that have values, if the mean is to be taken out.

        `lost_probe` is random signs times what compression took from the lines, within the basis.
        """
        self.sketches, self._lost_probe = [sketch], lost_probe
        self._ones = np.zeros(len(sketch.lines)) if live is None else live[sketch.lines].astype(float)

    def deviations(self, mean: Array) -> Array:
        return self.sketches[0].coordinates - np.outer(self._ones, mean)

    def compression_losses(self, model: Model, weights: Array) -> Array:
        """The energy along each component that the lines had, and their sketch has not."""
        return np.asarray((abs(self._lost_probe @ model.right.conj()) ** 2).mean(axis=0) * weights.mean())

    def fit(self, weights: list[Array]) -> Model:
        mean = _weighted_mean(self.sketches[0].coordinates, weights[0] * self._ones)
        return Model(None, *right_svd(self.deviations(mean) * np.sqrt(weights[0])[:, None]), mean)

    def residuals(self, model: Model) -> list[Array]:
        """The squared error of each sampled line."""
        deviations = self.deviations(model.mean)
        return [row_energies(deviations - deviations @ model.right.conj() @ model.right.T) + self.sketches[0].lost]

    def regret(self, own: Model, other: Model, rank: int, weights: list[Array]) -> float:
        """How much more error `other` leaves than `own`, on the data that `own` was fitted to."""
        return float(weights[0] @ (self.residuals(other.truncated(rank))[0] - self.residuals(own.truncated(rank))[0]))

    def regrets(self, own: Model, other: Model, rank: int, weights: list[Array]) -> Array:
        """The same at each rank up to this one, with the rounding of a difference of squares."""
        across, shift = other.right[:, :rank].conj(), own.mean - other.mean
        captured = row_energies((own.s[:, None] * own.right.T @ across).T)
        moved = (weights[0] @ self._ones) * (energy(shift[None]) - np.cumsum(abs(shift @ across) ** 2))
        return np.asarray(np.cumsum(own.s[:rank] ** 2 - captured) + moved)

    def misfit(self, model: Model, rank: int, weights: list[Array]) -> float:
        return 0.0

    def factors(self, model: Model) -> tuple[Array | None, Array]:
        return None, transform(self.sketches[0].basis, model.right)


class TwoSided:
    def __init__(self, rows: Sketch, columns: Sketch, live: Long | None, width: int, is_symmetric: bool) -> None:
        self.is_symmetric, self._live_rows = is_symmetric, live
        self._width, self._ones = width, np.zeros(columns.basis.shape[1])
        if live is not None:  # the mean is a rank-one term, whose left vector has to lie in the basis
            basis, triangle = qr(np.column_stack([columns.basis, np.asarray(live, columns.basis.dtype)]))
            columns = replace(columns, basis=basis, coordinates=columns.coordinates @ triangle[:, :-1].T)
            self._ones = triangle[:, -1]
        self.sketches = [rows, columns]
        self._live = np.zeros(len(rows.lines)) if live is None else live[rows.lines].astype(float)
        self._at = [columns.basis[rows.lines], rows.basis[columns.lines]]  # each basis where the other side crosses it

    def fit(self, weights: list[Array]) -> Model:
        rows, columns = self.sketches
        sampled = columns.coordinates * np.sqrt(weights[1])[:, None]
        if self._ones.any():
            sampled -= np.outer(sampled @ self._ones.conj(), self._ones) / np.vdot(self._ones, self._ones).real
        s, directions = right_svd(sampled)
        count = np.count_nonzero(weights[0])
        # On a symmetric matrix, a fit with all the directions that the lines have would be Nyström's approximation.
        width = min(self._width * (2 if self.is_symmetric else 1), max(self._width // 2, 2 * count // 3))
        left = directions[:, :width] * s[:width]
        design = self._at[0] @ left
        centers = [_weighted_mean(x, weights[0] * self._live) for x in (design, rows.coordinates)]
        # What A leaves unexplained acts as noise; the ridge keeps directions that the rows barely see from blowing up.
        ridge = _RIDGE * (weights[1] @ columns.lost + (s[width:] ** 2).sum()) / count
        ridge += (8 * epsilon(rows.basis.dtype) * s[0]) ** 2 + 1e-300
        solver = sampled_solver(design - np.outer(self._live, centers[0]), np.sqrt(weights[0]), ridge)
        solution = solver @ (rows.coordinates - np.outer(self._live, centers[1]))
        return Model(
            *(symmetric_svd if self.is_symmetric else svd)(left @ solution), centers[1] - centers[0] @ solution
        )

    def sides_alone(self) -> list[OneSided]:
        """The rows; and the columns, unless they have to be centred."""
        sketches = self.sketches if self._live_rows is None else self.sketches[:1]
        return [OneSided(own, self._live_rows, np.zeros((1, own.basis.shape[1]))) for own in sketches]

    def extrapolated(self, model: Model, halves: list[Model]) -> Model:
        """Few lines of a kernel give values that are too low, and half as many lower still. This goes the other way."""
        if not self.is_symmetric or model.left is None:
            return model
        s = model.s + _EXTRAPOLATION * np.maximum(self.lead_over(halves, model), 0)
        order = np.argsort(-s, kind="stable")
        return Model(model.left[:, order], s[order], model.right[:, order], model.mean)

    def lead_over(self, halves: list[Model], model: Model) -> Array:
        """By how much the values of a symmetric model exceed those of the halves. Its own bias is of that order."""
        if not self.is_symmetric or model.left is None:
            return np.zeros(len(model.s))
        halved = np.einsum("ij,ij->j", model.left, sum(map(self.core, halves)) / 2 @ model.right)
        return np.asarray(np.clip(model.s - halved, -model.s / 2, model.s / 2))

    def core(self, model: Model) -> Array:
        assert model.left is not None
        return model.left * model.s @ model.right.T + np.outer(self._ones, model.mean)

    def _differences(self, model: Model) -> list[Array]:
        core = self.core(model)
        return [
            sketch.coordinates - at @ c for sketch, at, c in zip(self.sketches, self._at, (core, core.T), strict=True)
        ]

    def residuals(self, model: Model) -> list[Array]:
        return [
            row_energies(d) + sketch.lost for d, sketch in zip(self._differences(model), self.sketches, strict=True)
        ]

    def regret(self, own: Model, other: Model, rank: int, weights: list[Array]) -> float:
        return energy(self.core(own) - self.core(other.truncated(rank))) - float((own.s[rank:] ** 2).sum())

    def regrets(self, own: Model, other: Model, rank: int, weights: list[Array]) -> Array:
        assert other.left is not None
        rest, s = self.core(own) - np.outer(self._ones, other.mean), other.s[:rank]
        within = np.einsum("ij,ij->j", other.left[:, :rank].conj(), rest @ other.right[:, :rank].conj()).real
        return np.asarray(energy(rest) - (own.s**2).sum() + np.cumsum(own.s[:rank] ** 2 + s**2 - 2 * s * within))

    def misfit(self, model: Model, rank: int, weights: list[Array]) -> float:
        """The error along each side's own leading directions: large if one side sees what the other has missed."""
        total = 0.0
        for sketch, weight, difference in zip(self.sketches, weights, self._differences(model), strict=True):
            leading = sketch.principal(weight)[1][:, : rank + bool(self._ones.any())]
            total += float(weight @ row_energies(difference @ leading.conj()))
        return total

    def factors(self, model: Model) -> tuple[Array | None, Array]:
        assert model.left is not None
        return transform(self.sketches[1].basis, model.left), transform(self.sketches[0].basis, model.right)


Fitter = OneSided | TwoSided


def _weighted_mean(values: Array, weights: Array) -> Array:
    return weights @ values / (weights.sum() or 1)
