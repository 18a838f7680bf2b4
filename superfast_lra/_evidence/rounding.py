"""The one model of rounding errors. Solvers say what they summed and multiplied; this says what that may have cost."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from storage_adapters._internal import Array, CountedSource

from .._linalg.tall import epsilon
from . import constants


class Magnified(NamedTuple):
    """A product with a matrix of this norm, whose errors a later step has multiplied by `condition`.

    Where it is known, `along_each` is the smaller factor in the direction of each component.
    """

    norm: float
    condition: float = 1.0
    along_each: Array | None = None


@dataclass(frozen=True, eq=False)
class Rounding:
    """`energy` is what the energy outside the values may be off by, and `values` what each of those may.

    `arithmetic` is the type worked in, and `stored` the type whose digits the data has. `can_resolve` says whether
    another pass could lower `energy`. A value up to its entry in `zero_levels` may be nothing but the rounding of the
    stored entries; that is worked out only where a value comes near it. It is −∞ where not even a 0 can be trusted.
    """

    arithmetic: np.dtype[Any]
    stored: np.dtype[Any]
    energy: float
    values: Array
    can_resolve: bool
    zero_levels: Array | None = None

    @property
    def is_double(self) -> bool:
        return bool(self.arithmetic == np.result_type(self.arithmetic, "f8"))

    def at_least(self, energy: float, values: Array) -> Rounding:
        """With errors that were measured, where the model has put them too low."""
        return replace(self, energy=max(self.energy, energy), values=np.maximum(self.values, values))

    def extended(self, s: Array, gained: float, summed: float, product: Magnified) -> Rounding:
        """For these values, after new vectors have brought the energy `gained`, from sums as large as `summed`."""
        fresh = _of_product(product, self.arithmetic)
        energy = self.energy + sum_epsilon(self.arithmetic) * summed + 2 * fresh * math.sqrt(max(0.0, gained))
        noise = np.maximum(max(float(self.values[-1]), fresh), _own(s, self.arithmetic))
        return replace(self, energy=energy, values=noise, zero_levels=None)


class Recentring(NamedTuple):
    """What correcting the mean after a pass did: the energy that it `removed`, and `leverage` on the mean's error.

    That is the sum, over all entries, of the correction times the mean. Sparse blocks are centred `implicitly`.
    """

    removed: float = 0.0
    leverage: float = 0.0
    implicitly: bool = False

    @property
    def doubt(self) -> float:
        """In an energy, since even the exact mean is rounded to double precision."""
        return 2 * effective_epsilon("f8") * self.leverage


def rounding_of_products(
    source: CountedSource,
    arithmetic: np.dtype[Any],
    s: Array,
    *,
    summed: float,
    recentring: Recentring,
    products: Sequence[Magnified],
    can_resolve: bool,
) -> Rounding:
    """For values that come from products with M. The energy outside is a difference of sums as large as `summed`."""
    of_removed = (constants.ROUNDINGS_OF_THE_ERROR * epsilon(arithmetic)) ** 2 * recentring.removed
    energy = max(_of_sums(arithmetic, summed, recentring), of_removed) + recentring.doubt
    noise = sum(_on_values(product, s, arithmetic) for product in products) + _of_squares(s**2, recentring.doubt)
    return Rounding(
        arithmetic, stored_type(source, arithmetic), energy, np.maximum(noise, _own(s, arithmetic)), can_resolve
    )


def rounding_of_squares(
    source: CountedSource,
    arithmetic: np.dtype[Any],
    squares: Array,
    *,
    summed: float,
    recentring: Recentring,
    unsettled: Array,
) -> Rounding:
    """For values that come from these eigenvalues of a Gram matrix, whose solver left the residuals `unsettled`."""
    off = constants.ROUNDINGS_OF_A_SQUARE * effective_epsilon(arithmetic) * (squares[0] + recentring.removed)
    noise = np.maximum(_of_squares(squares, off + unsettled + recentring.doubt), _own(np.sqrt(squares), arithmetic))
    can_resolve = could_round_less(source, summed - recentring.removed, recentring)
    energy = _of_sums(arithmetic, summed, recentring) + recentring.doubt
    return Rounding(arithmetic, stored_type(source, arithmetic), energy, noise, can_resolve)


def could_round_less(source: CountedSource, energy: float, recentring: Recentring) -> bool:
    """A further pass has the mean from the start. On dense data it can also form the residual itself."""
    if source.layout.nonzeros is None or recentring.removed > constants.HEAVY_CANCELLING * energy:
        return True
    return recentring.doubt > sum_epsilon("f8") * energy


def sum_epsilon(dtype: Any) -> float:
    """What a long sum may be off by, as a share of itself."""
    return max(constants.ROUNDINGS_OF_A_SUM * epsilon(dtype), effective_epsilon(dtype))


def _of_sums(arithmetic: np.dtype[Any], summed: float, recentring: Recentring) -> float:
    if recentring.implicitly:
        summed *= constants.IMPLICIT_CANCELLING
    return sum_epsilon(arithmetic) * summed


def _own(s: Array, arithmetic: np.dtype[Any]) -> Array:
    """Where the terms of a value all have one sign, as an uncentred mean's do, their errors add up."""
    return sum_epsilon(arithmetic) * s


def _of_squares(squares: Array, off: Array | float) -> Array:
    return np.asarray(np.sqrt(squares + off) - np.sqrt(np.maximum(squares - off, 0)))


def _of_product(product: Magnified, arithmetic: np.dtype[Any]) -> float:
    """The error is spread over all directions, so only a share of it moves a value."""
    return constants.SHARE_ON_A_VALUE * effective_epsilon(arithmetic) * product.norm * product.condition


def _on_values(product: Magnified, s: Array, arithmetic: np.dtype[Any]) -> Array:
    """An error in other directions moves a far larger value only by its square."""
    worst = _of_product(product, arithmetic)
    if product.along_each is None or not worst:
        return np.full(len(s), worst)
    return np.asarray(worst * np.minimum(1, product.along_each / product.condition + 4 * worst / np.maximum(s, worst)))


def stored_type(source: CountedSource, arithmetic: np.dtype[Any]) -> np.dtype[Any]:
    """Data of single precision may be worked on in double."""
    if source.dtype in ("f4", "c8"):
        return source.dtype
    return arithmetic


def effective_epsilon(dtype: Any) -> float:
    """In double precision the small factorizations round as much as the products do, and there are many of them."""
    return max(epsilon(dtype), constants.ROUNDINGS_IN_DOUBLE * epsilon("f8"))


def value_floor(s: Array, dtype: Any) -> float:
    """The error of a singular value that no further work in this precision removes."""
    return constants.ROUNDINGS_OF_A_VALUE * effective_epsilon(dtype) * float(s[0])


def error_margin(dtype: Any) -> float:
    """What a relative error may be off by."""
    return max(constants.ROUNDINGS_OF_THE_ERROR * epsilon(dtype), constants.SMALLEST_MARGIN)
