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
_BATCH_ROWS = 2**14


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
    names, kind = _names(rows), path.suffix.lower()
    if scores.dtype.kind == "c" and kind != ".npy":
        raise ValueError("complex scores can be written only to an .npy file")
    with ExitStack() as stack:
        file = stack.enter_context(new_file(path))
        if kind == ".npy":
            np.save(file, np.asarray(scores[:]))
            _write_text(stack.enter_context(new_file(_names_file(path))), names, np.zeros((scores.shape[0], 0)), ",")
        elif kind == ".parquet":
            _write_parquet(file, names, scores)
        else:
            _write_text(file, names, scores, "," if kind == ".csv" else "\t")


def _names(rows: Selection) -> dict[str, Array]:
    """A column for each dimension of the rows; their positions if they have no labels."""
    labels = rows.of_each_line(0)
    if labels is None:
        return {"row": rows.lines}
    if labels.dtype.names:
        return {name: labels[name] for name in labels.dtype.names}
    return {rows.source.titles(0)[int(np.argmax(rows.source.shape))]: labels}


def _titles(scores: Any) -> list[str]:
    return [f"PC{number + 1}" for number in range(scores.shape[1])]


def _as_text(name: str) -> str:
    """A spreadsheet would run what starts like a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r")) else name


def _cells(labels: Array) -> list[Any]:
    if labels.dtype.kind == "M":
        coarsest = next(
            unit for unit in ("D", "s", "us") if (labels.astype(f"M8[{unit}]") == labels).all() or unit == "us"
        )
        return list(labels.astype(f"M8[{coarsest}]").astype(str).tolist())
    return labels.tolist() if labels.dtype.kind in "iuf" else [_as_text(str(label)) for label in labels]


def _write_text(file: BinaryIO, names: dict[str, Array], scores: Any, separator: str) -> None:
    columns = [_cells(labels) for labels in names.values()]
    is_plain = all(str(cell).isascii() for cells in (names, *columns) for cell in cells)
    text = io.TextIOWrapper(file, "utf-8" if is_plain else "utf-8-sig", "replace", newline="")  # the mark is for Excel
    writer = csv.writer(text, delimiter=separator, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow([*map(_as_text, names), *_titles(scores)])
    for top in range(0, scores.shape[0], _BATCH_ROWS):
        batch = np.asarray(scores[top : top + _BATCH_ROWS])
        values = batch.astype(str).astype("f8") if batch.dtype == "f4" else batch  # with only the digits that they have
        writer.writerows([*(cells[top + i] for cells in columns), *row] for i, row in enumerate(values.tolist()))
    text.detach()


def _write_parquet(file: BinaryIO, names: dict[str, Array], scores: Any) -> None:
    import pyarrow
    import pyarrow.parquet

    columns = {title: labels.astype(str) if labels.dtype.kind == "O" else labels for title, labels in names.items()}
    values = dict(zip(_titles(scores), np.asarray(scores[:]).T, strict=True))
    pyarrow.parquet.write_table(pyarrow.table(columns | values), file)
