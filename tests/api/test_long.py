"""Factors, names and positions that stay on disk, against the dense oracle and against what memory gives."""

import pickle
import shutil
import warnings
from dataclasses import replace

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import open_matrix
from superfast_lra import AccuracyWarning, approximate, load, pca, plot, verify

from .. import oracle
from ..cases import cases
from ..support import (
    as_if_long,
    assert_orthonormal,
    force,
    noisy,
    standardised,
    with_spectrum,
    write_hdf5,
    write_npy,
    write_parquet,
)
from .test_oracle import assert_bars_hold, assert_close, assert_stated_error_holds

pytestmark = pytest.mark.usefixtures("no_loading")
BY_ROWS = ["dense", "csr", "tiles", "row chunks", "3-d tiles", "npy", "stack", "parquet"]
tall_cases = st.sampled_from(["refuse", "refuse", "mean"]).flatmap(
    lambda missing: cases(forms=BY_ROWS, rows=150, method="stream", missing=missing, started=False)
)


def in_memory(result):
    return replace(result, **{name: np.asarray(x) for name in ("U", "Vt") if (x := getattr(result, name)) is not None})


@pytest.fixture
def long(monkeypatch):
    as_if_long(monkeypatch)


@settings(max_examples=settings().max_examples // 5)
@given(tall_cases, st.booleans())
def test_a_streamed_result_and_all_that_is_made_from_it(case, gram):
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        force(patch, gram)
        as_if_long(patch)
        found = pca(case.source, **case.options, out=case.path("fit.zarr"))
        check = verify(case.source, case.path("fit.zarr"))
        whole = found.complete(case.source, out=case.path("whole.zarr"))
        again = approximate(case.source, start=case.path("whole.zarr"), out=case.path("again.zarr"))
        scores = whole.transform(case.source, out=case.path("scores.zarr"))[:]
        new = case.more_rows(60, 1)
        grown = whole.update(new, out=case.path("grown.zarr"))
        assert not any(isinstance(result.U, np.ndarray) for result in (found, whole, again, grown))
        results = [in_memory(result) for result in (found, whole, again, whole.truncate(1))]
        grown = in_memory(grown)
    assert found.converged and found.provenance["solvers"][0] == ("short-side iteration", "Gram matrix")[gram]
    matrix = case.definition(results[0]).matrix(case.values)
    assert_allclose(found.s, oracle.spectrum(matrix)[: found.rank], rtol=1e-3)
    assert check.error.relative == pytest.approx(case.errors(results[0])[0], rel=case.rounding)
    for result in results:
        assert_stated_error_holds(case, result)
        assert_orthonormal(result)
        if result.U is not None:
            assert_array_equal(np.isnan(result.U).any(axis=1), ~oracle.live_rows(case.values))
    assert_bars_hold(results[1], matrix, slack=1.3, floor=case.rounding / 10)
    assert_close(scores, case.definition(results[1]).scores(case.values, whole.Vt), case.rounding)
    assert_array_equal(load(case.path("grown.zarr")).U, grown.U)
    assert_orthonormal(grown)
    if case.missing == "refuse":
        values = np.vstack([case.values, new])
        matrix = oracle.Definition.of(values, case.center, case.scale, case.weights).as_in(grown).matrix(values)
        error = np.linalg.norm(matrix - oracle.approximation(matrix, grown))
        assert grown.error.relative * grown.norm == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize("gram", [False, True])
@pytest.mark.parametrize("factors", ["both", "right"])
def test_wide_data_leaves_its_right_factor_on_disk(tmp_path, monkeypatch, long, gram, factors):
    force(monkeypatch, gram)
    values = noisy(70, 1200, dtype="f8") + 3
    values[:, 5:90:7] = np.nan
    store = write_hdf5(tmp_path / "a.h5", values.reshape(70, 30, 40), (70, 7, 9))
    result, live = pca(store, 4, factors=factors, out=tmp_path / "o.zarr"), ~np.isnan(values[0])
    _, s, right = np.linalg.svd(standardised(values[:, live], center=True), full_matrices=False)
    assert not isinstance(result.Vt, np.ndarray) and result.Vt.shape == (4, 1200)
    assert_allclose(result.s, s[:4], rtol=1e-3)
    assert_allclose(abs(result.Vt[:, live] @ right[:4].T), np.eye(4), atol=1e-2)
    assert np.isnan(result.Vt[:, ~live]).all()
    assert verify(store, result).error.relative == pytest.approx(np.linalg.norm(s[4:]) / np.linalg.norm(s), rel=1e-3)
    assert_allclose(
        result.transform(store), standardised(values[:, live], center=True) @ result.Vt[:, live].T, atol=1e-8
    )


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
def test_components_beyond_the_true_rank_are_orthonormal_and_avoid_blank_rows(tmp_path, long, dtype):
    rng = np.random.default_rng(0)
    values = (rng.integers(5, size=(300, 2)) @ rng.integers(5, size=(2, 20))).astype(dtype)
    values[:, 3:12] = 0
    values[:40] = np.nan
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        result = in_memory(pca(values, 6, center=False, out=tmp_path / "o.zarr"))
    assert_orthonormal(result)
    assert_allclose(result.block(), values, atol=1e-3)


def labelled(kind, path, values, names, flags):
    if kind == "parquet":
        table = pd.DataFrame({"embedding": list(values), "id": names, "good": flags})
        table.to_parquet(path := path / "a.parquet", row_group_size=37)
        return str(path)
    data = anndata.AnnData(scipy.sparse.csr_matrix(values), pd.DataFrame({"good": flags}, names))
    with warnings.catch_warnings(action="ignore"):
        data.write_h5ad(path / "a.h5ad") if kind == "h5ad" else data.write_zarr(path / "a.zarr")
    return str(path / f"a.{kind}")


@pytest.mark.parametrize("kind", ["h5ad", "zarr", "parquet"])
@pytest.mark.parametrize("choice", ["all", "flag", "mask", "run", "range", "backwards", "names", "range of names"])
def test_names_and_selections_follow_their_rows(tmp_path, long, kind, choice):
    rng, m = np.random.default_rng(0), 200
    counts, flags = rng.poisson(rng.gamma(1, 2, (m, 3)) @ rng.random((3, 30))).astype("f4"), rng.random(m) < 0.6
    names = np.array([f"cell{number}" + "é" * (number // 70) for number in range(m)])
    rows, lines = {
        "all": (None, np.arange(m)),
        "flag": ("good", np.flatnonzero(flags)),
        "mask": (flags, np.flatnonzero(flags)),
        "range": (slice(13, 190, 2), np.arange(13, 190, 2)),
        "run": (slice(13, 190), np.arange(13, 190)),
        "backwards": (slice(None, 20, -1), np.arange(199, 20, -1)),
        "names": (names[150:9:-3], np.arange(150, 9, -3)),
        "range of names": (slice(names[30], names[170]), np.arange(30, 171)),
    }[choice]
    store = labelled(kind, tmp_path, counts, names, flags)
    result = pca(store, 3, rows=rows, prepare="normalize,log1p", out=tmp_path / "o.zarr")
    totals = counts[lines].sum(axis=1, keepdims=True)
    matrix = standardised(np.log1p(counts[lines] / totals * np.median(totals)), center=True)
    for found in (result, load(tmp_path / "o.zarr"), pickle.loads(pickle.dumps(result))):
        assert_array_equal(found.row_labels, names[lines])
        assert_array_equal(found.row_positions, lines)
        assert_allclose(found.scores[:], matrix @ found.Vt.T, atol=1e-4)
    assert_allclose(result.s, oracle.spectrum(matrix)[:3], rtol=1e-4)
    assert verify(store, tmp_path / "o.zarr").agrees
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        grown = result.update(store, rows=slice(50), out=tmp_path / "grown.zarr")
    assert_array_equal(grown.row_labels, names[np.r_[lines, :50]])


def test_steps_that_go_by_the_rows_dates_latitudes_and_totals(tmp_path, long):
    times, rng = pd.date_range("2001-01-01", periods=60, freq="MS"), np.random.default_rng(0)
    field = xr.DataArray(rng.random((60, 7, 12)), {"time": times, "lat": np.linspace(-60, 80, 7)}, ("time", "lat", "x"))
    field.to_dataset(name="v").to_netcdf(tmp_path / "a.nc", encoding={"v": {"chunksizes": (9, 3, 5)}})

    source, chosen = open_matrix(tmp_path / "a.nc", row_axes=(0, 1)), {"time": slice("2001-06", "2005")}
    result = pca(source, 3, rows=chosen, prepare="unit,anomalies:month,coslat", out=tmp_path / "o.zarr")
    kept = field.sel(chosen)
    kept = kept / np.sqrt((kept**2).sum("x"))
    kept = kept.groupby("time.month") - kept.groupby("time.month").mean(("time", "lat"))
    matrix = standardised((kept * np.sqrt(np.cos(np.deg2rad(kept.lat)))).values.reshape(-1, 12), center=True)
    assert_allclose(result.s, oracle.spectrum(matrix)[:3], rtol=1e-6)
    assert_allclose(result.scores[:], matrix @ result.Vt.T, atol=1e-8)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "parquet", "npy"])
@pytest.mark.parametrize("saved", ["", "--out o.zarr"])
def test_scores_stream_into_every_kind_of_file(call, tmp_path, long, suffix, saved):
    values, names = noisy(230, 9, dtype="f8"), [f"r{number}" + "é" * (number > 200) for number in range(230)]
    pd.DataFrame(values).add_prefix("x").assign(id=names).to_parquet("a.parquet", row_group_size=40)
    fit = pca(values, 3, factors="right")
    fit.save("fit.zarr")
    for line in (f"pca a.parquet --rank 3 {saved}", f"transform a.parquet fit.zarr {saved}"):
        assert call(f"{line} --scores s.{suffix} --overwrite")[0] == 0
        if suffix == "npy":
            table = pd.DataFrame(np.load("s.npy"), pd.read_csv("s.rows.csv").iloc[:, 0])
        elif suffix == "parquet":
            table = pd.read_parquet("s.parquet").set_index("row")
        else:
            table = pd.read_csv(f"s.{suffix}", sep=",\t"[suffix == "tsv"], index_col=0)
        assert table.index.tolist() == names
        assert_allclose(table.values, standardised(values, center=True) @ fit.Vt.T, atol=1e-8)
    assert not [path for path in tmp_path.iterdir() if path.name.startswith(".") or "checkpoint" in path.name]


def test_the_report_and_the_plots_read_a_factor_by_slices(call, monkeypatch, long):
    monkeypatch.setattr(plot, "_MOST_LINES", 100)
    monkeypatch.setattr(plot, "_MOST_POINTS", 50)
    result = pca("a.zarr", 4, factors="left", out="o.zarr")
    points = plot.scores(result).axes[0].collections[0].get_offsets()
    assert len(points) == 50 and np.isin(points, result.scores[:, :2]).all()
    rows, heights = plot.components(result).axes[1].lines[0].get_data()
    assert_array_equal(heights, result.U[rows, 1])
    assert call("report o.zarr --out page.html")[0] == 0


def test_a_factor_on_disk_says_when_its_result_has_been_replaced(tmp_path, long):
    values = noisy(300, 20)
    first = pca(values, 3, out=tmp_path / "o.zarr")
    with pytest.raises(FileExistsError, match="overwrite"):
        pca(values, 3, out=tmp_path / "o.zarr")
    grown = first.update(values, out=tmp_path / "o.zarr", overwrite=True)
    assert_allclose(grown.scores[:300], grown.scores[300:], atol=1e-3)
    with pytest.raises(OSError, match="moved or replaced"):
        first.U[:5]
    shutil.rmtree(tmp_path / "o.zarr")
    with pytest.raises(OSError, match="moved or replaced"):
        grown.U[:5]


def test_other_programs_read_what_was_streamed(tmp_path, long):
    result = pca(write_npy(tmp_path / "a.npy", noisy(333, 20)), 3, out=tmp_path / "o.zarr")
    assert_array_equal(zarr.open_group(tmp_path / "o.zarr", mode="r")["U"][:], np.asarray(result.U))
    assert_array_equal(xr.open_zarr(tmp_path / "o.zarr").U.values, np.asarray(result.U))


def test_without_out_a_factor_that_does_not_fit_is_refused(tmp_path, long):
    with pytest.raises(ValueError, match=r"with out \(--out\)"):
        pca(write_parquet(tmp_path / "a.parquet", noisy(300, 20), 50), 3)


@pytest.mark.parametrize("chunk", [1, 1500])
def test_a_sample_of_very_many_or_very_long_strips(tmp_path, monkeypatch, chunk):
    as_if_long(monkeypatch, folds=False)
    values = noisy(150_000, 24) + 2
    values[::9] = np.nan
    source = values if chunk == 1 else write_hdf5(tmp_path / "a.h5", values, (chunk, 24))
    result = approximate(source, 3, center=True, factors="right", method="sample", max_read=0.5)
    matrix = standardised(values[~np.isnan(values[:, 0])], center=True)
    s = oracle.spectrum(matrix)
    assert result.converged and result.access.entries < 0.1 * values.size
    assert (abs(result.s / s[:3] - 1) <= 1.5 * result.uncertainty.values).all()
    assert oracle.excess(s @ s - np.linalg.norm(matrix @ result.Vt.T) ** 2, matrix, 3) <= 0.05
    assert result.explained_variance[0] == pytest.approx(s[0] ** 2 / len(matrix), rel=0.15)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_short_side_alone_takes_hardly_more_passes_than_block_krylov(monkeypatch, dtype):
    force(monkeypatch, gram=False)
    s = 1 / np.arange(1, 601) ** 0.1
    values, options = with_spectrum(1500, 600, s, dtype=dtype), {"center": False, "factors": "right"}
    krylov = pca(values, 10, **options).provenance["solvers"]
    as_if_long(monkeypatch)
    result = pca(values, 10, **options)
    assert_allclose(result.s, s[:10], rtol=1e-3)
    assert set(result.provenance["solvers"]) == {"short-side iteration"}
    assert len(result.provenance["solvers"]) <= len(krylov) + 3


@pytest.mark.parametrize("rows", [slice(13, 290), slice(14, 294), slice(0, 20), slice(5, None, 3)])
def test_a_range_of_rows_fetches_its_own_chunks_once(tmp_path, long, rows):
    values = noisy(300, 12, dtype="f8")
    source = open_matrix(write_hdf5(tmp_path / "a.h5", values, (7, 12)))
    result = pca(source, 3, rows=rows, factors="right", method="stream")
    assert_allclose(result.s, oracle.spectrum(standardised(values[rows], center=True))[:3])
    assert result.access.chunks == len(np.unique(np.arange(300)[rows] // 7))


def test_a_sample_of_long_strips_keeps_the_rare_rows_that_it_has_read(tmp_path):
    values = noisy(300_000, 12)
    values[777::1500, 3] = 150
    store = write_hdf5(tmp_path / "a.h5", values, (6000, 12))
    result = approximate(store, 3, factors="right", method="sample", max_read=0.5)
    assert (abs(result.s / oracle.spectrum(values)[:3] - 1) <= 1.5 * result.uncertainty.values).all()


def test_long_names_survive_converting_and_match_a_pandas_mask(call, tmp_path, long):
    values, names = noisy(200, 9, dtype="f8"), np.array([f"cell{number}" for number in range(200)])
    mask = pd.Series(np.arange(200) % 3 > 0, names)
    assert call(f"convert {labelled('h5ad', tmp_path, values, names, mask.values)} --out b.zarr")[0] == 0
    for rows in ("good", mask, mask[::-1], mask.reset_index(drop=True)):
        for store in ("a.h5ad", "b.zarr"):
            result = pca(store, 2, rows=rows, factors="right")
            assert_array_equal(result.row_labels, names[mask])
            assert_allclose(result.s, oracle.spectrum(standardised(values[mask], center=True))[:2])


def test_ids_with_more_digits_than_a_float_select_their_own_rows(tmp_path):
    ids = 1234567890123456789 + np.arange(50)
    store = labelled("parquet", tmp_path, noisy(50, 6), ids, ids > 0)
    assert pca(store, 2, rows={"row": ids[[30, 4, 17]]}).row_positions.tolist() == [30, 4, 17]
