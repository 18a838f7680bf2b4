"""Subspace iteration for a side too long to hold a basis of. It finds the factor of the short side alone.

Each pass folds its product, and is measured as any other is. Earlier passes only help to choose its basis: with
G = Mᵀ M, they have left G times every direction so far. The best of those, times G, extends a block Krylov space.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from storage_adapters._internal import Array

from ..._linalg.tall import add_product, epsilon, inner, transform
from ..._linalg.whitening import recombine, whitening
from ..problem import Problem
from ..projection import Projection
from ..protocol import Declined, Measured, Offer, Situation
from ..start import Start
from ..state import State
from .shape import IterationShape, folding_shape, iteration_shape
from .subspace import Subspace, SubspaceSolver

_LARGEST_NOISE = 0.05  # of the weakest direction's product with G
_NOISE_MARGIN = 5  # an earlier direction is kept if it differs from the basis by this many times that noise


class ShortSideSolver(SubspaceSolver):
    name = "short-side iteration"

    def cost(self, problem: Problem, situation: Situation) -> Offer[IterationShape] | Declined:
        budget = problem.budget
        if problem.request.missing == "impute" or problem.layout.is_symmetric:
            return Declined("imputing, and a symmetric answer, need both factors at once")
        if budget.fits(iteration_shape(budget, situation.rank, sides=situation.sides)):
            return Declined("there is room for both factors")
        if (shape := folding_shape(budget, situation.rank, remembers=problem.is_precise)) is None:
            return Declined("the store cannot be read down its long side")
        offer = self.offer(problem, situation, shape, is_exact=False)
        if isinstance(offer, Declined):
            return offer
        return replace(offer, leaves_out=shape.side)

    def describe(self, problem: Problem, shape: IterationShape) -> str | Declined:
        return f"{super().describe(problem, shape)}, holding the short side alone"

    def start(self, problem: Problem, state: State[None], shape: IterationShape, start: Start) -> State[Subspace]:
        explored = start.projection.explored if start.projection and shape.depth else ()
        if explored:
            start = Start.across(shape.side, explored[1], start.outside_share, start.trusted)
        started = super().start(problem, state, shape, start)
        return started.doing(replace(started.work, explored=explored))

    def finish(self, problem: Problem, state: State[Subspace]) -> Measured:
        work, is_rescaled = state.work, state.statistics.recipe.lacks_spread
        finished, found = super().finish(problem, state)
        if work.shape.depth and not is_rescaled and work.basis.dtype.kind == "f":
            found = replace(found, explored=_explored(work, found))
        return Measured(finished, found)


def _explored(work: Subspace, found: Projection) -> tuple[Array, ...]:
    """The best directions so far, and G / ‖M‖² times them. Nothing if squares lose too much."""
    basis, across, s = work.basis, found.across[0], found.ritz.s
    if epsilon(basis.dtype) * s[0] ** 2 >= _LARGEST_NOISE * s[-1] ** 2:
        return ()
    images = transform(across, (s**2 / found.ritz.energy)[:, None] * inner(across, basis))
    if not work.explored:
        return basis, images
    old, old_images = (part.copy() for part in work.explored)
    overlap, noise = inner(basis, old), epsilon(basis.dtype) * (s[0] / s[-1]) ** 2
    add_product(old, basis, -overlap)
    add_product(old_images, images, -overlap)
    rest = whitening(inner(old, old), max(_NOISE_MARGIN * noise, 1e-4), np.ones(old.shape[1])).mixing
    cross = rest.T @ inner(old, images)
    projected = np.block([[inner(basis, images), cross.T], [cross, rest.T @ inner(old, old_images) @ rest]])
    width = basis.shape[1]
    best = np.linalg.eigh(projected + projected.T)[1][:, ::-1][:, : work.shape.depth * width]
    mixing = np.vstack([best[:width], rest @ best[width:]])
    kept = [np.empty((len(basis), best.shape[1]), basis.dtype) for _ in range(2)]
    recombine([basis, old], mixing, kept[:1], precise=True)
    recombine([images, old_images], mixing, kept[1:], precise=True)
    return kept[0], kept[1]
