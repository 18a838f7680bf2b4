"""What some of the lines say of them all. They were read in groups, whose scatter shows the sampling error."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from storage_adapters._internal import Array

from . import constants, passes
from .bars import degrees, relative_bars, student_quantile
from .measures import Error, MissingEnergy, Uncertainty, Verdict, excess_of
from .ritz import Ritz
from .rounding import error_margin, value_floor


@dataclass(frozen=True, eq=False)
class Groups:
    """`ritz` is what a pass would know if the lines read were the whole matrix, which has `length` lines.

    For each group: its `lines`, its share of the centred energy, and its share of the Gram matrix between all the
    directions and the leading ones. Where the mean is estimated too, `sums` are its coordinates, summed over its lines.
    `level` is a typical squared value beyond the directions, and `line_energies` are those of some single lines.
    """

    ritz: Ritz
    length: int
    lines: Array
    energies: Array
    products: Array
    sums: Array | None
    level: float
    line_energies: Array

    @property
    def stands_for(self) -> float:
        """How many lines each that was read stands for."""
        return self.length / float(self.lines.sum())

    @property
    def room(self) -> int:
        """The highest rank that can be judged."""
        return int(self.products.shape[2])

    @cached_property
    def _unit(self) -> float:
        return self.ritz.energy or 1.0

    @cached_property
    def _squares(self) -> Array:
        """These, and all energies from here on, are shares of the whole."""
        return self.ritz.s[: self.products.shape[1]] ** 2 / self._unit

    @property
    def _quantile(self) -> float:
        return student_quantile(max(1, len(self.lines) - 1))

    def _variance(self, terms: Array) -> Array:
        """Of the sum of the groups' terms, as an estimate for all lines."""
        shares = self.lines / self.lines.sum()
        deviations = terms - np.multiply.outer(shares, terms.sum(axis=0))
        unread = max(0.0, 1 - 1 / self.stands_for)
        return np.asarray((abs(deviations) ** 2).sum(axis=0) * unread / max(1 - shares @ shares, 1e-9))

    def _beyond(self, variances: Array) -> Array:
        """Their sum over all further directions, if it follows their energy there as it does over the last known."""
        last = slice((self.room + len(self._squares)) // 2, None)
        if self.room == len(self._squares):
            last = slice(self.room // 2, None)
        outside = self.ritz.squared_error(len(self._squares)) / self._unit
        return np.asarray(variances[last].sum(axis=0) * max(0.0, outside) / max(self._squares[last].sum(), 1e-300))

    @cached_property
    def _variances(self) -> Array:
        return self._variance(self.products / self._unit)

    @cached_property
    def _couplings_beyond(self) -> Array:
        """For each leading direction, the expected square of its error in the Gram matrix towards all further ones."""
        return self._beyond(self._variances)

    @cached_property
    def _gaps(self) -> Array:
        return np.asarray(self._squares[: self.room] - self._squares[:, None])

    @cached_property
    def _gaps_beyond(self) -> Array:
        return np.maximum(self._squares[: self.room] - self.level / self._unit, 0)

    @cached_property
    def _pushes(self) -> Array:
        """An error off the diagonal turns two vectors, and pushes their values apart by as much as that loses."""
        pushes = _push(self._gaps, self._variances)
        pushes[np.diag_indices(self.room)] = 0
        return pushes

    @cached_property
    def _pushes_beyond(self) -> Array:
        return _push(self._gaps_beyond, self._couplings_beyond)

    @cached_property
    def _losses(self) -> tuple[Array, Array]:
        """At each rank: what sampling is expected to lose, and what it loses at most."""
        terms, beyond = self._pushes, np.cumsum(self._pushes_beyond)
        expected, squared = _across_the_cut(terms) + beyond, _across_the_cut(terms**2)
        if self.sums is not None:
            of_mean = self._variance(self.sums) / self.lines.sum() / self._unit
            expected += _after_each(of_mean)[: self.room] + self._beyond(of_mean)
            squared = squared + _after_each(of_mean**2)[: self.room]
        # Each term is its expectation times the square of a normal number.
        return expected, constants.GROUP_LOSS_CAUTION * expected + self._quantile * np.sqrt(2 * squared)

    def error(self, rank: int) -> Error:
        """The lines that were read flatter the fit by as much as it loses on the others."""
        if not self.ritz.energy:
            return Error(0.0, 0.0, 1.0, measured=False)
        seen, (expected, most) = self.ritz.share_beyond(rank), (losses[rank - 1] for losses in self._losses)
        captured = np.einsum("kii->k", self.products[:, :rank, :rank]).real
        terms = (self.energies - captured - seen * self.energies) / self._unit
        margin = math.exp(min(self._quantile * math.sqrt(float(self._variance(terms))) / (seen or 1), 10))
        rounding, floor = self.ritz.rounding.energy / self._unit, error_margin(self.ritz.rounding.arithmetic)
        gain = constants.PROJECTION_CAUTION * float(self.ritz.residuals[:rank].sum()) / self._unit
        low, high = max(0.0, seen - gain - rounding) / margin, (seen + 2 * most + rounding) * margin
        relative = math.sqrt(min(seen + 2 * expected, 1.0))
        return Error(relative, max(0.0, math.sqrt(low) - floor), math.sqrt(high) + floor, measured=False)

    def _unseen_outlier(self, rank: int) -> float:
        """What the largest unread line may cost, if it has its share outside the components as the others do."""
        if not self.line_energies.any():
            return 0.0
        unread, usual = self.length - self.lines.sum(), self.ritz.share_beyond(rank) / self.lines.sum()
        largest = usual * largest_unread(self.line_energies, unread) / self.line_energies.mean()
        return max(0.0, largest / self.stands_for - float(self._squares[rank - 1]))

    def _bars(self, rank: int) -> tuple[Uncertainty, float]:
        """Sampling tends to raise a value, and what an updating pass has lost of the lines lowers it."""
        s, lost = np.sqrt(self._squares[:rank]), constants.COMPRESSION_CAUTION * self.ritz.residuals[:rank] / self._unit
        bias = ((np.sign(self._gaps) * self._pushes).sum(axis=0) + self._pushes_beyond)[:rank]
        errors = self._quantile * np.sqrt(self._variances.diagonal()[:rank]) + np.maximum(
            bias, lost + np.maximum(-bias, 0)
        )
        errors = s - np.sqrt(np.maximum(s**2 - errors, 0)) + self.ritz.rounding.values[:rank] / math.sqrt(self._unit)
        turns = np.minimum(self._quantile**2 * self._variances / np.maximum(self._gaps**2, 1e-300), 1)
        turns[np.diag_indices(self.room)] = 0
        gaps = np.maximum(self._gaps_beyond[:rank], 1e-100)
        away = (self._couplings_beyond[:rank] + lost * s**2) / gaps**2
        sines = turns.sum(axis=0)[:rank] + constants.SAMPLE_ANGLE_CAUTION * away
        floor = value_floor(s, self.ritz.rounding.arithmetic)
        values = relative_bars(errors + floor, s)
        return Uncertainty(values, degrees(sines + (floor / np.maximum(s, floor)) ** 2)), float(values.max())

    def verdict(self, rank: int) -> Verdict:
        """The errors of sampling, on top of those that the fit has on the lines that it has seen."""
        own, error = passes.judge(self.ritz, rank), self.error(rank)
        losses, captured = self._losses[1][:rank] + self._unseen_outlier(rank), np.cumsum(self._squares[:rank])
        optima = self.ritz.squared_errors()[:rank] / self._unit
        excesses = own.excesses + [
            excess_of(*row, 1.0, self.ritz.rounding.arithmetic) for row in zip(losses, optima, captured, strict=True)
        ]
        if not self.ritz.energy or len(self.lines) < 2:  # such lines say nothing of the others
            return replace(passes.unsound(own), error=replace(error, reliable=False))
        uncertainty, precision = self._bars(rank)
        shares = self._squares[:rank] * np.minimum(2 * uncertainty.values, 1)
        missing = MissingEnergy(shares, min(float(self._squares[rank - 1]), error.high**2))
        return Verdict(rank, error, excesses, uncertainty, precision, missing)

    def verdict_after_pass(self, rank: int, known: int, width: int) -> Verdict:
        """What a pass of this width is likely to be judged, if it starts from so many of these directions.

        Its residuals come from the errors towards the further directions, each weighted by its squared value.
        """
        ritz, squares = self.ritz, np.maximum(self._squares, 1e-150)
        outside = max(0.0, ritz.squared_error(len(squares)) / self._unit)
        weight = (squares[known:] ** 2).sum() + self.level / self._unit * outside
        rates = self._couplings_beyond / (outside or 1)
        rates = np.r_[rates, squares[self.room : width] * rates[-1] / squares[self.room - 1]]
        residuals = constants.PREDICTION_CAUTION * rates * weight / squares[:width] ** 2 * self._unit
        exact = replace(ritz.rounding, energy=0.0, values=np.zeros(width))
        return passes.judge(
            Ritz(ritz.s[:width], ritz.energy, max(0.0, ritz.squared_error(width)), residuals, exact), rank
        )


def _push(gaps: Array, variances: Array) -> Array:
    """The gain of the larger eigenvalue of a 2 x 2 matrix."""
    scale = np.hypot(gaps / 2, np.sqrt(variances)) + abs(gaps) / 2
    return np.asarray(np.divide(variances, scale, out=np.zeros(variances.shape), where=scale > 0))


def _after_each(terms: Array) -> Array:
    return np.concatenate([np.cumsum(terms[:0:-1], axis=0)[::-1], 0 * terms[:1]])


def _across_the_cut(terms: Array) -> Array:
    """At each rank, the sum over the pairs of a direction within it and one outside."""
    return np.asarray(np.cumsum(_after_each(terms), axis=1).diagonal())


def largest_unread(energies: Array, unread: float) -> float:
    """Among so many further lines, if the tail of these goes on as a power law (Hill's estimate)."""
    falling, top = np.sort(energies)[::-1], max(5, int(math.sqrt(len(energies))))
    if len(falling) <= top or falling[top] <= 0:
        return 0.0
    exponent = min(np.log(falling[:top] / falling[top]).mean(), constants.HEAVIEST_TAIL)
    return float(falling[top] * (top * max(0.0, unread) / len(falling)) ** exponent)
