"""`audit_scaling`: how reads grow with the size of the matrix."""

from __future__ import annotations

import importlib.util
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from storage_adapters import Access

from .._checks import whole_number
from .._planted import Planted
from .approximate import approximate


@dataclass(frozen=True, repr=False)
class Scaling:
    """For each method, its counts at each side length in `sizes`."""

    sizes: tuple[int, ...]
    counts: dict[str, tuple[Access, ...]]

    def exponent(self, method: str, count: str) -> float:
        """The fitted p in count ∝ (m n)^p, for the count "entries" or "bytes"."""
        values = [getattr(access, count) for access in self.counts[method]]
        return float(np.polyfit(2 * np.log(self.sizes), np.log(values), 1)[0])

    def __repr__(self) -> str:
        header = f"{'exponent against m x n':26}{'entries':>9}{'bytes':>9}   (sides {', '.join(map(str, self.sizes))})"
        return "\n".join(
            [
                header,
                *(f"{m:26}{self.exponent(m, 'entries'):9.2f}{self.exponent(m, 'bytes'):9.2f}" for m in self.counts),
            ]
        )


def audit_scaling(
    sizes: Sequence[int] = (4000, 6000, 9000), *, rank: int = 10, chunk: int = 125, seed: int = 0
) -> Scaling:
    """Factor square tiled Zarr stores of these side lengths by sampling, by passes and, if dask is there, by its
    randomized SVD. The stores hold a planted spectrum, and are written to a temporary folder one at a time.
    """
    chunk, rank = whole_number("chunk", chunk, 1), whole_number("rank", rank, 1)
    sizes = tuple(sorted({whole_number("each size", size, 8 * chunk, why=", which is 8 chunks") for size in sizes}))
    if len(sizes) < 2:
        raise ValueError("a scaling audit needs at least two different sizes")
    methods: dict[str, Callable[[str], Access]] = {
        "sample": lambda store: approximate(store, rank, method="sample", max_read=2.0, seed=seed).access,
        "stream": lambda store: approximate(store, rank, method="stream", seed=seed).access,
    }
    if importlib.util.find_spec("dask"):
        from ..baselines import randomized_svd

        methods["dask randomized SVD"] = lambda store: randomized_svd(store, rank, seed=seed).access
    rows = []
    for size in sizes:
        with tempfile.TemporaryDirectory() as folder:
            store = Planted(size, size, seed).write_zarr(f"{folder}/store.zarr", (chunk, chunk))
            rows.append([method(store) for method in methods.values()])
    return Scaling(sizes, dict(zip(methods, zip(*rows, strict=True), strict=True)))
