"""Years, wavelengths and pandas' 0, 1, 2 are titles that look like values."""

from __future__ import annotations

import re

import numpy as np

from ..._core.index import Array
from .cells import TRUTHS, could_be_ids, run_one_way
from .columns import is_title_of_names
from .rows import Row

RUN_BY_DESIGN = 8  # fewer values can rise by chance
_CELLS_THAT_TELL = 20


def are_numeric_titles(rows: list[Row], width: int, texts: set[int], place: str) -> bool:
    """Whether the first of these rows is. If it may well be either, that is refused."""
    (line, first), rest = rows[0], [row.cells for row in rows[1:] if len(row.cells) >= width]
    if not rest or len(first) < width:
        return False
    own, *others = (
        [c.strip() for k, c in enumerate(cells) if k not in texts and c.strip()] for cells in (first, *rest)
    )
    if _has_corner(first[0].strip(), own, [cells[0].strip() for cells in rest], 0 in texts):
        return True
    is_alone_whole = _are_whole(own) and not any(map(_are_whole, others))
    is_unlike = is_alone_whole and len(set(own)) == len(own) > 1 and len(rest) * len(own) >= _CELLS_THAT_TELL
    run = run_one_way(own) if len(own) > 2 else None
    is_alone_run = run is not None and 2 * sum(run_one_way(cells) is not None for cells in others) <= len(rest)
    if _count_from_zero(own) and (is_unlike or (is_alone_whole and is_alone_run)):
        return True
    is_marked = any(test(own) and not any(map(test, others)) for test in (_are_years, _are_truths))
    if _count_from_zero(own):  # unless all rows are of such small numbers, as genotypes are
        are_alike = [cell in own for cells in others for cell in cells]
        is_marked |= sum(are_alike) < (0.7 if len(own) > 2 else 0.1) * len(are_alike)
    if is_marked or is_unlike or (run is not None and is_alone_run and (is_alone_whole or _is_by_design(run))):
        raise ValueError(
            f"{place}, line {line}: its numbers may be titles or values; "
            "say which with header=True or False (--header, --no-header)"
        )
    return False


def may_be_more_titles(first: list[str], others: list[list[str]]) -> bool:
    """For the values of the rows just below a header, which may have several levels."""
    others = [cells for cells in others if cells]
    is_alone_whole = _are_whole(first) and not any(map(_are_whole, others))
    return is_alone_whole and len(set(first)) > 1 and len(others) * len(first) >= _CELLS_THAT_TELL


def _has_corner(corner: str, own: list[str], below: list[str], has_names: bool) -> bool:
    """An empty cell above names or ids, or a title such as "id" above names."""
    run = run_one_way(own)
    are_titles = run is not None and len(own) > 1 and (_are_whole(own) or _is_by_design(run))
    if corner:
        return has_names and is_title_of_names(corner) and (_are_whole(own) or are_titles)
    return all(below) and (has_names or are_titles or (could_be_ids(below) and could_be_ids(own)))


def _are_whole(cells: list[str]) -> bool:
    return all(re.fullmatch(r"-?\d+", cell) for cell in cells)


def _count_from_zero(cells: list[str]) -> bool:
    return len(cells) > 1 and cells == [str(k) for k in range(len(cells))]


def _are_years(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells) > 1 and all(re.fullmatch(r"(19|20)\d\d", cell) for cell in cells)


def _are_truths(cells: list[str]) -> bool:
    return bool(cells) and all(cell.lower() in TRUTHS for cell in cells)


def _is_by_design(run: Array) -> bool:
    is_even = len(run) > 2 and np.allclose(np.diff(run), run[1] - run[0], rtol=1e-9)
    return len(run) >= RUN_BY_DESIGN or (is_even and (len(run) > 4 or run[0] == 0 or run[0] > 1000))
