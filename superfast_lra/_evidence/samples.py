"""What any sample is held to, besides its excess."""

from __future__ import annotations

import bisect
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from . import constants
from .measures import Error
from .rounding import error_margin

# A guarded sample crosses every run of this share of the lines or, with both sides, every block of these shares.
RUN_SHARE, BLOCK_SHARE = 0.02, 0.05
GIVE_WAY_SHARE = 0.3  # a sample that needs more than this is not worth its blind spot
UNSETTLED_SHORTFALL = 2  # a rank that is still open asks for about twice the lines


class RankSearch(NamedTuple):
    """The rank that safely meets a tolerance; whether a clearly smaller one is ruled out; whether room is short."""

    rank: int
    is_settled: bool
    needs_room: bool


def search_rank(error_at: Callable[[int], Error], tolerance: float, room: int) -> RankSearch:
    ranks = range(1, room + 1)
    likely = bisect.bisect_left(ranks, True, key=lambda rank: error_at(rank).relative <= tolerance) + 1
    safe = bisect.bisect_left(ranks, True, key=lambda rank: error_at(rank).high <= tolerance) + 1
    is_settled = safe <= min(room, likely + 1 + int(constants.RANK_SLACK * likely))
    return RankSearch(min(safe, room), is_settled, needs_room=likely >= room)


def unevenness(error: Error, dtype: np.dtype[np.generic]) -> float:
    """Above 1 if a few strips hold much of the error. They may be the edge of something that lies between them."""
    allowed = constants.WIDEST_GUARDED_INTERVAL * error.relative + constants.ROUNDINGS_OF_AN_ENTRY * error_margin(dtype)
    return ((error.high - error.relative) / allowed) ** 2
