"""What several steps need of a source, and say when it claims otherwise."""

from __future__ import annotations

from collections.abc import Sequence

from ..._warnings import warn
from .protocol import Step
from .view import View


def needs_cells_as_rows(name: str, view: View) -> None:
    if view.counted.origin.kinds[0] == "genes":
        warn(
            f"{name} is for cells as rows, but the rows of {view.place} are genes; open it with "
            "open_matrix(..., row_axes=1) (--row-axes 1), or leave that out if you gave it"
        )


def needs_counts(name: str, view: View, earlier: Sequence[Step]) -> None:
    """scanpy leaves the same record when it takes the logarithms of a layer, but layers are not suspected."""
    quantity = view.counted.origin.quantity
    if (
        quantity.log_base
        and not (quantity.name or "").startswith("layers/")
        and not any(step.changes_values for step in earlier)
    ):
        warn(
            f"{name} is for counts, but uns['log1p'] says that {view.place} holds logarithms already; leave the step "
            "out, or name the counts with dataset, such as layers/counts"
        )
