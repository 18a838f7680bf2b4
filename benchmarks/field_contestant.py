"""`pca` or a field's own tool on one file, as a whole process. It is called as `contestant.py` is."""

from __future__ import annotations

import os
import subprocess
import tempfile
import time
from typing import Any

import numpy as np
from contestant import answer_request


def ours(store: str, rank: int, center: bool, **options: Any) -> dict[str, Any]:
    from superfast_lra import pca

    began = time.process_time()
    result = pca(store, rank, center=center, **options)
    facts = {
        "share": result.access.bytes / result.stored_bytes,
        "solvers": list(result.provenance["solvers"]),
        "processor_seconds": time.process_time() - began,
    }
    return {"U": result.U, "s": result.s, "columns": result.column_positions} | facts


def ours_on_a_cluster(store: str, rank: int, center: bool, **options: Any) -> dict[str, Any]:
    from distributed import Client, LocalCluster

    with LocalCluster(threads_per_worker=1, dashboard_address=None) as cluster, Client(cluster) as client:
        return ours(store, rank, center, client=client, **options)


def scanpy(store: str, rank: int, center: bool) -> dict[str, Any]:
    import h5py
    import scanpy
    from anndata.experimental import read_elem_lazy

    with h5py.File(store) as file:
        adata = scanpy.AnnData(read_elem_lazy(file["X"], chunks=(10_000, int(file["X"].attrs["shape"][1]))))
        scanpy.pp.normalize_total(adata, target_sum=1e4)
        scanpy.pp.log1p(adata)
        scanpy.pp.highly_variable_genes(adata, n_top_genes=2000)
        scanpy.pp.pca(adata, n_comps=rank, svd_solver="covariance_eigh")
        scores = np.asarray(adata.obsm["X_pca"])
    return {"U": scores, "s": np.linalg.norm(scores.astype("f8"), axis=0)}


def plink2(store: str, rank: int, center: bool) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder, open(store.replace(".bed", ".bim")) as variants:
        command = ["plink2", "--bfile", store.removesuffix(".bed"), "--pca", str(rank), "approx", "--out", "pca"]
        subprocess.run([*command, "--threads", str(os.cpu_count())], cwd=folder, check=True, capture_output=True)
        vectors = np.loadtxt(f"{folder}/pca.eigenvec", usecols=range(-rank, 0))
        return {"U": vectors, "s": np.sqrt(np.loadtxt(f"{folder}/pca.eigenval") * len(variants.readlines()))}


def sklearn(store: str, rank: int, center: bool) -> dict[str, Any]:
    import h5py
    from sklearn.decomposition import PCA

    values = np.load(store) if store.endswith(".npy") else h5py.File(store)["matrix"][...].astype("f4")
    scores = (model := PCA(rank, copy=False, random_state=0)).fit_transform(values)
    return {"U": scores, "s": model.singular_values_}


def xarray(store: str, rank: int, center: bool) -> dict[str, Any]:
    """With options that spare it time by taking every file's grid on trust."""
    import xarray
    from sklearn.decomposition import PCA

    trusting = {"data_vars": "minimal", "coords": "minimal", "compat": "override", "join": "override"}
    with xarray.open_mfdataset(store, combine="nested", concat_dim="time", **trusting) as data:  # type: ignore[arg-type]
        values = data["field"].values.reshape(data.sizes["time"], -1)
    scores = (model := PCA(rank, copy=False, random_state=0)).fit_transform(values)
    return {"U": scores, "s": model.singular_values_}


def arpack(store: str, rank: int, center: bool) -> dict[str, Any]:
    from scipy.sparse import load_npz
    from scipy.sparse.linalg import svds

    left, values, _ = svds(load_npz(store), rank, random_state=0)
    return {"U": left[:, ::-1], "s": values[::-1]}


if __name__ == "__main__":
    answer_request(globals())
