"""Scores as a table or an array in a file, with the names of the rows."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from storage_adapters._internal import BY_FAMILY, Array, Long, by_rows, marked_any, require

from .._bucket.path import Place
from .._matrix.selection import Selection
from .._places import new_file
from .._warnings import warn
from .factorization import Factorization

_KINDS = (".csv", ".tsv", ".parquet", ".npy", ".eigenvec")
_COMPANIONS = {".npy": ".rows.csv", ".eigenvec": ".eigenval"}
_TEXT_VALUES, _ARRAY_VALUES, _GROUP_VALUES = 2**16, 2**19, 2**20  # at a time
_VALUES_IN_A_NAME = 16
_TIME_UNITS = ("D", "s", "us")


def files_of_scores(path: Place) -> list[Place]:
    """The file, and any that goes beside it."""
    beside = _COMPANIONS.get(path.suffix.lower())
    return [path] if beside is None else [path, path.with_suffix(beside)]


def check_kind_of_scores(path: Place) -> None:
    if (kind := path.suffix.lower()) not in _KINDS:
        raise ValueError(f"--scores writes {', '.join(_KINDS)} files, but {path.name} is none of them")
    if kind == ".parquet":
        require("pyarrow.parquet", "parquet", "writing Parquet")


def write_scores(path: Place, scores: Any, rows: Selection, result: Factorization) -> None:
    """`scores` may be on disk. An .npy file holds only numbers, so the names go beside it."""
    kind = path.suffix.lower()
    if scores.dtype.kind == "c" and kind != ".npy":
        raise ValueError("complex scores can be written only to an .npy file")
    with ExitStack() as stack:
        file, *beside = (stack.enter_context(new_file(own)) for own in files_of_scores(path))
        if kind == ".npy":
            _write_array(file, scores)
            _write_text(beside[0], _Names.of(rows), np.zeros((scores.shape[0], 0)), ",")
        elif kind == ".eigenvec":
            _write_eigenvectors(file, rows, scores, result.s)
            np.savetxt(beside[0], result.s.astype("f8") ** 2 / result.shape[1], "%.6g")
        elif kind == ".parquet":
            _write_parquet(file, _Names.of(rows), scores)
        else:
            _write_text(file, _Names.of(rows), scores, "," if kind == ".csv" else "\t")


def _batches(scores: Any, most_values: int) -> Iterator[slice]:
    length, height = scores.shape[0], max(1, most_values // (scores.shape[1] + _VALUES_IN_A_NAME))
    return (slice(top, min(top + height, length)) for top in range(0, length, height))


def _families(rows: Selection) -> Long | None:
    found = rows.labels.coordinates.get(0) if len(rows.source.shape) == 1 else None
    return found.marks if found is not None and found.attributes == BY_FAMILY else None


class _Names(NamedTuple):
    """People have their `families` before their names."""

    rows: Selection
    families: Long | None = None

    @classmethod
    def of(cls, rows: Selection) -> _Names:
        """With families only where the names alone do not tell people apart."""
        if (families := _families(rows)) is None or len(np.unique(rows.labels.coordinates[0].values)) == len(families):
            return cls(rows)
        return cls(rows, families)

    def at(self, batch: slice) -> dict[str, Array]:
        """A column for each dimension of the rows; their positions if they have no labels."""
        rows = self.rows
        lines = np.arange(batch.start, batch.stop) if rows.positions is None else rows.positions[batch]
        labels = rows.source.of_lines(0, lines)
        if labels is None:
            return {"row": lines}
        if self.families is not None:
            return {"FID": self.families[batch], "IID": labels}
        if labels.dtype.names:
            return {name: labels[name] for name in labels.dtype.names}
        return {rows.source.titles(0)[int(np.argmax(rows.source.shape or (1,)))]: labels}


def _write_eigenvectors(file: BinaryIO, rows: Selection, scores: Any, s: Array) -> None:
    """As plink2 writes them: of length 1 over the fitted people, and with FIDs if the source has them."""
    families = _families(rows)
    names = _Names(rows, families if families is not None and marked_any(by_rows(_is_named, families)) else None)
    file.write(("#" + "\t".join(["FID"] * (names.families is not None) + ["IID", *_titles(scores)]) + "\n").encode())
    separator, is_altered = "_" if names.families is None else "\t", False
    for batch in _batches(scores, _TEXT_VALUES):
        vectors = np.asarray(scores[batch]) / np.where(s > 0, s, 1)
        for *parts, row in zip(
            *(own.astype(str).tolist() for own in names.at(batch).values()), vectors.tolist(), strict=True
        ):
            words = ["_".join(part.split()) or "_" for part in parts]
            is_altered |= words != parts
            file.write(
                "\t".join([separator.join(words), *(f"{value:.6g}" for value in row)]).encode(errors="replace") + b"\n"
            )
    if is_altered:
        warn("names in an .eigenvec file can have no spaces, so those are written as _")


def _is_named(families: Array) -> Array:
    return np.asarray(families != "")


def _titles(scores: Any) -> list[str]:
    return [f"PC{number + 1}" for number in range(scores.shape[1])]


def _as_text(name: str) -> str:
    """A spreadsheet would run what starts like a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r")) else name


def _cells(labels: Array, time_unit: int) -> list[Any]:
    if labels.dtype.kind == "M":
        return list(labels.astype(f"M8[{_TIME_UNITS[time_unit]}]").astype(str).tolist())
    return labels.tolist() if labels.dtype.kind in "iuf" else [_as_text(str(label)) for label in labels]


def _surveyed(names: _Names, scores: Any) -> tuple[dict[str, int], bool]:
    """For each column of names, the coarsest unit of time that loses nothing; and whether all is ASCII."""
    units: dict[str, int] = {}
    is_plain = True
    for batch in _batches(scores, _ARRAY_VALUES):
        for title, labels in names.at(batch).items():
            unit = units.get(title, 0)
            while labels.dtype.kind == "M" and unit < 2 and (labels.astype(f"M8[{_TIME_UNITS[unit]}]") != labels).any():
                unit += 1
            units[title] = unit
            is_plain &= title.isascii() and (labels.dtype.kind != "U" or "".join(labels.tolist()).isascii())
    return units, is_plain


def _write_text(file: BinaryIO, names: _Names, scores: Any, separator: str) -> None:
    units, is_plain = _surveyed(names, scores)
    text = io.TextIOWrapper(file, "utf-8" if is_plain else "utf-8-sig", "replace", newline="")  # the mark is for Excel
    writer = csv.writer(text, delimiter=separator, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow([*map(_as_text, units), *_titles(scores)])
    for batch in _batches(scores, _TEXT_VALUES):
        columns = [_cells(labels, units[title]) for title, labels in names.at(batch).items()]
        values = np.asarray(scores[batch])
        if values.dtype == "f4":  # with only the digits that they have
            values = values.astype(str).astype("f8")
        writer.writerows([*cells, *row] for *cells, row in zip(*columns, values.tolist(), strict=True))
    text.detach()


def _write_array(file: BinaryIO, scores: Any) -> None:
    header = {"descr": scores.dtype.str, "fortran_order": False, "shape": tuple(scores.shape)}
    np.lib.format.write_array_header_1_0(file, header)
    for batch in _batches(scores, _ARRAY_VALUES):
        file.write(np.ascontiguousarray(scores[batch]).data)


def _write_parquet(file: BinaryIO, names: _Names, scores: Any) -> None:
    import pyarrow.parquet

    with ExitStack() as stack:
        writer = None
        for batch in _batches(scores, _GROUP_VALUES):
            labels = {title: x.astype(str) if x.dtype.kind == "O" else x for title, x in names.at(batch).items()}
            values = dict(zip(_titles(scores), np.asarray(scores[batch]).T.copy(), strict=True))
            table = pyarrow.table(labels | values)
            if writer is None:
                writer = stack.enter_context(pyarrow.parquet.ParquetWriter(file, table.schema, use_dictionary=False))
            writer.write_table(table)
