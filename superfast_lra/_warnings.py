"""Warnings that users see."""

import inspect
import os
import warnings

from storage_adapters import Access


class AccuracyWarning(UserWarning):
    """A result did not reach the accuracy asked for. The message says what to raise."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Points at the first line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_absent_chunks(access: Access) -> None:
    if access.absent:
        warn(
            f"{access.absent} of the reads found no stored chunk and gave the fill value. Writers may omit such "
            "chunks, but a lost one looks the same; strict (--strict) refuses them"
        )
