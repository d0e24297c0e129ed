"""A separable model of the objective around one solution, for guessing without solving."""

from dataclasses import dataclass, replace
from itertools import product
from math import inf
from typing import Self

import numpy as np

from service.construction.nonconvex.pieces import RELAXED, Pieces
from service.construction.optimum import variance_price
from service.model import forms
from service.model.arrays import Matrix, Vector
from service.model.own_terms import IMPACT, SQUARE, Centre, OwnTerms
from service.model.program import Program
from service.solvers.solution import Solution


@dataclass(frozen=True)
class LocalModel:
    """Each asset's terms at the solution's prices, curved by the risk that only it carries."""

    program: Program
    weights: Vector
    priced: OwnTerms
    curvature: Vector

    @classmethod
    def around(cls, program: Program, solution: Solution) -> Self:
        model, weights = program.risk.model, solution.weights
        own_variance = model.specific if model.specific.any() else model.volatility**2
        floor = 0.05 * program.unit / max(float(np.abs(weights).max()), 0.01)
        curvature = np.maximum(2 * variance_price(program, solution) * own_variance, floor)
        return cls(program, weights, solution.prices, curvature)

    def without_sums(self, solution: Solution) -> Self:
        """With the prices of the separable sums taken out, for a caller that imposes them."""
        priced = self.priced.copy()
        for row, dual in zip(self.program.rows, solution.row_duals, strict=True):
            if isinstance(row.form, forms.Linear | forms.OwnSum):
                row.form.add_to(priced, -dual)
        for block, duals in zip(self.program.blocks, solution.block_duals, strict=True):
            block.form.weighted(duals).add_to(priced, -1.0)
        return replace(self, priced=priced)

    def cost(self, x: Matrix) -> Matrix:
        """At weights `x`, whose last axis runs over the assets."""
        curved = self.curvature / 2 * (x - self.weights) ** 2
        return self.priced.values(x) + curved + self.program.penalties(x)

    def losses(self, pieces: Pieces) -> Matrix:
        """(pieces, n): what moving one asset to its best place in each piece would lose."""
        weights, kinks, centres = self.weights, self.priced.kinks, self.program.centres
        others, square = slice(Centre.BENCHMARK, None), 2 * self.priced.layers[SQUARE]
        slope = self.priced.slope + square * (weights - centres[Centre.HOLDINGS])
        slope += (kinks[others] * np.sign(weights - centres[others])).sum(axis=0)
        places: list[Vector] = [weights, *centres[:2]]
        for long, buying in product((-1, 1), repeat=2):
            move = (slope + long * kinks[0] + buying * kinks[1]) / (self.curvature + square)
            places.append(weights - move)
            if self.priced.has(IMPACT):
                places.append(weights - 0.2 * move)
        candidates = np.array(places)
        best = candidates[self.cost(candidates).argmin(axis=0), pieces.assets]
        inside = np.clip(best, pieces.lower[:RELAXED], pieces.upper[:RELAXED])
        inside = np.where(pieces.valid, inside, weights)
        return np.where(pieces.valid, self.cost(inside) - self.cost(weights), inf)
