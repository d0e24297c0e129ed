"""A separable model of the objective around one solution, for guessing without solving."""

from dataclasses import replace
from functools import cached_property
from math import inf

import numpy as np

from service.construction.nonconvex.bound import Bounds, Choice, Prices
from service.construction.optimum import variance_price
from service.model import forms
from service.model.arrays import Mask, Matrix, Vector
from service.model.separable_terms import SeparableTerms
from service.solvers.solution import Solution

_LEAST_CURVATURE = 0.05  # of a typical slope, over the largest weight


def prices_of(bounds: Bounds, solution: Solution, allowed: Mask) -> Prices:
    """The duals of a solution of the program restricted to `allowed`. The counts have none."""
    program, pieces, weights = bounds.program, bounds.pieces, solution.weights
    ends = np.cumsum([len(program.rows), len(pieces.gains)])
    rows, gains, large = np.split(solution.row_duals, ends)
    thetas, exposures = [], []
    for form, least, most, cap, covered in bounds.variances:
        theta = min(least + sum(rows[j] for j in covered) / max(form.value(weights), cap), most)
        parts = form.parts(weights)
        thetas.append(theta)
        exposures.append(theta * np.append(parts[: form.model.root.shape[1]], parts[-1]))
    links, blocks = np.zeros(pieces.units.size), solution.block_duals[: len(program.blocks)]
    for each, dual, duals in zip(
        pieces.large, large, solution.block_duals[len(blocks) :], strict=True
    ):
        signs = (each.slopes(allowed.shape) * allowed).sum(axis=0) * (allowed.sum(axis=0) == 1)
        links[each.units] = duals[each.groups] + dual * signs[each.units]
    return Prices(
        *(weights, rows, blocks, solution.minorants, np.array(thetas), tuple(exposures)),
        *(np.zeros(2), gains, large, links),
    )


class LocalModel:
    """Each unit's terms at the solution's prices, curved by the risk that only it carries."""

    def __init__(self, bounds: Bounds, solution: Solution, allowed: Mask) -> None:
        program, pieces = bounds.program, bounds.pieces
        self._bounds, self.solution, self.weights = bounds, solution, solution.weights
        self.prices = prices_of(bounds, solution, allowed)
        self.priced = bounds.priced(self.prices, Choice(pieces.valid, pieces.fewest, pieces.caps))
        rows = replace(solution, row_duals=self.prices.rows)
        self.theta, model = 2 * variance_price(program, rows), program.risk.model
        # That of the variances' diagonals, which the priced terms have already.
        self.curvature: Vector = np.zeros(program.size)
        for variance, theta in zip(bounds.variances, self.prices.thetas, strict=True):
            self.curvature += theta * variance.form.model.specific
        self.floor = _LEAST_CURVATURE * program.scale / max(float(np.abs(self.weights).max()), 0.01)
        own_variance = model.specific if model.specific.any() else model.volatility**2
        self._wanted = np.maximum(self.theta * own_variance, self.floor)

    def separable_terms(self, prices: Prices) -> SeparableTerms:
        """The assets' terms in this model, were the sums priced so."""
        pieces = self._bounds.pieces
        everything = Choice(pieces.valid, pieces.fewest, pieces.caps)
        return self._curved(self._bounds.priced(prices, everything).own)

    def _curved(self, own: SeparableTerms) -> SeparableTerms:
        """A copy, with the curvature that the priced terms lack added around the solution."""
        own, more = own.copy(), np.maximum(self._wanted - self.curvature, 0)
        forms.SeparableSum(None, 0, self.weights, squares=more).add_to(own, 0.5)
        return own

    @cached_property
    def losses(self) -> Matrix:
        """(pieces, units): the least cost of each unit in each piece, but for a constant."""
        bounds, pieces, weights = self._bounds, self._bounds.pieces, self.weights
        own = self._curved(self.priced.own)
        losses = bounds.least(self.priced._replace(own=own), pieces.valid, weights)
        for large in pieces.large:
            units, give = (
                large.units,
                np.bincount(large.sums.members, 1 / self._wanted)[large.groups],
            )
            now, slopes = pieces.positions(weights)[units], self.priced.slopes[:, units]
            best = np.clip(now - slopes * give, pieces.lower[:, units], pieces.upper[:, units])
            losses[:, units] = slopes * best + (best - now) ** 2 / (2 * give)
        return np.where(pieces.valid, losses, inf)
