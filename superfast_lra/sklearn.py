"""scikit-learn estimators that also take a path, a URL or an on-disk array. Needs the `sklearn` extra."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from storage_adapters import Matrix, open_matrix
from storage_adapters._internal import Array, require

from ._approximate import approximate
from ._results.result import Result

require("sklearn", "sklearn", "superfast_lra.sklearn")

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin  # noqa: E402
from sklearn.utils import check_array, check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["PCA", "TruncatedSVD"]


def _is_stored(X: Any) -> bool:
    first = X[0] if isinstance(X, list) and X else X
    library = type(X).__module__.partition(".")[0]
    return (
        isinstance(first, str | os.PathLike)
        or isinstance(X, Matrix | np.memmap)
        or library in ("zarr", "h5py", "dask", "xarray")
    )


class _Decomposition(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    n_components: Any
    random_state: Any
    dataset: str | None
    excess: float
    method: str
    max_read: float | None
    memory: int | str | None

    def _open(self, X: Any, reset: bool) -> Matrix:
        if not _is_stored(X):
            return open_matrix(
                validate_data(self, X, reset=reset, accept_sparse=("csr", "csc"), dtype=("float64", "float32"))
            )
        matrix = open_matrix(X, self.dataset if isinstance(X, str | os.PathLike | list) or hasattr(X, "keys") else None)
        validate_data(self, np.broadcast_to(0.0, (1, matrix.shape[1])), reset=reset, skip_check_array=True)
        return matrix

    def _approximate(self, matrix: Matrix, **options: Any) -> Result:
        state = self.random_state
        seed = (
            0
            if state is None
            else int(state)
            if isinstance(state, Integral)
            else int(check_random_state(state).randint(2**31))
        )
        return approximate(
            matrix,
            excess=self.excess,
            method=self.method,
            max_read=self.max_read,
            memory=self.memory,
            seed=seed,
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
        components = result._need("Vt")
        # scikit-learn's sign: the largest entry of each component is positive.
        signs = np.sign(components[np.arange(result.rank), np.nanargmax(abs(components), axis=1)])
        self.result_ = replace(result, Vt=components / signs[:, None], U=None if result.U is None else result.U * signs)
        self.components_ = self.result_._need("Vt")
        self.singular_values_ = self._real(result.s)
        self.n_components_ = self._n_features_out = result.rank
        return self.result_

    def _real(self, values: Array) -> Array:
        return values.astype(np.finfo(self.components_.dtype).dtype)

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self)
        matrix = self._open(X, reset=False)
        scores: Array = self.result_.transform(matrix)
        return scores.astype("f4") if matrix.dtype == self.components_.dtype == "f4" else scores

    def _keep_precision(self, matrix: Matrix) -> None:
        """Sparse float32 data is worked on in double precision, but its estimator is expected in single."""
        if matrix.dtype == "f4":
            self.components_ = self.components_.astype("f4")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class PCA(_Decomposition):
    """Principal component analysis with scikit-learn's names. `result_` holds the error and the access counts.

    `n_components` is a count, a fraction of the variance to explain, or None for all. `random_state=None` is seed 0.
    `dataset`, `excess`, `method`, `max_read` and `memory` are as in `approximate`.
    """

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        whiten: bool = False,
        random_state: Any = None,
        dataset: str | None = None,
        excess: float = 0.05,
        method: str = "auto",
        max_read: float | None = None,
        memory: int | str | None = None,
    ) -> None:
        self.n_components, self.whiten, self.random_state, self.dataset = n_components, whiten, random_state, dataset
        self.excess, self.method, self.max_read, self.memory = excess, method, max_read, memory

    def fit(self, X: Any, y: Any = None) -> Self:
        matrix = self._open(X, reset=True)
        result = self._fit(matrix, center=True, factors="right")
        self._keep_precision(matrix)
        assert result.mean is not None
        self.mean_, self.n_samples_ = result.mean.astype(self.components_.dtype), result._live_rows
        self.explained_variance_ = self._real(result.explained_variance)
        self.explained_variance_ratio_ = self._real(result.explained_variance_ratio)
        unexplained = (result.error.relative * result.norm) ** 2 / max(self.n_samples_ - 1, 1)
        self.noise_variance_ = unexplained / rest if (rest := min(matrix.shape) - result.rank) else 0.0
        return self

    def _spread(self) -> Array | int:
        return np.maximum(np.sqrt(self.explained_variance_), np.finfo(self.components_.dtype).eps) if self.whiten else 1

    def transform(self, X: Any) -> Array:
        return self._scores(X) / self._spread()

    def inverse_transform(self, X: Any) -> Array:
        check_is_fitted(self)
        return np.asarray(check_array(X) * self._spread() @ self.components_ + self.mean_)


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
        method: str = "auto",
        max_read: float | None = None,
        memory: int | str | None = None,
    ) -> None:
        self.n_components, self.random_state, self.dataset = n_components, random_state, dataset
        self.excess, self.method, self.max_read, self.memory = excess, method, max_read, memory

    def fit(self, X: Any, y: Any = None) -> Self:
        matrix = self._open(X, reset=True)
        result = self._fit(matrix)
        self._keep_precision(matrix)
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
        check_is_fitted(self)
        return np.asarray(check_array(X) @ self.components_)
