"""`log1p`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from storage_adapters._internal import Rectangle

from ..._kernels.entries import values_of, with_values
from ..._linalg.dense import logarithms
from .needs import needs_counts
from .protocol import Passes, Step, Wish, wish_of
from .syntax import Usage
from .view import View


@dataclass(frozen=True, eq=False)
class Log1p(Step):
    usages = (Usage("log1p", "takes log(1 + x), of values that are not negative", "scanpy's `log1p`"),)
    saved_as = "log1p"
    uses_row_labels = False
    treats_columns_alike = True
    log_base = math.e

    def check(self, view: View, earlier: Sequence[Step]) -> None:
        needs_counts("log1p", view, earlier)

    def wish(self, later: Sequence[Step]) -> Wish | None:
        return Wish.SUMS if wish_of(later) is Wish.SUMS_BEFORE_LOGARITHM else None

    def applied(self, view: View, passes: Passes) -> View:
        checked = view.within(0, np.inf, "but log1p is for values that are not negative; leave that step out")
        return replace(checked.mapped("log1p", partial(_logarithm, view.float_type)), unlogged=checked)


def _logarithm(dtype: Any, block: Any, rectangle: Rectangle) -> Any:
    return with_values(block, logarithms(values_of(block), dtype))
