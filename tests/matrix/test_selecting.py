"""Selection by annotations, parts of dates, further coordinates, and longitudes that wrap."""

import anndata
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import open_matrix
from superfast_lra import load, pca, verify

from ..support import as_if_long, noisy
from .test_preparation import COUNTS, assert_spectrum, field

OBS = pd.DataFrame(
    {
        "sample": pd.Categorical(np.array(["a", "b", "é", None])[np.arange(200) % 4]),
        "cluster": pd.Categorical((np.arange(200) % 12).astype(str)),
        "dose": pd.Categorical(np.arange(200) % 3 * 10),
        "pct": np.where(np.arange(200) == 5, np.nan, np.arange(200) / 10).astype("f4"),
        "age": pd.array([None if i % 7 == 0 else i for i in range(200)], "Int64"),
        "weeks": pd.Categorical(np.array(["0.5", "2", "7.5", "12", "old"])[np.arange(200) % 5]),
        "doublet": pd.array([True, None, False, False] * 50, "boolean"),
        "good": np.arange(200) % 3 > 0,
    },
    [f"cell{i}" for i in range(200)],
)
CONDITIONS = [
    ({"sample": ["b", "e\u0301"]}, OBS["sample"].isin(["b", "é"])),
    ({"sample": "a"}, OBS["sample"] == "a"),
    ({"cluster": [1, 10], "good": True}, OBS.cluster.isin(["1", "10"]) & OBS.good),
    ({"cluster": slice(2, 10)}, OBS.cluster.astype(int).between(2, 10)),
    ({"weeks": slice(0, 7.5)}, OBS.weeks.isin(["0.5", "2", "7.5"])),
    ({"doublet": False}, (~OBS.doublet).fillna(False)),
    ("doublet", OBS.doublet.fillna(False)),
    ({"dose": ["10"]}, OBS.dose == 10),
    ({"pct": slice(None, 8.1)}, OBS.pct <= 8.1),
    ({"age": slice("150", None), "good": ["false"]}, (OBS.age >= 150).fillna(False) & ~OBS.good),
]


@pytest.mark.parametrize("stored", ["object", "h5ad", "zarr", "long stack", "parquet", "frame", "converted"])
def test_any_annotation_selects_as_pandas_does(call, monkeypatch, stored):
    data = source = anndata.AnnData(COUNTS, OBS)
    if stored == "zarr":
        data.write_zarr(source := "cells.zarr")
    elif stored in ("h5ad", "converted"):
        data.write_h5ad(source := "cells.h5ad")
    elif stored == "long stack":
        as_if_long(monkeypatch, folds=False, streams=False)
        source = [data[:70].copy(), data[70:].copy()]
        assert_array_equal(pca(source, 1, rows={"source": [1]}).row_positions, np.arange(70, 200))
    elif stored in ("parquet", "frame"):
        (source := OBS.assign(vector=list(COUNTS))).to_parquet("cells.parquet")
        source = source if stored == "frame" else "cells.parquet"
    if stored == "converted":
        source = "converted.zarr"
        assert call(f"convert cells.h5ad --out {source}")[0] == 0
    for rows, marks in CONDITIONS:
        assert_array_equal((result := pca(source, 2, rows=rows)).row_positions, np.flatnonzero(marks))
    assert_spectrum(result, COUNTS[marks.to_numpy(bool)])
    with pytest.raises(ValueError, match="no sample 'B' to select; it has such values as: a, b, é"):
        pca(source, 2, rows={"sample": ["a", "B"]})


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_parts_of_dates(calendar):
    data = field(calendar)
    dates = data.time.dt
    for rows, marks in (
        ({"time.month": [12, 1, 2]}, dates.month.isin([12, 1, 2])),
        ({"time.season": "jja", "time": slice("2001", None)}, (dates.season == "JJA") & (dates.year > 2000)),
        ({"time.year": slice(2001, 2002)}, dates.year.isin([2001, 2002])),
    ):
        assert_array_equal(pca(data, 2, rows=rows).row_positions, np.flatnonzero(marks))


def test_the_dates_that_name_a_tables_rows(call):
    table = pd.DataFrame(noisy(48, 5, dtype="f8"), field().indexes["time"].rename("day")).add_prefix("x")
    table.to_csv("a.csv")
    assert call("pca a.csv --rank 2 --rows day=2001:2002 --prepare anomalies:month --out o.zarr")[0] == 0
    part = table.loc["2001":"2002"]
    assert_spectrum(load("o.zarr"), (part - part.groupby(part.index.month).transform("mean")).to_numpy())
    assert_array_equal(pca(table.rename_axis(None), 1, rows={"time.month": [3]}).row_positions, [2, 14, 26, 38])


@pytest.mark.parametrize("name", ["lon", "xt_ocean"])
@pytest.mark.parametrize(
    ("grid", "ends", "kept"),
    [
        (np.arange(0, 360, 40), (-80, 80), [7, 8, 0, 1, 2]),
        (np.arange(-160.0, 200, 40), (120, 240), [7, 8, 0, 1]),
        (np.arange(320, -1, -40), (-80, 40), [1, 0, 8, 7]),
        (np.arange(0, 361, 45), (-50, 50), [7, 0, 1]),
        (np.arange(270, 360, 10), (-80, -60), [1, 2, 3]),
    ],
)
def test_longitudes_wrap(tmp_path, name, grid, ends, kept):
    data = field().assign_coords(lon=("lon", grid, {"units": "degrees_east"})).rename(lon=name)
    pca(data, 2, columns={name: slice(*ends)}).save(tmp_path / "o.zarr")
    result = load(tmp_path / "o.zarr")
    assert_spectrum(result, data.values[..., kept])
    assert_array_equal(result.to_xarray()[name], (grid[kept] - ends[0]) % 360 + ends[0])
    assert_allclose(result.transform(data), result.scores, atol=1e-8)
    assert verify(data, result, columns={name: slice(*ends)}).agrees


def test_grids_in_either_convention_are_one():
    data = field()
    other = data.assign_coords(lon=(data.lon + 180) % 360 - 180).sortby("lon")
    assert_array_equal(open_matrix([data[:9], other[9:]])[:, :], data.values.reshape(48, -1))


def test_a_range_of_longitudes_that_is_given_backwards_does_not_wrap():
    with pytest.warns(UserWarning, match="write it as -80:80"):
        assert_spectrum(pca(field(), 1, columns={"lon": slice(280, 80)}), field().values[..., 2:8])


def test_a_mask_along_one_dimension_and_weights_for_a_region():
    data = field()
    region = data.sel(lon=slice(0, 240))  # as wide as the grid is high
    weights = abs(region.lat) * xr.ones_like(region.lon)
    assert_spectrum(pca(data, 2, columns={"lon": (data.lon <= 240)[::-1]}, weights=weights), (region * weights).values)


def curved():
    latitudes = np.linspace(-60, 60, 7)[:, None] + 10 * np.sin(np.arange(9))
    north = xr.Variable(("j", "i"), latitudes, {"units": "degrees_north"})
    east = xr.Variable(("i", "j"), (40.0 * np.arange(9) + latitudes / 9).T % 360, {"units": "degrees_east"})
    labels = {"time": field().time, "TLAT": north, "TLONG": east}
    return xr.DataArray(field().values, labels, ("time", "j", "i"), "t", {"units": "K"})


@pytest.mark.parametrize("stored", ["NETCDF4", "NETCDF3_64BIT", "zarr", "stack", "converted"])
def test_a_curved_grid_from_its_file_to_netcdf(call, monkeypatch, stored):
    monkeypatch.setattr("superfast_lra._results.netcdf._SLAB_BYTES", 100)
    data, source = curved(), "in.nc"
    if stored == "zarr":
        data.chunk(j=3, i=4).to_zarr(source := "in.zarr", zarr_format=2)
    elif stored == "stack":
        data[:20].to_netcdf("in1.nc"), data[20:].to_netcdf("in2.nc")
        source = "in1.nc in2.nc"
    else:
        data.to_netcdf(source, format="NETCDF4" if stored == "converted" else stored)
    if stored == "converted":
        source = "in.zarr"
        assert call(f"convert in.nc --out {source}")[0] == 0
    flags = "--columns TLAT=-3:90,TLONG=-100:121 --prepare coslat --out o.zarr --netcdf o.nc"
    assert call(f"pca {source} --rank 2 {flags}")[0] == 0
    inside = (data.TLAT >= -3) & ((data.TLONG <= 121) | (data.TLONG >= 260))
    weights, result = np.sqrt(np.cos(np.radians(data.TLAT))).where(inside), load("o.zarr")
    assert_spectrum(result, (data * weights).values[:, inside.values])
    with xr.open_dataset("o.nc") as modes:
        xr.testing.assert_equal(modes, result.to_xarray())
        assert_allclose(modes.weights, weights)
        assert_array_equal(modes.components.TLONG, data.TLONG)
        assert modes.scores.units == "K"
    assert_allclose(result.transform(data.values.reshape(48, -1)), result.scores, atol=1e-8)


def test_of_two_latitudes_one_has_to_be_named():
    data = curved().assign_coords(ULAT=lambda own: own.TLAT.copy(data=own.TLAT.values + 9))
    with pytest.raises(ValueError, match="coslat:TLAT"):
        pca(data, 2, prepare="coslat")
    assert_spectrum(pca(data, 2, prepare="coslat:ULAT"), (data * np.sqrt(np.cos(np.radians(data.ULAT)))).values)


def test_a_dimension_that_only_counts_is_no_latitude():
    data = curved().rename(j="lat").assign_coords(lat=np.arange(7))
    assert_spectrum(pca(data, 2, prepare="coslat"), (data * np.sqrt(np.cos(np.radians(data.TLAT)))).values)


def test_a_curved_grid_in_another_order_gets_a_warning():
    data = curved()
    flipped = data.isel(j=slice(None, None, -1))
    for call in (
        lambda: pca(data, 2).transform(flipped),
        lambda: open_matrix([data[:9], flipped[9:]]),
        lambda: pca(data, 2, weights=abs(flipped[0].drop_vars("time"))),
    ):
        with pytest.warns(UserWarning, match="differ in TL"):
            call()


@pytest.mark.parametrize("zone", ["Europe/Berlin", "+09:00"])
def test_months_are_those_of_the_tables_own_time_zone(tmp_path, zone):
    table = pd.DataFrame(noisy(48, 5), field().indexes["time"].tz_localize(zone)).add_prefix("x")
    table.to_parquet(tmp_path / "a.parquet")
    for source in (table, tmp_path / "a.parquet"):
        assert_array_equal(pca(source, 1, rows={"time.month": [7]}).row_positions, [6, 18, 30, 42])


def test_an_annotation_of_two_precisions_in_a_stack():
    parts = [anndata.AnnData(COUNTS, OBS.assign(pct=(np.arange(200) % 4 / 10).astype(kind))) for kind in ("f4", "f8")]
    assert_array_equal(pca(parts, 1, rows={"pct": 0.1}).row_positions, np.arange(1, 400, 4))
