"""What may hide above a plateau of nearly equal singular values.

Any vector of a plateau has a small residual, so a pass can seem to have converged on it while it has barely touched a
direction that stands a little higher. Only further Krylov steps bring that direction out.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from storage_adapters._internal import Array

from . import constants
from .ritz import PassRecord, Ritz


def _plateau(ritz: Ritz, rank: int) -> Array:
    squares = ritz.s[: ritz.width] ** 2
    return np.asarray(abs(squares - squares[rank - 1]) <= constants.PLATEAU_SLOPE * squares[rank - 1])


def concealment(ritz: Ritz, rank: int, length: int, history: Sequence[PassRecord]) -> float:
    """By how many residuals a hidden squared value may stand out, among vectors of this length.

    A random vector holds 1/√length of its direction. Each Krylov step on the plateau multiplies that by about its
    height in residuals; but the first may only have cleared away what lies below the plateau.
    """
    stalled = constants.PLATEAU_STALL * float(ritz.s[rank - 1]) ** 2 * int(_plateau(ritz, rank)[:rank].sum())
    steps = 0
    for later, earlier in itertools.pairwise(history[::-1]):
        if not later.is_extension or earlier.squared_error - later.squared_error > stalled:
            break
        steps += 1
    # Both the probe's estimate and the share that the start held may be low by chance.
    return float((constants.BAR_CAUTION * math.sqrt(length)) ** (1 / max(1, steps)))


def hidden_energy(ritz: Ritz, rank: int, ceiling: float, concealment: float) -> Array:
    """What each squared value would miss if such directions were there. Nothing, unless the rank is on a plateau."""
    squares, on_plateau = ritz.s[: ritz.width] ** 2, _plateau(ritz, rank)
    level = float(squares[rank - 1])
    coupling = math.sqrt(level) * math.sqrt(float(ritz.residuals[on_plateau].mean()))
    if level - ceiling > constants.PLATEAU_SLOPE * level or coupling > constants.PLATEAU_RESIDUAL * level:
        return np.zeros(len(squares))
    return np.asarray(np.clip(level + min(concealment * coupling, ritz.outside) - squares, 0, concealment * coupling))
