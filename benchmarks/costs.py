"""What a pass costs over merely reading, and how time, memory and reads grow."""

from __future__ import annotations

from superfast_lra import audit_scaling, plot
from superfast_lra._report import new_figure

from . import stores
from .common import Mode, size_text
from .limits import dense_product_seconds
from .race import contest, median_run, share_under_lock

_READERS = {
    "zarr": ("files and zstd", "our adapter"),
    "h5": ("read calls",),
    "gzip.h5": ("our adapter",),
    "npy": ("read calls",),
}


def _pass_row(store: str, format: str, entries: int) -> list[str]:
    facts = contest(store, "ours", method="stream")[1]
    reading = min(contest(store, "bare_read", reader=reader)[1]["seconds"] for reader in _READERS[format])
    products, locked = 2 * dense_product_seconds(entries, 32), share_under_lock(store, method="stream")
    return [
        f"{facts['share']:.2f}x",
        *(f"{seconds:.2f} s" for seconds in (facts["seconds"], reading, products)),
        f"{facts['seconds'] / max(reading, products):.2f}",
        f"{facts['seconds'] / (reading + products):.2f}",
        "-" if locked is None else f"{locked:.0%}",
    ]


def passes(mode: Mode) -> None:
    side, rows = 4800 if mode.quick else 16000, []
    layouts = [("zarr", stores.TILES), ("zarr", (50, side)), ("h5", stores.TILES), ("gzip.h5", stores.TILES)]
    for format, chunks in [*layouts, ("npy", stores.TILES)]:
        store = stores.planted(format, (side, side), chunks)
        rows.append(
            [format, "flat" if format == "npy" else "{} x {}".format(*chunks), *_pass_row(store, format, side**2)]
        )
        if (format, chunks) != layouts[0]:
            stores.remove(store)
    header = ["format", "chunks", "reads", "pass", "bare read", "bare products", "pass / longer", "pass / both"]
    mode.publish("benchmarks.md", "passes", [*header, "under the lock"], rows)


def growth(mode: Mode) -> None:
    scale = 4 if mode.quick else 1
    cases = [(16000, 250, 10, "stream"), (32000, 250, 10, "stream")]
    cases += [(16000, 250, rank, "auto") for rank in (10, 50, 200)]
    cases += [(6400, chunk, 10, method) for method in ("auto", "stream") for chunk in (100, 32)]
    rows = []

    def add(name: str, store: str, rank: int, method: str, **options: str) -> None:
        seconds, facts, _ = contest(store, "ours", rank=rank, method=method, **options)
        rows.append([name, rank, method, f"{seconds:.2f} s", size_text(facts["memory"]), f"{facts['share']:.1%}"])

    for side, chunk, rank, method in cases:
        add(
            f"side {side // scale}, chunks of {chunk}",
            stores.planted("zarr", (side // scale,) * 2, (chunk, chunk)),
            rank,
            method,
        )
    folder = stores.daily_files(2000 // scale)
    add(f"{2000 // scale} daily netCDF files, right factor", folder, 10, "auto", url=f"{folder}/*.nc", factors="right")
    rows.append(["`--help`", "", "", f"{median_run(['-m', 'superfast_lra', '--help'], '')[0]:.2f} s", "", ""])
    mode.publish("benchmarks.md", "growth", ["store", "rank", "method", "time", "peak memory", "reads"], rows)


def scaling(mode: Mode) -> None:
    report = audit_scaling((2000, 3000) if mode.quick else (4000, 6000, 9000, 14000))
    rows = [
        [method, *(f"{report.exponent(method, count):.2f}" for count in ("entries", "bytes"))]
        for method in report.counts
    ]
    mode.publish("audits.md", "scaling", ["method", "exponent of entries", "exponent of bytes"], rows)
    figure = new_figure(9, 3.6)
    for ax, count in zip(figure.subplots(1, 2), ("entries", "bytes"), strict=True):
        plot.scaling(report, ax, count=count)
    figure.savefig(mode.docs / "images" / "scaling.png", dpi=100)
