"""A symmetric answer from a pass over a real symmetric matrix."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._linalg.tall import add_product, inner, transform
from .._linalg.whitening import symmetric_svd
from .projection import Projection

_RESIDUAL_GROWTH = (
    4  # an eigenvalue's square lacks up to this many times what a singular value's with that residual does
)


def symmetrised(found: Projection) -> Projection:
    """M projected on the leading vectors along the pass, from both sides. Their product with M is known already."""
    ritz, along, width = found.ritz, found.along[0], found.along[0].shape[1]
    product = found.across[0] * ritz.s[:width].astype(along.dtype)
    core = inner(along, product)
    left, s, right = symmetric_svd(core)
    add_product(product, along, -core)
    outside = inner(product, product)
    residuals = np.maximum(np.einsum("ij,ij->j", left, outside @ left), 0)
    ritz = replace(
        ritz,
        s=s,
        outside=ritz.squared_error(width) + float(outside.trace()),
        residuals=_RESIDUAL_GROWTH * residuals,
        noise=ritz.noise[:width],
    )
    return Projection((transform(along, left),), (transform(along, right),), ritz, None, is_exact=False)
