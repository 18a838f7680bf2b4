"""Masks, scattered gaps and infinities."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import open_matrix
from superfast_lra import approximate, verify

from ..support import SHARED, assert_orthonormal, needs_shared, noisy, with_spectrum, write_hdf5, write_zarr

MODES = [{"method": "auto"}, {"method": "stream"}, {"method": "sample", "max_read": 2.0}]


@pytest.mark.parametrize("options", MODES)
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("shape", [(600, 400), (200, 1200)])
def test_wholly_missing_lines_are_left_out(tmp_path, options, center, shape):
    values = noisy(*shape, noise=0.01) + 3
    values[[3, *range(100, 140)]] = values[:, [0, *range(200, 260)]] = np.nan
    rows, columns = ~np.isnan(values).all(1), ~np.isnan(values).all(0)
    live = values[rows][:, columns]
    result = approximate(store := write_hdf5(tmp_path / "a.h5", values, (10, 20)), 3, center=center, **options)
    assert_orthonormal(result)
    assert_array_equal(np.isnan(result.block()), np.isnan(values))
    assert_allclose(result.s, np.linalg.svd(live - center * live.mean(0), compute_uv=False)[:3], rtol=0.01)
    assert verify(store, result).error.relative == pytest.approx(
        np.linalg.norm(np.nan_to_num(values - result.block())) / np.linalg.norm(live - center * live.mean(0)), rel=1e-3
    )


@pytest.mark.parametrize(
    "gap", [np.s_[123, 77], np.s_[123, 60:80], np.s_[120:130, 77], np.s_[120:130, 60:80], np.s_[:200, 77]]
)
@pytest.mark.parametrize("method", ["auto", "stream"])
def test_a_scattered_gap_is_refused_with_a_position_in_it(tmp_path, gap, method, monkeypatch):
    import re

    monkeypatch.setattr(
        "superfast_lra._solvers.iteration.shape.piece_span", lambda *_: 1
    )  # a chunk at a time, so that no block sees it all
    values = noisy(300, 200)
    values[gap] = np.nan
    with pytest.raises(ValueError, match="missing='mean'") as caught:
        approximate(write_hdf5(tmp_path / "a.h5", values, (10, 20)), 3, method=method)
    assert np.isnan(values[tuple(map(int, re.search(r"row (\d+), column (\d+)", str(caught.value)).groups()))])


@pytest.mark.parametrize("kind", ["3-d store", "sparse"])
def test_infinity_is_refused_with_its_position(tmp_path, kind):
    values = noisy(300, 200)
    values[123, 77] = -np.inf
    source = (
        scipy.sparse.csr_array(values)
        if kind == "sparse"
        else write_zarr(tmp_path / "a", values.reshape(300, 10, 20), (100, 3, 7))
    )
    with pytest.raises(ValueError, match="row 123, column 77 is infinite"):
        approximate(source, 3, missing="mean")


def test_a_matrix_with_no_values_or_too_few_is_refused():
    values = np.full((20, 10), np.nan)
    with pytest.raises(ValueError, match="every value"):
        approximate(values, 2)
    values[:, :2] = 1
    with pytest.raises(ValueError, match="rank must be at most 2"):
        approximate(values, 3)


def gappy(values):
    holes = np.where(np.random.default_rng(0).random(values.shape) < 0.15, np.nan, values)
    holes[5] = holes[:, 9] = np.nan
    return holes


@pytest.mark.parametrize("method", ["auto", "stream"])
@pytest.mark.parametrize("center", [False, True])
def test_mean_filling_is_the_svd_of_the_filled_matrix(method, center):
    holes = gappy(noisy(300, 200, dtype="f8") + 2)
    live = np.delete(np.delete(holes, 5, 0), 9, 1)
    filled = np.where(np.isnan(live), np.nanmean(live, 0), live)
    result = approximate(holes, 3, missing="mean", center=center, method=method, excess=1e-8)
    assert_allclose(result.s, np.linalg.svd(filled - center * filled.mean(0), compute_uv=False)[:3], rtol=1e-5)
    assert_allclose(result.transform(holes), result.U * result.s, atol=0.05)
    assert verify(holes, result).agrees


@pytest.mark.parametrize("options", [{}, {"center": True}, {"center": True, "scale": True, "method": "stream"}])
@pytest.mark.parametrize("chunks", [(20, 200), (300, 10)])
def test_imputation_recovers_a_low_rank_matrix(tmp_path, options, chunks):
    values = with_spectrum(300, 200, [300, 200, 100]) + bool(options) * np.linspace(0, 9, 200)
    holes = gappy(values)
    result = approximate(write_hdf5(tmp_path / "a.h5", holes, chunks), 3, missing="impute", **options)
    assert np.isnan(result.U[5]).all() and np.isnan(result.Vt[:, 9]).all()
    assert np.nanmax(abs(result.block() - values)) < 1e-3


def test_weights_broadcast_over_the_field():
    field, by_latitude = noisy(50, 120, dtype="f8").reshape(50, 10, 12), np.linspace(0, 1, 10)[:, None]
    result = approximate(field, 3, weights=by_latitude)
    assert_allclose(result.s, np.linalg.svd((field * by_latitude).reshape(50, -1), compute_uv=False)[:3])


@needs_shared
def test_the_land_mask_of_real_sea_surface_temperatures():
    import xarray as xr

    with xr.open_dataset(SHARED / "data" / "ersst.nc") as data:
        field = data.sst.values.reshape(128, -1).astype("f8")
    land = np.isnan(field[0])
    result = approximate(open_matrix(SHARED / "data" / "ersst.nc"), 5, center=True)
    assert land.any() and (np.isnan(result.Vt[0]) == land).all()
    assert_allclose(result.s, np.linalg.svd(field[:, ~land] - field[:, ~land].mean(0), compute_uv=False)[:5], rtol=1e-4)
