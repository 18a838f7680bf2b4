"""A solver is one piece: registered, it is planned, run and resumed with no other change."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from superfast_lra import approximate, plan
from superfast_lra._evidence.ritz import Ritz
from superfast_lra._evidence.rounding import Magnified, rounding_of_products
from superfast_lra._execution.budget import Footprint
from superfast_lra._execution.costs import Cost
from superfast_lra._execution.executor import Sweep, Task
from superfast_lra._matrix.working import Purpose
from superfast_lra._solvers.correction import correction_after
from superfast_lra._solvers.projection import Projection
from superfast_lra._solvers.protocol import Declined, Measured, Offer, Role, Solver
from superfast_lra._solvers.registry import SOLVERS

from .. import oracle
from ..support import interrupted, noisy, write_hdf5

VALUES = noisy(2000, 60, dtype="f8") + 50
OPTIONS = {"center": True, "method": "stream", "precision": 1e-9}


@dataclass(frozen=True, eq=False)
class Triangle:
    """R of the first so many bands."""

    values: np.ndarray
    bands: int = 0


def _dense_block(blocks, argument, shared):
    return next(blocks).dense()


class TriangleSolver(Solver):
    """The SVD of the R of a QR decomposition, which takes in a band of rows at a time."""

    name = "triangle"
    roles: ClassVar = {Role.DIRECT}
    saved_types = (Triangle,)

    def cost(self, problem, situation):
        n = problem.layout.columns.length
        if n > 100:
            return Declined("the rows are too long")
        shape = Footprint(n, problem.budget.fixed_bytes, problem.budget.thread_bytes, 1)
        return Offer(self, shape, Cost(0.1, 0), 1, 1, ("fold each band into a triangle",), needs_moments=True)

    def start(self, problem, state, shape, start):
        return state.doing(Triangle(np.zeros((0, shape.width))))

    def steps(self, problem, state):
        layout = problem.layout
        tasks = [Task([(rows, layout.columns.whole)]) for rows in layout.rows.group(layout.rows.whole, 200)]
        sweep = Sweep(state.next_pass, _dense_block, None, 0, Footprint(1, 0, 1, 1))
        for band, statistics, _ in problem.sweeper.run(
            sweep, tasks[state.work.bands :], state.statistics, Purpose.SOLVE
        ):
            folded = Triangle(np.linalg.qr(np.vstack([state.work.values, band]), "r"), state.work.bands + 1)
            yield (state := state.knowing(statistics).doing(folded))

    def finish(self, problem, state):
        source, (_, s, right) = problem.sweeper.source, np.linalg.svd(state.work.values)
        correction = correction_after(state.statistics, source, 0, s @ s)
        facts = {"summed": 0, "recentring": correction.recentring, "products": [Magnified(s[0])], "can_resolve": False}
        ritz = Ritz(s, s @ s, 0.0, np.zeros(len(s)), rounding_of_products(source, s.dtype, s, **facts))
        return Measured(state.knowing(correction.statistics).after_pass(), Projection(0, (), (right.T,), ritz))


@pytest.fixture
def store(tmp_path):
    SOLVERS.append(solver := TriangleSolver())
    yield write_hdf5(tmp_path / "a.h5", VALUES, (100, 60))
    SOLVERS.remove(solver)


def test_it_is_planned_where_it_is_cheapest(store):
    assert "fold each band into a triangle" in plan(store, 5, **OPTIONS).steps
    assert "triangle" not in str(plan(noisy(300, 200), 5, **OPTIONS))


def test_it_is_run_and_other_solvers_supply_the_mean_and_the_other_factor(store):
    result, centred = approximate(store, 5, **OPTIONS), VALUES - VALUES.mean(axis=0)
    assert result.provenance["solvers"] == ["triangle", "other factor"] and result.converged
    assert_allclose(result.s, oracle.spectrum(centred)[:5], rtol=1e-12)
    assert_allclose(result.scores, centred @ result.Vt.T, atol=1e-10)


def test_it_is_resumed_from_a_checkpoint(store, tmp_path, monkeypatch):
    whole, options = approximate(store, 5, **OPTIONS), OPTIONS | {"checkpoint": tmp_path / "state"}
    assert interrupted(monkeypatch, lambda state: getattr(state.work, "bands", 0) == 7, store, 5, **options)
    folded = []
    monkeypatch.setattr(f"{__name__}._dense_block", lambda blocks, *_: folded.append(1) or next(blocks).dense())
    assert_array_equal(approximate(store, 5, **options).U, whole.U)
    assert len(folded) == 3
