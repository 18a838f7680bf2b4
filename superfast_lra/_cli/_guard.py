"""No output of a command replaces anything that the same command reads, or another of its outputs."""

from __future__ import annotations

import fnmatch
import glob
import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import click

from ._output import shown_place

if TYPE_CHECKING:
    from .._bucket.path import Place

_LISTS_KEY = "superfast-lra lists"
_READ, _WRITTEN = ("result", "start", "weights"), ("out", "scores", "netcdf", "checkpoint", "plot")


def note_as_read(path: str) -> None:
    """For a file that is read while the flags are parsed."""
    click.get_current_context().meta.setdefault(_LISTS_KEY, []).append(path)


class GuardedCommand(click.Command):
    def invoke(self, context: click.Context) -> Any:
        if context.command.name != "plan":  # which writes nothing
            _check_outputs(_without_predecessor(context), context.meta.get(_LISTS_KEY, []))
        try:
            return super().invoke(context)
        except KeyboardInterrupt:
            raise click.Abort from None  # click's own handling would add an empty line


def _without_predecessor(context: click.Context) -> dict[str, Any]:
    """The flags. A result may take the place of the one that it improves or extends, since it holds all of that."""
    flags, name = context.params, "result" if context.command.name == "update" else "start"
    paths = [os.path.realpath(os.path.expanduser(flags[own])) for own in (name, "out") if flags.get(own)]
    return flags | {name: None} if len(paths) == 2 and paths[0] == paths[1] else flags


def _check_outputs(flags: dict[str, Any], lists: list[str]) -> None:
    from .._places import place_of
    from .._results.score_files import files_of_scores

    outputs = {name: place_of(f"--{name}", flags[name]) for name in _WRITTEN if flags.get(name)}
    for beside in files_of_scores(outputs["scores"])[1:] if "scores" in outputs else ():
        outputs["scores' second file"] = beside
    for (first, one), (second, other) in itertools.combinations(outputs.items(), 2):
        if _overlap(one, other):
            raise ValueError(f"--{first} and --{second} would be written to the same place; choose separate paths")
    named = [*flags.get("stores", ()), *lists, *(flags[name] for name in _READ if flags.get(name))]
    for path in _with_companions(named) if outputs else ():
        for name, target in outputs.items():
            if _overlap(path if "://" in path else Path(path).resolve(), target):
                raise ValueError(
                    f"{shown_place(flags.get(name, target))} is, holds or is inside the input {shown_place(path)}, "
                    "which is never written to; "
                    "choose another path"
                )


def _with_companions(paths: list[str]) -> Iterator[str]:
    for path in map(os.path.expanduser, paths):
        for match in [shown_place(path)] if "://" in path or os.path.exists(path) else glob.glob(path):
            yield match
            if match.endswith((".bed", ".pgen")):
                yield from (os.path.splitext(match)[0] + end for end in (".bim", ".fam", ".pvar", ".pvar.zst", ".psam"))


def _overlap(one: Place | str, other: Place) -> bool:
    """A file system may ignore case, so two spellings can be one file. Text is the URL of an input, or a glob."""
    if not (isinstance(one, Path) and isinstance(other, Path)):
        pairs = zip(unquote(str(one)).split("/"), str(other).split("/"), strict=False)
        return all(pattern == name or fnmatch.fnmatchcase(name, pattern) for pattern, name in pairs)
    if one.is_relative_to(other) or other.is_relative_to(one):
        return True
    return one.exists() and other.exists() and one.samefile(other)
