"""SVD, PCA and CUR of matrices too large for memory, from as few bytes as the data allows."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from ._version import __version__

if TYPE_CHECKING:
    from ._approximate import approximate
    from ._audit import Audit, audit
    from ._cur import CUR, canonical_cur
    from ._plan import Plan, plan
    from ._refine import Refinement, refine
    from ._results.result import Result
    from ._results.saved import load
    from ._scaling import audit_scaling
    from ._verify import Verification, verify
    from ._warnings import AccuracyWarning

__all__ = [
    "CUR",
    "AccuracyWarning",
    "Audit",
    "Plan",
    "Refinement",
    "Result",
    "Verification",
    "__version__",
    "approximate",
    "audit",
    "audit_scaling",
    "canonical_cur",
    "load",
    "plan",
    "refine",
    "verify",
]

# Names are imported on first use, so that the command starts at once.
_HOMES = {
    "_approximate": ("approximate",),
    "_audit": ("Audit", "audit"),
    "_cur": ("CUR", "canonical_cur"),
    "_plan": ("Plan", "plan"),
    "_refine": ("Refinement", "refine"),
    "_results.result": ("Result",),
    "_results.saved": ("load",),
    "_scaling": ("audit_scaling",),
    "_verify": ("Verification", "verify"),
    "_warnings": ("AccuracyWarning",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    if name in ("baselines", "gallery", "plot", "theory"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
