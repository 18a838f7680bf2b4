"""All solvers. Between two that cost the same, the earlier one is taken."""

from __future__ import annotations

from typing import Any

from .early.gram import GramSampleSolver
from .early.shortcut import ShortcutSolver
from .early.updating import UpdatingSampleSolver
from .gram.solver import GramSolver
from .iteration.krylov import KrylovSolver
from .iteration.power import PowerSolver
from .iteration.short_side import ShortSideSolver
from .iteration.subspace import SubspaceSolver
from .iteration.updating import UpdatingSolver
from .other_factor import OtherFactorSolver
from .protocol import Solver
from .sampling.solver import SampleSolver, WarmStartSolver
from .sampling.symmetry import SymmetrySolver
from .survey import SurveySolver

SOLVERS: list[Solver[Any, Any]] = [
    GramSampleSolver(),
    UpdatingSampleSolver(),
    SampleSolver(),
    SymmetrySolver(),
    ShortcutSolver(),
    SurveySolver(),
    WarmStartSolver(),
    GramSolver(),
    PowerSolver(),
    UpdatingSolver(),
    KrylovSolver(),
    SubspaceSolver(),
    ShortSideSolver(),
    OtherFactorSolver(),
]


def solver_named(name: str) -> Solver[Any, Any]:
    return {solver.name: solver for solver in SOLVERS}[name]
