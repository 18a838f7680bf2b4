"""Whoever made an answer, it is held to what must be true: computed again if it is not, or else not called measured."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from superfast_lra import AccuracyWarning, approximate, load, pca
from superfast_lra._solvers.iteration.krylov import KrylovSolver
from superfast_lra._solvers.iteration.subspace import SubspaceSolver
from superfast_lra._solvers.iteration.updating import UpdatingSolver
from superfast_lra._solvers.protocol import Measured

from .. import oracle
from ..support import assert_orthonormal, force, truth, with_spectrum

VALUES = with_spectrum(1500, 400, 1 / np.arange(1, 401) ** 0.4, dtype="f4")


def with_ritz(found, **changes):
    return replace(found, ritz=replace(found.ritz, **changes))


def too_strong(found):
    return with_ritz(found, s=10 * found.ritz.s)


def skewed(found):
    found.across[0][:, 1] += 0.1 * found.across[0][:, 0]
    return found


def risen(found):
    """The energies still add up."""
    s = found.ritz.s * np.r_[1.01, np.ones(len(found.ritz.s) - 1)]
    return with_ritz(found, s=s, outside=found.ritz.energy - s @ s)


FAULTS = {
    "more energy than the matrix": too_strong,
    "an error below 0": lambda found: with_ritz(found, outside=-0.1 * found.ritz.energy),
    "an error above 1": lambda found: with_ritz(found, outside=2 * found.ritz.energy),
    "not orthonormal": skewed,
    "not finite": lambda found: with_ritz(found, s=np.nan * found.ritz.s),
}


def spoil(monkeypatch, solver, fault, when=lambda state: True):
    finish = solver.finish

    def spoilt(self, problem, state):
        outcome = finish(self, problem, state)
        if isinstance(outcome, Measured) and when(outcome.state):
            return outcome._replace(projection=fault(outcome.projection))
        return outcome

    monkeypatch.setattr(solver, "finish", spoilt)


@pytest.fixture(autouse=True)
def iterating(monkeypatch):
    force(monkeypatch, gram=False)


@pytest.mark.parametrize("fault", FAULTS)
def test_an_unsound_answer_is_computed_again_by_a_careful_pass(monkeypatch, fault):
    assert approximate(VALUES, 3, method="stream").provenance["solvers"] == ["updating"]
    spoil(monkeypatch, UpdatingSolver, FAULTS[fault])
    result = approximate(VALUES, 3, method="stream")
    error, excess = truth(VALUES, result)
    assert result.provenance["solvers"][:2] == ["updating", "subspace iteration"] and result.converged
    assert result.error.low <= error <= result.error.high and excess <= 0.05


def test_a_settled_value_that_rises_is_not_believed(monkeypatch):
    spoil(monkeypatch, KrylovSolver, risen, when=lambda state: len(state.passes) > 2)
    result = pca(VALUES, 10, center=False, method="stream", precision=2e-5)
    assert "subspace iteration" in result.provenance["solvers"][3:]
    assert_allclose(result.s, oracle.spectrum(oracle.widened(VALUES))[:10], rtol=2e-5)


def test_where_careful_passes_do_not_help_double_precision_does(monkeypatch):
    for solver in (UpdatingSolver, SubspaceSolver):
        spoil(monkeypatch, solver, too_strong, when=lambda state: state.statistics.units.dtype == "f4")
    result = approximate(VALUES, 3, method="stream")
    assert result.converged and result.U.dtype == "f8" and truth(VALUES, result)[1] <= 0.05


@pytest.mark.parametrize(("max_read", "stop"), [(1.2, "max_read"), (None, "rounding")])
def test_an_unsound_answer_that_cannot_be_mended_is_not_called_measured(monkeypatch, tmp_path, max_read, stop):
    for solver in (UpdatingSolver, SubspaceSolver):
        spoil(monkeypatch, solver, too_strong)
    with pytest.warns(AccuracyWarning, match="rounding errors spoilt"):
        approximate(VALUES, 3, method="stream", max_read=max_read).save(tmp_path / "out.zarr")
    result = load(tmp_path / "out.zarr")
    assert not (result.error.measured or result.error.reliable) and result.stop_reason == stop
    assert (
        np.isinf(result.uncertainty.values).all() and result.error.low <= truth(VALUES, result)[0] <= result.error.high
    )
    assert_orthonormal(result)
