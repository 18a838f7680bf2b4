"""Selects and prepares a source as a caller chose."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from storage_adapters._internal import CountedSource, Labels, Long, Selected, is_latitude, is_longitude, is_time

from .._driver.learning import DryRun, Learner
from .._execution.budget import label_bytes, memory_limit
from .._matrix.preparation import check_steps, learnt, parsed
from .._matrix.selection import Selection
from .._matrix.steps.protocol import Step
from .._matrix.steps.view import View
from .._warnings import warn
from .selecting import selection_of
from .sources import Source


def chosen_lines(source: Source, memory: int | None, labelled: tuple[int, ...] = (0, 1)) -> tuple[View, Long | None]:
    """The rows that were chosen, and the positions of the chosen columns. The `labelled` sides have their labels."""
    counted, choice = source.as_given, source.choice
    labels = [
        counted.full_labels(side) if side in labelled else own
        for side, own in enumerate((counted.origin.rows, counted.origin.columns))
    ]
    rows = selection_of(choice.rows, counted, labels[0], 0, memory)
    columns = selection_of(choice.columns, counted, labels[1], 1, memory)
    view = View(selected(counted, rows.positions, None), rows, Selection(columns.source))
    _warn_of_time_across(counted, *labels)
    check_steps(parsed(choice.prepare)[0], replace(view, columns=columns))
    return view, columns.positions


def can_skip_row_names(source: Source, steps: Sequence[Step], memory: int | None) -> bool:
    """For a call that does not return them: they would fill the memory, and nothing goes by them."""
    if source.choice.rows is not None or any(step.uses_row_labels or step.groups_by for step in steps):
        return False
    return label_bytes(source.as_given, 0) > memory_limit(memory)


def _warn_of_time_across(counted: CountedSource, rows: Labels, columns: Labels) -> None:
    if counted.origin.choices.get("row_axes") is not None or 0 not in rows.coordinates:
        return
    title, found = rows.titles(0)[0], rows.coordinates[0]
    if not (is_latitude(title, found) or is_longitude(title, found)):
        return
    times = [columns.titles(1)[k] for k, own in columns.coordinates.items() if is_time(own) and columns.shape[k] > 1]
    place = f"the rows of {counted.origin.name} run along {title}, its first dimension, and not along time"
    if times:
        warn(f"{place}; choose with open_matrix(..., row_axes={times[0]!r}) (--row-axes {times[0]})")
    elif (0, "source") in counted.origin.annotations and any(is_time(own) for _, own in rows.auxiliary.values()):
        warn(f"{place}; to make each file a row, use open_matrix(..., row_axes=()) (--row-axes none)")


def prepared(source: Source, view: View, columns: Long | None, learner: DryRun) -> Source:
    """From `chosen_lines`."""
    steps, names = parsed(source.choice.prepare)
    preparation, view = learnt(steps, columns, view, learner)
    return replace(source, counted=view.counted, rows=view.rows, preparation=replace(preparation, asked=tuple(names)))


def as_chosen(source: Source) -> Source:
    """For calls that have no limits of their own."""
    if source.choice.is_empty:
        return source
    return prepared(source, *chosen_lines(source, None), Learner(source.sweeper(), None, None))


def selected(counted: CountedSource, rows: Long | None, columns: Long | None) -> CountedSource:
    if rows is None and columns is None:
        return counted
    return counted.with_reader(lambda inner: Selected(inner, rows, columns))
