"""SVD, PCA and CUR of matrices too large for memory, from as few bytes as the data allows."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from ._version import __version__

if TYPE_CHECKING:
    from ._api.approximate import approximate, pca
    from ._api.audit import Audit, audit
    from ._api.cur import canonical_cur
    from ._api.plan import Plan, plan
    from ._api.refine import Refinement, refine
    from ._api.result import Result, load
    from ._api.scaling import audit_scaling
    from ._api.verify import Verification, verify
    from ._results.cur import CUR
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
    "pca",
    "plan",
    "refine",
    "verify",
]

# Names are imported on first use, so that the command starts at once.
_HOMES = {
    "_api.approximate": ("approximate", "pca"),
    "_api.audit": ("Audit", "audit"),
    "_api.cur": ("canonical_cur",),
    "_api.plan": ("Plan", "plan"),
    "_api.refine": ("Refinement", "refine"),
    "_api.result": ("Result", "load"),
    "_api.scaling": ("audit_scaling",),
    "_api.verify": ("Verification", "verify"),
    "_results.cur": ("CUR",),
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
