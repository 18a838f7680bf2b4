"""What single-cell files say of themselves, repeated names, and queries with other genes."""

import anndata
import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from storage_adapters import open_matrix
from superfast_lra import load, pca
from superfast_lra.sklearn import PCA, TruncatedSVD

from .. import oracle
from ..support import standardised, write_hdf5, write_tenx_folder
from .test_preparation import COUNTS, assert_spectrum, cells

pytestmark = pytest.mark.filterwarnings("ignore:Variable names are not", "ignore:Observation names are not")
LOGS = ["normalize:100", "log1p"]
LOGGED = oracle.prepared(COUNTS, LOGS)[0]


@pytest.mark.parametrize("stored", ["object", "h5ad", "zarr", "h5mu", "converted"])
def test_logarithms_and_their_base_are_believed(call, stored):
    data = source = cells(LOGGED / np.log(2))
    data.uns["log1p"], dataset = {"base": 2}, None
    if stored == "h5mu":
        with h5py.File(source := "a.h5mu", "w") as file:
            anndata.io.write_elem(file.create_group("mod"), "rna", data)
        dataset = "mod/rna/X"
    elif stored != "object":
        (data.write_zarr if stored == "zarr" else data.write_h5ad)(source := "cells")
    if stored == "converted":
        source = "converted.zarr"
        assert call(f"convert cells --out {source}")[0] == 0
    pca(source, 2, dataset=dataset, prepare="variable:20", out="o.zarr")
    assert_array_equal(load("o.zarr").column_labels, data.var_names[oracle.variable_genes(LOGGED, 20)])
    with pytest.warns(UserWarning, match="holds logarithms already"):
        pca(source, 2, dataset=dataset, prepare=LOGS)
    with pytest.warns(UserWarning, match="was made from logarithms"):
        load("o.zarr").transform(cells(), dataset="X")
    with pytest.warns(UserWarning, match="take them again"):
        pca(cells(), 2, prepare=LOGS).transform(source, dataset=dataset)
    data.uns["log1p"] = {"base": None}
    with pytest.raises(ValueError, match=r"base 2\.72.*base 2"):
        load("o.zarr").transform(data, dataset="X")


def test_the_genes_of_a_loom_file_are_not_taken_for_cells(tmp_path):
    with h5py.File(path := tmp_path / "a.loom", "w") as file:
        file["matrix"], file["row_attrs/Gene"], file["col_attrs/Batch"] = COUNTS.T, np.arange(50), np.arange(200) % 2
    with pytest.warns(UserWarning, match="--row-axes 1"):
        pca(path, 2, prepare=LOGS)
    assert_spectrum(pca(open_matrix(path, row_axes=1), 2, rows={"Batch": [1]}, prepare=LOGS), LOGGED[1::2])


def test_columns_can_act_before_the_variable_genes_are_ranked():
    with pytest.warns(UserWarning, match="put the step columns before variable"):
        pca(COUNTS, 2, columns=slice(30), prepare=[*LOGS, "variable:10"])
    result = pca(COUNTS, 2, columns=slice(30), prepare=[*LOGS, "columns", "variable:10"])
    assert_spectrum(result, LOGGED[:, :30][:, oracle.variable_genes(LOGGED[:, :30], 10)])


def test_names_are_matched_after_they_were_made_unique():
    raw = cells()
    raw.var_names, raw.obs_names = ["twin", *raw.var_names[1:-1], "twin"], [*raw.obs_names[:-1], "cell7"]
    result, unique = pca(raw, 2, columns=slice(1, None)), raw.copy()
    unique.var_names_make_unique(), unique.obs_names_make_unique()
    result.annotate(unique := unique[:, ::-1].copy())
    assert_allclose(unique.varm["PCs"][::-1], np.vstack([[0, 0], result.Vt.T]))
    assert_allclose(unique.obsm["X_pca"], result.scores, rtol=1e-5)
    assert_allclose(result.transform(unique), result.scores, atol=1e-4)
    for doubtful in (unique[::-1], raw[100:]):
        with pytest.raises(ValueError, match="several cells called 'cell7'"):
            result.annotate(doubtful.copy())
    with pytest.raises(ValueError, match="'twin' stands twice"):
        result.transform(raw[:, ::-1].copy())


def test_annotate_says_which_genes_were_used():
    result = pca(data := cells(), 2, prepare=[*LOGS, "variable:10"])
    result.annotate(data)
    assert_array_equal(data.uns["pca"]["params"]["mask_var"], is_used := oracle.variable_genes(LOGGED, 10))
    data.var["highly_variable"] = is_used
    result.annotate(data)
    assert data.uns["pca"]["params"] == {
        "zero_center": True,
        "use_highly_variable": True,
        "mask_var": "highly_variable",
    }


@pytest.mark.parametrize("is_dense", [False, True])
@pytest.mark.parametrize("steps", [[], [*LOGS, "variable:25"], ["tfidf"], [*LOGS, "standardize:3"]])
def test_a_query_that_lacks_some_genes_and_has_others(steps, is_dense):
    result, there = pca(cells()[:, :45].copy(), 3, prepare=steps), np.arange(50) % 6 > 0
    query = cells()[:, np.flatnonzero(there)[::-1]].copy()
    query.X = query.X.toarray() if is_dense else query.X
    with pytest.raises(ValueError, match="absent='impute' or 'zero'"):
        result.transform(query)
    learnt, padded = oracle.prepared(COUNTS[:, :45], steps)[2], COUNTS * there
    if steps[:2] == LOGS:  # the further genes count in each cell's total
        values = oracle.prepared(padded, LOGS)[0][:, :45]
        values, kept, _ = oracle.prepared(values, steps[2:], learnt={0: learnt[2]})
    else:
        values, kept, _ = oracle.prepared(padded[:, :45], steps, learnt=learnt)
    values, known = values - result.mean, there[kept]
    assert_allclose(result.transform(query, absent="zero"), values @ result.Vt.T, atol=1e-4)
    expected = np.linalg.lstsq(result.Vt.T[known], values.T[known])[0].T
    assert_allclose(result.transform(query, absent="impute"), expected, atol=1e-4)


def test_further_genes_are_ignored_unless_a_step_needs_whole_rows():
    result = pca(cells()[:, :45].copy(), 2, prepare="log1p")
    assert_allclose(result.transform(cells()), result.scores, atol=1e-4)
    with pytest.raises(ValueError, match=r"5 columns.*whole rows"):
        pca(cells()[:, :45].copy(), 2, prepare=LOGS).transform(cells())
    with pytest.raises(ValueError, match="no such column"):
        pca(cells()[:, :45].copy(), 2, prepare=["filter_rows:1", *LOGS]).update(cells())
    with pytest.raises(ValueError, match="cannot tell all 2 components apart"):
        result.transform(cells()[:, :1].copy(), absent="impute")


def test_a_cell_ranger_folder_with_a_prefix_and_antibodies(tmp_path):
    kinds = ["Antibody Capture"] * 5 + ["Gene Expression"] * 45
    result = pca(
        write_tenx_folder(tmp_path / "a", COUNTS.astype(int), kinds, "GSM1_"), 2, columns={"gene_ids": ["E7", "E9"]}
    )
    assert_spectrum(result, COUNTS[:, [7, 9]])
    assert (result.row_labels[1], *result.column_labels) == ("cell1", "gene7", "gene9")


@pytest.mark.parametrize("row_axes", [0, 1])
@pytest.mark.parametrize("order", ["by row", "shuffled"])
def test_a_long_matrix_market_file_is_sorted_on_disk(tmp_path, monkeypatch, order, row_axes):
    for name, value in {"_BATCH_BYTES": 2000, "_BAND_ENTRIES": 300, "_MOST_LOADED": 0}.items():
        monkeypatch.setattr(f"storage_adapters._formats.matrix_market.{name}", value)
    values = COUNTS * (np.arange(200) % 50 > 9)[:, None]
    entries = scipy.sparse.coo_array(values)
    places = np.random.default_rng(0).permutation(entries.nnz) if order == "shuffled" else slice(None)
    entries = scipy.sparse.coo_array((entries.data[places], [own[places] for own in entries.coords]), values.shape)
    scipy.io.mmwrite(path := tmp_path / "a.mtx", entries)
    assert_array_equal(open_matrix(path, row_axes=row_axes)[:, :], values.T if row_axes else values)
    path.write_text(path.read_text().rsplit("\n", 2)[0])
    with pytest.raises(OSError, match="promises"):
        open_matrix(path)


def test_the_estimators_count_their_samples(tmp_path):
    assert PCA(2).fit(COUNTS[:50]).partial_fit(write_hdf5(tmp_path / "a.h5", COUNTS[50:])).n_samples_seen_ == 200
    assert TruncatedSVD(2, rows=slice(70)).fit(COUNTS).n_samples_seen_ == 70


def test_cells_that_are_stored_by_column_are_prepared_a_few_genes_at_a_time(tmp_path):
    counts = scipy.sparse.csc_matrix(np.tile(COUNTS, (20, 10)))
    anndata.AnnData(counts).write_h5ad(path := tmp_path / "a.h5ad")
    result = pca(path, 2, prepare=LOGS, memory="70MB")
    assert_allclose(
        result.s, 200**0.5 * oracle.spectrum(standardised(np.log1p(np.expm1(LOGGED) / 10), True))[:2], rtol=1e-3
    )
    assert_allclose(result.transform(path), result.scores, atol=1e-2)
