"""What `plan` says of two jobs that are far too large to run here. The cluster is only described to it."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import zarr

from storage_adapters import Matrix, open_matrix
from superfast_lra import plan
from superfast_lra._execution.budget import ClusterSize

from . import field_inputs
from .common import REAL_DATA, SCRATCH, Mode

_SIDE, _CHUNK = 5_000_000, 1000
_CELL_STEPS = "normalize:1e4,log1p,variable:2000"


class _UnreadStore(zarr.storage.WrapperStore):  # type: ignore[type-arg]
    async def getsize(self, key: str) -> int:
        return 4 * _CHUNK**2


def _hundred_terabytes() -> Matrix:
    empty = zarr.create_array({}, shape=(_SIDE, _SIDE), chunks=(_CHUNK, _CHUNK), dtype="f4", compressors=None)
    return open_matrix(_UnreadStore(empty.store))


def _planned(source: Any, rank: int, cluster: ClusterSize, **options: Any) -> str:
    described = mock.Mock(cluster=cluster, delegates=lambda function, items, most: [(items, None)])
    with mock.patch("superfast_lra._execution.sweeper.Cluster", return_value=described):
        return f"```text\n{plan(source, rank, client='described', **options)}\n```"


def main(mode: Mode) -> None:
    for name, method in (("sample", "auto"), ("pass", "stream")):
        text = _planned(_hundred_terabytes(), 10, ClusterSize(400, 32 * 10**9), memory="32GB", method=method)
        mode.publish_text("clusters.md", name, text)
    if not REAL_DATA.exists():
        return
    cells = field_inputs.cells(2 if mode.quick else 15)
    with tempfile.TemporaryDirectory(dir=SCRATCH) as folder:
        for part in range(5 if mode.quick else 492):
            os.link(cells, Path(folder, f"{part}.h5ad"))
        options = {"prepare": _CELL_STEPS, "center": True, "precision": 1e-3, "factors": "right", "memory": "8GB"}
        mode.publish_text(
            "clusters.md", "cells", _planned(f"{folder}/*.h5ad", 50, ClusterSize(128, 2 * 10**9), **options)
        )
