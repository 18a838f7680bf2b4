import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import decomposition
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from superfast_lra.sklearn import PCA, TruncatedSVD

from .support import noisy, write_zarr

VALUES = noisy(200, 40, dtype="f8") + 1


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("estimator", [PCA(), PCA(2, whiten=True), TruncatedSVD()])
def test_check_estimator(estimator):
    assert all(outcome["status"] != "failed" for outcome in check_estimator(estimator))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (PCA(4), decomposition.PCA(4)),
        (PCA(0.9, whiten=True), decomposition.PCA(0.9, whiten=True)),
        (TruncatedSVD(4), decomposition.TruncatedSVD(4, algorithm="arpack")),
    ],
)
def test_a_path_gives_what_scikit_learn_gives_on_the_array(tmp_path, ours, theirs):
    scores = ours.fit_transform(write_zarr(tmp_path / "a", VALUES, (50, 20)))
    assert_allclose(scores, theirs.fit_transform(VALUES), atol=1e-6)
    assert_allclose(ours.inverse_transform(scores), theirs.inverse_transform(scores), atol=1e-6)
    for name in (name for name in vars(theirs) if name.endswith("_")):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-6, err_msg=name)
    assert ours.get_feature_names_out().tolist() == theirs.get_feature_names_out().tolist()


def test_a_pipeline_starts_from_a_path(tmp_path):
    store, target = write_zarr(tmp_path / "a", VALUES, (50, 20)), VALUES @ np.linalg.svd(VALUES - VALUES.mean(0))[2][0]
    assert make_pipeline(PCA(3, random_state=1), LinearRegression()).fit(store, target).score(store, target) > 0.999


def test_partial_fit_gives_what_one_fit_to_all_the_rows_gives():
    values, ours = noisy(3000, 200, dtype="f8") + 4, PCA(5)
    for batch in np.array_split(values, 6):
        ours.partial_fit(batch)
    theirs = decomposition.PCA(5, svd_solver="full").fit(values)
    assert ours.n_samples_ == 3000
    for name in ("mean_", "explained_variance_", "explained_variance_ratio_", "noise_variance_"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-3)
    assert_allclose(ours.components_, theirs.components_, atol=1e-3)


def test_a_fraction_of_the_variance_gets_as_many_components_as_in_scikit_learn():
    values = noisy(3000, 400, noise=0.5)
    assert PCA(0.95).fit(values).n_components_ == decomposition.PCA(0.95).fit(values).n_components_ > 100


def test_scores_of_the_wrong_width_are_refused():
    with pytest.raises(ValueError, match="3 columns, but there are 2 components"):
        PCA(2).fit(noisy(30, 9)).inverse_transform(np.ones((4, 3)))


@pytest.mark.parametrize(
    "options", [{"n_components": 5}, {"n_components": 5, "whiten": True}, {"n_components": "mle"}, {}]
)
def test_the_likelihood_and_covariance_are_scikit_learns(options):
    values = noisy(300, 25, dtype="f8") + 3
    ours, theirs = (
        kind(svd_solver="full", copy=True, tol=0.0, **options).fit(values) for kind in (PCA, decomposition.PCA)
    )
    assert ours.n_components_ == theirs.n_components_
    assert_allclose(ours.get_covariance(), theirs.get_covariance(), atol=1e-8)
    assert_allclose(ours.get_precision(), theirs.get_precision(), atol=1e-6)
    assert_allclose(ours.score_samples(values[:9] + 0.1), theirs.score_samples(values[:9] + 0.1), rtol=1e-6)


def test_the_estimators_use_their_components_as_they_stand():
    for estimator in (PCA(4).fit(VALUES), TruncatedSVD(4, algorithm="arpack", n_iter=7).fit(VALUES)):
        scores = estimator.transform(VALUES)
        estimator.components_ = -estimator.components_[:2]
        assert_allclose(estimator.transform(VALUES), -scores[:, :2], atol=1e-4)
