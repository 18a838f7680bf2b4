"""The benchmarks' stores, written once into the scratch folder by their formats' own libraries."""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import zarr

from storage_adapters._internal import Array, usable_cores
from superfast_lra._planted import Planted

from .common import SCRATCH

VIDEO = Path(os.environ.get("SUPERFAST_LRA_VIDEO", "/usr/share/doc/opencv-doc/examples/data/vtest.avi"))
TILES = (250, 250)


def write(
    name: str, format: str, shape: tuple[int, int], dtype: Any, chunks: tuple[int, int], fill: Callable[[Any], object]
) -> str:
    """`format` is "zarr" (zstd), "h5", "gzip.h5" or "npy"."""
    path = SCRATCH / f"{name}-{shape[0]}x{shape[1]}-{chunks[0]}x{chunks[1]}.{format}"
    if not path.exists():
        SCRATCH.mkdir(exist_ok=True)
        partial = path.with_name("partial")
        remove(str(partial))
        if shutil.disk_usage(SCRATCH).free < 1.2 * shape[0] * shape[1] * np.dtype(dtype).itemsize:
            raise OSError(f"not enough free disk in {SCRATCH} for {path.name}")
        if format == "zarr":
            fill(zarr.create_array(str(partial), shape=shape, chunks=chunks, dtype=dtype))
        elif format == "npy":
            fill(np.lib.format.open_memmap(partial, "w+", dtype, shape))
        else:
            with h5py.File(partial, "w") as file:
                fill(
                    file.create_dataset(
                        "matrix", shape, dtype, chunks=chunks, compression=1 if "gzip" in format else None
                    )
                )
        partial.rename(path)
    return str(path)


def planted(format: str, shape: tuple[int, int], chunks: tuple[int, int] = TILES) -> str:
    matrix, height = Planted(*shape), chunks[0] * -(-250 // chunks[0])

    def fill(target: Any) -> None:
        def fill_band(top: int) -> None:
            target[top : top + height] = matrix.block(slice(top, top + height), slice(0, shape[1]))

        with ThreadPoolExecutor(usable_cores()) as pool:
            list(pool.map(fill_band, range(0, shape[0], height)))

    return write("planted", format, shape, "f4", chunks, fill)


def daily_files(days: int, grid: tuple[int, int] = (90, 180), archived: bool = False) -> str:
    """A folder of netCDF files, each with one day of a planted field.

    `archived` ones are compressed, and have an unlimited time and a history of their own.
    """
    import netCDF4

    folder = SCRATCH / f"{'archived' if archived else 'days'}-{days}x{grid[0] * grid[1]}"
    if not folder.exists():
        (partial := SCRATCH / "partial-days").mkdir(parents=True, exist_ok=True)
        values = Planted(days, grid[0] * grid[1]).block(slice(0, days), slice(0, None))
        for day, field in enumerate(values):
            with netCDF4.Dataset(partial / f"{day:05}.nc", "w") as file:
                for name, labels in (("time", [day]), ("lat", np.arange(grid[0])), ("lon", np.arange(grid[1]))):
                    file.createDimension(name, None if archived and name == "time" else len(labels))
                    file.createVariable(name, "f8", name)[:] = labels
                file["time"].units = "days since 2000-01-01"
                if archived:
                    file.history = f"written on day {day}"
                file.createVariable("field", "f4", ("time", "lat", "lon"), zlib=archived)[:] = field.reshape(1, *grid)
        partial.rename(folder)
    return str(folder)


def of_array(name: str, format: str, values: Array, chunks: tuple[int, int]) -> str:
    return write(
        name, format, values.shape, values.dtype, chunks, lambda target: target.__setitem__(slice(None), values)
    )


def video(count: int = 795) -> Array | None:
    """Frames by RGB pixels, of the street scene in Debian's opencv-doc."""
    if not VIDEO.exists():
        return None
    import av

    with av.open(VIDEO) as file:
        return np.array([frame.to_rgb().to_ndarray().ravel() for frame in islice(file.decode(video=0), count)])


def remove(store: str) -> None:
    shutil.rmtree(store) if Path(store).is_dir() else Path(store).unlink(missing_ok=True)
