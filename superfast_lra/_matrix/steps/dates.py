"""The dates of the rows, for the steps that go by them."""

from __future__ import annotations

import numpy as np

from storage_adapters._internal import Auxiliary, as_dates, bands_along

from .view import View


def dates_of(view: View) -> Auxiliary | None:
    """Those of a dimension come before any others."""
    labels = view.rows.source
    every = ((name, axes, as_dates(found)) for name, (axes, found) in labels.all_coordinates(0).items())
    times = {name: Auxiliary(axes, dates) for name, axes, dates in every if dates is not None}
    names = [name for name in (*labels.titles(0), "time", "valid_time") if name in times][:1] or list(times)
    if len(names) > 1:
        raise ValueError(f"the rows of {view.place} have several times: {', '.join(names)}; call one of them time")
    if not names:
        return None
    values = view.rows.by_line(times[names[0]])
    if not all(np.isfinite(values[band]).all() for band in bands_along(values)):
        raise ValueError(f"{view.place} has a time that is missing; select the others with rows")
    return times[names[0]]
