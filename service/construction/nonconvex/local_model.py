"""A separable model of the objective around one solution, which ranks changes without solving.

It is the Lagrangian at the solution's duals. That has factor risk only as a tangent, so each asset
is given the curvature of the risk that it alone carries.
"""

from dataclasses import replace
from math import inf

import numpy as np

from service.construction.nonconvex.bound import BoundDuals, LagrangianBounds, Node
from service.construction.optimum import effective_risk_aversion
from service.lazy import cached_property
from service.model import forms
from service.model.arrays import Mask, Matrix, Vector
from service.model.separable_terms import SeparableTerms
from service.solvers.solution import Solution

# Every asset curves by at least this share of the objective's scale, over the largest weight. With
# none, a linear objective would send each asset to the far end of its piece.
_LEAST_CURVATURE = 0.05
_LEAST_WEIGHT = 0.01  # stands for the largest weight in a portfolio that is nearly empty


def duals_of(bounds: LagrangianBounds, solution: Solution, allowed: Mask) -> BoundDuals:
    """The duals of a solution of `pieces.restricted(program, allowed)`, as the bound takes them.
    That program has no counts, so their duals are zero."""
    program, pieces, weights = bounds.program, bounds.pieces, solution.weights
    ends = np.cumsum([len(program.rows), len(pieces.gains)])
    rows, gains, large = np.split(solution.row_duals, ends)
    thetas, exposures = [], []
    for form, least, most, cap, covered in bounds.variances:
        theta = min(least + sum(rows[j] for j in covered) / max(form.value(weights), cap), most)
        parts = form.parts(weights)
        thetas.append(theta)
        exposures.append(theta * np.append(parts[: form.model.root.shape[1]], parts[-1]))
    links, blocks = np.zeros(pieces.items.size), solution.block_duals[: len(program.blocks)]
    for limit, dual, duals in zip(
        pieces.large, large, solution.block_duals[len(blocks) :], strict=True
    ):
        # A group is in the capped sum only once it has a single piece left.
        signs = (limit.slopes(allowed.shape) * allowed).sum(axis=0) * (allowed.sum(axis=0) == 1)
        links[limit.items] = duals[limit.groups] + dual * signs[limit.items]
    return BoundDuals(
        weights=weights,
        rows=rows,
        blocks=blocks,
        minorants=solution.minorants,
        thetas=np.array(thetas),
        exposures=tuple(exposures),
        counts=np.zeros(2),
        gains=gains,
        large=large,
        links=links,
    )


class LocalModel:
    """The model around a solution of the program restricted to `allowed`.

    `theta` is the coefficient of half the objective's variance, risk limits included. `curvature`
    (n,) is the second derivative that the variances' diagonals give the `lagrangian` already.
    """

    def __init__(self, bounds: LagrangianBounds, solution: Solution, allowed: Mask) -> None:
        program, pieces = bounds.program, bounds.pieces
        self._bounds, self.solution, self.weights = bounds, solution, solution.weights
        self.duals = duals_of(bounds, solution, allowed)
        self._root = Node(pieces.valid, pieces.min_counts, pieces.max_counts)
        self.lagrangian = bounds.lagrangian(self.duals, self._root)
        rows = replace(solution, row_duals=self.duals.rows)
        self.theta, model = 2 * effective_risk_aversion(program, rows), program.risk.model
        self.curvature: Vector = np.zeros(program.size)
        for variance, theta in zip(bounds.variances, self.duals.thetas, strict=True):
            self.curvature += theta * variance.form.model.specific
        largest_weight = max(float(np.abs(self.weights).max()), _LEAST_WEIGHT)
        self.least_curvature = _LEAST_CURVATURE * program.scale / largest_weight
        asset_variance = model.specific if model.specific.any() else model.volatility**2
        self._target_curvature = np.maximum(self.theta * asset_variance, self.least_curvature)

    def separable_terms(self, duals: BoundDuals) -> SeparableTerms:
        """The assets' terms in this model, at other duals than the solution's."""
        return self._curved(self._bounds.lagrangian(duals, self._root).separable)

    def _curved(self, separable: SeparableTerms) -> SeparableTerms:
        """A copy, with the curvature that the Lagrangian lacks added around the solution."""
        separable, more = separable.copy(), np.maximum(self._target_curvature - self.curvature, 0)
        forms.SeparableSum(None, 0, self.weights, squares=more).add_to(separable, 0.5)
        return separable

    @cached_property
    def losses(self) -> Matrix:
        """(pieces, items): each item's least cost in each piece, up to a constant for each item. It
        is infinite for a piece that is not valid."""
        bounds, pieces, weights = self._bounds, self._bounds.pieces, self.weights
        separable = self._curved(self.lagrangian.separable)
        losses = bounds.least(self.lagrangian._replace(separable=separable), pieces.valid, weights)
        for large in pieces.large:
            # A group's move is shared among its assets, so their inverse curvatures add up.
            by_group = np.bincount(large.sums.members, 1 / self._target_curvature)
            items, inverse_curvature = large.items, by_group[large.groups]
            positions, slopes = pieces.positions(weights)[items], self.lagrangian.slopes[:, items]
            unconstrained = positions - slopes * inverse_curvature
            best = np.clip(unconstrained, pieces.lower[:, items], pieces.upper[:, items])
            losses[:, items] = slopes * best + (best - positions) ** 2 / (2 * inverse_curvature)
        return np.where(pieces.valid, losses, inf)
