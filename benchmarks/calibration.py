"""Do the interval and the `converged` flag mean what they say? Every answer is held against a dense SVD."""

from __future__ import annotations

import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import h5py
import numpy as np

from storage_adapters._internal import Array
from superfast_lra import AccuracyWarning, Result, approximate, gallery

from .common import REAL_DATA, Mode, real_matrix
from .real_matrices import ocean

TARGET, RANK = 0.05, 10


class Run(NamedTuple):
    covered: bool | None  # None if it says that it has no reliable interval
    converged: bool
    excess: float
    share: float
    estimate: float


def synthetic(m: int = 4000, n: int = 3000) -> Iterator[tuple[str, Array]]:
    rng = np.random.default_rng(7)
    right, strengths = rng.standard_normal((60, n)), 1 / np.arange(1, 61)
    scores, noise = rng.standard_normal((m, 60)) * strengths, 0.3 * rng.standard_normal((m, n))
    yield "planted", scores @ right + noise
    yield "sorted", scores[np.argsort(scores[:, 0])] @ right[:, np.argsort(right[1])] + noise
    angle = np.linspace(0, np.pi / 2, m)[:, None]
    yield "drifting", np.cos(angle) * (scores @ right) + np.sin(angle) * (scores @ rng.standard_normal((60, n))) + noise
    clusters = np.sort(rng.choice(12, m, p=rng.dirichlet(np.full(12, 4))))
    yield "clustered", 0.5 * rng.standard_normal((12, n))[clusters] + scores @ right + noise
    yield "heavy-tailed rows", rng.standard_t(3, (m, 1)) * (scores @ right + noise)
    yield (
        "heavy-tailed entries",
        (rng.standard_t(3, (m, 60)) * strengths) @ rng.standard_t(3, (60, n)) + rng.standard_t(3, (m, n)) / 2,
    )
    yield "growing", np.exp(np.linspace(0, 3, m))[:, None] * (scores @ right + noise)
    x = np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)
    yield "banded", np.exp(-((x / 0.05) ** 2)) + noise / 30
    yield "flat spectrum", 0.1 * scores @ right + noise


def matrices(quick: bool) -> Iterator[tuple[str, Array, bool]]:
    """(name, matrix, whether to centre it)."""
    yield from ((name, values.astype("f4"), False) for name, values in (synthetic(1000, 800) if quick else synthetic()))
    if quick:
        return
    yield from ((name, getattr(gallery, name)()[:, :], False) for name in gallery.__all__)
    for name, center in (("fashion_mnist", True), ("indian_pines", True), ("etopo5", False)):
        if (values := real_matrix(name)) is not None:
            yield name, values, center
    if (REAL_DATA / "ersst.nc").exists():
        yield "ersst", ocean(str(REAL_DATA / "ersst.nc")), True


def true_error(values: Array, result: Result) -> float:
    centred = values if result.mean is None else values - result.mean
    assert result.Vt is not None
    scores = centred @ result.Vt.T if result.U is None else result.U * result.s
    return float(np.linalg.norm(centred - scores @ result.Vt) ** 2)


def runs_on(values: Array, center: bool, seeds: range) -> Iterator[tuple[str, Run]]:
    (m, n), exact = values.shape, values.astype("f8")
    spectrum = np.linalg.svd(exact - center * exact.mean(axis=0), compute_uv=False) ** 2
    best, total = spectrum[RANK:].sum(), spectrum.sum()
    jobs: dict[str, tuple[tuple[int, int], dict[str, Any]]] = {
        "tiles": ((-(-m // 64), -(-n // 64)), {"method": "sample", "max_read": 0.5}),
        "row chunks": ((-(-m // 128), n), {"method": "sample", "max_read": 0.5, "factors": "right"}),
        "passes": ((-(-m // 64), -(-n // 64)), {"method": "stream"}),
    }
    for layout, (chunks, options) in jobs.items():
        with tempfile.TemporaryDirectory() as folder:
            with h5py.File(path := f"{folder}/store.h5", "w") as file:
                file.create_dataset("matrix", data=values, chunks=chunks)
            for seed in seeds[:3] if layout == "passes" else seeds:
                result = approximate(path, RANK, center=center, seed=seed, excess=TARGET, **options)
                error = true_error(exact, result)
                covered = (
                    result.error.low <= np.sqrt(error / total) <= result.error.high if result.error.reliable else None
                )
                excess = (error - best) / min(best, total - best)
                yield (
                    layout,
                    Run(covered, result.converged, excess, result.access.bytes / result.stored_bytes, result.excess),
                )


def summary(runs: list[Run]) -> list[object]:
    converged = [run.excess for run in runs if run.converged]
    covered = [run.covered for run in runs if run.covered is not None]
    met = f"{np.mean(np.less_equal(converged, TARGET)):.1%}" if converged else "-"
    worst = f"{max(converged):.3f}" if converged else "-"
    return [
        len(runs),
        len(covered),
        f"{np.mean(covered):.1%}" if covered else "-",
        len(converged),
        met,
        worst,
        f"{np.median([r.share for r in runs]):.0%}",
    ]


def main(mode: Mode) -> None:
    by_layout: dict[str, list[Run]] = defaultdict(list)
    rows = []
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        for name, values, center in matrices(mode.quick):
            runs = list(runs_on(values, center, range(3 if mode.quick else 10)))
            for layout, run in runs:
                by_layout[layout].append(run)
            rows.append([name, *summary([run for layout, run in runs if layout != "passes"])])
            print(*rows[-1], flush=True)
    rows += [[f"**all, sampled from {layout}**", *summary(by_layout[layout])] for layout in ("tiles", "row chunks")]
    rows.append(["**all, by passes**", *summary(by_layout["passes"])])
    header = [
        "matrix",
        "runs",
        "with an interval",
        "of those, it covers",
        "converged",
        "of those, target met",
        "worst excess if converged",
        "median read",
    ]
    mode.publish("calibration.md", "calibration", header, rows)
