"""Ways to select, what the steps cost and refuse, and where the answers go."""

import json
from dataclasses import dataclass
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.sparse
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import open_matrix
from superfast_lra import approximate, audit, load, pca, plan, verify
from superfast_lra._matrix.steps import registry
from superfast_lra._matrix.steps.protocol import ColumnTable, Step
from superfast_lra._matrix.steps.syntax import Usage

from .. import oracle
from ..support import ROOT, SHARED, needs_shared, noisy, share, standardised, write_hdf5, write_tenx

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(np.exp(0.5 * noisy(200, 50, dtype="f8"))).astype("f4")
CALLS = RNG.binomial(2, 0.3, (30, 40)).astype(float)


def cells(counts=COUNTS):
    obs = pd.DataFrame({"kept": np.arange(200) % 3 > 0}, [f"cell{i}" for i in range(200)])
    obs["unsure"] = pd.array([True, None, False, True] * 50, "boolean")
    return anndata.AnnData(scipy.sparse.csr_matrix(counts), obs, pd.DataFrame(index=[f"gene{j}" for j in range(50)]))


def field(calendar="standard"):
    time = xr.date_range("2000-01-01", periods=48, freq="MS", calendar=calendar, use_cftime=calendar != "standard")
    grid = {"time": time, "lat": np.linspace(60.1, -59.9, 7, dtype="f4"), "lon": np.arange(0, 360, 40)}
    return xr.DataArray(noisy(48, 63, dtype="f8").reshape(48, 7, 9), grid, name="t")


def assert_spectrum(result, values):
    assert_allclose(
        result.s, oracle.spectrum(standardised(values.reshape(len(values), -1), True))[: result.rank], rtol=1e-3
    )


@pytest.mark.parametrize("stored", ["object", "h5ad", "zarr", "backed", "stack"])
def test_cells_by_annotation_and_genes_by_name(tmp_path, stored):
    data = cells()
    data.write_h5ad(tmp_path / "h5ad")
    data.write_zarr(tmp_path / "zarr")
    objects = {
        "object": data,
        "backed": anndata.read_h5ad(tmp_path / "h5ad", backed="r"),
        "stack": [data[:50].copy(), data[50:, ::-1].copy()],
    }
    source = objects.get(stored, tmp_path / stored)
    result = pca(source, 2, rows="kept", columns=["gene9", "gene2", "gene30"])
    assert_spectrum(result, COUNTS[data.obs["kept"]][:, [9, 2, 30]])
    assert list(result.column_labels) == ["gene9", "gene2", "gene30"] and result.row_labels[2] == "cell4"
    assert_array_equal(pca(source, 2, rows="unsure").row_positions[:3], [0, 3, 4])
    assert_array_equal(pca(source, 2, rows=data.obs["kept"][::-1]).row_positions, result.row_positions)


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
@pytest.mark.parametrize("period", ["month", "dayofyear"])
def test_ranges_and_anomalies_agree_with_xarray(calendar, period):
    data, rows = field(calendar), {"time": slice("2000-03", "2002")}
    result = pca(data, 3, rows=rows, columns={"lat": slice(-19.9, 40.1), "lon": [80, 0]}, prepare=f"anomalies:{period}")
    groups = (part := data.sel(rows).isel(lat=slice(1, 5), lon=[2, 0])).groupby(f"time.{period}")
    assert_spectrum(result, (groups - groups.mean()).values)
    assert_array_equal(result.to_xarray().components.lat, part.lat)


def test_a_mask_of_a_grid_comes_back_on_that_grid(tmp_path):
    data = field()
    ocean = (data.lat > 0) ^ (data.lon > 100)
    pca(data, 2, columns=ocean.T).save(tmp_path / "out.zarr")
    result = load(tmp_path / "out.zarr")
    assert_spectrum(result, data.values[:, ocean.values])
    assert_array_equal(result.to_xarray().components[0].notnull(), ocean)
    assert_array_equal(result.column_labels["lon"], np.broadcast_to(data.lon, (7, 9))[ocean.values])


def test_data_that_is_cropped_already_can_be_projected():
    data = field()
    result = pca(data, 2, columns={"lat": slice(0, 50)}, prepare="anomalies:month,coslat")
    assert_allclose(result.transform(data.isel(lat=[3, 2, 1])), result.scores, atol=1e-6)


def test_weights_may_be_for_all_columns_or_for_those_kept():
    weights, values = np.arange(1.0, 51), COUNTS[:, 10:30] * np.arange(11, 31)
    for given in (weights, weights[10:30]):
        assert_spectrum(pca(COUNTS, 3, columns=slice(10, 30), weights=given), values)


def test_variables_side_by_side(tmp_path):
    u, v = field(), field() ** 2
    xr.Dataset({"u": u, "v": v, "w": -u}).to_netcdf(tmp_path / "a.nc")
    pca(tmp_path / "a.nc", 3, dataset=["v", "u"], columns={"lon": slice(0, 200)}).save(tmp_path / "out.zarr")
    result, both = load(tmp_path / "out.zarr"), np.stack([v[..., :6], u[..., :6]], axis=1)
    assert_spectrum(result, both)
    loadings = result.scores.T @ standardised(both[:, 1].reshape(48, -1), True) / result.s[:, None] ** 2
    assert_allclose(result.to_xarray().components.sel(variable="u"), loadings.reshape(3, 7, 6), atol=1e-6)
    for source in (tmp_path / "a.nc", both.reshape(48, -1)):
        assert_allclose(result.transform(source), result.scores, atol=1e-6)
    with pytest.raises(ValueError, match="the variable 'v'"):
        result.transform(v.rename("v"))


def test_chunks_outside_a_selection_are_not_fetched_even_to_learn(tmp_path):
    store = write_hdf5(tmp_path / "a.h5", np.tile(CALLS, (4, 5)), (10, 10))
    report = audit(store, 2, rows=slice(20, 50), columns=slice(100, 140), prepare="genotype")
    assert report.access.chunks == 2 * 3 * 4


@pytest.mark.parametrize(
    ("steps", "passes"),
    [
        ("normalize:10,log1p,unit", 0),
        ("normalize", 1),
        ("normalize,log1p,variable:9", 1),
        ("log1p,variable:9,normalize", 2),
        ("filter_rows:27,filter_columns:100,tfidf", 1),
        ("filter_rows:27,filter_columns:100,normalize,log1p,variable:9", 2),
        ("filter_columns:130,normalize:10,log1p,variable:9:flavor=seurat_v3,standardize:10", 3),
    ],
)
def test_plan_counts_the_passes_that_the_steps_take(tmp_path, steps, passes):
    if "seurat_v3" in steps:
        pytest.importorskip("skmisc")
    store = write_hdf5(tmp_path / "a.h5", COUNTS, (20, 50))
    assert sum("pass to find" in step for step in plan(store, 2, prepare=steps).steps) == passes
    assert pca(store, 2, prepare=steps).access.chunks == 10 * (passes + 1)


def test_steps_that_learn_nothing_can_be_sampled(tmp_path):
    values = abs(noisy(30000, 60))
    store, steps = write_hdf5(tmp_path / "a.h5", values, (50, 20)), ["normalize:60", "log1p"]
    result = approximate(store, 2, prepare=steps, factors="right", method="sample")
    assert share(result) < 0.25
    assert_allclose(result.s, oracle.spectrum(oracle.prepared(values, steps)[0])[:2], rtol=0.05)
    with pytest.raises(ValueError, match="needs a pass to find the variable columns"):
        approximate(store, 2, prepare="log1p,variable:5", factors="right", method="sample")
    assert share(pca(store, 2, prepare="log1p,variable:30", max_read=2.2)) <= 2.2


def spoilt(values, value):
    values = values.copy()
    values[17, 23] = value
    return values


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (spoilt(COUNTS, -2), {"prepare": "log1p"}, "row 17, column 23 is -2, but log1p"),
        (
            scipy.sparse.csc_array(spoilt(COUNTS, -2)),
            {"prepare": "normalize", "rows": slice(9, None)},
            "row 17, column 23 is -2",
        ),
        (spoilt(COUNTS, np.inf), {"prepare": "unit"}, "row 17 holds a value that is infinite"),
        (spoilt(COUNTS, np.nan), {"columns": [30, 23, 5], "rows": slice(9, None)}, "row 17, column 23 is missing"),
        (
            spoilt(CALLS, -1),
            {"prepare": "genotype", "columns": slice(20, None)},
            "row 17, column 23 is -1.*missing_value",
        ),
        (spoilt(COUNTS, 900), {"prepare": "variable:5"}, "put log1p before it"),
        (spoilt(COUNTS + 1, 0), {"prepare": [np.log]}, "row 17, column 23 is 0, of which log"),
        (COUNTS, {"prepare": [lambda x: x - x.mean()]}, "entry by entry"),
        (COUNTS, {"prepare": [lambda x: x - x.mean(axis=0)]}, "entry by entry"),
        (COUNTS, {"prepare": [lambda x: scipy.signal.detrend(x, axis=0)]}, "entry by entry"),
        (spoilt(COUNTS, 900), {"prepare": [lambda x: np.where(abs(x - x.mean()) > 20 * x.std(), 0, x)]}, "entry by"),
        (COUNTS, {"prepare": [lambda x: np.where(x < 0, x.mean(axis=0), x)]}, "entry by entry"),
        (cells(), {"rows": {"kept": np.arange(200) < 9}}, "a list of its values"),
        (COUNTS, {"prepare": "variable:9:flavour=x"}, r"written as variable:COUNT\[:by="),
        (COUNTS, {"prepare": "log1p:2"}, "written as log1p"),
        (COUNTS, {"prepare": "genotype:missing=5"}, "a share from 0 to 1 as missing"),
        (COUNTS, {"prepare": "filter_rows:51"}, "would keep none"),
        (cells(), {"prepare": "log1p,variable:9:by=batch"}, "annotations are: kept, unsure"),
        (field(), {"prepare": "coslat,standardize"}, "put it before coslat"),
        (field(), {"prepare": "anomalies:month:base=1980..1990"}, "no row lies in the base period"),
        (field(), {"prepare": "anomalies:month:base=2001-01..2001-06"}, "has no month 7"),
        (field(), {"rows": {"time.month": slice(12, 2)}}, "list the values"),
        (field(), {"rows": {"time.week": [2]}}, "only dates have parts"),
        (COUNTS, {"prepare": "anomalies:month"}, "no time axis"),
        (COUNTS, {"prepare": "coslat"}, "needs latitudes"),
        (COUNTS, {"prepare": "normalise"}, "no step 'normalise'"),
        (COUNTS, {"prepare": "variable"}, "whole count"),
        (COUNTS, {"rows": [1, 1]}, "more than once"),
        (COUNTS, {"rows": [True, False]}, "mask has 2 values"),
        (cells(), {"rows": "doublet"}, "annotations are: kept, unsure"),
        (cells(), {"columns": ["gene1", "CD4"]}, "no column 'CD4'"),
        (field(), {"rows": {"lat": slice(0, 9)}}, "belong in columns"),
        (field(), {"rows": {"time": slice("1980", "1990")}}, "selects none"),
    ],
)
def test_what_makes_no_sense_is_refused_with_its_place(values, options, message):
    with pytest.raises(ValueError, match=message):
        pca(values, 1, **options)


def test_a_saved_result_asks_for_its_function_again(tmp_path):
    pca(COUNTS, 2, prepare=[np.sqrt, "unit"]).save(tmp_path / "out.zarr")
    result = load(tmp_path / "out.zarr")
    for prepare, message in (
        (None, r"sqrt\(\).*give it again"),
        ([np.cbrt], "they differ"),
        ([np.sqrt, "log1p"], "they differ"),
    ):
        with pytest.raises(ValueError, match=message):
            result.transform(COUNTS, prepare=prepare)
    assert_allclose(result.transform(COUNTS, prepare=[np.sqrt, "unit"]), result.scores, atol=1e-5)


def test_other_genes_are_refused_only_where_they_would_change_the_answer():
    data = cells()
    by_name = pca(data, 2, prepare="log1p,variable:10")
    assert_allclose(by_name.transform(data[:, by_name.column_positions[::-1]]), by_name.scores, atol=1e-5)
    with pytest.raises(ValueError, match="no column 'gene49'"):
        pca(data, 2, prepare="normalize,log1p,variable:10").transform(data[:, :49])


def test_verify_names_places_in_the_source():
    values = spoilt(noisy(200, 50), 9)
    worst = verify(values, pca(values, 2, rows=slice(10, None), columns=slice(None, 5, -1))).worst_entries[0]
    assert (worst.row, worst.column) == (17, 23)


def test_a_missing_value_is_remembered():
    result = pca(np.nan_to_num(spoilt(CALLS, np.nan), nan=-9).astype("i1"), 2, prepare="genotype", missing_value=-9)
    assert_allclose(result.transform(spoilt(CALLS, -9)), result.scores, atol=1e-4)


def test_a_result_of_saved_format_3_opens():
    result, data = load(ROOT / "tests" / "fixtures" / "format-3.zarr"), field()[:24, :3, :2]
    assert result.provenance["prepare"] == ["unit", "anomalies:month", "coslat"]
    values = oracle.prepared(
        data.values.reshape(24, -1)[1:],
        result.provenance["prepare"],
        data.indexes["time"][1:],
        np.repeat(data.lat.values, 2),
    )[0]
    assert_spectrum(result, values[:, :4])
    assert_allclose(result.transform(data)[1:], result.scores, atol=1e-6)


def test_annotate_matches_cells_and_genes_by_name():
    result = pca(cells(), 3, rows="kept", prepare="normalize,log1p,variable:20")
    with pytest.raises(ValueError, match="no scores for the cell 'cell0'"):
        result.annotate(cells())
    result.annotate(data := cells()[result.row_positions[::-1]].copy()[:, ::-1].copy())
    assert_allclose(data.obsm["X_pca"][::-1], result.scores, rtol=1e-6)
    assert_array_equal(data.varm["PCs"][::-1][result.column_positions], result.Vt.T)
    assert np.count_nonzero(data.varm["PCs"].any(axis=1)) == 20
    assert_allclose(data.uns["pca"]["variance"], result.scores.var(axis=0, ddof=1))


def test_backed_anndata_and_what_it_hands_out(tmp_path):
    cells().write_h5ad(tmp_path / "a.h5ad")
    backed = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    for source, values in ((handle := backed.X, COUNTS), (backed, COUNTS), (backed[5:90], COUNTS[5:90])):
        assert_spectrum(pca(source, 2), values)
    backed.file.close()
    with pytest.raises(ValueError, match="has been closed"):
        pca(handle, 2)


def test_antibodies_in_a_10x_file_are_left_out_as_scanpy_leaves_them(tmp_path):
    store = write_tenx(tmp_path / "a.h5", COUNTS.astype("i4"), [b"Antibody Capture"] * 5 + [b"Gene Expression"] * 45)
    assert_spectrum(result := pca(store, 2), COUNTS[:, 5:])
    assert (result.row_labels[1], result.column_labels[0]) == ("cell1", "gene5")
    assert_array_equal(open_matrix(store, "matrix")[:, :], COUNTS)


@pytest.mark.parametrize("kind", ["csv", "tsv", "parquet", "npy"])
def test_scores_are_written_with_names_that_stay_text(call, kind):
    names = ["=1+1", 'a,"b"', "-x", "é", *(f"r{i}" for i in range(196))]
    pd.DataFrame(COUNTS, names).to_parquet("in.parquet") if kind != "csv" else pd.DataFrame(COUNTS, names).to_csv(
        "in.parquet"
    )
    assert call(f"pca in.parquet --rank 2 --rows :100 --prepare log1p --scores s.{kind} --out o.zarr")[0] == 0
    if kind == "parquet":
        table = pd.read_parquet("s.parquet").set_index("row")
    else:
        table = pd.read_csv(
            "s.rows.csv" if kind == "npy" else f"s.{kind}", sep="\t" if kind == "tsv" else ",", index_col=0
        )
    assert list(table.index[:4]) == (names[:4] if kind == "parquet" else ["'=1+1", 'a,"b"', "'-x", "é"])
    expected = standardised(np.log1p(COUNTS[:100]), True) @ load("o.zarr").Vt.T
    assert_allclose(np.load("s.npy") if kind == "npy" else table, expected, atol=1e-4)
    assert "already exists" in call(f"transform in.parquet o.zarr --scores s.{kind}")[2]
    assert "never written" in call("transform in.parquet o.zarr --scores in.parquet --overwrite")[2]


def test_the_command_selects_by_dimension_and_reports_series(call):
    field().to_netcdf("a.nc")
    line = "pca a.nc --rank 2 --rows time=2001:2002-06 --columns lat=-20:41,lon=0,40 --out o.zarr --scores s.csv"
    assert call(line)[0] == call("report o.zarr --out page.html")[0] == 0
    assert_spectrum(load("o.zarr"), field().values[12:30, 1:5, :2])
    assert pd.read_csv("s.csv")["time"][0] == "2001-01-01"


@pytest.mark.parametrize("flags", ["", "--chunks 5,7 --memory 60MB"])
def test_convert_keeps_values_and_labels(call, flags):
    field().to_netcdf("a.nc", encoding={"t": {"chunksizes": (5, 3, 4)}})
    cells().write_h5ad("a.h5ad")
    assert call(f"convert a.nc --out f.zarr {flags}")[0] == call(f"convert a.h5ad --out c.zarr {flags}")[0] == 0
    assert_array_equal(zarr.open_array("f.zarr", mode="r")[:], field().values.reshape(48, -1))
    options = {"columns": {"lat": slice(0, 90)}, "prepare": "anomalies:month,coslat"}
    xr.testing.assert_allclose(
        pca("f.zarr", 2, **options).to_xarray().scores, pca("a.nc", 2, **options).to_xarray().scores
    )
    result = pca("c.zarr", 2, rows="kept")
    assert_allclose(result.transform("a.h5ad", rows="kept"), result.scores, atol=1e-4)
    assert "already exists" in call("convert a.nc --out f.zarr")[2]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_converted_store_of_each_version_opens(version):
    result = pca(ROOT / "tests" / "fixtures" / f"converted-{version}.zarr", 2, columns={"lon": 40})
    assert_spectrum(result, field().values[:24, :3, 1])


@needs_shared
def test_real_cells_and_genomes_give_the_incumbents_numbers():
    answers = json.loads((SHARED / "data" / "peer_answers.json").read_text())
    result = pca(SHARED / "data" / "pbmc_counts.npz", 5, prepare="normalize:1e4,log1p,variable:2000")
    assert_array_equal(result.column_positions, answers["scanpy"]["variable_genes"])
    assert_allclose(result.s, answers["scanpy"]["singular_values"][:5], rtol=1e-3)
    result = pca(SHARED / "data" / "genomes.bed", 3, prepare="genotype:0.01")
    assert_allclose(result.s**2 / result.shape[1], answers["plink2"]["eigenvalues"][:3], rtol=2e-3)


def test_a_file_of_numbers_lists_names_where_there_are_names(call):
    pd.DataFrame(COUNTS, np.arange(1, 201)).to_csv("a.csv")
    np.save("a.npy", COUNTS)
    Path("keep").write_text("3\n1\n7\n")
    for name, positions in (("a.csv", [2, 0, 6]), ("a.npy", [3, 1, 7])):
        assert call(f"pca {name} --rank 1 --rows @keep --out o.zarr --overwrite")[0] == 0
        assert_array_equal(load("o.zarr").row_positions, positions)


def test_a_selection_that_was_updated_can_be_verified_on_all_its_rows():
    for data in (COUNTS, cells()):
        result = pca(data, 2, rows=slice(150), precision=0.1).update(data[150:])
        assert verify(data, result).error.relative == pytest.approx(result.error.relative, rel=0.01)


def test_a_step_is_one_class_and_a_line_in_the_registry(call, monkeypatch):
    @dataclass(frozen=True, eq=False)
    class ToPeak(Step):
        factors: object = None

        usages, saved_as = (Usage("peak", "divides each column by its largest value"),), "peak"

        def learnt(self, view, passes, later):
            table = ColumnTable(
                lambda block, _: (np.zeros(1, int), block.max(axis=0)[:, None, None]), 1, 1, merge=np.maximum
            )
            return Step.learnt(ToPeak(1 / passes.by_column("the peaks", view, table)[:, 0, 0]), view, passes, later)

        def applied(self, view, passes):
            return view.scaled("peak", view.layout.columns.arrange(self.factors), 1)

    monkeypatch.setattr(registry, "STEPS", [*registry.STEPS, ToPeak])
    write_hdf5("a.h5", COUNTS, (30, 20))
    assert "peak" in call("pca --help")[1] and "find the peaks" in call("plan a.h5 --rank 2 --prepare peak")[1]
    assert call("pca a.h5 --rank 2 --prepare peak --out o.zarr")[0] == 0
    assert_spectrum(result := load("o.zarr"), COUNTS / COUNTS.max(axis=0))
    assert_allclose(result.transform(COUNTS[:9]), result.scores[:9], atol=1e-5)


def test_the_manual_has_the_table_of_steps():
    assert registry.table_of_steps() in (ROOT / "docs" / "preparing.md").read_text()
