"""`genotype`, which standardises calls by their allele frequencies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from storage_adapters._internal import (
    Array,
    Layout,
    Long,
    PackedBlock,
    Rectangle,
    as_type,
    by_rows,
    dense,
    digest,
    marked,
    marked_all,
    rows_at,
    taken,
    total_of,
)

from ..._linalg.dense import call_counts, not_calls, standardised_calls
from ..._linalg.packed import code_counts
from ..._warnings import warn
from ..chromosomes import is_unknown_species, other_than_autosomes
from ..mapped import MappedCalls, refuse_first
from .keep import Keep
from .protocol import ColumnTable, Lesson, Passes, Step, fits
from .syntax import Usage, Written
from .view import View

_VARIANTS_LOOKED_AT, _MANY_GAPS = 256, 0.2


@dataclass(frozen=True, eq=False)
class Genotype(Step):
    """`frequencies` are those of the counted allele. Columns where it or the other is below `rarest` are dropped.

    With `keeps_gaps` a missing call stays missing, and else it counts as the mean.
    """

    rarest: float
    frequencies: Any = None
    keeps_gaps: bool = False
    most_missing: float = 1.0
    chromosomes: str | None = None

    usages = (
        Usage(
            "genotype[:RAREST][:missing=SHARE][:chromosomes=autosomes|all]",
            "takes (g − 2p) / √(2p(1 − p)) of the calls 0, 1 and 2. It drops variants that are constant, rarer than "
            "that, or missing in a larger share of people, and those on X, Y and MT",
            "plink2's `--pca`, `--maf` and `--geno`",
        ),
    )
    saved_as = "genotype"

    @classmethod
    def parsed(cls, written: Written) -> Step:
        step = cls(written.number("a frequency from 0 to 0.5", lambda p: p <= 0.5) if written.value else 0.0)
        if "missing" in written.options:
            step = replace(step, most_missing=written.number("a share from 0 to 1", lambda p: p <= 1, "missing"))
        if "chromosomes" in written.options:
            step = replace(step, chromosomes=written.one_of(("autosomes", "all"), "chromosomes"))
        return step

    def check(self, view: View, earlier: Sequence[Step]) -> None:
        if view.counted.origin.kinds[0] == "variants" or "variants" in view.rows.source.titles(0):
            raise ValueError(
                f"genotype needs people as rows, but the rows of {view.place} are variants; choose the people with "
                "row_axes. A list of filesets of the same people is joined side by side without it"
            )
        if "ploidy" in view.columns.source.titles(1):
            raise ValueError(f"genotype needs counts of an allele, but {view.place} lists single ones; sum over ploidy")
        if (1, "chromosome") in view.counted.origin.annotations:
            if self.chromosomes != "all":
                _warn_of_chromosomes(view, is_asked=self.chromosomes == "autosomes")
        elif self.chromosomes == "autosomes":
            raise ValueError(f"{view.place} does not say which chromosome a variant is on; select them with columns")

    def learnt(self, view: View, passes: Passes, later: Sequence[Step]) -> Lesson:
        steps: list[Step] = []
        autosomes = None if self.chromosomes == "all" else _autosomes(view)
        if autosomes is not None and (len(autosomes) or self.chromosomes):
            steps, view = Keep(_some(autosomes)).learnt(view, passes, later)
        table = ColumnTable(partial(_calls_and_copies, view.layout), 1, 2, takes_packed=True)
        counts, people = passes.by_column("the allele frequencies", view, table), view.layout.rows.length
        if not passes.made_up and len(kept := marked(counts, partial(self._are_kept, people))) < len(counts):
            steps, view, counts = [*steps, Keep(_some(kept))], view.with_columns(kept), taken(counts, kept)
        step = Genotype(self.rarest, by_rows(_frequencies, counts), view.keeps_gaps)
        if not passes.made_up and total_of(counts)[0, 0] < (people - _MANY_GAPS) * len(counts):
            step.inspect(view, passes, appends=False)
        return Lesson([*steps, step], step.applied(view, passes))

    def _are_kept(self, people: int, counts: Array) -> Array:
        calls, copies = counts[:, 0].T
        minor = np.minimum(copies, 2 * calls - copies) / np.maximum(2 * calls, 1)
        is_called = people - calls <= self.most_missing * people * (1 + 1e-12)
        return np.asarray(is_called & (minor > 0) & (minor >= self.rarest * (1 - 1e-12)))

    def inspect(self, view: View, passes: Passes, *, appends: bool) -> None:
        """A few variants show who lacks many calls, where storage has them apart from the others."""
        count = view.layout.columns.length
        if self.keeps_gaps or view.layout.row_overhead <= view.layout.column_overhead:
            return
        some = np.linspace(0, count - 1, min(count, _VARIANTS_LOOKED_AT)).astype(np.intp)
        gaps = passes.by_row("the missing calls", view.with_columns(some), _gaps, is_glance=True)
        if not passes.made_up and len(lacking := marked(gaps, lambda own: own > _MANY_GAPS * len(some))):
            warn(
                f"{len(lacking)} people lack over {_MANY_GAPS:.0%} of their calls, which draws their scores towards 0; "
                "leave them out, or fit with missing='impute' (--missing impute)"
            )

    def applied(self, view: View, passes: Passes) -> View:
        p = view.layout.columns.arrange(self.frequencies)
        mean, gain = (as_type(by_rows(function, p), view.float_type) for function in (_mean_of_calls, _gain_of_calls))
        change = partial(self._standardised, view.layout, mean, gain)
        if self.keeps_gaps:
            return view.mapped(digest(p, "with gaps"), change, densifies=True)
        return view.changed(partial(MappedCalls, title=digest(p), change=change, dtype=view.float_type))

    def _standardised(self, layout: Layout, mean: Long, gain: Long, block: Array, rectangle: Rectangle) -> Array:
        values, are_calls = standardised_calls(block, rows_at(mean, rectangle[1]), rows_at(gain, rectangle[1]))
        if not are_calls:
            _refuse(block, rectangle, layout)
        if self.keeps_gaps:
            values[np.isnan(block)] = np.nan
        return values

    def restricted(self, columns: Long) -> Self:
        return replace(self, frequencies=taken(self.frequencies, columns))

    @property
    def centres(self) -> bool:
        return not self.keeps_gaps

    @property
    def saved_version(self) -> int:
        return 5 if self.keeps_gaps else 3

    def is_sound(self, width: int) -> bool:
        return fits(width, self.frequencies) and marked_all(by_rows(lambda p: (p > 0) & (p < 1), self.frequencies))


def _autosomes(view: View) -> Long | None:
    """Their places among the columns; None if there are no others, as far as the source says."""
    if (1, "chromosome") not in view.counted.origin.annotations:
        return None
    found = view.counted.annotation(1, "chromosome")
    if not (others := other_than_autosomes(found.coordinate)):
        return None
    kept = marked(view.columns.by_line(found), lambda own: ~np.isin(own, others))
    return None if len(kept) == view.columns.labels.size else kept


def _warn_of_chromosomes(view: View, is_asked: bool) -> None:
    autosomes, found = _autosomes(view), view.counted.annotation(1, "chromosome").coordinate
    own_choice = "select them with columns, and write genotype:chromosomes=all"
    if autosomes is None:
        if is_unknown_species(found):
            warn(
                f"these are not human chromosomes, so genotype takes all for autosomes; to say which are, {own_choice}"
            )
    elif is_asked:
        return
    elif len(autosomes):
        warn(
            f"genotype leaves out {view.columns.labels.size - len(autosomes)} variants, since in humans "
            f"{', '.join(map(str, other_than_autosomes(found)))} are no autosomes. Write "
            f"genotype:chromosomes=autosomes to say so; or for other chromosomes, {own_choice}"
        )
    else:
        warn("no variant is on a human autosome, so all count as diploid; write genotype:chromosomes=all to say so")


def _some(kept: Long) -> Long:
    if not len(kept):
        raise ValueError(
            "genotype would drop every column, as constant, too rare, too often missing or on no autosome; "
            "relax its options"
        )
    return kept


def _calls_and_copies(layout: Layout, block: Any, rectangle: Rectangle) -> tuple[Array, Array]:
    if isinstance(block, PackedBlock):
        codes, is_call = code_counts(block), ~np.isnan(block.values)
        counts = np.array([(codes * is_call).sum(axis=1), np.nansum(codes * block.values, axis=1)])
    else:
        counts, are_calls = call_counts(block := dense(block))
        if not are_calls:
            _refuse(block, rectangle, layout)
    return np.zeros(1, int), counts.T[:, None]


def _gaps(block: Any, rectangle: Rectangle) -> Array:
    return np.asarray(np.isnan(dense(block)).sum(axis=1))


def _refuse(block: Array, rectangle: Rectangle, layout: Layout) -> None:
    problem = "but genotype takes only 0, 1 and 2; if it marks a missing call, say so with missing_value"
    refuse_first(not_calls(block), block, rectangle, layout, problem)


def _frequencies(counts: Array) -> Array:
    return np.asarray(counts[:, 0, 1] / np.maximum(2 * counts[:, 0, 0], 1))


def _mean_of_calls(frequencies: Array) -> Array:
    return 2 * frequencies


def _gain_of_calls(frequencies: Array) -> Array:
    return np.asarray(1 / np.sqrt(2 * frequencies * (1 - frequencies)))
