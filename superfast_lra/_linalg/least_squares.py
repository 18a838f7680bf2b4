"""The half-step of alternating least squares on sampled lines."""

from __future__ import annotations

import numpy as np

from storage_adapters._internal import Array

from .tall import svd

_RANK_CUTOFF = 1e-13  # relative to the largest singular value


def sampled_solver(design: Array, scales: Array, ridge: float = 0.0) -> Array:
    """The matrix W for which X = W B minimises ‖S (design X − B)‖² + ridge ‖X‖², where S = diag(scales).

    Without a ridge this is the paper's (S A)⁺ S.
    """
    left, s, right = svd(design * scales[:, None])
    kept = s > _RANK_CUTOFF * s.max(initial=0)
    inverses = np.zeros_like(s)
    inverses[kept] = 1 / (s[kept] + ridge / s[kept])
    return np.asarray(right.conj() * inverses @ left.conj().T * scales)
