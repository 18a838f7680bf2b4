"""The estimators beside scikit-learn's own, on arrays that are already in memory."""

from __future__ import annotations

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from .common import REAL_DATA, ROOT, Mode, child_environment

_ROUNDS = 3


def _cases(shrink: int) -> Iterator[tuple[str, Any, str, dict[str, Any]]]:
    from sklearn.feature_extraction.text import TfidfTransformer

    images = np.load(REAL_DATA / "fashion_mnist.npz")["matrix"][::shrink]
    yield "Fashion-MNIST, float32", images.astype("f4"), "PCA", {"n_components": 50}
    yield "Fashion-MNIST, float64", images.astype("f8"), "PCA", {"n_components": 0.9}
    yield "Fashion-MNIST, float32", images.astype("f4"), "TruncatedSVD", {"n_components": 50}
    cells = scipy.sparse.csr_matrix(scipy.sparse.load_npz(REAL_DATA / "pbmc_counts.npz"))[::shrink].astype("f4").log1p()
    yield "blood cells, sparse", cells, "PCA", {"n_components": 50}
    text = TfidfTransformer().fit_transform(scipy.sparse.load_npz(REAL_DATA / "dictionary_terms.npz")).tocsr()
    yield "text, sparse", text[: 12_624 // shrink], "TruncatedSVD", {"n_components": 20, "algorithm": "arpack"}
    yield "a corner of Fashion-MNIST", images[:150, 400:404].astype("f8"), "PCA", {"n_components": 2}


def _row(name: str, values: Any, estimator: str, options: dict[str, Any]) -> list[str]:
    """The two take turns, so that both meet the same load on the machine."""
    import sklearn.decomposition

    import superfast_lra.sklearn

    models = [getattr(module, estimator)(**options) for module in (superfast_lra.sklearn, sklearn.decomposition)]
    seconds = np.zeros((_ROUNDS, 2))
    for place in np.ndindex(seconds.shape):
        began = time.perf_counter()
        models[place[1]].fit(values)
        seconds[place] = time.perf_counter() - began
    ours, theirs = np.median(seconds, axis=0)
    difference = abs(models[0].singular_values_ / models[1].singular_values_ - 1).max()
    call = f"`{estimator}({options['n_components']})`"
    times = f"{theirs:.3f} s", f"{ours:.3f} s", f"{ours / theirs:.2f}"
    return ["{:,} x {:,} {}".format(*values.shape, name), call, *times, f"{difference:.0e}"]


def main(mode: Mode) -> None:
    if not REAL_DATA.exists():
        return
    call = [sys.executable, "-m", __name__, str(10 if mode.quick else 1)]
    rows = json.loads(subprocess.check_output(call, env=child_environment(), cwd=ROOT))
    header = ["array", "estimator", "scikit-learn", "ours", "ours / theirs", "values differ"]
    mode.publish("benchmarks.md", "estimators", header, rows)


if __name__ == "__main__":
    print(json.dumps([_row(*case) for case in _cases(int(sys.argv[1]))]))
