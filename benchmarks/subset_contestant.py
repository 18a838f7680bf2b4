"""scikit-learn on some random rows of an .npy file, or on all of them. It is called as `contestant.py` is."""

from __future__ import annotations

import os
from typing import Any

import numpy as np


def _random_rows(store: str, rows: int, seed: int) -> tuple[Any, Any]:
    """(their numbers, their values). A memory map would read far ahead of each row, and be slower."""
    mapped = np.load(store, mmap_mode="r")
    if rows >= len(mapped):
        return slice(None), np.load(store).astype("f4", copy=False)
    chosen, size = np.sort(np.random.default_rng(seed).choice(len(mapped), rows, replace=False)), mapped[0].nbytes
    with open(store, "rb") as file:
        data = b"".join(os.pread(file.fileno(), size, mapped.offset + row * size) for row in chosen.tolist())
    return chosen, np.frombuffer(data, mapped.dtype).reshape(rows, -1).astype("f4")


def loadings(store: str, rank: int, center: bool, rows: int, seed: int = 0) -> dict[str, Any]:
    from sklearn.decomposition import PCA

    model = PCA(rank, copy=False, random_state=0).fit(_random_rows(store, rows, seed)[1])
    return {"Vt": model.components_, "mean": model.mean_}


def svd_of_symmetric(store: str, rank: int, center: bool, rows: int, seed: int = 0) -> dict[str, Any]:
    """The rows give one factor. They are columns too, so least squares over them gives the other."""
    from sklearn.utils.extmath import randomized_svd

    chosen, values = _random_rows(store, rows, seed)
    left, s, right = randomized_svd(values, rank, n_iter=1, random_state=0)
    if len(values) < values.shape[1]:
        left = values.T @ np.linalg.pinv(right[:, chosen]) / s
    return {"U": left, "s": s, "Vt": right}


if __name__ == "__main__":
    from contestant import answer_request

    answer_request(globals())
