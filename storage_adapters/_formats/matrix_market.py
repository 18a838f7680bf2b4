"""Matrix Market files, through SciPy. They cannot be read in parts, and are loaded."""

from __future__ import annotations

import glob
import os
from dataclasses import replace

import numpy as np

from .._core.access import Tally
from .._core.array import StoredArray
from .._core.errors import DamageError
from .._transport.files import LocalFile
from .detect import decompressed
from .memory import memory_array
from .sparse import sparse_in_memory


def matrix_market_array(file: LocalFile, tally: Tally) -> StoredArray:
    from scipy.io import mmread

    with decompressed(file) as stream:
        try:
            matrix = mmread(stream)
        except (ValueError, RuntimeError, OverflowError) as error:
            raise DamageError(file.path, f"this Matrix Market file is cut short or corrupt ({error})") from error
    tally.fetched(file.path, 0, file.size)
    notes = ["Matrix Market, loaded whole, with its rows and columns as stored"]
    if glob.glob(os.path.join(glob.escape(os.path.dirname(file.path)), "*barcodes.tsv*")):
        notes.append("Cell Ranger stores genes as rows; for cells as rows, pass row_axes=1 (--row-axes 1)")
    array = memory_array(matrix) if isinstance(matrix, np.ndarray) else sparse_in_memory(matrix.tocsr())
    return replace(array, place=file.path, notes=tuple(notes))
