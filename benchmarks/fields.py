"""`pca` beside each field's own tool, at that tool's accuracy; and how it grows with the rows."""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse

from storage_adapters import open_matrix

from . import field_inputs, stores
from .common import REAL_DATA, Mode, size_text
from .limits import limit_of
from .peer_blas import blas_of
from .race import FIELD_CONTESTANT, contest, share_under_lock
from .summary import Line, record

_VALUES_AGREE, _SUBSPACES_AGREE = 1.5e-3, 0.99
_CELL_STEPS = {"prepare": "normalize:1e4,log1p,variable:2000"}
_PEERS = {"scanpy": "scanpy with dask", "plink2": "plink2", "sklearn": "scikit-learn in memory", "arpack": "ARPACK"}


@dataclass(frozen=True)
class Field:
    name: str
    origin: str
    store: str
    peer: str
    rank: int
    options: dict[str, Any] = field(default_factory=dict)
    center: bool = True

    @property
    def request(self) -> dict[str, Any]:
        return {"rank": self.rank, "center": self.center, "script": FIELD_CONTESTANT}

    def ours(self, contestant: str = "ours") -> tuple[float, dict[str, Any], dict[str, Any]]:
        return contest(self.store, contestant, **self.request, **self.options)


def _cells(copies: int) -> Field:
    return Field("cells from raw counts, .h5ad", "enlarged", field_inputs.cells(copies), "scanpy", 50, _CELL_STEPS)


def _genotypes(people: int, variants: int) -> Field:
    store = field_inputs.genotypes(people, variants)
    return Field("genotypes, .bed", "synthetic", store, "plink2", 10, {"prepare": "genotype"})


def _fields(shrink: int) -> Iterator[Field]:
    """Those whose data and peer are at hand."""
    if REAL_DATA.exists():
        yield _cells(15 // shrink)
    if shutil.which("plink2"):
        yield _genotypes(10_000 // shrink, 100_000 // shrink)
    if REAL_DATA.exists():
        yield Field("images, .npy", "enlarged", field_inputs.images(500_000 // shrink), "sklearn", 50)
    if store := field_inputs.video(795 // shrink):
        yield Field("video, HDF5", "real", store, "sklearn", 10)
    if REAL_DATA.exists():
        yield Field("text, sparse .npz", "real", field_inputs.text(126_240 // shrink), "arpack", 100, center=False)


def _agreement(ours: dict[str, Any], theirs: dict[str, Any]) -> tuple[float, float]:
    """The largest relative difference of a value, and the mean squared cosine between the subspaces."""
    bases = [np.linalg.qr(factors["U"].astype("f8"))[0] for factors in (ours, theirs)]
    difference, overlap = abs(ours["s"] / theirs["s"] - 1).max(), np.sum((bases[0].T @ bases[1]) ** 2) / len(ours["s"])
    if difference > _VALUES_AGREE or overlap < _SUBSPACES_AGREE:
        raise AssertionError(f"the answers differ, by {difference:.2g} in value and with an overlap of {overlap:.3f}")
    return float(difference), float(overlap)


def _pattern(store: str, columns: Any) -> Any:
    """The sparse matrix that is multiplied, or an empty stand-in for a dense one."""
    matrix = open_matrix(store)
    if store.endswith(".h5ad"):
        import anndata

        return anndata.read_h5ad(store).X[:, columns]
    if store.endswith(".npz"):
        return scipy.sparse.load_npz(store)
    return np.broadcast_to(np.zeros((), matrix.dtype), matrix.shape)


def races(mode: Mode) -> None:
    results, limits, lines = [], [], []
    for race in _fields(10 if mode.quick else 1):
        blas = blas_of(race.peer)
        seconds, facts, factors = race.ours()
        peer_seconds, peer_facts, peer_factors = contest(race.store, race.peer, **race.request)
        difference, overlap = _agreement(factors, peer_factors)
        name = "{:,} x {:,} {}".format(*open_matrix(race.store).shape, race.name)
        peer = [_PEERS[race.peer], blas, f"{peer_seconds:.1f} s", size_text(peer_facts["memory"])]
        ours = [f"{seconds:.1f} s", size_text(facts["memory"]), f"{peer_seconds / seconds:.1f}x"]
        results.append([name, race.origin, race.rank, *peer, *ours, f"{difference:.0e}", f"{overlap:.4f}"])
        print(results[-1], flush=True)
        lines.append(Line(name, race.origin, facts["share"], seconds, facts["memory"], peer[0], peer_seconds))
        limit = limit_of(race.store, _pattern(race.store, factors["columns"]), race.rank, facts)
        locked = share_under_lock(race.store, **race.request, **race.options)
        limits.append(
            [
                race.name.split()[0].strip(","),
                len(facts["solvers"]),
                f"{facts['share']:.2f}x",
                *(f"{part:.1f} s" for part in (*limit, limit.seconds)),
                f"{seconds / limit.seconds:.1f}",
                "-" if locked is None else f"{locked:.0%}",
            ]
        )
    header = ["case", "data", "rank", "peer", "its BLAS", "its time", "its memory", "our time", "our memory", "faster"]
    mode.publish("benchmarks.md", "races", [*header, "values differ", "overlap"], results)
    header = [
        "case",
        "sweeps",
        "reads",
        "imports",
        "bare read",
        "bare products",
        "limit",
        "time / limit",
        "under the lock",
    ]
    mode.publish("benchmarks.md", "limits", header, limits)
    record(mode, "races", lines)


def small_files(mode: Mode) -> None:
    days, rows = 200 if mode.quick else 2000, []
    for name, archived in (("twins", False), ("compressed, each with its own history", True)):
        folder = stores.daily_files(days, archived=archived)
        request = {"url": f"{folder}/*.nc", "center": True, "script": FIELD_CONTESTANT}
        seconds, _, factors = contest(folder, "ours", **request)
        peer_seconds, _, peer_factors = contest(folder, "xarray", **request)
        times = [f"{peer_seconds:.1f} s", f"{seconds:.1f} s", f"{peer_seconds / seconds:.1f}x"]
        rows.append([f"{days} {name}", *times, f"{_agreement(factors, peer_factors)[0]:.0e}"])
    header = ["files", "xarray and scikit-learn", "ours", "faster", "values differ"]
    mode.publish("benchmarks.md", "small-files", header, rows)


def more_rows(mode: Mode) -> None:
    variants = 2000 if mode.quick else 20_000
    runs = [(_cells(copies), "ours") for copies in ((1, 2) if mode.quick else (3, 30)) if REAL_DATA.exists()]
    runs += [(_genotypes(people, variants), "ours") for people in (variants // 4, 10 * variants // 4)]
    runs.append((runs[-1][0], "ours_on_a_cluster"))
    rows, answers = [], []
    for case, contestant in runs:
        seconds, facts, factors = case.ours(contestant)
        shape = len(factors["U"]), len(factors["columns"])
        place = "threads" if contestant == "ours" else "`LocalCluster`"
        costs = [f"{seconds:.1f} s", size_text(facts["memory"]), size_text(factors["U"].nbytes)]
        rows.append([case.name, "{:,} x {:,}".format(*shape), place, len(facts["solvers"]), *costs])
        answers.append(factors)
    _agreement(*answers[-2:])
    mode.publish("benchmarks.md", "more-rows", ["case", "M", "on", "sweeps", "time", "peak memory", "size of U"], rows)
