"""All that is done to a source's columns before they are centred, and how users ask for it."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from storage_adapters._internal import Array, Labels, taken

from .._checks import shown
from .selection import Selection
from .steps import PROBE, Anomalies, CosLat, Function, Genotype, Keep, Log1p, MostVariable, RowScale, Step

_CHOICES = "normalize[:TOTAL], log1p, variable:COUNT, genotype[:RAREST], anomalies:month or :dayofyear, coslat, unit"


@dataclass(frozen=True, eq=False)
class Preparation:
    """`source` labels all columns of the source. `steps` are learnt, and `asked` names them as the user did."""

    source: Labels
    steps: tuple[Step, ...] = ()
    asked: tuple[str, ...] = ()

    @cached_property
    def columns(self) -> Selection:
        selection = Selection(self.source)
        for step in self.steps:
            selection = selection.narrowed(step.positions) if isinstance(step, Keep) else selection
        return selection

    def then(self, step: Step) -> Preparation:
        """Columns are dropped as early as they can be, so that other data need not have them."""
        if not isinstance(step, Keep):
            return replace(self, steps=(*self.steps, step))
        head: list[Step] = list(self.steps)
        tail: list[Step] = []
        while head and not isinstance(head[-1], RowScale | Keep):
            tail.insert(0, head.pop().restricted(step.positions))
        positions = step.positions
        if head and isinstance(earlier := head[-1], Keep):
            head, positions = head[:-1], taken(earlier.positions, positions)
        return replace(self, steps=(*head, Keep(positions), *tail))

    def given_again(self, prepare: Any) -> Preparation:
        """With the functions of `prepare`, which may list the other steps too."""
        steps, names = parsed(prepare)
        if not steps:
            return self
        ours, theirs = ([step for step in both if isinstance(step, Function)] for both in (self.steps, steps))
        same_names = len(theirs) == len(steps) or list(map(_plain, names)) == list(map(_plain, self.asked))
        if not same_names or len(ours) != len(theirs) or not all(map(_agree, ours, theirs)):
            raise ValueError(
                f"prepare is {', '.join(names)}, but the result was made with {', '.join(self.asked) or 'no steps'}, "
                "and they differ; a result applies its own steps, and needs only its functions given again"
            )
        again = iter(theirs)
        return replace(self, steps=tuple(next(again) if isinstance(step, Function) else step for step in self.steps))


def _agree(first: Function, second: Function) -> bool:
    return bool(np.allclose(first.probed, second.probed, rtol=1e-6, atol=0, equal_nan=True))


def _plain(name: str) -> str:
    return "function" if name.endswith("()") else repr(_named(name))


def parsed(prepare: Any) -> tuple[list[Step], list[str]]:
    """The steps with nothing learnt, and their names."""
    items = [] if prepare is None else list(prepare) if isinstance(prepare, list | tuple) else [prepare]
    steps: list[Step] = []
    names = []
    for item in items:
        if callable(item):
            steps.append(function := _function(item))
            names.append(function.title)
        elif isinstance(item, str):
            own = [re.sub(r"\s*:\s*", ":", name.strip()).lower() for name in item.split(",") if name.strip()]
            steps, names = steps + [_named(name) for name in own], names + own
        else:
            raise ValueError(f"each step of prepare must be a name or a function, got {shown(item)}")
    return steps, names


def _named(text: str) -> Step:
    name, _, argument = text.partition(":")
    number = float(argument) if re.fullmatch(r"(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", argument) else math.nan
    plain: dict[str, Step] = {
        "normalize": RowScale(None),
        "unit": RowScale(1.0, by_length=True),
        "log1p": Log1p(),
        "genotype": Genotype(0.0),
        "coslat": CosLat(),
        "anomalies:month": Anomalies("month"),
        "anomalies:dayofyear": Anomalies("dayofyear"),
    }
    if text in plain:
        return plain[text]
    if name == "normalize" and 0 < number < math.inf:
        return RowScale(number)
    if name == "variable" and number >= 1 and number.is_integer():
        return MostVariable(int(number))
    if name == "genotype" and 0 <= number <= 0.5:
        return Genotype(number)
    hint = {"normalize": "a total above 0", "variable": "a whole count", "genotype": "a frequency from 0 to 0.5"}.get(
        name
    )
    raise ValueError(
        f"the step {text!r} of prepare needs {hint} after its colon"
        if hint
        else f"prepare has no step {text!r}; there are {_CHOICES}"
    )


def _function(function: Any) -> Function:
    title = f"{getattr(function, '__name__', type(function).__name__)}()"
    try:
        with np.errstate(all="ignore"):
            probed: Array = np.asarray(function(PROBE.copy()))
            part = np.asarray(function(PROBE[:, 1:5].reshape(2, 2).copy()))
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        raise ValueError(f"the step {title} of prepare must take a 2-d array of values ({error})") from error
    is_entrywise = probed.shape == PROBE.shape and probed.dtype.kind in "biufc" and part.shape == (2, 2)
    if not (is_entrywise and np.allclose(probed[0, 1:5], part.ravel(), equal_nan=True)):
        raise ValueError(f"the step {title} of prepare must work entry by entry, since it sees only a block at a time")
    return Function(title, probed[0].astype(np.result_type(probed, "f8")), function)
