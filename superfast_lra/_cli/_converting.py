"""The command `convert`."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import click

from . import _arguments as arguments
from ._guard import GuardedCommand
from ._output import aligned, show, shown_place


@click.command(cls=GuardedCommand, short_help="Write a source as a Zarr store that suits sampling.")
@arguments.stores
@click.option("--out", metavar="OUT.zarr", required=True, help="The Zarr array to write.")
@click.option("--chunks", metavar="M,N", callback=arguments.sizes, help="The shape of a chunk; chosen if not given.")
@arguments.overwrite
@arguments.memory
@arguments.choosing
@arguments.opening
@arguments.as_json
def convert(**flags: Any) -> None:
    """Write the matrix in STORE as a compressed 2-d Zarr array, with its labels. It appears whole or not at all."""
    from .._api.convert import convert
    from .._places import place_of
    from .._sizes import readable

    source, out = arguments.open_source(flags), place_of("--out", flags["out"])
    array = convert(source, out, flags["chunks"], flags["memory"], flags["overwrite"])
    saved = shown_place(flags["out"])
    facts = {"shape": array.shape, "chunks": array.chunks, "access": asdict(source.access), "out": saved}
    matrix = "{} x {} of {}, in chunks of {} x {}".format(*array.shape, array.dtype, *array.chunks)
    show(
        flags["as_json"],
        facts,
        aligned([("matrix", matrix), ("read", readable(source.access.bytes)), ("saved", saved)]),
    )
