"""All steps. Their names, their help and their saved forms are found from this list."""

from __future__ import annotations

from .anomalies import Anomalies
from .coslat import CosLat
from .detrend import Detrend
from .filters import FilterColumns, FilterRows
from .function import Function
from .genotype import Genotype
from .keep import Keep, PlaceOfColumns
from .log1p import Log1p
from .protocol import Step
from .row_scale import RowScale
from .standardize import Standardize
from .syntax import Usage, Written
from .tfidf import Tfidf
from .variable import MostVariable

STEPS: list[type[Step]] = [
    FilterRows,
    FilterColumns,
    RowScale,
    Log1p,
    MostVariable,
    Standardize,
    Tfidf,
    Genotype,
    Anomalies,
    Detrend,
    CosLat,
    PlaceOfColumns,
    Keep,
    Function,
]


def usages() -> list[Usage]:
    return [usage for kind in STEPS for usage in kind.usages]


def forms_of_steps() -> str:
    return ", ".join(usage.form for usage in usages())


def table_of_steps() -> str:
    """In Markdown, for the manual."""
    cells = [(f"`{form}`".replace("|", "\\|"), meaning, peer) for form, meaning, peer in usages()]
    return "\n".join(f"| {' | '.join(row)} |" for row in [("step", "meaning", "agrees with"), ("---",) * 3, *cells])


def step_written_as(written: Written) -> Step:
    for kind in STEPS:
        for usage in kind.usages:
            if usage.name == written.name:
                written.check_against(usage)
                return kind.parsed(written)
    raise ValueError(f"prepare has no step {str(written)!r}; there are {forms_of_steps()}")


def step_saved_as(name: str) -> type[Step]:
    """Only these are ever built from a file."""
    return {kind.saved_as: kind for kind in STEPS if kind.saved_as}[name]
