"""Warnings that users see."""

import warnings

from storage_adapters import Access


class AccuracyWarning(UserWarning):
    """A result did not reach the accuracy asked for. The message says what to raise."""


def warn_of_absent_chunks(access: Access) -> None:
    if access.absent:
        warnings.warn(
            f"{access.absent} chunk reads found no stored chunk and gave the fill value. Writers may omit such chunks, "
            "but a lost one looks the same; strict (--strict) refuses them",
            stacklevel=4,
        )
