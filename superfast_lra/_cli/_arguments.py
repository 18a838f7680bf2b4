"""Groups of flags that several commands share, and their way to the API's arguments."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from ._output import note
from ._selections import selection

if TYPE_CHECKING:
    from .._bucket.path import Place

Flags = dict[str, Any]


def together(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def sizes(context: click.Context, parameter: click.Parameter, text: str | None) -> tuple[int, ...] | None:
    if text is None:
        return None
    parts = re.split(r"\s*[,x×]\s*|\s+", text.strip().strip("()[]").strip().rstrip(","), flags=re.I)
    if not all(re.fullmatch(r"[1-9][0-9]*", part) for part in parts):
        raise click.BadParameter(f"{text!r} is not a list of whole numbers such as 1000,200.")
    return tuple(map(int, parts))


def _axes(context: click.Context, parameter: click.Parameter, text: str | None) -> list[int | str] | None:
    if text is None:
        return None
    parts = [] if text.strip().lower() == "none" else [part.strip() for part in text.split(",")]
    return [int(part) if re.fullmatch(r"-?[0-9]+", part) else part for part in parts]


def _columns(context: click.Context, parameter: click.Parameter, text: str | None) -> list[int | str] | bool | None:
    return None if text is None else _axes(context, parameter, text) or False


def _names(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> str | list[str] | None:
    names = [name.strip() for text in texts for name in text.split(",")]
    return names[0] if len(names) == 1 else names or None


def _numbers(context: click.Context, parameter: click.Parameter, text: str | None) -> list[float] | None:
    return None if text is None else [click.FLOAT(part, parameter, context) for part in text.split(",")]


def choice(*names: str) -> click.Choice[str]:
    return click.Choice(names, case_sensitive=False)


stores = click.argument("stores", metavar="STORE...", nargs=-1, required=True)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object on standard output.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace an earlier output.")
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Read on this dask.distributed cluster.")
rank = click.option("--rank", type=int, help="The number of components.")
center = click.option("--center", is_flag=True, help="Subtract each column's mean, as PCA does.")
seed = click.option("--seed", type=int, default=0, help="One seed gives one answer.")
memory = click.option("--memory", metavar="SIZE", help="Cap on memory, such as 2GB.")

opening = together(
    click.option(
        "--dataset",
        metavar="NAME",
        multiple=True,
        callback=_names,
        help="The array in a group, if there are several. u,v joins variables side by side.",
    ),
    click.option(
        "--missing-value", metavar="NUMBER,...", callback=_numbers, help="Entries that equal this are missing."
    ),
    click.option(
        "--row-axes",
        metavar="AXES",
        callback=_axes,
        help="Axes for the rows, by number or name: 0,1 or time; 'none' makes each file one row.",
    ),
    click.option("--strict", is_flag=True, help="Refuse absent chunks."),
    click.option("--anonymous", is_flag=True, help="Read a public bucket without credentials."),
    click.option("--shape", metavar="M,N", callback=sizes, help="The shape of a raw binary file."),
    click.option("--dtype", metavar="TYPE", help="The type of a raw binary file, such as float32."),
    click.option("--order", type=choice("C", "F"), default="C", help="The order of a raw binary file."),
    click.option("--offset", type=int, default=0, help="Bytes before the data in a raw binary file."),
    click.option("--header/--no-header", default=None, help="Whether a text table starts with titles, if unclear."),
    click.option("--decimal", type=choice(".", ","), help="The decimal mark of a text table, if unclear."),
    click.option("--encoding", metavar="NAME", help="The encoding of a text table that is not Unicode."),
    click.option(
        "--names",
        metavar="COLUMN,...",
        callback=_columns,
        help="A table's columns that hold no values, by title or from 0; the first names the rows. Or 'none'.",
    ),
)
_OPENING = ("dataset", "missing_value", "row_axes", "strict", "anonymous", "shape", "dtype", "order", "offset")
_OPENING_TEXT = ("header", "decimal", "encoding", "names")


class _StepsOption(click.Option):
    """Its help comes from the steps, which are imported only when that is asked for."""

    def get_help_record(self, context: click.Context) -> tuple[str, str] | None:
        from .._matrix.steps.registry import forms_of_steps

        self.help = f"Steps in their order, of: {forms_of_steps()}."
        return super().get_help_record(context)


choosing = together(
    *(
        click.option(
            f"--{name}",
            metavar="WHICH",
            multiple=True,
            callback=selection,
            help=f"Use only these {name}: {example}, a boolean annotation, names or positions with commas, or @FILE.",
        )
        for name, example in (
            ("rows", "1000:2000, time=2011:2019, time.month=12,1,2, sample=a,b, pct_mt=:8"),
            ("columns", "0:500, lon=-80:40, chromosome=1:22"),
        )
    ),
    click.option("--prepare", cls=_StepsOption, metavar="STEP,STEP", multiple=True),
)
scores = click.option(
    "--scores", metavar="FILE", help="Write the scores, with the rows' names, as .csv, .parquet, .npy or .eigenvec."
)
netcdf = click.option("--netcdf", metavar="FILE", help="Write the components and the scores as netCDF, on their grid.")

_SHARED_FACTORING = (
    rank,
    click.option("--tolerance", type=float, help="Instead of a rank: the relative error to meet."),
    click.option("--excess", type=float, default=0.05, help="How far from optimal the answer may be."),
    click.option("--scale", is_flag=True, help="Divide each column by its standard deviation."),
    click.option(
        "--factors",
        type=choice("both", "right", "left"),
        default="both",
        help="One factor alone can need far fewer reads.",
    ),
    click.option(
        "--method",
        type=choice("auto", "sample", "stream"),
        default="auto",
        help="'sample' never makes a pass; 'stream' always does.",
    ),
    click.option(
        "--max-read", metavar="SHARE", type=float, help="Cap on bytes read / bytes stored; 0.25 for 'sample'."
    ),
    memory,
    click.option(
        "--missing", type=choice("refuse", "mean", "impute"), default="refuse", help="What to do about scattered NaN."
    ),
    click.option("--weights", metavar="FILE", help="An array, such as a .npy file, of factors for the columns."),
    click.option("--threads", type=int, help="Local threads; all cores, up to 16, by default."),
    seed,
)
_PRECISION = "The relative error allowed in every singular value."
factoring = together(*_SHARED_FACTORING, center, click.option("--precision", type=float, help=_PRECISION))
components = together(
    *_SHARED_FACTORING,
    click.option("--center/--no-center", default=True, help="Subtract each column's mean."),
    click.option("--precision", type=float, default=1e-3, help=_PRECISION),
)
FACTORING = (
    "rank",
    "tolerance",
    "excess",
    "precision",
    "center",
    "scale",
    "factors",
    "method",
    "max_read",
    "memory",
    "missing",
    "weights",
    "threads",
    "seed",
)

refining = together(
    click.option("--steps", type=int, default=5, help="Iterations of the paper's algorithm."),
    click.option("--samples", type=int, help="Lines for each half-step; 15 times the rank by default."),
    click.option(
        "--beta", type=float, default=1.0, help="The share of each probability that follows the leverage scores."
    ),
    click.option("--solver", type=choice("leverage", "gaussian", "exact"), default="leverage"),
    click.option("--sampling", type=choice("exactly", "expected"), default="exactly"),
    click.option(
        "--start", metavar="START", default="cross", help="cross, range, columns, a saved result, or an array file."
    ),
)
REFINING = ("rank", "steps", "samples", "beta", "solver", "sampling", "start", "seed")


def opening_options(flags: Flags) -> Flags:
    return {name: flags[name] for name in _OPENING + _OPENING_TEXT}


def chosen(flags: Flags) -> Flags:
    return {name: flags[name] for name in ("rows", "columns", "prepare") if name in flags}


def source_paths(flags: Flags) -> list[str]:
    """As they were given, unless they are just what a shell makes of a glob: it puts file10 before file2."""
    from storage_adapters._internal import in_natural_order

    paths = list(flags["stores"])
    if paths != sorted(paths) or len({re.sub(r"[0-9]+(\.[0-9]+)?", "0", path) for path in paths}) != 1:
        return paths
    start, end = _shared_start(paths), _shared_start([path[::-1] for path in paths])[::-1]
    matches = glob.glob(f"{glob.escape(start)}*{glob.escape(end)}") + glob.glob(glob.escape(paths[0]))
    if set(matches) != set(paths) or (ordered := in_natural_order(paths)) == paths:
        return paths
    note(
        "warning: these files seem to come from a glob, and are stacked by their numbers. Quote the glob to say so; "
        "or to keep the order given, put ./ before the first"
    )
    return ordered


def _shared_start(texts: list[str]) -> str:
    return os.path.commonprefix(texts)  # noqa: RUF071


def open_source(flags: Flags, like: Any = None, client: Any = None) -> Any:
    """Opened as it was for the result `like`, unless the flags say otherwise."""
    from .._api.sources import opened

    return opened(source_paths(flags), like=like, client=client, **opening_options(flags), **chosen(flags))


def factoring_options(flags: Flags) -> Flags:
    return {name: flags[name] for name in FACTORING}


def refining_options(flags: Flags) -> Flags:
    from storage_adapters import open_matrix

    options = {name: flags[name] for name in REFINING}
    start = options.pop("start")
    if os.path.isfile(os.path.expanduser(start)):
        start = open_matrix(start)[:, :]
    return {**options, "A0": start}


@contextmanager
def scores_file(flags: Flags) -> Iterator[Place | None]:
    if flags["scores"] is None:
        yield None
        return
    from .._places import claimed_files, place_of
    from .._results.score_files import check_kind_of_scores, files_of_scores

    check_kind_of_scores(path := place_of("--scores", flags["scores"]))
    with claimed_files(files_of_scores(path), flags["overwrite"]):
        yield path


@contextmanager
def netcdf_file(flags: Flags, source: Any) -> Iterator[Place | None]:
    if flags["netcdf"] is None:
        yield None
        return
    from .._places import claimed_files, place_of
    from .._results.netcdf import netcdf_library

    netcdf_library()
    if source.counted.dtype.kind == "c":
        raise ValueError("netCDF has no complex numbers; leave out --netcdf, and save the result with --out")
    with claimed_files([path := place_of("--netcdf", flags["netcdf"])], flags["overwrite"]):
        yield path


@contextmanager
def plot_file(flags: Flags) -> Iterator[Place | None]:
    if not flags["plot"]:
        yield None
        return
    from .._places import claimed_files, place_of
    from .._report import new_figure

    if flags["plot"].rpartition(".")[2].lower() not in new_figure(1, 1).canvas.get_supported_filetypes():
        raise ValueError("--plot names no kind of picture that can be drawn; end it in .png, .svg or .pdf")
    with claimed_files([path := place_of("--plot", flags["plot"])], flags["overwrite"]):
        yield path


@contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    from storage_adapters._internal import require

    with require("distributed", "dask", "--scheduler").Client(address, timeout=10, set_as_default=False) as client:
        yield client
