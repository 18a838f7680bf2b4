"""Which columns of a table are its values, which one names its rows, and which are left out."""

from __future__ import annotations

import enum
import itertools
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..tree import Wanted
from .cells import could_be_ids
from .names import LONGEST_NAME

FIRST_ROWS = 200  # which settle how a table is read
_FEWEST_OF_A_COUNTER, _FEWEST_KEYS, _MOST_LISTED = 10, 20, 8
_ID = re.compile(r"_?id|.*\w[ ._]id|\w*(?-i:[a-z]I[Dd])|unnamed: \d[.\d]*", re.I)
_ID_IF_LEADING = re.compile(r"|index|(row[ ._]?)?names?|sample|cell|gene|barcode|row|key|[fi]id", re.I)
_CHROMOSOME = re.compile(r"chr|chrom(osome)?|seqnames", re.I)
_ON_A_CHROMOSOME = re.compile(r"start|end|stop|pos(ition)?|strand|length|width", re.I)
_ID_IF_DISTINCT = re.compile(r"name|key", re.I)
_ID_IF_BOTH = re.compile(r"(?!.*(o|u|ac|lip|hum|[ao]l|br|rap)id$).{3,}id|id[ ._].*|date|year|timestamp", re.I)


class Kind(enum.Enum):
    NUMBER = enum.auto()
    TEXT = enum.auto()  # dates and categories too
    VECTOR = enum.auto()
    OTHER = enum.auto()


class Column(NamedTuple):
    title: str | None
    kind: Kind
    is_index: bool = False


class Roles(NamedTuple):
    """Positions among the columns."""

    values: list[int]
    names: int | None
    left_out: list[int]


def is_title_of_names(title: str) -> bool:
    return bool(_ID.fullmatch(title) or _ID_IF_LEADING.fullmatch(title) or _ID_IF_BOTH.fullmatch(title))


@dataclass(frozen=True)
class Columns:
    """`first_cells` gives those of a column's first rows."""

    place: str
    each: Sequence[Column]
    first_cells: Callable[[int], list[Any]]

    def roles(self, named: list[str | int] | None, wanted: Wanted | None = None) -> Roles:
        given = [self._position(name) for name in named or ()]
        ids = list(self._ids()) if named is None else given or []
        if given:
            ids += [k for k, column in enumerate(self.each) if _ID.fullmatch(column.title or "")]
        index = [k for k, column in enumerate(self.each) if column.is_index]
        taken = {*ids, *index}
        values = self._vectors(wanted or Wanted())
        values = values or [k for k, own in enumerate(self.each) if own.kind is Kind.NUMBER and k not in taken]
        if not values:
            raise ValueError(f"{self.place} has no column of numbers or vectors; check that it is the right table")
        names = given[0] if given else self._best_names(index or ids, may_be_any_text=not index, values=values)
        used = {*values, names}
        return Roles(values, names, [k for k in range(len(self.each)) if k not in used])

    def holds_vectors(self, roles: Roles) -> bool:
        return self.each[roles.values[0]].kind is Kind.VECTOR

    def _position(self, name: str | int) -> int:
        if isinstance(name, int) and 0 <= name < len(self.each):
            return name
        titles = [unicodedata.normalize("NFC", column.title or "") for column in self.each]
        if (title := unicodedata.normalize("NFC", str(name))) in titles:
            return titles.index(title)
        listed = self._listed(range(len(self.each)))
        raise ValueError(f"{self.place} has no column {name!r} for names; its columns, numbered from 0, are {listed}")

    def _ids(self) -> Iterator[int]:
        is_leading, has_chromosome = True, False
        for k, column in enumerate(self.each):
            places = _ON_A_CHROMOSOME if has_chromosome else _CHROMOSOME
            is_place = is_leading and bool(places.fullmatch(column.title or ""))
            has_chromosome |= is_place
            if is_id := is_place or self._is_id(k, is_leading):
                yield k
            is_leading = is_leading and (is_id or column.kind is Kind.TEXT) and k + 2 < len(self.each)

    def _is_id(self, k: int, is_leading: bool) -> bool:
        """A title alone may mislead, as "lipid" would. The less it says, the more the place and the cells must."""
        title, kind, _ = self.each[k]
        if title is None or kind not in (Kind.NUMBER, Kind.TEXT):
            return False
        if _ID.fullmatch(title) or (is_leading and _ID_IF_LEADING.fullmatch(title)):
            return True
        if is_leading and _ID_IF_BOTH.fullmatch(title):
            return kind is Kind.TEXT or could_be_ids(self.first_cells(k))
        if _ID_IF_DISTINCT.fullmatch(title):
            return kind is Kind.TEXT or (len(cells := self.first_cells(k)) >= _FEWEST_KEYS and could_be_ids(cells))
        return False

    def _vectors(self, wanted: Wanted) -> list[int]:
        """The one column of vectors that is meant, if any."""
        vectors = {column.title: k for k, column in enumerate(self.each) if column.kind is Kind.VECTOR}
        name = wanted.dataset or wanted.recorded or (wanted.variable if wanted.variable in vectors else None)
        if name in vectors:
            return [vectors[name]]
        if name or len(vectors) > 1:
            problem = f"no column of vectors called {name!r}" if name else f"{len(vectors)} columns of vectors"
            choices = ", ".join(map(str, vectors))
            remedy = f"choose with dataset (--dataset): {choices}" if vectors else "leave out dataset"
            raise ValueError(f"{self.place} has {problem}; {remedy}")
        return list(vectors.values())

    def _best_names(self, ids: list[int], may_be_any_text: bool, values: list[int]) -> int | None:
        """The first whose cells differ. Text beside vectors is what they stand for, and too long for a name."""
        candidates = sorted(ids, key=lambda k: str(self.each[k].title).lower().lstrip("_") != "id")
        if may_be_any_text and self.each[values[0]].kind is Kind.NUMBER:
            texts = (k for k, column in enumerate(self.each) if column.kind is Kind.TEXT and k not in ids)
            candidates += [k for k in itertools.islice(texts, _MOST_LISTED) if not _is_prose(self.first_cells(k))]
        if len(candidates) == 1:
            return candidates[0]
        distinct = (k for k in candidates[:_MOST_LISTED] if _are_distinct(self.first_cells(k)))
        return next(itertools.chain(distinct, candidates), None)

    def _shown(self, k: int) -> str:
        title = self.each[k].title
        return repr(title[:60]) if title else f"number {k}"

    def _listed(self, positions: Sequence[int]) -> str:
        more = f" and {len(positions) - _MOST_LISTED} more" if len(positions) > _MOST_LISTED else ""
        return ", ".join(map(self._shown, positions[:_MOST_LISTED])) + more

    def account(self, roles: Roles) -> list[str]:
        """What was taken as what."""
        first, last = self._shown(roles.values[0]), self._shown(roles.values[-1])
        values = f"values from {len(roles.values)} columns, {first} to {last}"
        if len(roles.values) == 1:
            values = f"{'vectors' if self.holds_vectors(roles) else 'values'} from the column {first}"
        names = "" if roles.names is None else f"; names from the column {self._shown(roles.names)}"
        return [values + names, *([f"columns left out: {self._listed(roles.left_out)}"] if roles.left_out else [])]

    def warn_of_guesses(self, roles: Roles, named: list[str | int] | None, are_kinds_known: bool) -> None:
        if self.holds_vectors(roles):
            return
        sure = {self._position(name) for name in named or ()}
        guessed = [k for k in roles.left_out if k not in sure and not self.each[k].is_index]
        guessed = [k for k in guessed if not (are_kinds_known and self.each[k].kind is Kind.TEXT)]
        if guessed:
            warnings.warn(
                f"{self.place}: these columns hold text, ids or the like, and are left out: {self._listed(guessed)}",
                stacklevel=2,
            )
        first = roles.values[0]
        if named is None and not are_kinds_known and len(roles.values) > 1 and _counts_up(self.first_cells(first)):
            warnings.warn(
                f"{self.place}: the column {self._shown(first)} counts up as an id does, but is taken as values; "
                f"say which it is with names={first} or names=False (--names {first}, --names none)",
                stacklevel=2,
            )


def _are_distinct(cells: list[Any]) -> bool:
    return len(set(map(str, cells))) == len(cells)


def _counts_up(cells: list[Any]) -> bool:
    numbers = [float(cell) for cell in cells] if could_be_ids(cells) else []
    return len(numbers) >= _FEWEST_OF_A_COUNTER and all(b == a + 1 for a, b in itertools.pairwise(numbers))


def _is_prose(cells: list[Any]) -> bool:
    return any(len(text := str(cell)) > LONGEST_NAME and " " in text for cell in cells)
