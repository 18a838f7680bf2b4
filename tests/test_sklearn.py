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
