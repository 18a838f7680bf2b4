"""What can be done with a result, and its saved form."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import svds

import storage_adapters
import superfast_lra
from superfast_lra import approximate, load

from ..support import ROOT, noisy, share, truth, with_spectrum, write_hdf5, write_zarr

VALUES = noisy(90, 60, dtype="f8") + 4
FIXTURES = ROOT / "tests" / "fixtures"


def field():
    coordinates = {
        "time": pd.date_range("2001-01-01", periods=90),
        "lat": ("lat", np.linspace(-5, 5, 6), {"units": "degrees_north"}),
        "band": list("abcdefghij"),
    }
    return xr.DataArray(VALUES.reshape(90, 6, 10), coordinates, ("time", "lat", "band"), "v")


@pytest.mark.parametrize(
    "options", [{}, {"center": True}, {"center": True, "scale": True, "weights": np.linspace(2, 9, 60)}]
)
@pytest.mark.parametrize("dtype", ["f8", "c16"])
def test_transform_and_its_inverse(tmp_path, options, dtype):
    values = with_spectrum(90, 60, [3, 2, 1], dtype=dtype) + bool(options)
    result = approximate(values[:70], 3, **options)
    assert_allclose(result.transform(values[:70]), result.U * result.s, atol=1e-9)
    assert_allclose(result.inverse_transform(result.transform(values[70:])), values[70:], atol=1e-9)
    assert_allclose(result.block([5, 2], slice(7, 30)), values[[5, 2], 7:30], atol=1e-9)
    stored = result.transform(write_hdf5(tmp_path / "a.h5", values, (7, 11)), out=tmp_path / "scores.zarr")
    assert_allclose(stored[:], result.transform(values), atol=1e-9)


def test_transform_refuses_data_that_does_not_fit():
    result = approximate(VALUES, 3)
    with pytest.raises(ValueError, match="60 columns"):
        result.transform(VALUES[:, :50])
    with pytest.raises(ValueError, match="column 8 is missing"):
        result.transform(np.where(np.arange(60) == 8, np.nan, VALUES[:1]))


def test_transform_follows_the_results_row_axes(tmp_path):
    store = write_zarr(tmp_path / "a", VALUES.reshape(9, 10, 60), (4, 3, 25))
    result = approximate(storage_adapters.open_matrix(store, row_axes=(0, 1)), 3)
    assert_allclose(result.transform(store, out=tmp_path / "s")[:], result.U * result.s, atol=1e-9)


def test_variance_truncation_and_the_operator():
    result = approximate(VALUES, 6, center=True)
    assert_allclose(result.explained_variance, np.linalg.eigvalsh(np.cov(VALUES.T))[:-7:-1])
    assert result.explained_variance_ratio.sum() == pytest.approx(1 - result.error.relative**2)
    assert result.truncate(2).error.relative == pytest.approx(truth(VALUES, result.truncate(2))[0])
    assert_allclose(svds(result.operator(), 2, return_singular_vectors=False, rng=0), result.s[1::-1])
    assert "rank 6 of a 90 x 60" in repr(result) and "measured" in repr(result)
    assert_array_equal(pickle.loads(pickle.dumps(result)).U, result.U)


@pytest.mark.usefixtures("no_loading")
@pytest.mark.parametrize("factors", ["right", "left"])
def test_one_pass_gives_a_result_its_other_factor(tiled, factors):
    values, store = tiled
    half = approximate(store, 5, factors=factors, center=factors == "right")
    with pytest.raises(ValueError, match="complete"):
        half.block()
    whole = half.complete(store)
    assert share(whole) - share(half) < 1.05 and whole.error.measured and truth(values, whole)[1] < 0.005


@pytest.mark.parametrize("via", ["object", "netcdf", "saved"])
def test_labelled_input_gives_labelled_output(tmp_path, via):
    source = field()
    if via == "netcdf":
        source.to_netcdf(source := tmp_path / "a.nc")
    result = approximate(source, 3, center=True)
    if via == "saved":
        result.save(tmp_path / "out.zarr")
        result = load(tmp_path / "out.zarr")
    data = result.to_xarray()
    assert data.components.dims == ("component", "lat", "band") and data.lat.units == "degrees_north"
    assert_array_equal(data.scores.time, field().time)
    assert_allclose(
        xr.dot(data.scores, data.components, dim="component") + data.column_mean, result.block().reshape(90, 6, 10)
    )
    assert data.band.values.tolist() == list("abcdefghij")
    xr.testing.assert_allclose(result.transform(field()), data.scores)


def test_labelled_weights_broadcast_by_name():
    weights = np.cos(field().lat / 9)
    assert_allclose(approximate(field(), 3, weights=weights).s, approximate(field() * weights, 3).s)


@pytest.mark.filterwarnings("error")
def test_a_saved_result_opens_with_plain_zarr_and_xarray(tmp_path):
    result = approximate(field(), 3, center=True, scale=True, seed=4, missing="mean", weights=np.arange(1, 61))
    result.save(tmp_path / "out.zarr")
    assert_array_equal(zarr.open_group(tmp_path / "out.zarr", mode="r")["Vt"][:], result.Vt)
    data = xr.open_zarr(tmp_path / "out.zarr")
    assert (
        data.U.dims == ("time", "component")
        and data.time[0] == np.datetime64("2001-01-01")
        and data.format_version == 2
    )
    again = load(tmp_path / "out.zarr")
    for name in ("U", "s", "Vt", "mean", "scale", "weights", "error", "access", "provenance", "column_labels"):
        np.testing.assert_equal(getattr(again, name), getattr(result, name))
    assert again.provenance["options"]["seed"] == 4 and again.provenance["versions"]["numpy"] == np.__version__


@pytest.mark.parametrize("name", ["s", "../up", "größe", "component"])
def test_any_name_of_a_dimension_survives_saving(tmp_path, name):
    approximate(xr.DataArray(VALUES, {name: np.arange(90) * 2}, (name, "x")), 2).save(tmp_path / "out.zarr")
    assert load(tmp_path / "out.zarr").to_xarray()[name][-1] == 178
    assert [path.name for path in tmp_path.iterdir()] == ["out.zarr"]


def test_saving_replaces_only_a_result_and_only_when_asked(tmp_path):
    first, second = approximate(VALUES, 2), approximate(VALUES, 3)
    first.save(tmp_path / "out.zarr")
    with pytest.raises(FileExistsError, match="overwrite"):
        second.save(tmp_path / "out.zarr")
    second.save(tmp_path / "out.zarr", overwrite=True)
    assert load(tmp_path / "out.zarr").rank == 3
    with pytest.raises(FileExistsError, match="never replaced"):
        first.save(write_zarr(tmp_path / "input.zarr", VALUES, (9, 9)), overwrite=True)


def test_format_1_keeps_opening():
    result, cur = load(FIXTURES / "format-1.zarr"), load(FIXTURES / "format-1.zarr" / "cur")
    expected = np.outer([1, 2, 3, 5], [2, 0, 1, np.nan, 3, 1]) + 1
    assert_allclose(result.block(), expected, atol=1e-12)
    assert_allclose(cur.C @ cur.U @ cur.R, expected, atol=1e-9)
    assert result.error.measured and result.converged and result.access.entries == 24
    assert result.to_xarray().components.sel(lat=10, lon="b", component=0) == pytest.approx(0)


def test_format_2_keeps_opening_and_growing():
    old, new = np.outer([1, 2, 3, 5], [2, 0, 1, 4]) + np.eye(4), np.array([[1.0, 7, 0, 2]])
    result, both = load(FIXTURES / "format-2.zarr"), np.vstack([old, new])
    assert_allclose(result.s, np.linalg.svd(old - old.mean(axis=0))[1][:1])
    assert result.row_labels.tolist() == list("abcd") and result.uncertainty.values[0] < 1e-6
    assert_allclose(result.update(new).s, np.linalg.svd(both - both.mean(axis=0))[1][:1])


def test_format_4_keeps_opening():
    result, rows = load(FIXTURES / "format-4.zarr"), np.arange(1, 3_000_000, 2)
    assert result.shape == (len(rows), 3) and (result.row_positions == rows).all()
    assert_allclose(result.s, np.linalg.svd(np.cos(rows[:, None] * [1, 1, 2]) + 1, compute_uv=False)[:2])


def test_format_1_can_be_updated():
    result, values = load(FIXTURES / "format-1.zarr"), np.outer([1, 2, 3, 5, 9, -4], [2, 0, 1, np.nan, 3, 1]) + 1
    assert_allclose(result.update(values[4:]).block(), values, atol=1e-9)


def test_a_damaged_or_newer_result_is_refused(tmp_path):
    copy = shutil.copytree(FIXTURES / "format-1.zarr", tmp_path / "copy.zarr")
    (copy / "U" / "0.0").unlink()
    with pytest.raises(OSError, match="absent"):
        load(copy)
    (copy / ".zattrs").write_text(json.dumps(json.loads((copy / ".zattrs").read_text()) | {"format_version": 6}))
    with pytest.raises(ValueError, match="upgrade"):
        load(copy)


def test_the_public_surface_is_the_documented_one():
    from superfast_lra import baselines, gallery, plot, sklearn, theory

    reference = (ROOT / "docs" / "reference.md").read_text()
    for module in (superfast_lra, storage_adapters, baselines, gallery, plot, sklearn, theory):
        assert [name for name in module.__all__ if f"`{name}" not in reference or not hasattr(module, name)] == []
    public = {
        path.stem for package in ("superfast_lra", "storage_adapters") for path in (ROOT / package).glob("[a-z]*.py")
    }
    assert public == {"baselines", "gallery", "plot", "sklearn", "theory"}


def test_stacked_dimensions_keep_their_labels_as_text():
    result = approximate(field().stack(cell=("lat", "band")), 2)
    assert result.to_xarray().cell.values[0].endswith("'a')")


@pytest.mark.parametrize("form", [scipy.sparse.csr_matrix, scipy.sparse.csc_array])
@pytest.mark.parametrize("center", [False, True])
def test_scores_of_sparse_rows_are_those_of_the_dense_ones(form, center):
    counts = np.random.default_rng(0).poisson(0.5, (100, 20)).astype(float)
    result = approximate(form(counts), 3, center=center)
    assert_allclose(result.transform(form(counts)), (counts - center * counts.mean(0)) @ result.Vt.T, atol=1e-10)


def test_the_vector_of_a_value_of_zero_is_not_reported_as_a_lone_line():
    values = np.zeros((50, 8))
    values[:, 3] = np.arange(50) % 2
    shown = repr(approximate(values, 3))
    assert "the column at position 3 makes 100% of component 1" in shown and "component 2" not in shown
