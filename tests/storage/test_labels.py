"""Wherever two things meet, the same labels in another order are aligned, and any other difference is refused."""

import warnings

import anndata
import dask.array as da
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import from_function, open_matrix
from superfast_lra import approximate, load, refine, verify
from superfast_lra.sklearn import PCA

from ..servers import serving
from ..support import noisy

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated|.*Zarr V3 specification|.*zarr v2|.*autosharding")
VALUES = noisy(24, 20, dtype="f8") + 3
FIELD = xr.DataArray(
    VALUES.reshape(24, 4, 5),
    {
        "time": pd.date_range("2000-01-01", periods=24, freq="MS"),
        "lat": ("lat", [60.1, 40.1, 20.1, 0.1], {"units": "degrees_north"}),
        "band": list("abcde"),
    },
    ("time", "lat", "band"),
    "t",
    {"units": "K"},
)
GENES = [f"g{j}" for j in range(20)]
TABLE = pd.DataFrame(VALUES, [f"c{i}" for i in range(24)], GENES)


def scores_on(result, values=VALUES):
    return (values - VALUES.mean(axis=0)) @ result.Vt.T


def field_as(form, field, path):
    if form in ("NETCDF4", "NETCDF3_64BIT", "netCDF4 object", "h5py object"):
        field.to_netcdf(path, format=form if form.startswith("NETCDF") else "NETCDF4")
    elif form.startswith("zarr"):
        field.to_dataset().to_zarr(path, zarr_format=2 if form == "zarr 2" else 3)
    openers = {
        "xarray": lambda: field,
        "dask": lambda: field.chunk(3),
        "netCDF4 object": lambda: netCDF4.Dataset(path)[field.name],
        "h5py object": lambda: h5py.File(path)[field.name],
        "zarr object": lambda: zarr.open_group(path, mode="r")[field.name],
    }
    return openers.get(form, lambda: path)()


def table_as(form, table, path):
    if form == "table":
        return table
    if form == "loom":
        with h5py.File(path, "w") as file:
            file["matrix"] = table.to_numpy()
            file["row_attrs/Gene"], file["col_attrs/CellID"] = (np.array(list(axis), "S") for axis in table.axes)
        return path
    kind = {"csr": scipy.sparse.csr_matrix, "csc": scipy.sparse.csc_matrix}.get(form[:3], np.array)
    cells = anndata.AnnData(kind(table.to_numpy()), *(pd.DataFrame(index=axis) for axis in table.axes))
    with warnings.catch_warnings(action="ignore"):
        if "zarr" in form:
            anndata.io.write_elem(zarr.open_group(path, mode="w", zarr_format=int(form[-1])), "/", cells)
        else:
            cells.write_h5ad(path)
    return path


FIELD_FORMS = ["xarray", "dask", "NETCDF4", "NETCDF3_64BIT", "zarr 2", "zarr 3"]
FIELD_FORMS += ["netCDF4 object", "h5py object", "zarr object"]
TABLE_FORMS = ["table", "dense h5ad", "csr h5ad", "csc h5ad", "csr zarr 2", "dense zarr 3", "loom"]


@pytest.mark.parametrize("form", FIELD_FORMS)
@settings(max_examples=3)
@given(
    dims=st.permutations(FIELD.dims),
    orders=st.fixed_dictionaries({name: st.permutations(range(size)) for name, size in FIELD.sizes.items()}),
)
def test_a_field_in_any_order_is_aligned_by_every_call(tmp_path_factory, form, dims, orders):
    folder, result = tmp_path_factory.mktemp("field"), approximate(FIELD, 3, center=True)
    source = field_as(form, FIELD.isel(orders).transpose(*dims), folder / "shuffled")
    assert_allclose(result.transform(source), scores_on(result)[orders["time"]], atol=1e-9)
    assert verify(source, result).error.relative == pytest.approx(result.error.relative)
    assert_allclose(approximate(FIELD, 3, center=True, factors="left").complete(source).Vt, result.Vt, atol=1e-9)
    assert_allclose(approximate(source, start=result).block(), result.block(), atol=1e-9)
    stack = open_matrix([field_as(form, FIELD, folder / "plain"), source])
    assert_array_equal(stack[:, :], np.vstack([VALUES, VALUES[orders["time"]]]))


@pytest.mark.parametrize("form", TABLE_FORMS)
def test_a_table_in_any_order_is_aligned_by_every_call(tmp_path, form):
    rows, columns = (np.random.default_rng(0).permutation(size) for size in VALUES.shape)
    plain, shuffled = (
        table_as(form, t, tmp_path / name) for t, name in ((TABLE, "a"), (TABLE.iloc[rows, columns], "b"))
    )
    approximate(plain, 3, center=True).save(tmp_path / "saved.zarr")
    result = load(tmp_path / "saved.zarr")
    assert result.column_labels.tolist() == GENES and result.row_labels.tolist() == list(TABLE.index)
    assert_allclose(result.transform(shuffled), scores_on(result)[rows], atol=1e-9)
    residual = abs(VALUES - result.block())[np.ix_(rows, columns)]
    assert verify(shuffled, result).worst_entries[0][:2] == np.unravel_index(residual.argmax(), residual.shape)
    cur, shown = result.cur(shuffled, lines=24), VALUES[np.ix_(rows, columns)]
    assert_allclose(cur.C @ cur.U @ cur.R, shown @ np.linalg.pinv(shown) @ result.block(rows, columns), atol=1e-6)
    assert_allclose(refine(shuffled, result, steps=0).A, result.U[rows])
    assert_array_equal(open_matrix([plain, shuffled])[:, :], np.vstack([VALUES, VALUES[rows]]))


def test_an_estimator_aligns_a_table_with_the_file_that_it_was_fitted_on(tmp_path):
    estimator = PCA(3).fit(table_as("csr h5ad", TABLE, tmp_path / "a.h5ad"))
    with warnings.catch_warnings(action="ignore"):  # scikit-learn's, that the fit had no feature names
        scores = estimator.transform(TABLE.iloc[:, ::-1])
    assert_allclose(scores, (VALUES - VALUES.mean(axis=0)) @ estimator.components_.T, atol=1e-9)


DIFFERENCES = {
    "another grid": (FIELD.assign_coords(lat=FIELD.lat.copy(data=[60.1, 40.6, 20.1, 0.1])), "no lat 40.1"),
    "a smaller grid": (FIELD.isel(band=[0, 1, 2, 4]), "no band 'd'"),
    "a larger grid": (FIELD.reindex(band=list("abcdef"), fill_value=1), "band 'f'"),
    "another dimension": (FIELD.rename(lat="depth"), "depth, band"),
    "another variable": (FIELD.rename("rain"), "'rain'.*'t'"),
    "another unit": (FIELD.assign_attrs(units="degC"), "'degC'.*'K'"),
    "another unit of a coordinate": (FIELD.assign_coords(lat=FIELD.lat.assign_attrs(units="rad")), "lat in 'rad'"),
}


@pytest.mark.parametrize("form", ["xarray", "NETCDF4"])
@pytest.mark.parametrize("difference", DIFFERENCES)
def test_any_other_difference_is_refused_by_name(tmp_path, form, difference):
    (other, words), result = DIFFERENCES[difference], approximate(FIELD, 2)
    source = field_as(form, other, tmp_path / "other")
    calls = [result.update, result.cur, lambda s: verify(s, result), lambda s: open_matrix([FIELD, s])]
    if difference == "a larger grid":
        assert_allclose(result.transform(source), VALUES @ result.Vt.T, atol=1e-9)
    else:
        calls.append(result.transform)
    for call in [*calls, lambda s: approximate(s, start=result), approximate(FIELD, 2, factors="right").complete]:
        with pytest.raises(ValueError, match=words):
            call(source)


def test_other_rows_are_refused_only_where_they_must_be_the_same():
    result, later = approximate(FIELD, 2, center=True), FIELD.assign_coords(time=FIELD.time + np.timedelta64(1, "D"))
    assert_allclose(result.transform(later), scores_on(result), atol=1e-9)
    with pytest.raises(ValueError, match="no time 2000-01-01"):
        verify(later, result)


def test_what_only_looks_different_is_accepted():
    result = approximate(FIELD, 2, center=True)
    single = FIELD.assign_coords(lat=FIELD.lat.astype("f4").assign_attrs(units="degree_N"))
    chosen = open_matrix(FIELD.rename("tas").to_dataset(), "tas")
    for source in (single, FIELD.assign_attrs(units="kelvin"), FIELD.expand_dims(level=[0], axis=1), VALUES, chosen):
        assert_allclose(result.transform(source), scores_on(result), atol=1e-9)
    assert_allclose(result.transform(FIELD[5]), scores_on(result)[5], atol=1e-9)
    assert_allclose(result.transform(xr.Dataset({"t": FIELD, "other": 2 * FIELD})), scores_on(result), atol=1e-9)


def test_repeated_names_cannot_be_aligned_but_may_stay_as_they_are():
    table = TABLE.set_axis(["twin", "twin", *GENES[2:]], axis=1)
    result = approximate(table, 2, center=True)
    assert_allclose(result.transform(table), scores_on(result), atol=1e-9)
    with pytest.raises(ValueError, match="'twin' stands twice"):
        result.transform(table.iloc[:, ::-1])


def test_a_layer_is_not_replaced_by_x(tmp_path):
    anndata.AnnData(VALUES, layers={"double": 2 * VALUES}).write_h5ad(tmp_path / "both.h5ad")
    anndata.AnnData(2 * VALUES).write_h5ad(tmp_path / "one.h5ad")
    result = approximate(tmp_path / "both.h5ad", 2, dataset="layers/double")
    assert_allclose(result.transform(tmp_path / "both.h5ad"), 2 * VALUES @ result.Vt.T)
    assert_allclose(result.transform(tmp_path / "one.h5ad", dataset="X"), 2 * VALUES @ result.Vt.T)
    for source in (tmp_path / "one.h5ad", open_matrix(tmp_path / "one.h5ad")):
        with pytest.raises(ValueError, match="layers/double"):
            result.transform(source)


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_a_stack_keeps_its_dates_whatever_the_origins_and_units(tmp_path, calendar):
    times = xr.date_range(
        "2000-01-01 06:00", periods=24, freq="MS", calendar=calendar, use_cftime=calendar != "standard"
    )
    units = ["hours since 2000-01-01 06:00", "days since 1850-1-1", "seconds since 2001-05-01 00:00:00 +02:00"]
    for number, unit in enumerate(units):
        encoding = {"time": {"units": unit, "dtype": "f8" if number == 1 else "i8"}}
        FIELD.assign_coords(time=times)[8 * number : 8 * number + 8].to_netcdf(
            tmp_path / f"{number}.nc", encoding=encoding
        )
    result = approximate(tmp_path / "*.nc", 2)
    assert_array_equal(result.to_xarray().time, times)
    assert_array_equal(result.row_labels, times.values)


@pytest.mark.parametrize("row_axes", [None, ("time", "lat")])
def test_a_stack_of_joined_variables_keeps_its_dates(tmp_path, row_axes):
    both = xr.Dataset({"t": FIELD, "u": FIELD**2})
    paths = [tmp_path / f"{number}.nc" for number in range(4)]
    for number, path in enumerate(paths):
        both.isel(time=slice(6 * number, 6 * number + 6)).to_netcdf(path)
    result = approximate(open_matrix(paths, ["t", "u"], row_axes=row_axes), 2)
    assert_array_equal(result.to_xarray().time, FIELD.time)
    assert verify(paths[::-1], result).agrees
    if row_axes is None:
        later = approximate(open_matrix(paths, ["t", "u"]), 2, rows={"time": slice("2001", None)})
        assert_allclose(later.s, np.linalg.svd(np.hstack([VALUES, VALUES**2])[12:], compute_uv=False)[:2])


def test_joined_variables_on_two_grids_are_refused_with_their_file(tmp_path):
    for number, other in enumerate([FIELD, FIELD[:, :3].rename(lat="y")]):
        xr.Dataset({"t": FIELD, "u": other}).to_netcdf(tmp_path / f"{number}.nc")
    with pytest.raises(ValueError, match=r"the variable 'u' of .*1\.nc has 15 columns"):
        open_matrix(tmp_path / "*.nc", ["t", "u"])


@pytest.mark.parametrize("dataset", ["t", ["t", "u"]])
def test_a_stack_of_two_calendars_is_refused(tmp_path, dataset):
    for calendar in ("standard", "noleap"):
        times = xr.date_range("2000", periods=24, freq="MS", calendar=calendar, use_cftime=True)
        xr.Dataset({"t": FIELD, "u": FIELD}).assign_coords(time=times).to_netcdf(tmp_path / f"{calendar}.nc")
    with pytest.raises(ValueError, match=r"standard\.nc \[t.*\] has time in the standard calendar.*noleap"):
        approximate(open_matrix(tmp_path / "*.nc", dataset), 2)


def test_snapshots_are_labelled_by_their_own_times(tmp_path):
    for day in range(6):
        FIELD[day : day + 1, :: -1 if day % 2 else 1].to_netcdf(tmp_path / f"day{day}.nc")
    result = approximate(open_matrix(tmp_path / "day*.nc", row_axes=()), 6)
    assert_allclose(result.block(), VALUES[:6])
    assert_array_equal(result.row_labels, FIELD.time[:6])
    assert result.column_labels[6].tolist() == (40.1, "b")


def test_the_inner_row_axes_of_a_stack_are_aligned_too():
    stack = open_matrix([FIELD[:10], FIELD[10:, ::-1]], row_axes=("time", "lat"))
    assert_array_equal(stack[:, :], VALUES.reshape(96, 5))


AREA = xr.DataArray(np.arange(1.0, 21).reshape(4, 5), {"lat": FIELD.lat, "band": FIELD.band}, name="area")


@pytest.mark.parametrize(
    "weights", [AREA, AREA[::-1].T, AREA[::-1, 0], AREA[0, ::-1], AREA[::-1, 0].to_series(), "file"]
)
def test_labelled_weights_go_to_their_own_columns(tmp_path, weights):
    expected = AREA if isinstance(weights, str) else xr.DataArray(weights)
    if isinstance(weights, str):
        AREA[::-1].T.to_netcdf(weights := tmp_path / "area.nc")
    scaled = (
        (FIELD * expected.reset_coords(drop=True)).transpose(*FIELD.dims).reindex_like(FIELD).values.reshape(24, 20)
    )
    assert_allclose(approximate(FIELD, 3, weights=weights).s, np.linalg.svd(scaled, compute_uv=False)[:3])


def test_a_series_of_weights_follows_the_names_of_a_table():
    weights = pd.Series(np.arange(1.0, 21), GENES)
    assert_array_equal(approximate(TABLE, 3, weights=weights[::-1]).weights, weights)


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        (AREA.rename(lat="latitude"), "'latitude'"),
        (xr.DataArray(np.ones(5), dims="lon"), "'lon'"),
        (AREA.assign_coords(lat=[1, 2, 3, 4]), "no lat 60.1"),
        (pd.Series(np.ones(5)), "labels but no names"),
        (AREA.where(AREA != 7), "column 6 is NaN"),
    ],
)
def test_weights_that_do_not_belong_are_refused(weights, words):
    with pytest.raises(ValueError, match=words):
        approximate(FIELD, 2, weights=weights)


def masked_objects(path):
    masked = np.ma.masked_array(np.arange(480).reshape(24, 20), np.arange(480) % 20 < 2)
    xr.DataArray(masked, name="v").to_netcdf(
        path, "w", "NETCDF3_64BIT", encoding={"v": {"_FillValue": -9, "dtype": "i2"}}
    )
    yield masked
    yield list(masked)
    yield [list(row) for row in masked]
    yield [masked[:10], masked[10:]]
    yield da.from_array(masked, (10, 10), asarray=False)
    yield from_function(lambda i, j: masked[np.ix_(i, j)], masked.shape)
    yield pd.DataFrame(masked).astype("Int64")
    with netCDF4.Dataset(path) as file:
        yield file["v"]
        assert file["v"].mask and file["v"].scale
    with scipy.io.netcdf_file(path, mmap=False) as file:
        yield file.variables["v"]
    with xr.open_dataset(path, mask_and_scale=False) as data:
        yield data.v


def test_masks_survive_from_every_kind_of_object(tmp_path):
    expected = np.where(np.arange(20) < 2, np.nan, np.arange(480).reshape(24, 20))
    for source in masked_objects(tmp_path / "a.nc"):
        assert_array_equal(open_matrix(source)[:, :], expected, str(type(source)))


@pytest.mark.parametrize("key", ["name", "values", "group", "dimensions", "scale_factor"])
def test_any_attribute_of_a_coordinate_can_be_saved(tmp_path, key):
    approximate(FIELD.assign_coords(lat=FIELD.lat.assign_attrs({key: 2})), 2).save(tmp_path / "a.zarr")
    assert_array_equal(load(tmp_path / "a.zarr").to_xarray().lat, FIELD.lat)


def test_labelled_scores_are_turned_back_by_their_labels():
    result = approximate(FIELD, 3)
    scores = result.transform(FIELD)
    assert_allclose(result.inverse_transform(scores.isel(component=[2, 0, 1]).T), result.block(), atol=1e-9)


@pytest.mark.parametrize("version", [2, 3])
def test_a_path_into_a_zarr_group_has_its_labels(tmp_path, version):
    FIELD.isel(lat=slice(None, None, -1)).to_zarr(tmp_path / "b.zarr", zarr_format=version)
    result = approximate(FIELD, 3)
    with serving(tmp_path) as server:
        for source in (tmp_path / "b.zarr" / "t", f"{server.url}/b.zarr/t"):
            assert_allclose(result.transform(source), VALUES @ result.Vt.T)


def test_the_estimators_keep_the_labels_of_a_sparse_table(tmp_path):
    anndata.AnnData(TABLE.iloc[:, ::-1]).write_h5ad(tmp_path / "a.h5ad")
    fitted = PCA(2).fit(TABLE.astype(pd.SparseDtype(float, 0)))
    assert_allclose(fitted.transform((tmp_path / "a.h5ad",)), (VALUES - VALUES.mean(axis=0)) @ fitted.components_.T)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2300", periods=24, unit="s"),
        pd.date_range("1500", periods=24, freq="1500ms", unit="ms"),
        pd.timedelta_range("0h", periods=24, freq="6h"),
    ],
)
def test_distant_dates_and_durations_come_back(index):
    assert_array_equal(approximate(pd.DataFrame(VALUES, index), 2).row_labels, index.to_numpy())
    if index.dtype.kind == "m":
        assert_array_equal(approximate(FIELD.assign_coords(time=index), 2).to_xarray().time, index.to_numpy())


def test_weights_along_one_dimension_can_be_a_netcdf_file(tmp_path):
    np.cos(np.deg2rad(FIELD.lat[::-1])).rename("w").to_netcdf(tmp_path / "w.nc")
    weights = approximate(FIELD, 2, weights=tmp_path / "w.nc").weights
    assert_allclose(weights, np.repeat(np.cos(np.deg2rad(FIELD.lat.values)), 5))


@pytest.mark.parametrize(("ours", "same", "other"), [("m/s", "m s-1", "m s"), ("kg/m2/s", "kg m**-2 s**-1", "g/m2/s")])
def test_units_may_be_spelt_as_fractions_or_powers(ours, same, other):
    result = approximate(FIELD.assign_attrs(units=ours), 2)
    assert_allclose(result.transform(FIELD.assign_attrs(units=same)), VALUES @ result.Vt.T)
    with pytest.raises(ValueError, match="same units"):
        result.transform(FIELD.assign_attrs(units=other))


def test_nan_is_a_label_like_any_other():
    table = pd.DataFrame(VALUES, columns=[np.nan, *np.arange(19) / 2])
    result = approximate(table, 2)
    assert_allclose(result.transform(table.iloc[:, ::-1]), VALUES @ result.Vt.T)


@pytest.mark.parametrize("spelling", ["layers//c", "/layers/c/", "./layers/./c"])
def test_labels_are_found_however_the_path_is_spelt(tmp_path, spelling):
    cells = anndata.AnnData(values := noisy(30, 12), layers={"c": values})
    cells.write_h5ad(tmp_path / "a.h5ad")
    cells[:, ::-1].copy().write_h5ad(tmp_path / "b.h5ad")
    stack = open_matrix([tmp_path / "a.h5ad", tmp_path / "b.h5ad"], spelling)
    assert_array_equal(stack[:, :], np.vstack([values, values]))
