"""scikit-learn estimators that also take a path, a URL or an on-disk array. Needs the `sklearn` extra."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from storage_adapters import Matrix
from storage_adapters._internal import Array, is_anndata, library_of, require, unmasked, with_labels_of_table

from ._api.aligning import Rows, aligned
from ._api.approximate import pca
from ._api.preparing import as_chosen
from ._api.result import Result, as_result
from ._api.sources import Choice, opened
from ._api.update import update
from ._checks import one_of
from ._linalg.likelihood import covariance, log_likelihoods
from ._linalg.tall import epsilon
from ._matrix.recipe import Statistic
from ._results.shortfall import warn_unless_converged

require("sklearn", "sklearn", "superfast_lra.sklearn")

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin  # noqa: E402
from sklearn.utils import check_array, check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["PCA", "TruncatedSVD"]


_PRECISION, _EXACT_PRECISION = 1e-3, 1e-4
_ANY_PRECISION, _ANY_EXCESS = 0.5, 1.0
_EXACT_SOLVERS = ("full", "covariance_eigh", "arpack")
_NULL_ROUNDINGS = 2  # of the entries that make up a component: a singular value below this is rounding error


def _is_stored(X: Any) -> bool:
    """Whether it is ours to open, and not scikit-learn's to convert."""
    first = X[0] if isinstance(X, list | tuple) and X else X
    return (
        isinstance(first, str | os.PathLike)
        or isinstance(X, Matrix | np.memmap)
        or np.ma.is_masked(X)
        or is_anndata(first)
        or library_of(first) in ("zarr", "h5py", "dask", "xarray", "netCDF4", "h5netcdf")
    )


def _has_groups(X: Any) -> bool:
    return isinstance(X, str | os.PathLike | list | tuple) or hasattr(X, "keys") or hasattr(X, "layers")


def _in_memory(given: Any, values: Any) -> Matrix:
    """The values that scikit-learn has checked, with the labels that they had."""
    counted = opened(values, None).counted
    return Matrix(with_labels_of_table(counted, given) if library_of(given) == "pandas" else counted)


def _likeliest(whole: Result) -> Result:
    """Minka's choice of the rank, as scikit-learn makes it."""
    from sklearn.decomposition._pca import _infer_dimension

    if whole.shape[0] < whole.shape[1]:
        raise ValueError("n_components='mle' needs at least as many samples as features; give a number instead")
    return whole.truncate(max(1, int(_infer_dimension(whole.explained_variance, whole._live_rows))))


class _Decomposition(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    n_components: Any
    random_state: Any
    dataset: Any
    rows: Any
    columns: Any
    prepare: Any
    missing_value: Any
    excess: float
    precision: float | str | None
    method: str
    max_read: float | None
    memory: int | str | None

    tol: float

    def _is_asked_for_exact(self) -> bool:
        raise NotImplementedError

    def _open(self, X: Any, reset: bool) -> Matrix:
        like = None if reset else self.result_
        if not _is_stored(X):
            values = unmasked(X) if isinstance(X, list) and any(map(np.ma.isMaskedArray, X)) else X
            values = validate_data(
                self,
                values,
                reset=reset,
                accept_sparse=("csr", "csc"),
                dtype=("float64", "float32"),
                ensure_all_finite="allow-nan" if self.prepare else True,
            )
            return _in_memory(X, values)
        matrix = Matrix(opened(X, self.dataset if _has_groups(X) else None, like).counted)
        if reset:
            validate_data(self, np.broadcast_to(0.0, (1, matrix.shape[1])), reset=True, skip_check_array=True)
        return matrix

    def _approximate(self, matrix: Matrix, only_for_norm: bool = False, **options: Any) -> Result:
        seed, excess = self.random_state or 0, self.excess
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31)
        is_sampled = self.method == "sample" or (self.max_read is not None and self.max_read < 1)
        usual = max(_EXACT_PRECISION, self.tol) if self._is_asked_for_exact() else _PRECISION
        precision: Any = (
            (None if is_sampled else min(usual, _PRECISION)) if self.precision == "auto" else self.precision
        )
        if only_for_norm and not is_sampled:  # one pass measures that, whatever else it finds
            precision, excess = _ANY_PRECISION, _ANY_EXCESS
        return pca(
            matrix,
            precision=precision,
            excess=excess,
            method=self.method,
            max_read=self.max_read,
            memory=self.memory,
            seed=int(seed),
            rows=self.rows,
            columns=self.columns,
            prepare=self.prepare,
            missing_value=self.missing_value,
            **options,
        )

    def _fit(self, matrix: Matrix, **options: Any) -> Result:
        wanted, most = self.n_components, min(matrix.shape)
        if wanted in (None, "mle") and not (choice := Choice(self.rows, self.columns, self.prepare)).is_empty:
            most = min(
                as_chosen(opened(matrix, None, missing_value=self.missing_value, **vars(choice))).counted.layout.shape
            )
        if wanted == "mle" and options["center"]:
            result = _likeliest(self._approximate(matrix, rank=most, **options))
        elif wanted is None or (isinstance(wanted, Integral) and 1 <= int(wanted) <= most):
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
        self.singular_values_, self.n_samples_seen_ = self._real(result.s), result._live_rows
        return self.result_

    def _real(self, values: Array) -> Array:
        return values.astype(np.finfo(self.components_.dtype).dtype)

    def _as_it_stands(self) -> Result:
        """The result, with whatever has since been done to `components_` and `mean_`."""
        result, components, mean = self.result_, np.asarray(self.components_), getattr(self, "mean_", None)
        if components.ndim != 2 or components.shape[1] != result.shape[1]:
            raise ValueError(f"components_ must have {result.shape[1]} columns, got shape {components.shape}")
        if result.Vt is not None and np.array_equal(components, result.Vt.astype(components.dtype), equal_nan=True):
            components = result.Vt  # it may have more digits
        recipe = result._recipe
        if (
            result.mean is not None
            and mean is not None
            and not np.array_equal(mean, result.mean.astype(mean.dtype), equal_nan=True)
        ):
            recipe = replace(recipe, mean=Statistic(np.nan_to_num(mean), exact=True))
        return replace(result, Vt=components, s=np.ones(len(components)), _recipe=recipe)

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self)
        matrix = self._open(X, reset=False)
        scores: Array = self._as_it_stands().transform(matrix, memory=self.memory)
        return scores.astype("f4") if matrix.dtype == self.components_.dtype == "f4" else scores

    def _checked_scores(self, X: Any) -> Array:
        """`transform` gives NaN for a wholly missing row."""
        check_is_fitted(self)
        scores = np.asarray(check_array(unmasked(X) if np.ma.is_masked(X) else X, ensure_all_finite="allow-nan"))
        if scores.shape[1] != len(self.components_):
            raise ValueError(
                f"the scores have {scores.shape[1]} columns, but there are {len(self.components_)} components"
            )
        return scores

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class PCA(_Decomposition):
    """Principal component analysis with scikit-learn's names. `result_` holds the error and the access counts.

    `n_components` is a count, a fraction of the variance to explain, "mle", or None for all. `random_state=None` is
    seed 0. The arguments from `dataset` on are as in `pca`; `rows` applies to `fit` alone. `precision="auto"` is 1e-3;
    or 1e-4 (or `tol`, if that lies between) where `svd_solver` names an exact one; or none for a sample.

    The solver is always ours and X is never written to, so `copy`, `iterated_power`, `n_oversamples` and
    `power_iteration_normalizer` are hints that change nothing.
    """

    def __init__(
        self,
        n_components: int | float | str | None = None,
        *,
        copy: bool = True,
        whiten: bool = False,
        svd_solver: str = "auto",
        tol: float = 0.0,
        iterated_power: int | str = "auto",
        n_oversamples: int = 10,
        power_iteration_normalizer: str = "auto",
        random_state: Any = None,
        dataset: Any = None,
        rows: Any = None,
        columns: Any = None,
        prepare: Any = (),
        missing_value: Any = None,
        excess: float = 0.05,
        precision: float | str | None = "auto",
        method: str = "auto",
        max_read: float | None = None,
        memory: int | str | None = None,
    ) -> None:
        self.n_components, self.whiten, self.random_state, self.dataset = n_components, whiten, random_state, dataset
        self.excess, self.method, self.max_read, self.memory = excess, method, max_read, memory
        self.precision, self.copy, self.svd_solver, self.iterated_power = precision, copy, svd_solver, iterated_power
        self.tol, self.n_oversamples, self.power_iteration_normalizer = tol, n_oversamples, power_iteration_normalizer
        self.rows, self.columns, self.prepare, self.missing_value = rows, columns, prepare, missing_value

    def _is_asked_for_exact(self) -> bool:
        return one_of("svd_solver", self.svd_solver, ("auto", "randomized", *_EXACT_SOLVERS)) in _EXACT_SOLVERS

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
        if result.excess > self.excess or not result._request.accepts_error(result.error.relative):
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
        rounding = _NULL_ROUNDINGS * max(epsilon(self.components_.dtype), 8 * epsilon("f8"))
        # The solver, which does not count the mean, gives an infinite bar to a value that it cannot tell from 0.
        is_unknown = np.isinf(self.result_.uncertainty.values) & (values <= 2 * rounding * self.result_.norm)
        mean_along = np.linalg.norm(np.nan_to_num(self.result_._need("Vt") * self.mean_), axis=1)
        is_real = ~is_unknown & (values > rounding * math.sqrt(self.n_samples_) * mean_along)
        return np.divide(1, deviations, out=np.zeros_like(deviations), where=is_real)

    def transform(self, X: Any) -> Array:
        scores = self._scores(X)
        return scores * self._whitening() if self.whiten else scores

    def inverse_transform(self, X: Any) -> Array:
        scores = self._checked_scores(X)
        scores = scores * np.sqrt(self.explained_variance_) if self.whiten else scores
        return np.asarray(scores @ self.components_ + self.mean_)

    def _loadings(self) -> Array:
        """The model's covariance is that of these rows plus the noise. Whitening enters as in scikit-learn."""
        check_is_fitted(self)
        variances = self.explained_variance_.astype("f8")
        strengths = np.maximum(variances - self.noise_variance_, 0) * (variances if self.whiten else 1)
        return np.asarray(self.components_ * np.sqrt(strengths)[:, None])

    def get_covariance(self) -> Array:
        """That of probabilistic PCA (Tipping and Bishop, 1999)."""
        return covariance(self._loadings(), self.noise_variance_).astype(self.components_.dtype)

    def get_precision(self) -> Array:
        """The inverse of `get_covariance`."""
        return np.linalg.inv(covariance(self._loadings(), self.noise_variance_)).astype(self.components_.dtype)

    def score_samples(self, X: Any) -> Array:
        """The log-likelihood of each row under that model, in one pass."""
        loadings, live = self._loadings(), ~np.isnan(self.mean_)
        source = aligned(opened(self._open(X, reset=False), None, self.result_), self.result_, Rows.PROJECTED)
        matrix, groups = (
            Matrix(source.counted),
            source.counted.layout.row_groups(source.counted.layout.rows.whole, 2**18),
        )
        step = max(1, 2**22 // matrix.shape[1])
        lines = [source.counted.layout.rows.identify(group) for group in groups]
        lines = [part for group in lines for part in np.split(group, range(step, len(group), step))]
        rows = (matrix.rows(part)[:, live] - self.mean_[live] for part in lines)
        found = np.empty(len(matrix))
        found[np.concatenate(lines)] = np.concatenate(
            list(log_likelihoods(rows, loadings[:, live], self.noise_variance_))
        )
        return found

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log-likelihood of the rows that are not blank."""
        return float(np.nanmean(self.score_samples(X)))


class TruncatedSVD(_Decomposition):
    """The SVD without centring, with scikit-learn's names. Its other arguments are as in `PCA`.

    A fraction as `n_components` is of the squared norm. `explained_variance_ratio_` needs the columns' total variance,
    which takes a second, centred run of rank 1. `algorithm="arpack"` counts as an exact solver, and `n_iter` is a hint.
    """

    def __init__(
        self,
        n_components: int | float | None = 2,
        *,
        algorithm: str = "randomized",
        n_iter: int = 5,
        n_oversamples: int = 10,
        power_iteration_normalizer: str = "auto",
        tol: float = 0.0,
        random_state: Any = None,
        dataset: Any = None,
        rows: Any = None,
        columns: Any = None,
        prepare: Any = (),
        missing_value: Any = None,
        excess: float = 0.05,
        precision: float | str | None = "auto",
        method: str = "auto",
        max_read: float | None = None,
        memory: int | str | None = None,
    ) -> None:
        self.n_components, self.random_state, self.dataset = n_components, random_state, dataset
        self.excess, self.method, self.max_read, self.memory = excess, method, max_read, memory
        self.precision, self.algorithm, self.n_iter = precision, algorithm, n_iter
        self.tol, self.n_oversamples, self.power_iteration_normalizer = tol, n_oversamples, power_iteration_normalizer
        self.rows, self.columns, self.prepare, self.missing_value = rows, columns, prepare, missing_value

    def _is_asked_for_exact(self) -> bool:
        return one_of("algorithm", self.algorithm, ("randomized", "arpack")) == "arpack"

    def fit(self, X: Any, y: Any = None) -> Self:
        matrix = self._open(X, reset=True)
        result = self._fit(matrix, center=False)
        variances = np.nanvar(result._need("U") * result.s, axis=0)
        centred = self._approximate(matrix, only_for_norm=True, rank=1, center=True, factors="right")
        total = centred.norm**2 / result._live_rows
        self.explained_variance_, self.explained_variance_ratio_ = (
            self._real(variances),
            self._real(variances / (total or 1)),
        )
        return self

    def transform(self, X: Any) -> Array:
        return self._scores(X)

    def inverse_transform(self, X: Any) -> Array:
        return np.asarray(self._checked_scores(X) @ self.components_)
