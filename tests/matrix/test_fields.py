"""What a climate file says of itself, and how the steps combine with scaling."""

import netCDF4
import numpy as np
import pytest
import scipy.signal
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import open_matrix
from superfast_lra import load, pca, plan

from .. import oracle
from ..support import ROOT, noisy
from .test_preparation import assert_spectrum, field
from .test_selecting import curved

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def anomalies(data):
    return data.groupby("time.month") - data.groupby("time.month").mean()


def test_scaling_keeps_the_weights_of_coslat():
    data = field()
    weights = np.sqrt(np.cos(np.radians(data.lat.astype("f8"))))
    result = pca(data, 3, prepare="coslat", scale=True, weights=np.arange(1, 10))
    assert_spectrum(result, expected := (data / data.std("time") * weights).values * np.arange(1, 10))
    assert_spectrum(pca(data, start=result), expected)
    assert_allclose(result.to_xarray().weights, np.outer(weights, np.arange(1, 10)))


@pytest.mark.parametrize("steps", ["anomalies:month", "anomalies:month,detrend", "detrend"])
def test_scaling_makes_nothing_of_the_rounding_in_a_constant_or_a_line(steps):
    data = field()
    data[:, 0] = -1.8
    if steps == "detrend":
        data[:, 0] += 0.1 * (data.time - data.time[0]).dt.days
    sea = oracle.prepared(data.values[:, 1:].reshape(48, -1), steps.split(","), data.indexes["time"])[0]
    assert_spectrum(pca(data, 3, prepare=steps, scale=True), sea / sea.std(axis=0))


def test_anomalies_and_their_trend_share_a_pass_and_skip_gaps():
    data = field()
    data.values[np.random.default_rng(0).random(data.shape) < 0.1] = np.nan
    options = {"prepare": "anomalies:month,detrend", "missing": "mean"}
    assert sum("pass to find" in step for step in plan(data, 2, **options).steps[:2]) == 1
    plain = anomalies(data)
    rest = plain - xr.polyval(plain.time, plain.polyfit("time", 1).polyfit_coefficients)
    assert_spectrum(pca(data, 3, **options), rest.fillna(0).values)


def test_a_trend_by_position_holds_for_those_rows_alone():
    values = noisy(50, 20, dtype="f8").cumsum(axis=0)
    assert_spectrum(result := pca(values, 3, prepare="detrend"), scipy.signal.detrend(values, axis=0))
    assert_allclose(result.transform(values), result.scores, atol=1e-8)
    for call in (lambda: result.transform(values, rows=slice(None, None, -1)), lambda: result.update(values)):
        with pytest.raises(ValueError, match="went by the positions"):
            call()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"prepare": "anomalies:month:base=1991..2002"}, "only 2000 to 2002"),
        ({"out": "modes.nc"}, "Zarr folder"),
    ],
)
def test_what_may_not_be_meant_gets_a_warning(call, options, words):
    with pytest.warns(UserWarning, match=words):
        pca(field(), 1, **options)


def test_an_empty_prepare_and_a_time_in_the_last_place_get_a_warning():
    with pytest.warns(UserWarning, match="own steps are applied"):
        pca(field(), 1, prepare="coslat").transform(field(), prepare=[])
    with pytest.warns(UserWarning, match="--row-axes time"):
        pca(field().transpose("lat", "lon", "time"), 1)
    with pytest.warns(UserWarning, match="--row-axes none"):
        pca(list(field()[:3]), 1)


@pytest.mark.parametrize(
    ("units", "calendar", "step"),
    [
        ("months since 1960-01-01", "360_day", 1),
        ("months since 1960-01-01", "360", 1),
        ("months since 1960-01-01", "standard", 1),
        ("years since 1960/01/01", "standard", 1 / 12),
        ("days since 0001-01-01", "standard", 30.44),
    ],
)
def test_months_in_unusual_times(tmp_path, units, calendar, step):
    times = "time", (step * np.arange(48) + 0.9 * (step == 1)).astype("f4"), {"units": units, "calendar": calendar}
    field().assign_coords(time=times).to_netcdf(tmp_path / "a.nc")
    if step > 1:
        with netCDF4.Dataset(tmp_path / "a.nc", "a") as file:
            file["time"][:] = np.r_[
                0, field().time.dt.days_in_month[12:], 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30
            ].cumsum()
    result = pca(tmp_path / "a.nc", 2, rows={"time.month": [1, 2, 3]}, prepare="anomalies:month")
    assert_spectrum(result, anomalies(field()).values[np.arange(48) % 12 < 3])


@pytest.mark.parametrize("stored", ["object", "NETCDF4", "NETCDF3_64BIT", "zarr"])
def test_one_month_with_its_date_as_a_single_value(tmp_path, stored):
    result, month = pca(field(), 2, prepare="anomalies:month"), field().isel(time=16)
    if stored == "zarr":
        month.to_zarr(month := tmp_path / "a.zarr", zarr_format=2)
    elif stored != "object":
        month.to_netcdf(month := tmp_path / "a.nc", format=stored)
    assert_allclose(np.ravel(result.transform(month)), result.scores[16], atol=1e-8)


def test_snapshots_of_joined_variables_can_be_projected(tmp_path):
    snapshots = noisy(6, 24, dtype="f8").reshape(6, 2, 3, 4)
    for number, (u, v) in enumerate(snapshots):
        np.savez(tmp_path / f"{number}.npz", u=u, v=v)
    result = pca(open_matrix(files := str(tmp_path / "*.npz"), ["u", "v"], row_axes=()), 2)
    assert_spectrum(result, snapshots)
    assert_allclose(result.transform(files), result.scores, atol=1e-8)


def test_values_outside_the_valid_range(tmp_path):
    data = field().assign_attrs(valid_range=[-50.0, 50.0])
    data[3, 2, 1] = -999
    data.to_netcdf(path := tmp_path / "a.nc")
    filled = data.where(data > -50).fillna(data.where(data > -50).mean("time")).values
    for source in (path, xr.load_dataarray(path), [path, xr.load_dataarray(path)[:1].drop_vars("time")]):
        with pytest.warns(UserWarning, match="value -999, outside its valid range"):
            pca(source, 2)
    assert_spectrum(pca(path, 2, missing_value=-999, missing="mean"), filled)
    with netCDF4.Dataset(path) as file:
        assert_spectrum(pca(file["t"], 2, missing="mean"), filled)


def test_zero_is_a_pixel_of_a_lone_array_with_named_dimensions(tmp_path):
    pixels = np.random.default_rng(0).poisson(1, (9, 8)).astype("u2")
    options = {"zarr_format": 2, "fill_value": 0, "attributes": {"_ARRAY_DIMENSIONS": ["Y", "X"]}}
    zarr.create_array(tmp_path / "a.zarr", data=pixels, **options)
    assert_array_equal(open_matrix(tmp_path / "a.zarr")[:, :], pixels)


def test_a_result_of_saved_format_5_opens():
    result, data = load(ROOT / "tests" / "fixtures" / "format-5.zarr"), curved()[:24, :2, :3]
    steps = ["filter_rows:1", "detrend", "standardize:2", "coslat"]
    values = oracle.prepared(data.values.reshape(24, -1), steps, data.indexes["time"], data.TLAT.values.ravel())[0]
    assert_spectrum(result, values)
    assert_allclose(result.transform(data), result.scores, atol=1e-6)
    assert_array_equal(result.to_xarray().TLAT, data.TLAT)


@pytest.mark.parametrize("chunks", [(20, 600), (20, 100)])
def test_a_blank_row_gets_no_zeros_for_absent_columns(tmp_path, monkeypatch, chunks):
    monkeypatch.setattr("superfast_lra._execution.products.PIECE_BYTES", 2**12)
    field = xr.DataArray(noisy(40, 900, dtype="f8"), {"x": np.arange(900)}, ("time", "x"), name="t")
    field[:, :300] = np.nan
    result, part = pca(field, 2), field[:, :600].copy()
    part[5] = np.nan
    part.to_netcdf(tmp_path / "a.nc", encoding={"t": {"chunksizes": chunks}})
    values = np.pad(part.values, ((0, 0), (0, 300)))[:, 300:] - field.values[:, 300:].mean(axis=0)
    assert_allclose(result.transform(tmp_path / "a.nc", absent="zero"), values @ result.Vt[:, 300:].T, atol=1e-9)
