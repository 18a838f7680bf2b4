"""The commands `verify`, `audit`, `compare` and `demo`."""

from __future__ import annotations

import tempfile
import time
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from . import _arguments as arguments
from ._arguments import Flags
from ._guard import GuardedCommand
from ._output import aligned, note, on_terminal, show

if TYPE_CHECKING:
    from .._bucket.path import Place


def verification_object(check: Any) -> Flags:
    return asdict(check) | {
        name: [item._asdict() for item in getattr(check, name)] for name in ("worst_blocks", "worst_entries")
    }


@click.command(cls=GuardedCommand, short_help="Measure a result's error on every entry.")
@arguments.stores
@click.argument("result", metavar="OUT.zarr")
@arguments.memory
@arguments.scheduler
@arguments.choosing
@arguments.opening
@arguments.as_json
def verify(**flags: Any) -> None:
    """Pass over STORE once: the measured error of a saved result, its worst places, and its distance from optimal."""
    from .._api.result import as_result
    from .._api.verify import verify_source

    result = as_result(flags["result"], by_slices=True)
    with arguments.cluster(flags["scheduler"]) as client:
        source = arguments.open_source(flags, result, client)
        check = verify_source(source, result, flags["memory"], client, on_terminal())
    facts = {"singular_values": result.s.tolist(), **verification_object(check)}
    show(flags["as_json"], facts, str(check).splitlines())


@click.command(cls=GuardedCommand, short_help="Run a job and account for every read.")
@click.argument("stores", metavar="[STORE...]", nargs=-1)
@click.option(
    "--job", type=arguments.choice("run", "refine"), default="run", help="The engine, or the paper's algorithm."
)
@click.option("--limit", metavar="SHARE", type=float, help="Exit with 1 if more than this share of the bytes was read.")
@click.option("--plot", metavar="FILE", help="Draw the chunks touched, or the scaling, into a .png, .svg or .pdf.")
@arguments.overwrite
@click.option("--scaling", is_flag=True, help="Instead of a STORE: fit how reads grow, on generated stores.")
@click.option(
    "--sizes", metavar="N,N,...", callback=arguments.sizes, default="4000,6000,9000", help="Side lengths for --scaling."
)
@arguments.factoring
@arguments.refining
@arguments.scheduler
@arguments.choosing
@arguments.opening
@arguments.as_json
@click.pass_context
def audit(context: click.Context, **flags: Any) -> int:
    """Run a job on STORE and report entries, bytes, chunks and requests for each phase, distinct and repeated."""
    if bool(flags["stores"]) == flags["scaling"]:
        raise click.UsageError("Give either a STORE or --scaling.")
    picture = context.with_resource(arguments.plot_file(flags))
    if flags["scaling"]:
        return _audit_scaling(flags, picture)
    from .._api.audit import audit_opening
    from .._results.summary import summary_object

    own, other = ((*arguments.FACTORING, "scheduler"), arguments.REFINING)[:: 1 if flags["job"] == "run" else -1]
    for name in set(other) - set(own):
        if context.get_parameter_source(name) == click.core.ParameterSource.COMMANDLINE:
            raise click.UsageError(f"--{name.replace('_', '-')} does not apply to --job {flags['job']}.")
    with arguments.cluster(flags["scheduler"]) as client:
        options = (
            arguments.factoring_options(flags) | {"client": client, "progress": on_terminal()}
            if flags["job"] == "run"
            else arguments.refining_options(flags)
        )
        report = audit_opening(
            arguments.source_paths(flags),
            arguments.opening_options(flags),
            flags["job"],
            flags["limit"],
            options | arguments.chosen(flags),
        )
    facts = (
        summary_object(report.result) if flags["job"] == "run" else {"singular_values": report.result.svd()[1].tolist()}
    )
    show(flags["as_json"], facts | report.to_dict(), str(report).splitlines())
    _draw(flags, picture, lambda plot, figure: plot.read_map(report, figure.subplots()))
    if not report.within_limit:
        note(f"superfast-lra: the job read {report.share:.2%} of the bytes, over the limit of {report.limit:.2%}")
    return int(not report.within_limit)


def _audit_scaling(flags: Flags, picture: Place | None) -> int:
    from .._api.scaling import audit_scaling

    report = audit_scaling(flags["sizes"], rank=10 if flags["rank"] is None else flags["rank"], seed=flags["seed"])
    exponents = {
        method: {count: report.exponent(method, count) for count in ("entries", "bytes")} for method in report.counts
    }
    show(flags["as_json"], {**asdict(report), "exponents": exponents}, str(report).splitlines())
    _draw(
        flags,
        picture,
        lambda plot, figure: [
            plot.scaling(report, ax, count=c) for ax, c in zip(figure.subplots(1, 2), ("entries", "bytes"), strict=True)
        ],
    )
    return 0


def _draw(flags: Flags, picture: Place | None, draw: Any) -> None:
    if picture is not None:
        import io

        from .. import plot
        from .._places import new_file
        from .._report import new_figure

        figure, data = new_figure(9 if flags["scaling"] else 6, 4.2), io.BytesIO()
        draw(plot, figure)
        figure.savefig(data, format=flags["plot"].rpartition(".")[2], dpi=130)
        with new_file(picture) as file:
            file.write(data.getvalue())


@click.command(cls=GuardedCommand, short_help="Time it beside dense methods on your own data.")
@arguments.stores
@click.option("--rank", type=int, default=10, help="The number of components.")
@arguments.center
@arguments.seed
@arguments.opening
@arguments.as_json
def compare(**flags: Any) -> None:
    """Time, bytes, memory and true error of this tool and of dense methods on Dask, each in a fresh process.

    The exact SVD takes part if the shorter side is at most 2500. In all this makes some twenty-five passes over STORE.
    """
    from storage_adapters._internal import require

    from .._api.compare import compare
    from .._checks import whole_number
    from .._sizes import readable

    require("dask.array", "dask", "compare")
    whole_number("rank", flags["rank"], 1, min(arguments.open_source(flags).counted.layout.shape))
    rows = []
    for row in compare(
        arguments.source_paths(flags), arguments.opening_options(flags), flags["rank"], flags["center"], flags["seed"]
    ):
        rows.append(row)
        if on_terminal():
            note(f"done: {row['method']}")
    lines = [f"{'method':40}{'time':>9}{'bytes read':>12}{'share':>9}{'memory':>10}{'true error':>12}"]
    lines += [
        f"{r['method']:40}{r['seconds']:7.2f} s{readable(r['access']['bytes']):>12}{r['share']:9.1%}"
        f"{readable(r['memory']) if r['memory'] else '-':>10}{r['true_error']:12.6g}"
        for r in rows
    ]
    show(
        flags["as_json"],
        {"methods": rows},
        [*lines, f"Whole processes, one run each, {'cold' if rows[0]['cold'] else 'possibly warm'} cache."],
    )


@click.command(cls=GuardedCommand, short_help="See it work on a generated store.")
@click.option("--size", type=click.IntRange(2000), default=10000, help="The side of the square matrix.")
@arguments.as_json
def demo(size: int, as_json: bool) -> None:
    """Write a Zarr store to a temporary folder, factor it, then read all of it to show the true error."""
    from .._api.approximate import approximate
    from .._api.verify import verify
    from .._planted import Planted
    from .._results.summary import summary_object, summary_rows
    from .._sizes import readable

    with tempfile.TemporaryDirectory(prefix="superfast-lra-") as folder:
        note(f"Writing a {size} x {size} Zarr store of {readable(4 * size**2)} to a temporary folder...")
        store, began = Planted(size, size).write_zarr(f"{folder}/demo.zarr", (125, 125)), time.perf_counter()
        result = approximate(store, 10, progress=on_terminal())
        seconds = time.perf_counter() - began
        check = verify(store, result, progress=on_terminal())
    rows = summary_rows(result)
    rows.insert(2, ("true error", f"{check.error}, by a full pass afterwards"))
    show(
        as_json,
        summary_object(result) | {"true_error": check.error.relative},
        aligned([*rows, ("time", f"{seconds:.2f} s for rank 10")]),
    )
