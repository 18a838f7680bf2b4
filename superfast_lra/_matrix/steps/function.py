"""A user's own function as a step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from storage_adapters._internal import Array, Layout, Rectangle, digest

from ..._kernels.entries import values_of, with_values
from ..mapped import refuse_first
from .protocol import Passes, Step
from .view import View

_PROBE = np.array([0, 0.25, 1, 2, 7, 100])  # a function is known by its values here
_TRIALS = (9, 7), (2, 2), (5, 1)  # shapes in which it gets those values again, in no order


@dataclass(frozen=True, eq=False)
class Function(Step):
    """`probed` are its values at `_PROBE`. The function itself is not saved."""

    title: str
    probed: Array
    function: Callable[[Array], Any] | None = None

    saved_as = "function"
    treats_columns_alike = True

    @classmethod
    def of(cls, function: Any) -> Function:
        title, rng = f"{getattr(function, '__name__', type(function).__name__)}()", np.random.default_rng(0)
        trials = [np.arange(len(_PROBE))[None], *(rng.integers(len(_PROBE), size=shape) for shape in _TRIALS)]
        try:
            with np.errstate(all="ignore"):
                found = [np.asarray(function(_PROBE[places])) for places in trials]
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            raise ValueError(f"the step {title} of prepare must take a 2-d array of values ({error})") from error
        for places, own in zip(trials, found, strict=True):
            if own.shape != places.shape or own.dtype.kind not in "biufc" or not _agree(found[0][0][places], own):
                raise _not_entrywise(title)
        _try_on_any_numbers(function, title, rng)
        return cls(title, found[0][0].astype(np.result_type(found[0], "f8")), function)

    def agrees_with(self, other: Function) -> bool:
        return bool(np.allclose(self.probed, other.probed, rtol=1e-6, atol=0, equal_nan=True))

    def applied(self, view: View, passes: Passes) -> View:
        if self.function is None:
            raise ValueError(
                f"this result was prepared with {self.title}, and functions are not saved; give it again in prepare"
            )
        dtype = np.result_type(view.float_type, "c8" if self.probed.dtype.kind == "c" else "f4")
        change = partial(self._evaluated, view.layout, view.float_type, dtype)
        return view.mapped(digest(self.title, self.probed), change, dtype, densifies=self.probed[0] != 0)

    def _evaluated(self, layout: Layout, given: Any, dtype: Any, block: Any, rectangle: Rectangle) -> Any:
        assert self.function is not None
        values = values_of(block)
        with np.errstate(all="ignore"):
            found = np.asarray(self.function(np.atleast_2d(values.astype(given))))
            if found.shape != np.atleast_2d(values).shape or not np.can_cast(found.dtype, dtype, "same_kind"):
                raise ValueError(f"{self.title} must return one number for each that it is given, always of one kind")
            found = found.astype(dtype, copy=False).reshape(values.shape)
            # An extreme value is what a function that looks at its neighbours most often changes.
            for extreme in (np.argmin, np.argmax) if values.size else ():
                place = np.unravel_index(extreme(values.real), values.shape)
                if not _agree(found[place], np.asarray(self.function(np.full((1, 1), values[place], given)))):
                    raise _not_entrywise(self.title)
        if not np.isfinite(found).all():
            problem = f"of which {self.title} makes no finite number; mend the function or the value"
            refuse_first(~np.isfinite(found) & ~np.isnan(values), block, rectangle, layout, problem)
        return with_values(block, found)

    def is_sound(self, width: int) -> bool:
        return self.function is None and self.probed.shape == _PROBE.shape


def _try_on_any_numbers(function: Any, title: str, rng: np.random.Generator) -> None:
    """Of either sign and many sizes, together and each alone. A function may refuse some of those."""
    values = rng.standard_normal((12, 3)) ** 3 * [1, 30, 1000]
    try:
        with np.errstate(all="ignore"):
            together = np.asarray(function(values.copy()))
            alone = np.reshape([function(np.full((1, 1), value)) for value in values.flat], values.shape)
    except (ValueError, IndexError, AssertionError, ArithmeticError):
        return
    if not _agree(together, alone):
        raise _not_entrywise(title)


def _agree(first: Array, second: Array) -> bool:
    return bool(np.allclose(first, second, rtol=1e-4, atol=1e-6, equal_nan=True))


def _not_entrywise(title: str) -> ValueError:
    return ValueError(
        f"the step {title} of prepare must work entry by entry, since it sees only a block at a time; "
        "for a trend, a mean or a deviation there are the steps detrend, anomalies and standardize"
    )
