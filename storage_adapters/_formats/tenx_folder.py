"""Cell Ranger's folders of matrix.mtx, barcodes.tsv and features.tsv, as cells x genes."""

from __future__ import annotations

import itertools
import os
import re
from dataclasses import replace

import numpy as np

from .._core.access import Tally
from .._core.array import StoredArray
from .._core.errors import DamageError
from .._core.long import Long, chained
from .._core.origin import known
from .._core.scratch import Spill
from .._transport.files import LocalFile
from .detect import decompressed
from .matrix_market import matrix_market_array
from .tenx import Features, as_cells
from .tree import TEXTS_AT_ONCE


def tenx_folder_array(folder: str, dataset: str | None, tally: Tally, spill: Spill) -> StoredArray | None:
    """None if it is no such folder. The three names may share a prefix, as they do in GEO."""
    names = sorted(os.listdir(folder), key=len)
    prefixes = sorted({found[1] for name in names if (found := re.fullmatch(r"([^.].*|)matrix\.mtx(\.gz)?", name))})
    if not prefixes:
        return None
    if len(prefixes) > 1:
        raise ValueError(f"{folder} holds {len(prefixes)} matrices; give each sample a folder, and list the folders")
    if dataset not in (None, "matrix", "X"):
        raise ValueError(f"{folder} is a single array, with no {dataset!r} inside; leave out dataset")

    def file(*stems: str) -> LocalFile:
        for name in (f"{prefixes[0]}{stem}{end}" for stem in stems for end in ("", ".gz")):
            if name in names:
                return LocalFile(os.path.join(folder, name))
        raise FileNotFoundError(f"{folder} has no {prefixes[0]}{stems[0]}; restore it, or name the .mtx file itself")

    [barcodes], lists = (
        _columns(file("barcodes.tsv"), 1, tally, spill),
        _columns(file("features.tsv", "genes.tsv"), 3, tally, spill),
    )
    stored = matrix_market_array(file("matrix.mtx"), tally)
    if stored.shape != (len(lists[0]), len(barcodes)):
        problem = f"it lists {len(lists[0])} features and {len(barcodes)} barcodes for a matrix of shape {stored.shape}"
        raise DamageError(folder, problem, "check that the three files belong together")
    ids, symbols, kinds = map(np.asarray, lists)
    features = Features(known(np.where(symbols == "", ids, symbols)), known(ids), known(kinds))
    notes = ("a Cell Ranger folder, with cells as rows",)
    array = replace(stored, place=folder, shape=stored.shape[::-1], reversed=not stored.reversed, notes=notes)
    return as_cells(array, known(barcodes), features, dataset != "matrix", tally)


def _columns(file: LocalFile, count: int, tally: Tally, spill: Spill) -> list[Long]:
    """Cells that a line lacks are empty."""
    parts = [[np.zeros(0, str)] * count]
    with decompressed(file) as stream:
        lines = (line.decode("utf-8-sig", "replace").rstrip("\r\n").split("\t") for line in stream if line.strip())
        while batch := [[*cells, "", ""] for cells in itertools.islice(lines, TEXTS_AT_ONCE)]:
            parts.append([spill.kept(np.array([cells[k] for cells in batch])) for k in range(count)])  # type: ignore[misc]
    tally.fetched(file.path, 0, file.size)
    return [chained(own) for own in zip(*parts, strict=True)]
