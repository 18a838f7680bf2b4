"""Scores as a table or an array in a file, with the names of the rows."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from storage_adapters._internal import Array, require

from .._atomic import claim, new_file
from .._matrix.selection import Selection

_KINDS = (".csv", ".tsv", ".parquet", ".npy")
_TEXT_VALUES, _ARRAY_VALUES, _GROUP_VALUES = 2**16, 2**19, 2**20  # at a time
_VALUES_IN_A_NAME = 16
_TIME_UNITS = ("D", "s", "us")


def _names_file(path: Path) -> Path:
    return path.with_suffix(".rows.csv")


@contextmanager
def claimed_for_scores(path: Path, overwrite: bool) -> Iterator[None]:
    """Hold the path from the start, so that a clash shows before the work and not after it."""
    if (kind := path.suffix.lower()) not in _KINDS:
        raise ValueError(f"--scores writes {', '.join(_KINDS)} files, but {path.name} is none of them")
    if kind == ".parquet":
        require("pyarrow.parquet", "parquet", "writing Parquet")
    with claim(path):
        for target in (path, _names_file(path)) if kind == ".npy" else (path,):
            if target.is_dir() or (os.path.lexists(target) and not overwrite):
                raise FileExistsError(f"{target} already exists; choose another path, or pass --overwrite")
        yield


def write_scores(path: Path, scores: Any, rows: Selection) -> None:
    """`scores` may be on disk. An .npy file holds only numbers, so the names go beside it."""
    kind = path.suffix.lower()
    if scores.dtype.kind == "c" and kind != ".npy":
        raise ValueError("complex scores can be written only to an .npy file")
    with ExitStack() as stack:
        file = stack.enter_context(new_file(path))
        if kind == ".npy":
            _write_array(file, scores)
            _write_text(stack.enter_context(new_file(_names_file(path))), rows, np.zeros((scores.shape[0], 0)), ",")
        elif kind == ".parquet":
            _write_parquet(file, rows, scores)
        else:
            _write_text(file, rows, scores, "," if kind == ".csv" else "\t")


def _batches(scores: Any, most_values: int) -> Iterator[slice]:
    length, height = scores.shape[0], max(1, most_values // (scores.shape[1] + _VALUES_IN_A_NAME))
    return (slice(top, min(top + height, length)) for top in range(0, length, height))


def _names(rows: Selection, batch: slice) -> dict[str, Array]:
    """A column for each dimension of the rows; their positions if they have no labels."""
    lines = np.arange(batch.start, batch.stop) if rows.positions is None else rows.positions[batch]
    labels = rows.source.of_lines(0, lines)
    if labels is None:
        return {"row": lines}
    if labels.dtype.names:
        return {name: labels[name] for name in labels.dtype.names}
    return {rows.source.titles(0)[int(np.argmax(rows.source.shape))]: labels}


def _titles(scores: Any) -> list[str]:
    return [f"PC{number + 1}" for number in range(scores.shape[1])]


def _as_text(name: str) -> str:
    """A spreadsheet would run what starts like a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r")) else name


def _cells(labels: Array, time_unit: int) -> list[Any]:
    if labels.dtype.kind == "M":
        return list(labels.astype(f"M8[{_TIME_UNITS[time_unit]}]").astype(str).tolist())
    return labels.tolist() if labels.dtype.kind in "iuf" else [_as_text(str(label)) for label in labels]


def _surveyed(rows: Selection, scores: Any) -> tuple[dict[str, int], bool]:
    """For each column of names, the coarsest unit of time that loses nothing; and whether all is ASCII."""
    units: dict[str, int] = {}
    is_plain = True
    for batch in _batches(scores, _ARRAY_VALUES):
        for title, labels in _names(rows, batch).items():
            unit = units.get(title, 0)
            while labels.dtype.kind == "M" and unit < 2 and (labels.astype(f"M8[{_TIME_UNITS[unit]}]") != labels).any():
                unit += 1
            units[title] = unit
            is_plain &= title.isascii() and (labels.dtype.kind != "U" or "".join(labels.tolist()).isascii())
    return units, is_plain


def _write_text(file: BinaryIO, rows: Selection, scores: Any, separator: str) -> None:
    units, is_plain = _surveyed(rows, scores)
    text = io.TextIOWrapper(file, "utf-8" if is_plain else "utf-8-sig", "replace", newline="")  # the mark is for Excel
    writer = csv.writer(text, delimiter=separator, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow([*map(_as_text, units), *_titles(scores)])
    for batch in _batches(scores, _TEXT_VALUES):
        columns = [_cells(labels, units[title]) for title, labels in _names(rows, batch).items()]
        values = np.asarray(scores[batch])
        if values.dtype == "f4":  # with only the digits that they have
            values = values.astype(str).astype("f8")
        writer.writerows([*names, *row] for *names, row in zip(*columns, values.tolist(), strict=True))
    text.detach()


def _write_array(file: BinaryIO, scores: Any) -> None:
    header = {"descr": scores.dtype.str, "fortran_order": False, "shape": tuple(scores.shape)}
    np.lib.format.write_array_header_1_0(file, header)
    for batch in _batches(scores, _ARRAY_VALUES):
        file.write(np.ascontiguousarray(scores[batch]).data)


def _write_parquet(file: BinaryIO, rows: Selection, scores: Any) -> None:
    import pyarrow.parquet

    with ExitStack() as stack:
        writer = None
        for batch in _batches(scores, _GROUP_VALUES):
            names = {title: x.astype(str) if x.dtype.kind == "O" else x for title, x in _names(rows, batch).items()}
            values = dict(zip(_titles(scores), np.asarray(scores[batch]).T.copy(), strict=True))
            table = pyarrow.table(names | values)
            if writer is None:
                writer = stack.enter_context(pyarrow.parquet.ParquetWriter(file, table.schema, use_dictionary=False))
            writer.write_table(table)
