"""What a pass costs over merely reading, and how time, memory and reads grow."""

from __future__ import annotations

from superfast_lra import audit_scaling, plot
from superfast_lra._report import new_figure

from . import stores
from .common import Mode, size_text
from .race import contest, median_run

_READERS = {
    "zarr": ("files and zstd", "our adapter", "zarr"),
    "h5": ("read calls", "our adapter"),
    "gzip.h5": ("our adapter", "h5py"),
    "npy": ("read calls", "our adapter"),
}


def passes(mode: Mode) -> None:
    side, rows = 4800 if mode.quick else 16000, []
    for format, readers in _READERS.items():
        for chunks in [(400, 400)] if format == "npy" else [(400, 400), (50, side)]:
            store = stores.planted(format, (side, side), chunks)
            seconds, facts, _ = contest(store, "ours", method="stream")
            fastest, reader = min((contest(store, "bare_read", reader=reader)[0], reader) for reader in readers)
            layout = "flat" if format == "npy" else f"{chunks[0]} x {chunks[1]}"
            rows.append(
                [
                    format,
                    layout,
                    f"{facts['share']:.2f}x",
                    f"{seconds:.2f} s",
                    reader,
                    f"{fastest:.2f} s",
                    f"{seconds / fastest:.2f}",
                ]
            )
            if (format, chunks) != ("zarr", (400, 400)):
                stores.remove(store)
    mode.publish(
        "benchmarks.md", "passes", ["format", "chunks", "reads", "stream", "fastest reader", "bare read", "ratio"], rows
    )


def growth(mode: Mode) -> None:
    scale = 4 if mode.quick else 1
    cases = [(10000, 400, 10, "auto"), (32000, 400, 10, "auto"), (10000, 400, 10, "stream"), (32000, 400, 10, "stream")]
    cases += [(16000, 400, rank, "auto") for rank in (10, 50, 200)]
    cases += [(6400, chunk, 10, method) for method in ("auto", "stream") for chunk in (160, 32)]
    rows = []
    for side, chunk, rank, method in cases:
        seconds, facts, _ = contest(
            stores.planted("zarr", (side // scale,) * 2, (chunk, chunk)), "ours", rank=rank, method=method
        )
        rows.append(
            [
                side // scale,
                chunk,
                rank,
                method,
                f"{seconds:.2f} s",
                size_text(facts["memory"]),
                f"{facts['share']:.1%}",
            ]
        )
    rows.append(["`--help`", "", "", "", f"{median_run(['-m', 'superfast_lra', '--help'], '')[0]:.2f} s", "", ""])
    mode.publish(
        "benchmarks.md", "growth", ["side", "chunk side", "rank", "method", "time", "peak memory", "reads"], rows
    )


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
