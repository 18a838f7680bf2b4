"""The commands `run`, `pca`, `update`, `plan` and `refine`."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import click

from . import _arguments as arguments
from ._arguments import Flags
from ._guard import GuardedCommand
from ._output import aligned, on_terminal, show, show_with_outputs, shown_place

if TYPE_CHECKING:
    from .._bucket.path import Place

_running = arguments.together(
    click.option("--out", metavar="OUT.zarr", help="Save the result here."),
    arguments.scores,
    arguments.netcdf,
    arguments.overwrite,
    click.option("--cur", is_flag=True, help="Also make a CUR of actual columns and rows, saved as OUT.zarr/cur."),
    click.option("--verify", is_flag=True, help="Then measure the error on every entry, in one pass."),
    click.option("--start", metavar="OLD.zarr", help="Improve this saved result by passes."),
    click.option("--checkpoint", metavar="FILE", help="Where the state is kept; OUT.zarr.checkpoint by default."),
    click.option(
        "--checkpoint-every",
        metavar="SECONDS",
        type=float,
        default=60,
        help="After a crash, the same command goes on from the last one.",
    ),
    arguments.scheduler,
    arguments.choosing,
    arguments.opening,
    arguments.as_json,
)


@click.command(cls=GuardedCommand, short_help="Factor a matrix from as few bytes as it allows.")
@arguments.stores
@arguments.factoring
@_running
def run(**flags: Any) -> None:
    """Compute a near-optimal low-rank approximation of STORE. Give --rank or --tolerance."""
    _factor(flags, insists_on_pass=False)


@click.command(cls=GuardedCommand, short_help="Compute principal components that match a dense solver's.")
@arguments.stores
@arguments.components
@_running
def pca(**flags: Any) -> None:
    """Compute the principal components of STORE, each with its error bars. Give --rank or --tolerance."""
    _factor(flags, insists_on_pass=True)


def _factor(flags: Flags, insists_on_pass: bool) -> None:
    from .._api.fitting import fit, job_for
    from .._api.output import claimed
    from .._api.result import as_result
    from .._driver.checkpoint import discard_checkpoint, without_leftovers
    from .._places import on_this_machine
    from .._results.shortfall import warn_unless_converged

    if flags["cur"] and flags["factors"] != "both":
        raise ValueError("--cur needs both factors; leave out --factors")
    if flags["scores"] and flags["factors"] == "right":
        raise ValueError("--scores needs the left factor; leave out --factors, or use the transform command afterwards")
    start = as_result(flags["start"], by_slices=True) if flags["start"] else None
    with (
        claimed(flags["out"], flags["overwrite"], "--out") as output,
        arguments.scores_file(flags) as scores,
        arguments.cluster(flags["scheduler"]) as client,
        arguments.netcdf_file(flags, source := arguments.open_source(flags, start, client)) as netcdf,
    ):
        job = job_for(
            source,
            **arguments.factoring_options(flags),
            start=start,
            checkpoint=flags["checkpoint"] or (output.path and output.path.with_name(f"{output.path.name}.checkpoint")),
            scratch=output.scratch or on_this_machine(scores or netcdf),
            checkpoint_every=flags["checkpoint_every"],
            client=client,
            progress=on_terminal(),
            insists_on_pass=insists_on_pass,
        )
        with without_leftovers(job.request):
            result = fit(job)
            warn_unless_converged(result)
            result, cur, facts, lines = _follow_up(result, source, client, flags)
            _write_files(scores, netcdf, output.saved(result, cur))
        discard_checkpoint(job.request)
    show_with_outputs(flags, facts, lines)


def _write_files(scores: Place | None, netcdf: Place | None, result: Any) -> None:
    from .._results.netcdf import write_netcdf
    from .._results.score_files import write_scores

    if scores is not None:
        write_scores(scores, result._long_scores, result._row_selection, result)
    if netcdf is not None:
        write_netcdf(netcdf, result)


def _follow_up(result: Any, source: Any, client: Any, flags: Flags) -> tuple[Any, Any, Flags, list[str]]:
    """What --verify and --cur add: the result to save, the CUR, and the summary as JSON and as text."""
    cur, facts, lines = None, {}, []
    if flags["verify"]:
        from .._api.measured import verified
        from .._api.verify import verify_source
        from ._inspecting import verification_object

        check = verify_source(source.from_now(), result, None, client, on_terminal())
        result, facts["verification"], lines = (
            verified(result, check),
            verification_object(check),
            str(check).splitlines()[2:-1],
        )
    if flags["cur"]:
        from .._api.cur import cur_of_result

        cur = cur_of_result(result, source.from_now(), None, None)
        result = replace(result, access=result.access + cur.access)
        facts["cur"] = {"row_indices": cur.row_indices.tolist(), "column_indices": cur.column_indices.tolist()}
        lines += aligned(
            (f"CUR {name.partition('_')[0]}s", " ".join(map(str, indices))) for name, indices in facts["cur"].items()
        )
    summary, text = _summary(result)
    return result, cur, summary | facts, text + lines


def _summary(result: Any) -> tuple[Flags, list[str]]:
    from .._results.summary import summary_object, summary_rows

    title = ("matrix", f"{result.shape[0]} x {result.shape[1]}, {result.provenance['source']}")
    return summary_object(result), aligned([title, *summary_rows(result)])


@click.command(cls=GuardedCommand, short_help="Append rows to a saved result, without reading the old ones.")
@click.argument("result", metavar="OLD.zarr")
@arguments.stores
@click.option("--out", metavar="NEW.zarr", required=True, help="Save the new result here.")
@arguments.scores
@arguments.netcdf
@arguments.overwrite
@arguments.memory
@arguments.scheduler
@arguments.choosing
@arguments.opening
@arguments.as_json
def update(**flags: Any) -> None:
    """Append the rows of STORE to the result OLD.zarr. Its mean and error become those of all the rows."""
    from .._api.output import claimed
    from .._api.result import as_result
    from .._api.update import update
    from .._results.shortfall import warn_unless_converged
    from .._sizes import readable

    old = as_result(flags["result"], by_slices=True)
    if flags["scores"]:
        old._factor("U")
    with (
        claimed(flags["out"], flags["overwrite"], "--out") as output,
        arguments.scores_file(flags) as scores,
        arguments.cluster(flags["scheduler"]) as client,
        arguments.netcdf_file(flags, source := arguments.open_source(flags, old, client)) as netcdf,
    ):
        result = update(old, source, flags["memory"], client, on_terminal(), output.scratch)
        warn_unless_converged(result)
        _write_files(scores, netcdf, output.saved(result))
    facts, lines = _summary(result)
    now = f"{readable(source.access.bytes)}; the figures above include the earlier runs"
    show_with_outputs(flags, facts, lines + aligned([("read now", now)]))


@click.command(cls=GuardedCommand, short_help="Say what a run would read, without reading data.")
@arguments.stores
@arguments.factoring
@click.option("--out", metavar="OUT.zarr", help="Plan for a run that saves its result here. Nothing is written.")
@arguments.scheduler
@arguments.choosing
@arguments.opening
@arguments.as_json
def plan(**flags: Any) -> None:
    """Say what `run` would read from STORE, with how much memory, and what would read less."""
    from .._api.fitting import job_for
    from .._api.plan import plan_of
    from .._places import on_this_machine, place_of

    scratch = flags["out"] and on_this_machine(place_of("--out", flags["out"]))
    options = arguments.factoring_options(flags) | {"scratch": scratch}
    with arguments.cluster(flags["scheduler"]) as client:
        source = arguments.open_source(flags, client=client)
        made = plan_of(job_for(source, only_to_plan=True, client=client, **options))
    show(flags["as_json"], asdict(made), str(made).splitlines())


@click.command(cls=GuardedCommand, short_help="Run the paper's algorithm as printed.")
@arguments.stores
@arguments.rank
@arguments.refining
@arguments.seed
@click.option(
    "--out", metavar="OUT.zarr", help="Save U, s and Vt of the product A B here, with its CUR as OUT.zarr/cur."
)
@arguments.overwrite
@arguments.choosing
@arguments.opening
@arguments.as_json
def refine(**flags: Any) -> None:
    """Refine a low-rank approximation of STORE by Luan and Pan's Algorithm 5.1.

    It makes no estimate of its error, so --out adds one pass to measure it. On chunked stores `run` reads far less.
    """
    from storage_adapters import Matrix

    from .._api.measured import measured_result
    from .._api.output import claimed
    from .._api.refine import earlier_result, refine, with_start
    from .._results.summary import reads_text, values_text

    options = arguments.refining_options(flags)
    earlier = earlier_result(options["A0"])
    source, options["A0"] = with_start(arguments.open_source(flags, earlier), earlier or options["A0"])
    matrix = Matrix(source.counted)
    with claimed(flags["out"], flags["overwrite"], "--out") as output:
        steps = refine(matrix, **options)
        s, access, facts = steps.svd()[1], matrix.access, {}
        rows = [
            (
                f"step {step.number}",
                f"{step.access.entries:,} entries, {step.seconds:.3f} s, subspace moved by {step.change:.3g}",
            )
            for step in steps.history
        ]
        rows += [("singular values", values_text(s)), ("read", reads_text(access, matrix.shape, matrix.stored_bytes))]
        if output.path:
            record = {name: flags[name] for name in arguments.REFINING}
            result = measured_result(source, *steps.svd(), record)
            output.saved(result, steps.cur() if flags["solver"] == "leverage" and steps.history else None)
            facts["error"] = asdict(result.error)
            rows += [("relative error", f"{result.error}, by one more pass"), ("saved", shown_place(flags["out"]))]
    history = [asdict(step) for step in steps.history]
    show(
        flags["as_json"],
        {"singular_values": s.tolist(), "access": asdict(access), "history": history, **facts},
        aligned(rows),
    )
