"""The small decompositions that end a Gram pass, against LAPACK."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from superfast_lra import pca
from superfast_lra._linalg import eigenpairs
from superfast_lra._linalg.tall import tall_svd
from superfast_lra._linalg.threads import thread_pool

from ..support import force

SIZE, COUNT = 800, 24
PLACES = np.arange(1.0, SIZE + 1)
SPECTRA = {
    "slow": 1 / PLACES,
    "steep": 0.5**PLACES,
    "flat": 2 - PLACES / SIZE,
    "of low rank": np.where(PLACES < 6, 1 / PLACES, 0),
    "in pairs": 1 / np.ceil(PLACES / 2),
    "twenty times the same": np.where(PLACES <= 20, 1, 1 / PLACES),
    "twenty times nearly the same": np.where(PLACES <= 20, 1 - 1e-10 * PLACES, 1 / PLACES),
    "zero": 0 * PLACES,
}


@pytest.fixture(scope="module", params=["real", "complex"])
def directions(request):
    parts = np.random.default_rng(0).standard_normal((2, SIZE, SIZE))
    return np.linalg.qr(parts[0] + 1j * parts[1] if request.param == "complex" else parts[0])[0]


@pytest.mark.parametrize("name", SPECTRA)
def test_leading_eigenpairs(name, directions):
    spectrum = 1e-40 * SPECTRA[name]
    gram = directions * spectrum @ directions.conj().T
    values, vectors, residuals = eigenpairs.leading_eigenpairs(gram.copy(), np.full(COUNT, 1e-7))
    assert_allclose(values, spectrum[:COUNT], rtol=1e-9, atol=1e-14 * spectrum[0])
    assert_allclose(vectors.conj().T @ vectors, np.eye(COUNT), atol=1e-12)
    true = np.linalg.norm(gram @ vectors - vectors * values, axis=0)
    assert (true <= np.minimum(1.01 * residuals, 1e-7 * abs(values)) + 2e-14 * spectrum[0]).all()
    if name in ("slow", "in pairs"):
        assert residuals.all()  # LAPACK was not needed


def test_a_wide_gram_matrix_gives_the_same_components_on_any_threads(directions, monkeypatch):
    force(monkeypatch, gram=True)
    left = np.linalg.qr(np.random.default_rng(1).standard_normal((1000, SIZE)))[0]
    values = (left / PLACES @ directions.T).astype("c8" if directions.dtype.kind == "c" else "f4")
    one, two = (pca(values, 5, center=False, threads=threads) for threads in (1, 2))
    assert_array_equal(one.U, two.U)
    assert_allclose(one.s, 1 / PLACES[:5], rtol=1e-5)
    assert_allclose(abs(one.Vt @ directions[:, :5].conj()), np.eye(5), atol=1e-4)
    assert one.uncertainty.angles.max() < 1


@pytest.mark.parametrize("overlap", [0, 1e-3, 0.03, 1e3])
@pytest.mark.parametrize("sizes", [0.1 ** np.arange(8), np.ones(8), np.arange(8), np.full(8, 1e-200)])
def test_svd_of_nearly_orthogonal_columns(overlap, sizes, directions):
    values = (directions[:, :8] + overlap * directions[:, :1]) * sizes
    with thread_pool(2):
        left, s, right = tall_svd(values.copy())
    assert_allclose(s, np.linalg.svd(values, compute_uv=False), rtol=1e-9, atol=1e-15 * s[0])
    assert_allclose(left.conj().T @ left, np.eye(8), atol=1e-12)
    assert_allclose(left * s @ right.T, values, atol=1e-14 * s[0])
