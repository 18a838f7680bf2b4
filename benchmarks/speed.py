"""Ours beside dask and scikit-learn, each ratio from one run on one store."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from superfast_lra._report import new_figure
from tests.servers import serving

from . import stores
from .common import Mode, real_matrix, size_text
from .race import TARGET, Entry, Race

Case = tuple[str, list[Entry]]  # ours first
HEADER = ["case", "method", "time", "time / ours", "reads", "peak memory", "true error", "excess"]


def _ours_and_dask(race: Race, first: int = 0) -> list[Entry]:
    return [race.run("**ours**", "ours"), *race.until_matching("dask", first)]


def _planted(large: int, small: int) -> Iterator[Case]:
    for format, name in (("zarr", "Zarr"), ("h5", "HDF5"), ("gzip.h5", "HDF5 gzip"), ("npy", ".npy")):
        race = Race(store := stores.planted(format, (large, large)))
        # Without a power iteration the same matrix misses the target in any format, so that is run once.
        entries = _ours_and_dask(race, first=format != "zarr")
        yield f"{4e-9 * large**2:.1f} GB {name}", entries + (race.until_matching("sklearn") if format == "npy" else [])
        if format != "zarr":
            stores.remove(store)
    race = Race(store := stores.planted("zarr", (small, small)))
    yield f"{4e-9 * small**2:.1f} GB Zarr", [*_ours_and_dask(race), race.run("ours, stream", "ours", method="stream")]
    with serving(Path(store).parent, delay=0.03) as server:
        race = Race(store, url=f"{server.url}/{Path(store).name}")
        yield (
            f"{4e-9 * small**2:.1f} GB Zarr, HTTP + 30 ms",
            _ours_and_dask(race, 1) + race.until_matching("dask", 1, ", 64 requests at once", in_flight=64),
        )


def _real(quick: bool) -> Iterator[Case]:
    if (images := real_matrix("fashion_mnist")) is not None:
        race = Race(stores.of_array("fashion", "zarr", images, (250, 784)), center=True)
        yield "Fashion-MNIST, Zarr, centred", [*_ours_and_dask(race), race.run("IncrementalPCA", "incremental")]
    if quick:
        return
    if (relief := real_matrix("etopo5")) is not None:
        yield "Earth relief, HDF5", _ours_and_dask(Race(stores.of_array("relief", "h5", relief, (32, 64))))
    if (frames := stores.video()) is not None:
        written = [stores.of_array("video", format, frames, (53, 8 * 2304)) for format in ("zarr", "h5")]
        del frames
        yield "1.05 GB video, Zarr (0.27 GB stored), centred", _ours_and_dask(Race(written[0], center=True), 1)
        yield "1.05 GB video, HDF5, centred", _ours_and_dask(Race(written[1], center=True), 1)


def _rows(cases: list[Case]) -> list[list[object]]:
    def reads(entry: Entry) -> str:
        return (
            "mapped" if "sklearn" in entry.label else f"{entry.share:.1%}" if entry.share < 1 else f"{entry.share:.3g}x"
        )

    return [
        [
            name * (e is entries[0]),
            e.label,
            f"{e.seconds:.2f} s",
            f"{e.seconds / entries[0].seconds:.1f}",
            reads(e),
            size_text(e.memory),
            f"{e.error:.4f}",
            f"{e.excess:.3f}",
        ]
        for name, entries in cases
        for e in entries
    ]


def _draw(mode: Mode, cases: list[Case]) -> None:
    figure = new_figure(8.5, 0.42 * len(cases) + 1.2)
    ax = figure.subplots()
    ours = [entries[0].seconds for _, entries in cases]
    peers = [min(e.seconds for e in entries if e.excess <= TARGET and "ours" not in e.label) for _, entries in cases]
    ax.hlines(range(len(cases)), ours, peers, color="#c5ccd4", zorder=0)
    ax.scatter(ours, range(len(cases)), color="#1f5fa8", label="superfast-lra")
    ax.scatter(peers, range(len(cases)), color="#d1603d", label="fastest peer at matching accuracy")
    for row, (a, b) in enumerate(zip(ours, peers, strict=True)):
        ax.annotate(f"{b / a:.1f}x", (max(a, b), row), xytext=(7, -3), textcoords="offset points", fontsize=9)
    ax.set(
        xscale="log", xlabel="seconds for rank 10: whole process, cold cache", xlim=(0.7 * min(ours), 1.7 * max(peers))
    )
    ax.set_yticks(range(len(cases)), [name for name, _ in cases], fontsize=9)
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    figure.savefig(mode.docs / "images" / "speed.png", dpi=110)


def main(mode: Mode) -> None:
    cases = list(_planted(8000, 6000) if mode.quick else _planted(32000, 16000))
    mode.publish("benchmarks.md", "speed", HEADER, _rows(cases))
    _draw(mode, cases)


def real(mode: Mode) -> None:
    mode.publish("benchmarks.md", "real", HEADER, _rows(list(_real(mode.quick))))


def beyond_memory(mode: Mode) -> None:
    side = 8800 if mode.quick else 88000
    store = stores.planted("zarr", (side, side))
    try:
        case = f"{4e-9 * side**2:.0f} GB Zarr", _ours_and_dask(Race(store), 1)
    finally:
        stores.remove(store)
    mode.publish("benchmarks.md", "beyond-memory", HEADER, _rows([case]))
