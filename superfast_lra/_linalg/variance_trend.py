"""The most variable genes by their variance against its trend with the mean (Stuart et al., 2019).

Arrays have a row for each gene, and a column for each group of cells.
"""

from __future__ import annotations

import numpy as np

from storage_adapters._internal import Array

_SPAN, _FEWEST_GENES = 0.3, 20


def expected_deviations(counts: Array, totals: Array, squares: Array) -> Array:
    """By local regression of the logarithms; 1 for a gene that does not vary."""
    from skmisc.loess import loess

    means = totals / np.maximum(counts, 1)
    variances, fitted = (squares - totals * means) / np.maximum(counts - 1, 1), np.zeros(means.shape)
    for group, varies in enumerate((variances > 1e-14 * means**2).T):
        remedy = "drop rare genes with filter_columns, or use larger groups, or the usual flavor"
        if varies.sum() < _FEWEST_GENES:
            raise ValueError(f"only {varies.sum()} columns vary, too few for flavor=seurat_v3; {remedy}")
        model = loess(np.log10(means[varies, group]), np.log10(variances[varies, group]), span=_SPAN, degree=2)
        try:
            model.fit()
        except ValueError as error:
            raise ValueError(f"flavor=seurat_v3 finds no trend in the variances ({error}); {remedy}") from error
        fitted[varies, group] = model.outputs.fitted_values
    return np.asarray(10 ** (fitted / 2))


def clipping_limits(counts: Array, totals: Array, deviations: Array) -> Array:
    return np.asarray(totals / np.maximum(counts, 1) + deviations * np.sqrt(counts))


def most_variable(counts: Array, totals: Array, deviations: Array, clipped: tuple[Array, Array], wanted: int) -> Array:
    """Positions of genes, by their median rank in the groups that would keep them, and then by how many those are.

    `clipped` are the sums of the values, and of their squares, once those are held to their limits.
    """
    means = totals / np.maximum(counts, 1)
    spread = (counts * means**2 + clipped[1] - 2 * clipped[0] * means) / (np.maximum(counts - 1, 1) * deviations**2)
    ranks = np.ma.masked_greater_equal(np.argsort(-spread, axis=0).argsort(axis=0).astype("f8"), wanted)
    return np.sort(np.lexsort((-ranks.count(axis=1), np.ma.median(ranks, axis=1).filled(np.inf)))[:wanted])
