"""Puts a result into an AnnData, where scanpy looks for its own."""

from __future__ import annotations

from typing import Any

import numpy as np

from storage_adapters._internal import Array, is_anndata

from .._matrix.selection import Selection
from .factorization import Factorization


def annotate(result: Factorization, adata: Any) -> None:
    if not (is_anndata(adata) and hasattr(adata, "obsm")):
        raise ValueError(f"annotate takes an AnnData, got a {type(adata).__name__}")
    scores, components = result.scores, np.nan_to_num(result._need("Vt"))
    cells = _matches(result._row_selection, np.asarray(adata.obs_names, str), 0)
    genes = _matches(result._recipe.columns, np.asarray(adata.var_names, str), 1)
    for cell in adata.obs_names[cells < 0][:1]:
        raise ValueError(
            f"the result has no scores for the cell {cell!r}; annotate adata[result.row_positions].copy(), "
            "or get the scores of all cells from result.transform(adata)"
        )
    for gene in np.setdiff1d(np.arange(result.shape[1]), genes)[:1]:
        labels = result.column_labels
        raise ValueError(
            f"the AnnData lacks the gene {gene if labels is None else labels[gene]}, which the result uses"
        )
    adata.obsm["X_pca"] = scores[cells].astype(np.result_type("f4", "c8" if scores.dtype.kind == "c" else "f4"))
    adata.varm["PCs"] = np.where(genes[:, None] >= 0, components.T[genes], 0)
    adata.uns["pca"] = {
        "params": {"zero_center": result._recipe.center},
        "variance": result.explained_variance,
        "variance_ratio": result.explained_variance_ratio,
    }


def _matches(kept: Selection, names: Array, side: int) -> Array:
    """For each of these names, its line in the result, or -1. Position counts only where names cannot."""
    every, what = Selection(kept.source).of_each_line(side), ("cells", "genes")[side]
    own = None if every is None else every.astype(str)[kept.lines]
    if len(names) == kept.source.size and (every is None or np.array_equal(every.astype(str), names)):
        lines = np.full(len(names), -1)
        lines[kept.lines] = np.arange(len(kept.lines))
        return lines
    if len(names) == len(kept.lines) and (own is None or np.array_equal(own, names)):
        return np.arange(len(names))
    if own is None:
        raise ValueError(
            f"the AnnData has {len(names)} {what}, but the result has {len(kept.lines)} and no names for them"
        )
    line_of = {name: line for line, name in enumerate(own.tolist())}
    lines = np.array([line_of.get(name, -1) for name in names.tolist()])
    if len(line_of) < len(own) or len(np.unique(lines[lines >= 0])) < (lines >= 0).sum():
        raise ValueError(f"the names of the {what} repeat, and are not in the result's order; make them unique")
    return lines
