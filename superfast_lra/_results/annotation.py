"""Puts a result into an AnnData, where scanpy looks for its own."""

from __future__ import annotations

from typing import Any

import numpy as np

from storage_adapters._internal import AMBIGUOUS, Array, Coordinate, is_anndata, places_of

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
        "params": {"zero_center": result._recipe.center, **_mask(genes >= 0, adata), **_layer(result)},
        "variance": result.explained_variance,
        "variance_ratio": result.explained_variance_ratio,
    }


def _mask(is_used: Array, adata: Any) -> dict[str, Any]:
    """scanpy's `ingest` goes by the column highly_variable, so that is named only if it marks these very genes."""
    if "highly_variable" in adata.var and np.array_equal(adata.var["highly_variable"], is_used):
        return {"use_highly_variable": True, "mask_var": "highly_variable"}
    return {"use_highly_variable": False, "mask_var": None if is_used.all() else is_used}


def _layer(result: Factorization) -> dict[str, str]:
    folder, _, name = (result._recipe.quantity.name or "").partition("/")
    return {"layer": name} if folder == "layers" else {}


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
    assert every is not None
    places = places_of(Coordinate(every.astype(str), {}), Coordinate(names, {}), keeps_order=side == 0)[kept.lines]
    is_doubtful = places == AMBIGUOUS
    if side == 0:  # a barcode that stands once here may be either of two
        is_doubtful |= np.isin(own, own[places < 0]) & (places >= 0)
    if is_doubtful.any():
        raise ValueError(
            f"the result has several {what} called {str(own[is_doubtful][0])!r}; annotate an AnnData that has all of "
            "them, in the order of the fitted files"
        )
    if (places < 0).all():
        raise ValueError(
            f"the AnnData names its {what} like {str(names[0])!r}, and the result like {str(own[0])!r}; rename them"
        )
    lines = np.full(len(names), -1)
    lines[places[places >= 0]] = np.flatnonzero(places >= 0)
    return lines
