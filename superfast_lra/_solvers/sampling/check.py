"""What a sample says about its own accuracy, from fits to two interleaved halves of its strips."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from storage_adapters._internal import Array

from ..._evidence import constants
from ..._evidence.bars import student_quantile
from ..._evidence.groups import largest_unread
from ..._evidence.measures import Error, MissingEnergy, Verdict, excess_of
from ..._evidence.rounding import error_margin
from ..._linalg.drawing import Weights
from ..._linalg.fit import Fitter, Model, OneSided, TwoSided
from .bars import one_sided_bars, two_sided_bars, with_bars_of_each_side


class Check:
    def __init__(
        self, fitter: Fitter, weights: list[Weights], interpolates: bool = False, caution: float = 1.0
    ) -> None:
        """A fit that `interpolates` may be exact where neither half is. So it is tested by its fresh strips."""
        self._further_caution = caution
        self._fitter, self._weights = fitter, weights
        self._pooled = [w.pooled for w in weights]
        self._by_half = [[w.of_half(half) for w in weights] for half in (0, 1)]
        self.model = fitter.fit(self._pooled)
        self._is_successive = interpolates and all(w.is_fresh.any() and not w.is_fresh.all() for w in weights)
        if self._is_successive:
            self._halves = [fitter.fit([w.pooled * ~w.is_fresh for w in weights]), self.model]
        else:
            self._halves = [fitter.fit(weights) for weights in self._by_half]
        if isinstance(fitter, TwoSided):
            self.model = fitter.extrapolated(self.model, self._halves)
        self._units = [np.unique(w.strips, return_inverse=True)[1] for w in weights]
        self._energies = self._by_strip(fitter.residuals(self.model.truncated(0)))
        self.energy = float(self._energies.sum())
        self._unread = self._by_strip([(1 - 1 / w.pooled) for w in weights]) / self._by_strip(
            [1 + 0 * w.pooled for w in weights]
        )

    def _by_strip(self, values: list[Array]) -> Array:
        """Each strip's term in an estimate of a sum over the whole matrix. Neighbouring lines are not independent."""
        parts = zip(self._units, self._pooled, values, strict=True)
        return np.concatenate([np.bincount(unit, weight * value) for unit, weight, value in parts]) / len(values)

    def error(self, rank: int) -> Error:
        """Lines that a fit has seen flatter it, and a half's fit is too poor on the rest. The truth lies between."""
        total = self._energies.sum()
        if not total:
            return Error(0.0, 0.0, 1.0, False)
        seen = self._by_strip(self._fitter.residuals(self.model.truncated(rank)))
        first, second = (self._fitter.residuals(model.truncated(rank)) for model in self._halves)
        in_first = [~w.is_fresh if self._is_successive else w.half == 0 for w in self._weights]
        unseen = self._by_strip([np.where(*own) for own in zip(in_first, second, first, strict=True)])
        low, high = sorted((seen.sum() / total, unseen.sum() / total))
        middle = (low + high) / 2
        if low:  # a half's fit can be far worse than the whole's
            middle = min(middle, max(low, 1.0), 2 * low)
        margin = math.exp(min(self._log_margin(unseen), 10))
        low = max(0.0, low - self._compression_loss(rank) / total)
        floor = error_margin(self._fitter.sketches[0].basis.dtype)
        return Error(
            math.sqrt(middle), max(0.0, math.sqrt(low / margin) - floor), math.sqrt(high * margin) + floor, False
        )

    def _compression_loss(self, rank: int) -> float:
        if not isinstance(self._fitter, OneSided):
            return 0.0
        losses = self._fitter.compression_losses(self.model.truncated(rank), self._pooled[0])
        return constants.COMPRESSION_CAUTION * float(losses.sum())

    def _log_margin(self, residuals: Array) -> float:
        """Half the width of a 95% interval for the logarithm of a ratio of two sums over strips."""
        if not residuals.any():
            return 0.0
        terms = residuals / residuals.sum() - self._energies / self._energies.sum()
        freedom = max(1, len(terms) - 1)
        return student_quantile(freedom) * math.sqrt(self._unread @ terms**2 * len(terms) / freedom)

    def _regrets(self, fits: list[Model], weights: list[list[Array]], rank: int) -> Array:
        """At each rank up to this one."""
        regrets = np.zeros(rank)
        for own in (0, 1):
            regrets[:-1] += np.maximum(self._fitter.regrets(fits[own], fits[1 - own], rank, weights[own])[:-1], 0) / 2
            regrets[-1] += self._fitter.regret(fits[own], fits[1 - own], rank, weights[own]) / 2
        return regrets

    def _other_regrets(self, rank: int) -> Iterator[Array]:
        """On one side the excess can hang on a single rotation, on which two halves may agree by luck.

        So each pair of neighbouring strips is dealt again, a few times over.
        """
        unit, rng = self._units[0], np.random.default_rng(0)
        for _ in range(constants.REDEALS):
            dealt = replace(self._weights[0], half=(unit + rng.integers(2, size=unit.max() // 2 + 1)[unit // 2]) % 2)
            weights = [[dealt.of_half(half)] for half in (0, 1)]
            yield self._regrets([self._fitter.fit(w) for w in weights], weights, rank)

    def _caution(self, rank: int) -> float:
        """The halves' difference is noisy with few strips, or one side alone, and runs low on a flat spectrum."""
        s, alone = self.model.s, len(self._weights) == 1
        flatness = 0.0
        if s[rank - 1] > 0:
            flatness = (s[min(2 * rank, len(s) - 1)] / s[rank - 1]) ** 4
        root = math.sqrt(len(self._energies))
        if not alone:
            return 1 + constants.FEW_STRIPS_CAUTION / root
        few_strips = constants.LONE_SIDE_FEW_STRIPS_CAUTION / root
        return float(1 + few_strips + constants.LONE_SIDE_CAUTION + constants.FLAT_SPECTRUM_CAUTION * flatness)

    def _unseen_outlier(self, rank: int) -> float:
        """What the largest unread line may cost, if the tail of the residuals goes on as a power law (Hill's estimate).

        With both sides sampled there is no need to guess: the other side crosses every line.
        """
        if len(self._weights) > 1:
            return 0.0
        residuals = self._fitter.residuals(self.model.truncated(rank))[0]
        largest = largest_unread(residuals, self._pooled[0].sum() - len(residuals))
        return max(0.0, float(largest - self.model.s[rank - 1] ** 2))

    def _expected_losses(self, rank: int) -> Array:
        if self._is_successive:
            # What the fresh strips have mended is taken to fall as the inverse of the strips. It falls far faster.
            earlier, share = self._halves[0], np.mean([np.mean(w.is_fresh) for w in self._weights])
            regrets = np.maximum(self._fitter.regrets(self.model, earlier, rank, self._pooled), 0)
            regrets[-1] = self._fitter.regret(self.model, earlier, rank, self._pooled)
            unshown = constants.LEAST_INTERPOLATING_LOSS * self.error(rank).relative ** 2 * self.energy
            return np.asarray(regrets * (1 - share) / share + unshown)
        regrets = self._regrets(self._halves, self._by_half, rank)
        if len(self._weights) == 1:
            regrets = np.maximum(regrets, np.mean([regrets, *self._other_regrets(rank)], axis=0))
        # Each half has twice the variance of the whole, so they differ by four times its excess.
        share = np.mean([np.mean(w.half) for w in self._weights])
        return np.asarray(regrets * share * (1 - share))

    def assess(self, rank: int) -> Verdict:
        fitter = self._fitter
        total, error = self.energy, self.error(rank)
        losses = self._expected_losses(rank)
        # What the halves cannot show at this rank is taken to be there at the lower ones too.
        unshown = max(0.0, fitter.misfit(self.model, rank, self._pooled) - losses[-1])
        losses = self._caution(rank) * (losses + unshown) + self._unseen_outlier(rank) + self._compression_loss(rank)
        losses *= self._further_caution
        if isinstance(fitter, OneSided):
            uncertainty, precision = one_sided_bars(fitter, self.model, self._weights[0], rank)
        else:
            uncertainty, precision = two_sided_bars(fitter, self.model, self._halves, losses[-1], rank)
            if uncertainty.values.max() > constants.ROUGH_BAR:
                uncertainty = with_bars_of_each_side(uncertainty, self.model.s[:rank], fitter, self._weights)
                precision = min(precision, float(uncertainty.values.max()))
        squares, dtype = self.model.s[:rank] ** 2, fitter.sketches[0].basis.dtype
        errors = error.relative**2 * total + squares.sum() - np.cumsum(squares)
        excesses = [
            excess_of(loss, max(squared - loss, squared / 2), captured, total, dtype)
            for loss, squared, captured in zip(losses, errors, np.cumsum(squares), strict=True)
        ]
        if not total:  # lines of zeros say nothing of the others
            excesses = [math.inf] * len(excesses)
        missing = MissingEnergy(
            squares * np.minimum(2 * uncertainty.values, 1) / (total or 1),
            min(squares[-1] / (total or 1), error.high**2),
        )
        return Verdict(rank, error, np.array(excesses), uncertainty, precision, missing)
