"""Ours beside dask and scikit-learn, each ratio from one run on one store."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

from tests.servers import serving

from . import stores
from .common import Mode, real_matrix, size_text
from .race import TARGET, Entry, Race, contest
from .summary import Line, record

Case = tuple[str, list[Entry]]  # ours first
HEADER = ["case", "method", "time", "time / ours", "reads", "peak memory", "true error", "excess"]


def _ours_and_dask(race: Race, first: int = 0) -> list[Entry]:
    return [race.run("**ours**", "ours"), *race.until_matching("dask", first)]


def _planted(large: int, small: int) -> Iterator[Case]:
    for format, name in (("zarr", "tiled Zarr"), ("gzip.h5", "tiled HDF5, gzip"), ("npy", ".npy")):
        race = Race(store := stores.planted(format, (large, large)))
        # Without a power iteration these matrices miss the target at any size, so only the small one shows that.
        entries = _ours_and_dask(race, 1)
        yield f"{4e-9 * large**2:.1f} GB {name}", entries + (race.until_matching("sklearn") if format == "npy" else [])
        if format != "zarr":
            stores.remove(store)
    race = Race(store := stores.planted("zarr", (small, small)))
    yield (
        f"{4e-9 * small**2:.1f} GB tiled Zarr",
        [*_ours_and_dask(race), race.run("ours, stream", "ours", method="stream")],
    )
    with serving(Path(store).parent, delay=0.03) as server:
        race = Race(store, url=f"{server.url}/{Path(store).name}")
        yield (
            f"{4e-9 * small**2:.1f} GB tiled Zarr, HTTP + 30 ms",
            [race.run("**ours**", "ours"), *race.until_matching("dask", 1, ", 64 requests at once", in_flight=64)],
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
        store = stores.of_array("video", "zarr", frames, (53, 8 * 2304))
        del frames
        yield "1.05 GB video, Zarr (0.27 GB stored), centred", _ours_and_dask(Race(store, center=True), 1)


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


def _publish(mode: Mode, part: str, cases: list[Case], origin: str, headlines: tuple[int, ...]) -> None:
    """The cases at the places in `headlines` go to the README too, beside their fastest peer."""
    mode.publish("benchmarks.md", part, HEADER, _rows(cases))
    lines = []
    for name, (ours, *others) in (case for place, case in enumerate(cases) if place in headlines):
        peer = min((e for e in others if e.excess <= TARGET and "ours" not in e.label), key=lambda e: e.seconds)
        tool = peer.label.split(",")[0].replace("sklearn", "scikit-learn")
        lines.append(Line(name, origin, ours.share, ours.seconds, ours.memory, tool, peer.seconds))
    record(mode, part, lines)


def main(mode: Mode) -> None:
    cases = list(_planted(8000, 6000) if mode.quick else _planted(32000, 16000))
    _publish(mode, "speed", cases, "synthetic", (0, 2, 3))


def real(mode: Mode) -> None:
    _publish(mode, "real", list(_real(mode.quick)), "real", (0, 1))


def beyond_memory(mode: Mode) -> None:
    """`pca` runs first, and its measured error serves as the optimum."""
    side = 8800 if mode.quick else 88000
    store = stores.planted("zarr", (side, side))
    try:
        seconds, facts, _ = contest(store, "ours", entrance="pca")
        precise = Entry("ours, `pca`", seconds, facts["memory"], facts["share"], facts["error"], 0)
        print(precise, flush=True)
        case = f"{4e-9 * side**2:.0f} GB tiled Zarr", [*_ours_and_dask(Race(store, best=facts), 1), precise]
    finally:
        stores.remove(store)
    _publish(mode, "beyond-memory", [case], "synthetic", (0,))
