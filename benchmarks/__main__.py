"""Reruns benchmarks, and rewrites their tables and plots in docs/."""

from __future__ import annotations

import compileall
import shutil

import click

from . import (
    adversary,
    bars,
    calibration,
    cores,
    costs,
    estimators,
    fields,
    guides,
    huge,
    kernels,
    on_paper,
    paper,
    rows,
    sampled,
    speed,
    summary,
)
from .common import ROOT, SCRATCH, Mode, machine

BENCHMARKS = {
    "sampled": sampled.main,
    "races": fields.races,
    "more-rows": fields.more_rows,
    "rows": rows.main,
    "small-files": fields.small_files,
    "estimators": estimators.main,
    "speed": speed.main,
    "real": speed.real,
    "passes": costs.passes,
    "cores": cores.main,
    "on-paper": on_paper.main,
    "growth": costs.growth,
    "huge": huge.main,
    "beyond-memory": speed.beyond_memory,
    "summary": summary.main,
    "scaling": costs.scaling,
    "calibration": calibration.main,
    "adversary": adversary.main,
    "kernels": kernels.main,
    "bars": bars.main,
    "guides": guides.main,
    "table": paper.table,
    "figure": paper.figure,
}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(BENCHMARKS)))
@click.option("--quick", is_flag=True, help="Small sizes; tables and plots go to the temporary folder, not to docs/.")
@click.option("--keep", is_flag=True, help="Keep the generated stores for the next run.")
def main(names: tuple[str, ...], quick: bool, keep: bool) -> None:
    """Run the named benchmarks, or all of them. A full run needs Linux, 45 GB of free disk and two hours."""
    mode = Mode(quick)
    for package in ("superfast_lra", "storage_adapters"):  # as installing does, and has done for the peers
        compileall.compile_dir(ROOT / package, quiet=1)
    print(f"writing to {mode.docs}")
    mode.publish_text("benchmarks.md", "machine", machine())
    try:
        for name in names or BENCHMARKS:
            BENCHMARKS[name](mode)
    finally:
        for store in () if keep else SCRATCH.glob("*x*"):
            shutil.rmtree(store) if store.is_dir() else store.unlink()


main()
