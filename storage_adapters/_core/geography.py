"""Latitudes and longitudes, under whatever names a file gives them."""

from __future__ import annotations

import re

import numpy as np

from .coordinate import Coordinate
from .index import Array

FULL_TURN = 360
_NAMES = ("standard_name", "long_name")
_SAME_PLACE = 1e-3  # degrees


def is_latitude(title: str, found: Coordinate) -> bool:
    return _is_angle(title, found, "(nav_|geo|x)?lat(itude)?", "n(orth)?")


def is_longitude(title: str, found: Coordinate) -> bool:
    in_radians = str(found.attributes.get("units", "")).lower().startswith("rad")
    return _is_angle(title, found, "(nav_|geo|x)?lon(g|gitude)?", "e(ast)?") and not in_radians


def _is_angle(title: str, found: Coordinate, name: str, direction: str) -> bool:
    if found.values.dtype.kind not in "iuf":
        return False
    if re.fullmatch(rf"degrees?[_ ]?{direction}", str(found.attributes.get("units", "")).strip(), re.I):
        return True
    return any(re.fullmatch(name, str(own), re.I) for own in (title, *map(found.attributes.get, _NAMES)))


def are_apart(first: Array, second: Array) -> Array:
    """Whether angles differ, other than by whole turns. One that is missing differs from none."""
    return np.asarray(abs((first.astype("f8") - second + FULL_TURN / 2) % FULL_TURN - FULL_TURN / 2) > _SAME_PLACE)


def turned_into(longitudes: Array, west: float, east: float) -> Array:
    """Those outside this range are moved by whole turns, where that brings them into it."""
    values = longitudes.astype(np.result_type(longitudes.dtype, "i2"))
    with np.errstate(invalid="ignore"):
        turns = np.where(values < west, np.ceil((west - values) / FULL_TURN), np.floor((east - values) / FULL_TURN))
        moved = values + FULL_TURN * turns
    is_moved = ((values < west) | (values > east)) & (west <= moved) & (moved <= east)
    return np.where(is_moved, moved, values).astype(values.dtype)
