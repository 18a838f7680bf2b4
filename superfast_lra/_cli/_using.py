"""The commands `transform` and `report`, which start from a saved result."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import click

from . import _arguments as arguments
from ._guard import GuardedCommand
from ._output import aligned, on_terminal, show, show_with_outputs, shown_place


@click.command(cls=GuardedCommand, short_help="Compute scores of rows on a result's components.")
@arguments.stores
@click.argument("result", metavar="OUT.zarr")
@click.option("--out", metavar="SCORES.zarr", help="The Zarr array to write.")
@arguments.scores
@click.option(
    "--absent",
    type=arguments.choice("refuse", "zero", "impute"),
    default="refuse",
    help="Fitted columns that STORE lacks count as zeros, or the scores are fitted to the others.",
)
@arguments.overwrite
@arguments.memory
@arguments.scheduler
@arguments.choosing
@arguments.opening
@arguments.as_json
def transform(**flags: Any) -> None:
    """Project the rows of STORE, the same data or new, on the components of a saved result, in one pass."""
    from .._api.result import as_result
    from .._api.transform import transform
    from .._places import place_of
    from .._results.score_files import write_scores

    if not (flags["out"] or flags["scores"]):
        raise click.UsageError("Give --scores FILE or --out SCORES.zarr.")
    result = as_result(flags["result"], by_slices=True)
    out = flags["out"] and place_of("--out", flags["out"])
    with arguments.scores_file(flags) as table, arguments.cluster(flags["scheduler"]) as client:
        source = arguments.open_source(flags, result, client)
        scores, rows = transform(
            result,
            source,
            out,
            flags["overwrite"],
            flags["memory"],
            client,
            on_terminal(),
            scratch=table,
            absent=flags["absent"],
        )
        if table:
            write_scores(table, scores, rows, result)
    facts = {"shape": list(scores.shape), "access": asdict(source.access)}
    show_with_outputs(flags, facts, aligned([("shape", f"{scores.shape[0]} x {scores.shape[1]}")]))


@click.command(cls=GuardedCommand, short_help="Write an HTML page about a result.")
@click.argument("result", metavar="OUT.zarr")
@click.option("--out", metavar="FILE.html", required=True, help="The page to write.")
@arguments.overwrite
@click.option(
    "--image-shape", metavar="H,W", callback=arguments.sizes, help="Show flat components as images of this shape."
)
@arguments.as_json
def report(result: str, out: str, overwrite: bool, image_shape: tuple[int, ...] | None, as_json: bool) -> None:
    """Write one self-contained page: the spectrum, scores, leading components, error bars, and what was read."""
    from .._api.result import as_result
    from .._places import claimed_files, new_file, place_of
    from .._report import report_page
    from .._results.summary import summary_object

    loaded = as_result(result, by_slices=True)
    with claimed_files([path := place_of("--out", out)], overwrite), new_file(path) as file:
        file.write(report_page(loaded, image_shape).encode(errors="replace"))
    show(as_json, summary_object(loaded) | {"out": shown_place(out)}, aligned([("saved", shown_place(out))]))
