"""Error bars of the components of a sample."""

from __future__ import annotations

import numpy as np

from storage_adapters._internal import Array

from ..._evidence import constants
from ..._evidence.bars import degrees, relative_bars, student_quantile
from ..._evidence.measures import Uncertainty
from ..._evidence.rounding import value_floor
from ..._linalg.drawing import Weights
from ..._linalg.fit import Model, OneSided, TwoSided
from ..._linalg.tall import row_energies


def one_sided_bars(fitter: OneSided, model: Model, weights: Weights, rank: int) -> tuple[Uncertainty, float]:
    """The fit is the SVD of a weighted sum over strips, so the strips' scatter gives the variance of each entry of it.

    The variance on the diagonal moves a value. Off it, it turns the vectors, and pushes their values apart.
    """
    unit = float(model.s[0]) or 1.0
    scores, squares = fitter.deviations(model.mean) @ model.right.conj() / unit, (model.s / unit) ** 2
    order = np.argsort(weights.strips, kind="stable")
    starts = np.flatnonzero(np.diff(weights.strips[order], prepend=-1))
    scores, pooled, lost = scores[order], weights.pooled[order], fitter.sketches[0].lost[order] / unit**2
    stands_for = np.add.reduceat(pooled, starts)
    unread = 1 - np.diff(starts, append=len(order)) / stands_for
    freedom = max(1, len(starts) - 1)
    quantile, errors, sines = student_quantile(freedom), np.zeros(rank), np.zeros(rank)
    for i in range(rank):
        terms = np.add.reduceat(scores * (pooled * scores[:, i].conj())[:, None], starts)
        terms -= np.outer(stands_for / stands_for.sum(), terms.sum(axis=0))
        variances = unread @ abs(terms) ** 2 * len(starts) / freedom
        beyond = (pooled * (pooled - 1)) @ (abs(scores[:, i]) ** 2 * lost) / max(squares[i] - squares[-1], 1e-300)
        own, variances[i], gaps = variances[i], 0, squares[i] - squares
        pushes = np.sign(gaps) * (np.hypot(gaps / 2, np.sqrt(variances)) - abs(gaps) / 2)
        errors[i] = quantile * np.sqrt(own) + abs(pushes.sum() + beyond)
        turns = np.minimum(quantile**2 * variances / np.maximum(gaps**2, 1e-300), 1).sum()
        sines[i] = turns + constants.SAMPLE_ANGLE_CAUTION * beyond / max(squares[i], 1e-300)
    s = np.sqrt(squares[:rank])
    errors += constants.COMPRESSION_CAUTION * fitter.compression_losses(model.truncated(rank), weights.pooled) / unit**2
    return _bars(s, s - np.sqrt(np.maximum(s**2 - errors, 0)), sines, fitter)


def two_sided_bars(
    fitter: TwoSided, model: Model, halves: list[Model], loss: float, rank: int
) -> tuple[Uncertainty, float]:
    """Half the difference of the halves' fits is like the error of the whole, and is raised to match its `loss`.

    Its part within the components moves the values and mixes the vectors. The rest turns the vectors away.
    """
    assert model.left is not None
    unit = float(model.s[0]) or 1.0
    s, left, right = model.s / unit, model.left, model.right
    difference = (fitter.core(halves[0]) - fitter.core(halves[1])) / (2 * unit)
    rows, columns = left[:, :rank].conj().T @ difference, (difference @ right[:, :rank].conj()).T
    turning = row_energies(rows) + row_energies(columns)
    scale = max(1.0, loss / unit**2 / (turning.sum() or 1))
    within = (
        scale
        * (row_energies(rows @ right[:, :rank].conj()) + row_energies(columns @ left[:, :rank].conj()))
        / (2 * rank)
    )
    errors = constants.TWO_SIDED_BAR_CAUTION * (np.sqrt(within) + scale * turning / np.maximum(s[:rank], 1e-300))
    errors += abs(fitter.lead_over(halves, model)[:rank]) / unit
    if fitter.is_symmetric:  # both halves may share a bias, which moves the values more than it turns the vectors
        errors = np.maximum(errors, np.sqrt(loss / rank) / unit)
    gaps = np.maximum(abs(s[:rank, None] - s), 1e-300)
    mixing = (np.minimum(errors[:, None], gaps) / gaps) ** 2
    mixing[np.arange(rank), np.arange(rank)] = 0
    sines = mixing.sum(axis=1) + constants.SAMPLE_ANGLE_CAUTION * scale * turning / np.maximum(s[:rank] ** 2, 1e-300)
    return _bars(s[:rank], errors, sines, fitter)


def with_bars_of_each_side(uncertainty: Uncertainty, s: Array, fitter: TwoSided, weights: list[Weights]) -> Uncertainty:
    """Where the halves cannot be fitted, each side's lines alone still give the values roughly."""
    values = uncertainty.values
    for alone, own in zip(fitter.sides_alone(), weights, strict=False):
        model = alone.fit([own.pooled])
        if len(model.s) <= len(s):
            continue
        # Some lines have no larger values than all of them have.
        low, high = alone.fit([np.ones(len(own.pooled))]).s[: len(s)], np.full(len(s), np.inf)
        if len(np.unique(own.strips)) >= constants.FEWEST_STRIPS_FOR_A_BAR:
            spread = 1 + one_sided_bars(alone, model, own, len(s))[0].values
            low = np.maximum(low, model.s[: len(s)] / spread)
            high = np.hypot(np.maximum(model.s[: len(s)], 1e-300) * spread, model.s[len(model.s) // 2])
        too_high = np.divide(s, low, out=np.full(len(s), np.inf), where=low > 0) - 1
        values = np.minimum(values, np.maximum(np.maximum(too_high, 1 - s / high), constants.ROUGH_BAR))
    return Uncertainty(values, uncertainty.angles)


def _bars(s: Array, errors: Array, sines: Array, fitter: OneSided | TwoSided) -> tuple[Uncertainty, float]:
    floor = value_floor(s, fitter.sketches[0].basis.dtype)
    values = relative_bars(errors + floor, s)
    angles = degrees(sines + (floor / np.maximum(s, floor or 1)) ** 2)
    return Uncertainty(values, angles), float(values[errors > floor].max(initial=0))
