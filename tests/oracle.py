"""What the manual promises, in plain dense NumPy. Nothing here uses the package's own arithmetic."""

import hashlib
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn.feature_extraction.text import TfidfTransformer


@dataclass(frozen=True)
class Definition:
    """M = (source − mean) / scale × weights. Masked lines are 0 in M, and NaN in all that is returned."""

    mean: np.ndarray
    scale: np.ndarray
    weights: np.ndarray
    fill: np.ndarray
    live: np.ndarray
    imputing: np.ndarray | None = None  # components, as rows

    @classmethod
    def of(cls, values, center=False, scale=False, weights=None):
        live = ~np.isnan(values).all(axis=0)
        known = np.where(live, widened(values), 0)
        fill, deviation = np.nanmean(known, axis=0), np.nanstd(known, axis=0)
        spread = np.where(deviation > 1e-9 * abs(fill), deviation, 1) if scale else np.ones(len(live))
        weights = np.ones(len(live)) if weights is None else np.nan_to_num(weights)
        return cls(fill if center else 0 * fill, spread, weights, fill, live)

    def as_in(self, result):
        """With the mean and scale that a result states, since a sample only estimates them, and with its imputation."""
        imputes = result.provenance["options"]["missing"] == "impute"
        return replace(
            self,
            mean=self.mean if result.mean is None else np.nan_to_num(result.mean),
            scale=self.scale if result.scale is None else np.nan_to_num(result.scale, nan=1),
            imputing=np.nan_to_num(widened(result.Vt)) if imputes else None,
        )

    def matrix(self, values):
        gaps, gain = np.isnan(values), self.weights / self.scale
        rows = (np.where(gaps, self.fill, widened(values)) - self.mean) * gain * self.live
        for row, holes in zip(rows, gaps & self.live, strict=True):
            if self.imputing is not None and holes.any():
                scores = np.linalg.lstsq(self.imputing[:, ~holes].T, row[~holes])[0]
                row[holes] = scores @ self.imputing[:, holes]
        return rows * live_rows(values)[:, None]

    def scores(self, values, components):
        scores = self.matrix(values) @ np.nan_to_num(components).conj().T
        return np.where(live_rows(values)[:, None], scores, np.nan)

    def in_source_units(self, rows):
        inverse = np.divide(self.scale, self.weights, out=np.zeros(len(self.scale)), where=self.weights > 0)
        return np.where(self.live, rows * inverse + self.mean, np.nan)


def prepared(values, steps, dates=None, latitudes=None, learnt=None, groups=None, filters=True):
    """The steps of `prepare`, one by one: the values, the columns that are left, and what was learnt for other rows.

    That has the rows that are left too, as "rows".
    """
    x, kept, learnt = widened(values), np.arange(values.shape[1]), dict(learnt or {})
    rows = np.arange(len(values))

    def learnt_once(number, find, *arguments):
        if number not in learnt:
            learnt[number] = find(*arguments)
        return learnt[number]

    for number, step in enumerate(steps):
        once = partial(learnt_once, number)
        name, *words = ["function"] if callable(step) else step.split(":")
        argument = next((word for word in words if "=" not in word), "")
        options, keep = dict(word.split("=") for word in words if "=" in word), slice(None)
        if name == "filter_rows":
            passing = ((abs(x) > 0).sum(axis=1) >= int(argument)) | (not filters)
            x, rows = x[passing], rows[passing]
        elif name == "filter_columns":
            keep = once(np.greater_equal, (abs(x) > 0).sum(axis=0), int(argument))
        elif name == "normalize":
            sums = np.nansum(x, axis=1, keepdims=True)
            x = x / np.where(sums > 0, sums, 1) * once(float, argument or np.median(sums[sums > 0]))
        elif name in ("unit", "tfidf"):
            if name == "tfidf":
                x = x * once(lambda own: TfidfTransformer().fit(own).idf_, x)
            lengths = np.sqrt(np.nansum(abs(x) ** 2, axis=1, keepdims=True))
            x = x / np.where(lengths > 0, lengths, 1)
        elif name == "variable":
            own = groups[rows] if "by" in options else None
            if "flavor" in options:
                keep = once(genes_of_seurat_3, widened(values)[np.ix_(rows, kept)], int(argument), own)
            else:
                keep = once(variable_genes, x, int(argument), own)
        elif name == "standardize":
            mean, deviation = once(lambda own: (own.mean().to_numpy(), own.std().to_numpy()), pd.DataFrame(x))
            limit = float(argument or "inf")
            x = ((x - mean) / np.where(deviation > 1e-12, deviation, 1)).clip(-limit, limit)
        elif name == "genotype":
            p, gaps = once(tuple, [np.nanmean(x, axis=0) / 2, np.isnan(x).mean(axis=0)])
            keep = (np.minimum(p, 1 - p) >= float(argument or 0) - 1e-12) & (p > 0) & (p < 1)
            keep &= gaps <= float(options.get("missing", 1))
            x = np.nan_to_num((x - 2 * p) / np.sqrt(np.where(keep, 2 * p * (1 - p), 1)))
        elif name == "anomalies":
            first, last = map(int, options.get("base", "0..9999").split(".."))
            base = pd.DataFrame(x, dates[rows])[(dates[rows].year >= first) & (dates[rows].year <= last)]
            x = x - once(base.groupby(base.index.month).mean).loc[dates[rows].month].to_numpy()
        elif name == "detrend":
            design = np.c_[np.ones(len(x)), (dates[rows] - pd.Timestamp("2004")).days]
            x = x - design @ once(np.matmul, np.linalg.pinv(design), x)
        elif name == "coslat":
            x = x * np.sqrt(np.cos(np.radians(latitudes[kept])))
        else:
            x = np.log1p(x) if name == "log1p" else step(x)
        x, kept = x[:, keep], kept[keep]
    return x, kept, learnt | {"rows": rows}


def variable_genes(logarithms, count, groups=None):
    """Seurat's normalised dispersion. With groups, genes go by the number of those that keep them, then by its mean."""
    table = pd.DataFrame(np.expm1(logarithms))
    if groups is None:
        score = dispersions(table)
        return (score >= score.nlargest(count).min()).to_numpy()
    scores = [dispersions(own.loc[:, own.any()]) for _, own in table.groupby(groups)]
    votes = sum((own >= own.nlargest(count).min()).reindex(table.columns, fill_value=False) for own in scores)
    mean = pd.DataFrame([own.reindex(table.columns, fill_value=0) for own in scores]).mean()
    return table.columns.isin(
        pd.DataFrame({"a": votes, "b": mean}).sort_values(["a", "b"], ascending=False).index[:count]
    )


def dispersions(table):
    """In twenty bins of the mean."""
    dispersion = np.log((table.var() / table.mean()).replace(0, np.nan))
    bins = dispersion.groupby(pd.cut(np.log1p(table.mean()), 20), observed=True)
    score = ((dispersion - bins.transform("mean")) / bins.transform("std")).mask(bins.transform("count") == 1, 1)
    return score.where(dispersion.notna()).round(9)


def genes_of_seurat_3(counts, count, groups=None):
    """By the variance of counts that are standardised by their trend, and clipped at the root of the cells."""
    ranks = []
    for _, own in pd.DataFrame(counts).groupby(np.zeros(len(counts)) if groups is None else groups):
        own = own.loc[:, own.var() > 0]
        trend = pytest.importorskip("skmisc.loess").loess(np.log10(own.mean()), np.log10(own.var()), span=0.3, degree=2)
        trend.fit()
        standard = ((own - own.mean()) / 10 ** (trend.outputs.fitted_values / 2)).clip(upper=len(own) ** 0.5)
        ranks.append((standard**2).sum().nlargest(count).rank(ascending=False))
    ranks = pd.DataFrame(ranks).reindex(columns=range(counts.shape[1]))
    return ranks.columns.isin(
        pd.DataFrame({"a": ranks.median(), "b": -ranks.count()}).sort_values(["a", "b"]).index[:count]
    )


def widened(values):
    return values.astype(np.result_type(values.dtype, "f8"))


def live_rows(values):
    return ~np.isnan(values).all(axis=1)


def approximation(matrix, result):
    """With one factor, it is the projection onto that."""
    left, right = (None if factor is None else np.nan_to_num(widened(factor)) for factor in (result.U, result.Vt))
    if left is None:
        return matrix @ right.conj().T @ right
    return left @ (left.conj().T @ matrix) if right is None else left * result.s @ right


_SPECTRA = {}


def spectrum(matrix):
    """Many tests ask for that of the same large matrix."""
    matrix = np.ascontiguousarray(matrix)
    key = matrix.shape, matrix.dtype, hashlib.sha256(matrix).digest()
    if key not in _SPECTRA:
        _SPECTRA[key] = _singular_values(matrix)
    return _SPECTRA[key].copy()


def _singular_values(matrix):
    """Those of a large matrix come several times faster from its Gram matrix, where that leaves each six digits."""
    if matrix.size > 10**6 and matrix.dtype == "f8":
        squares = np.linalg.eigvalsh(matrix.T @ matrix if len(matrix) > matrix.shape[1] else matrix @ matrix.T)[::-1]
        if squares[-1] > 1e-9 * squares[0]:
            return np.sqrt(squares)
    return np.linalg.svd(matrix, compute_uv=False)


def excess(squared_error, matrix, rank):
    squares = spectrum(matrix) ** 2
    best, captured = squares[rank:].sum(), squares[:rank].sum()
    return (squared_error - best) / min(best, captured)


def smallest_rank(matrix, tolerance):
    squares = spectrum(matrix) ** 2
    return next(rank for rank in range(1, len(squares) + 1) if squares[rank:].sum() <= tolerance**2 * squares.sum())


def angles(found, true):
    """In degrees, between matching rows."""
    found = np.nan_to_num(widened(found))
    along = (found * true.conj()).sum(axis=1)
    return np.degrees(np.arctan2(np.linalg.norm(found - along[:, None] * true, axis=1), abs(along)))


def misses(result, matrix):
    """The relative error of each singular value, and the larger angle of its two vectors."""
    left, s, right = np.linalg.svd(matrix, full_matrices=False)
    pairs = ((None if result.U is None else result.U.T, left.T), (result.Vt, right))
    turned = [angles(found, true[: result.rank]) for found, true in pairs if found is not None]
    return abs(result.s / s[: result.rank] - 1), np.max(turned, axis=0)
