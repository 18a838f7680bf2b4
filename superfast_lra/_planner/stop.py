"""Why a run ended."""

from __future__ import annotations

from enum import StrEnum


class Stop(StrEnum):
    CONVERGED = "converged"
    MAX_READ = "max_read"
    MEMORY = "memory"
    PASS_LIMIT = "pass_limit"
    ROUNDING = "rounding"  # the tolerance lies below what the arithmetic resolves
    TARGET_MISSED = "target_missed"  # as a later call found, or for a reason that was not recorded
