"""The `superfast-lra` command. NumPy and the engines are imported inside each command, so that help is instant."""

from __future__ import annotations

import signal
import sys
import warnings
from typing import NoReturn

import click

from .._version import __version__
from ._converting import convert
from ._factoring import pca, plan, refine, run, update
from ._inspecting import audit, compare, demo, verify
from ._output import note
from ._using import report, transform


def _show_version(context: click.Context, parameter: click.Parameter, is_asked: bool) -> None:
    if is_asked:
        from .._linalg.loops import kernels_in_use

        click.echo(f"superfast-lra {__version__} ({kernels_in_use()})")
        context.exit()


@click.group(
    commands=[run, pca, update, plan, convert, verify, audit, refine, transform, report, compare, demo],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110, "show_default": True},
    invoke_without_command=True,
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_show_version,
    help="Show the version and the kernels in use.",
)
@click.pass_context
def command(context: click.Context) -> None:
    """SVD, PCA and CUR of matrices too large for memory, from as few bytes as the data allows.

    \b
      superfast-lra demo
      superfast-lra run data.zarr --rank 10 --out result.zarr
      superfast-lra pca raw.h5ad --rank 50 --prepare normalize:1e4,log1p,variable:2000 --out pca.zarr
      superfast-lra pca cohort.bed --rank 10 --prepare genotype:0.01 --scores pcs.csv

    A STORE is a Zarr store or URL; an HDF5, netCDF, h5ad, 10x, loom, PLINK .bed or .pgen, Parquet, CSV, MATLAB v7.3,
    .npy, .npz or raw file; a Cell Ranger or Parquet folder; or several of these.
    """
    if context.invoked_subcommand is None:
        click.echo(context.get_help())


def _was_interrupted(error: BaseException | None) -> bool:
    """A library may turn an interruption into an error of its own, above all while it is being imported."""
    return error is not None and (isinstance(error, KeyboardInterrupt) or _was_interrupted(error.__context__))


def _fail(message: str, status: int = 2) -> NoReturn:
    note(f"superfast-lra: {message}")
    sys.exit(status)


def main(arguments: list[str] | None = None) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a scheduler's stop saves the state too
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: note(f"warning: {message}")
        try:
            sys.exit(command.main(arguments, "superfast-lra", standalone_mode=False) or 0)
        except click.UsageError as error:
            place = error.ctx.command_path if error.ctx else "superfast-lra"
            from storage_adapters._internal import without_secrets

            _fail(f"{' '.join(without_secrets(error.format_message()).split())} See '{place} --help'.")
        except (click.Abort, KeyboardInterrupt):
            _fail("interrupted", 130)
        except MemoryError:
            _fail("out of memory; set --memory to what is free, or lower the rank")
        except Exception as error:
            if _was_interrupted(error):
                _fail("interrupted", 130)
            if not isinstance(error, ValueError | OSError):
                raise
            _fail(str(error))
