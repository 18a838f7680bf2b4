"""The benchmarks' stores, written once into the scratch folder by their formats' own libraries."""

from __future__ import annotations

import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import zarr

from storage_adapters._internal import Array
from superfast_lra._planted import Planted

from .common import SCRATCH

VIDEO = Path("/usr/share/doc/opencv-doc/examples/data/vtest.avi")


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


def planted(format: str, shape: tuple[int, int], chunks: tuple[int, int] = (400, 400)) -> str:
    return write("planted", format, shape, "f4", chunks, lambda target: Planted(*shape).fill(target, 400))


def of_array(name: str, format: str, values: Array, chunks: tuple[int, int]) -> str:
    return write(
        name, format, values.shape, values.dtype, chunks, lambda target: target.__setitem__(slice(None), values)
    )


def video() -> Array | None:
    """Frames by RGB pixels, of the street scene in Debian's opencv-doc."""
    if not (VIDEO.exists() and shutil.which("ffmpeg")):
        return None
    frames = subprocess.run(
        ["ffmpeg", "-v", "error", "-i", VIDEO, "-f", "rawvideo", "-pix_fmt", "rgb24", "-"],
        capture_output=True,
        check=True,
    )
    return np.frombuffer(frames.stdout, "u1").reshape(-1, 576 * 768 * 3)


def remove(store: str) -> None:
    shutil.rmtree(store) if Path(store).is_dir() else Path(store).unlink(missing_ok=True)
