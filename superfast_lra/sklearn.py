"""scikit-learn estimators that also take a path, a URL or an on-disk array. Needs the `sklearn` extra."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from storage_adapters import Matrix
from storage_adapters._internal import Array, library_of, require, unmasked, with_labels_of_table

from ._api.approximate import pca
from ._api.fitting import warn_unless_converged
from ._api.result import Result, as_result
from ._api.sources import opened
from ._api.update import update
from ._linalg.tall import epsilon

require("sklearn", "sklearn", "superfast_lra.sklearn")

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin  # noqa: E402
from sklearn.utils import check_array, check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["PCA", "TruncatedSVD"]


_PRECISION = 1e-3
_NULL_ROUNDINGS = 2  # of the data's norm: a singular value below this is rounding error


def _is_stored(X: Any) -> bool:
    """Whether it is ours to open, and not scikit-learn's to convert."""
    first = X[0] if isinstance(X, list | tuple) and X else X
    return (
        isinstance(first, str | os.PathLike)
        or isinstance(X, Matrix | np.memmap)
        or np.ma.is_masked(X)
        or library_of(first) in ("zarr", "h5py", "dask", "xarray", "netCDF4", "h5netcdf")
    )


def _has_groups(X: Any) -> bool:
    return isinstance(X, str | os.PathLike | list | tuple) or hasattr(X, "keys")


def _in_memory(given: Any, values: Any) -> Matrix:
    """The values that scikit-learn has checked, with the labels that they had."""
    tiles = opened(values, None).tiles
    return Matrix(with_labels_of_table(tiles, given) if library_of(given) == "pandas" else tiles)


class _Decomposition(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    n_components: Any
    random_state: Any
    dataset: str | None
    excess: float
    precision: float | str | None
    method: str
    max_read: float | None
    memory: int | str | None

    def _open(self, X: Any, reset: bool) -> Matrix:
        like = None if reset else self.result_
        if not _is_stored(X):
            values = unmasked(X) if isinstance(X, list) and any(map(np.ma.isMaskedArray, X)) else X
            values = validate_data(
                self, values, reset=reset, accept_sparse=("csr", "csc"), dtype=("float64", "float32")
            )
            return _in_memory(X, values)
        matrix = Matrix(opened(X, self.dataset if _has_groups(X) else None, like).tiles)
        if reset:
            validate_data(self, np.broadcast_to(0.0, (1, matrix.shape[1])), reset=True, skip_check_array=True)
        return matrix

    def _approximate(self, matrix: Matrix, **options: Any) -> Result:
        seed = self.random_state or 0
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31)
        is_sampled = self.method == "sample" or (self.max_read is not None and self.max_read < 1)
        precision: Any = (None if is_sampled else _PRECISION) if self.precision == "auto" else self.precision
        return pca(
            matrix,
            precision=precision,
            excess=self.excess,
            method=self.method,
            max_read=self.max_read,
            memory=self.memory,
            seed=int(seed),
            **options,
        )

    def _fit(self, matrix: Matrix, **options: Any) -> Result:
        wanted, most = self.n_components, min(matrix.shape)
        if wanted is None or (isinstance(wanted, Integral) and 1 <= int(wanted) <= most):
            result = self._approximate(matrix, rank=most if wanted is None else int(wanted), **options)
        elif isinstance(wanted, Real) and 0 < float(wanted) < 1:
            result = self._approximate(matrix, tolerance=math.sqrt(1 - float(wanted)), **options)
        else:
            raise ValueError(
                f"n_components={wanted!r} must be a fraction between 0 and 1, or from 1 to min(n_samples, n_features) "
                f"with n_samples={matrix.shape[0]} and n_features={matrix.shape[1]}"
            )
        return self._adopt(result, matrix)

    def _adopt(self, result: Result, matrix: Matrix) -> Result:
        components = result._need("Vt")
        # scikit-learn's sign: the largest entry of each component is positive.
        signs = np.sign(components[np.arange(result.rank), np.nanargmax(abs(components), axis=1)])
        self.result_ = replace(result, Vt=components / signs[:, None], U=None if result.U is None else result.U * signs)
        self.components_ = self.result_._need("Vt")
        if (
            matrix.dtype == "f4"
        ):  # sparse data is worked on in double precision, but its estimator is expected in single
            self.components_ = self.components_.astype("f4")
        self.n_components_ = self._n_features_out = result.rank
        self.singular_values_ = self._real(result.s)
        return self.result_

    def _real(self, values: Array) -> Array:
        return values.astype(np.finfo(self.components_.dtype).dtype)

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self)
        matrix = self._open(X, reset=False)
        scores: Array = self.result_.transform(matrix, memory=self.memory)
        return scores.astype("f4") if matrix.dtype == self.components_.dtype == "f4" else scores

    def _checked_scores(self, X: Any) -> Array:
        """`transform` gives NaN for a wholly missing row."""
        check_is_fitted(self)
        scores = np.asarray(check_array(unmasked(X) if np.ma.is_masked(X) else X, ensure_all_finite="allow-nan"))
        if scores.shape[1] != self.n_components_:
            raise ValueError(
                f"the scores have {scores.shape[1]} columns, but there are {self.n_components_} components"
            )
        return scores

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class PCA(_Decomposition):
    """Principal component analysis with scikit-learn's names. `result_` holds the error and the access counts.

    `n_components` is a count, a fraction of the variance to explain, or None for all. `random_state=None` is seed 0.
    `dataset`, `excess`, `method`, `max_read` and `memory` are as in `pca`, and so is `precision`, where "auto" is 1e-3
    unless `method` or `max_read` asks for a sample.
    """

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        whiten: bool = False,
        random_state: Any = None,
        dataset: str | None = None,
        excess: float = 0.05,
        precision: float | str | None = "auto",
        method: str = "auto",
        max_read: float | None = None,
        memory: int | str | None = None,
    ) -> None:
        self.n_components, self.whiten, self.random_state, self.dataset = n_components, whiten, random_state, dataset
        self.excess, self.method, self.max_read, self.memory = excess, method, max_read, memory
        self.precision = precision

    def fit(self, X: Any, y: Any = None) -> Self:
        return self._describe(self._fit(self._open(X, reset=True), center=True, factors="right"))

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Append rows to those fitted so far, as `Result.update` does. The first rows settle the rank."""
        if not hasattr(self, "result_"):
            return self.fit(X)
        if isinstance(self.n_components, Integral) and self.n_components != self.n_components_:
            raise ValueError(
                f"n_components has changed from {self.n_components_} to {self.n_components} between calls of "
                "partial_fit; set it back, or call fit"
            )
        matrix = self._open(X, reset=False)
        result = as_result(update(self.result_, opened(matrix, None), self.memory))
        # The precision of a fit to all the rows is not to be expected.
        if result.excess > self.excess or result.error.relative > (result.provenance["options"]["tolerance"] or 1):
            warn_unless_converged(result)
        return self._describe(self._adopt(result, matrix))

    def _describe(self, result: Result) -> Self:
        assert result.mean is not None
        self.mean_, self.n_samples_ = result.mean.astype(self.components_.dtype), result._live_rows
        self.explained_variance_ = self._real(result.explained_variance)
        self.explained_variance_ratio_ = self._real(result.explained_variance_ratio)
        unexplained = (result.error.relative * result.norm) ** 2 / max(self.n_samples_ - 1, 1)
        rest = min(self.n_samples_, int((~np.isnan(self.mean_)).sum())) - result.rank
        self.noise_variance_ = unexplained / rest if rest > 0 else 0.0
        return self

    def _whitening(self) -> Array:
        """0 for a component that holds nothing but rounding error, which whitening would blow up."""
        deviations, values = np.sqrt(self.explained_variance_), self.singular_values_
        norm = math.hypot(self.result_.norm, math.sqrt(self.n_samples_) * np.linalg.norm(np.nan_to_num(self.mean_)))
        is_real = values > _NULL_ROUNDINGS * max(epsilon(self.components_.dtype), 8 * epsilon("f8")) * norm
        return np.divide(1, deviations, out=np.zeros_like(deviations), where=is_real)

    def transform(self, X: Any) -> Array:
        scores = self._scores(X)
        return scores * self._whitening() if self.whiten else scores

    def inverse_transform(self, X: Any) -> Array:
        scores = self._checked_scores(X)
        scores = scores * np.sqrt(self.explained_variance_) if self.whiten else scores
        return np.asarray(scores @ self.components_ + self.mean_)


class TruncatedSVD(_Decomposition):
    """The SVD without centring, with scikit-learn's names. Its arguments are those of `PCA`, less `whiten`.

    A fraction as `n_components` is of the squared norm. `explained_variance_ratio_` needs the columns' total variance,
    which takes a second, centred run of rank 1.
    """

    def __init__(
        self,
        n_components: int | float | None = 2,
        *,
        random_state: Any = None,
        dataset: str | None = None,
        excess: float = 0.05,
        precision: float | str | None = "auto",
        method: str = "auto",
        max_read: float | None = None,
        memory: int | str | None = None,
    ) -> None:
        self.n_components, self.random_state, self.dataset = n_components, random_state, dataset
        self.excess, self.method, self.max_read, self.memory = excess, method, max_read, memory
        self.precision = precision

    def fit(self, X: Any, y: Any = None) -> Self:
        matrix = self._open(X, reset=True)
        result = self._fit(matrix, center=False)
        variances = np.nanvar(result._need("U") * result.s, axis=0)
        total = self._approximate(matrix, rank=1, center=True, factors="right").norm ** 2 / result._live_rows
        self.explained_variance_, self.explained_variance_ratio_ = (
            self._real(variances),
            self._real(variances / (total or 1)),
        )
        return self

    def transform(self, X: Any) -> Array:
        return self._scores(X)

    def inverse_transform(self, X: Any) -> Array:
        return np.asarray(self._checked_scores(X) @ self.components_)
