"""What a step of `prepare` is, and the passes that it may ask for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from storage_adapters._internal import Array, Long, Rectangle

from ..selection import Selection
from .syntax import Usage, Written
from .view import View

Gather = Callable[[Any, Rectangle], Any]  # gets a block as it is stored, and its place


class ColumnTable(NamedTuple):
    """What a pass gathers: `width` numbers for each column, in each of some `groups` of rows.

    `gather` returns the groups that a block has, and its table for those. `merge` makes one of two tables. `key` tells
    it from others of the same name, and `held` bytes go to what is then made of it. The step keeps `kept` bytes for
    each column from then on.
    """

    gather: Gather
    groups: int
    width: int
    key: str = ""
    merge: Callable[[Array, Array], Array] = np.add
    dtype: Any = "f8"
    takes_packed: bool = False
    held: int = 0
    kept: int = 0


class Passes(Protocol):
    """`what` is found, in words for `plan`. If they are `made_up`, nothing is read, and every number is 1."""

    made_up: bool

    def has_cheap_rows(self, view: View) -> bool: ...

    def has_room(self, view: View, width: int) -> bool:
        """For so many numbers for each column, in memory."""

    def by_row(self, what: str, view: View, gather: Gather, *, is_glance: bool = False) -> Long:
        """A sum for each row, in storage order. One that `is_glance` reads too little to count as a pass."""

    def by_column(self, what: str, view: View, table: ColumnTable) -> Long:
        """In the matrix's order."""

    def by_both(self, what: str, view: View, table: ColumnTable) -> tuple[Long, Long]:
        """From whole rows, for which `gather` returns a number for each row before the rest."""


class Wish(Enum):
    """What a step will want to know of the values that it gets. One before it may gather that in its own pass."""

    SUMS = auto()
    SUMS_BEFORE_LOGARITHM = auto()
    TRENDS = auto()


class Lesson(NamedTuple):
    """The steps that one has become by learning, and the view after them."""

    steps: list[Step]
    view: View


@dataclass(frozen=True, eq=False)
class Step:
    """Its fields are its saved form, under the name `saved_as`."""

    usages: ClassVar[tuple[Usage, ...]] = ()
    saved_as: ClassVar[str | None] = None
    looks_across_columns: ClassVar[bool] = False  # if only to learn; `columns` is chosen after such steps
    needs_whole_rows: ClassVar[bool] = False
    treats_columns_alike: ClassVar[bool] = False
    changes_values: ClassVar[bool] = True
    log_base: ClassVar[float | None] = None  # if it takes logarithms
    keeps_units: ClassVar[bool] = False
    drops_rows: ClassVar[bool] = False
    ranks_columns: ClassVar[bool] = False
    uses_row_labels: ClassVar[bool] = True  # other than to find what it `groups_by`

    @classmethod
    def parsed(cls, written: Written) -> Step:
        return cls()

    def check(self, view: View, earlier: Sequence[Step]) -> None:
        """Refuses or warns, before any value is read, if the source is not what this step is for."""

    def wish(self, later: Sequence[Step]) -> Wish | None:
        return None

    @property
    def groups_by(self) -> str | None:
        """The annotation by which it will want its sums."""
        return None

    def learnt(self, view: View, passes: Passes, later: Sequence[Step]) -> Lesson:
        return Lesson([self], self.applied(view, passes))

    def applied(self, view: View, passes: Passes) -> View:
        raise ValueError(f"{type(self).__name__} has to be learnt before it can be applied")

    def inspect(self, view: View, passes: Passes, *, appends: bool) -> None:
        """Refuses or warns, before it is applied to rows that it may not have learnt from."""

    def restricted(self, columns: Long) -> Self:
        """The same step, for input that has only these of the columns."""
        return self

    def weights(self, columns: Selection) -> Long | None:
        """If it weights the columns on purpose, so that scaling must not undo it."""
        return None

    @property
    def centres(self) -> bool:
        """Whether it leaves each column of the rows that it learnt from with the mean 0."""
        return False

    @property
    def saved_version(self) -> int:
        """The first version of the saved format that can hold it."""
        return 3

    def is_sound(self, width: int) -> bool:
        """Whether what was loaded can be applied to so many columns."""
        return True


def wish_of(steps: Sequence[Step]) -> Wish | None:
    return steps[0].wish(steps[1:]) if steps else None


def fits(width: int, *vectors: Any) -> bool:
    return all(getattr(own, "shape", None) == (width,) and own.dtype.kind in "fc" for own in vectors)
