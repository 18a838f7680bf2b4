"""All that is done to a source's lines before they are centred: the steps in their order, asked for and learnt."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from storage_adapters._internal import Labels, Long, bands_along, by_rows, collected, taken

from .._checks import shown
from .._warnings import warn
from .selection import Selection
from .steps.function import Function
from .steps.keep import Keep, PlaceOfColumns
from .steps.protocol import Passes, Step
from .steps.registry import step_written_as
from .steps.syntax import Written
from .steps.view import View


@dataclass(frozen=True, eq=False)
class Preparation:
    """`source` labels all columns of the source. `steps` are learnt, and `asked` names them as the user did."""

    source: Labels
    steps: tuple[Step, ...] = ()
    asked: tuple[str, ...] = ()

    @cached_property
    def columns(self) -> Selection:
        return narrowed_by(self.steps, Selection(self.source))

    @property
    def weights(self) -> Long | None:
        """Those that the steps have given the columns."""
        found = [own for step in self.steps if (own := step.weights(self.columns)) is not None]
        return reduce(lambda first, second: by_rows(np.multiply, first, second), found) if found else None

    def then(self, step: Step) -> Preparation:
        """Columns are dropped as early as they can be, so that other data need not have them."""
        if not isinstance(step, Keep):
            return replace(self, steps=(*self.steps, step))
        head: list[Step] = list(self.steps)
        tail: list[Step] = []
        while head and not (head[-1].needs_whole_rows or isinstance(head[-1], Keep)):
            tail.insert(0, head.pop().restricted(step.positions))
        positions = step.positions
        if head and isinstance(earlier := head[-1], Keep):
            head, positions = head[:-1], taken(earlier.positions, positions)
        return replace(self, steps=(*head, Keep(positions), *tail))

    def keeping_all_rows(self) -> Preparation:
        return reduce(Preparation.then, [step for step in self.steps if not step.drops_rows], replace(self, steps=()))

    def given_again(self, prepare: Any) -> Preparation:
        """With the functions of `prepare`, which may list the other steps too."""
        steps, names = parsed(prepare)
        if not steps:
            return self
        ours, theirs = ([step for step in both if isinstance(step, Function)] for both in (self.steps, steps))
        same_names = len(theirs) == len(steps) or list(map(_plain, names)) == list(map(_plain, self.asked))
        if not same_names or len(ours) != len(theirs) or not all(map(Function.agrees_with, ours, theirs)):
            raise ValueError(
                f"prepare is {', '.join(names)}, but the result was made with {', '.join(self.asked) or 'no steps'}, "
                "and they differ; a result applies its own steps, and needs only its functions given again"
            )
        again = iter(theirs)
        return replace(self, steps=tuple(next(again) if isinstance(step, Function) else step for step in self.steps))


def narrowed_by(steps: Sequence[Step], columns: Selection) -> Selection:
    return reduce(Selection.narrowed, [step.positions for step in steps if isinstance(step, Keep)], columns)


def _plain(name: str) -> str:
    return "function" if name.endswith("()") else repr(step_written_as(Written.of(name)))


def parsed(prepare: Any) -> tuple[list[Step], list[str]]:
    """The steps with nothing learnt, and their names."""
    items = [] if prepare is None else list(prepare) if isinstance(prepare, list | tuple) else [prepare]
    steps: list[Step] = []
    names = []
    for item in items:
        if callable(item):
            steps.append(function := Function.of(item))
            names.append(function.title)
        elif isinstance(item, str):
            own = [Written.of(text) for text in item.split(",") if text.strip()]
            steps, names = steps + list(map(step_written_as, own)), names + list(map(str, own))
        else:
            raise ValueError(f"each step of prepare must be a name or a function, got {shown(item)}")
    return steps, names


def check_steps(steps: Sequence[Step], view: View) -> None:
    """`view.columns` are those that were chosen."""
    for number, step in enumerate(steps):
        step.check(view, steps[:number])
    if sum(isinstance(step, PlaceOfColumns) for step in steps) > 1:
        raise ValueError("prepare has the step columns twice; keep one")
    is_placed = any(isinstance(step, PlaceOfColumns) for step in steps)
    if any(step.ranks_columns for step in steps) and view.columns.positions is not None and not is_placed:
        warn(
            "columns acts after variable, and so keeps fewer than its count; to rank only those columns, put the step "
            "columns before variable, or put it last to say that this is meant"
        )


def learnt(steps: Sequence[Step], columns: Long | None, view: View, passes: Passes) -> tuple[Preparation, View]:
    """`columns` are positions in the source. They are chosen as soon as no step is left that looks across columns."""
    todo = list(steps)
    if not any(isinstance(step, PlaceOfColumns) for step in todo):
        place = max((number + 1 for number, step in enumerate(todo) if step.looks_across_columns), default=0)
        todo.insert(place, PlaceOfColumns())
    if columns is None:
        todo = [step for step in todo if not isinstance(step, PlaceOfColumns)]
    preparation = Preparation(view.columns.source)
    for number, step in enumerate(todo):
        if isinstance(step, PlaceOfColumns) and columns is not None:
            step = Keep(_among(view.columns, columns, passes.made_up))
        found, view = step.learnt(view, passes, todo[number + 1 :])
        preparation = reduce(Preparation.then, found, preparation)
    return preparation, view


def _among(kept: Selection, columns: Long, is_guess: bool) -> Long:
    """The places of those columns that are among the `kept`, which rise."""
    if (lines := kept.positions) is None:
        return columns
    if is_guess:
        return np.arange(min(len(columns), len(lines)))

    def places(wanted: Any) -> Any:
        nearest = np.minimum(lines.searchsorted(wanted), len(lines) - 1)
        return nearest[lines[nearest] == wanted]

    if not len(found := collected(places(columns[band]) for band in bands_along(columns))):
        raise ValueError("the steps keep none of the columns that were selected; relax them, or select others")
    return found
