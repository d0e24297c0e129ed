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
from service.model.forms import Centre
from service.model.program import Program
from service.solvers.solution import Solution


@dataclass(frozen=True)
class LocalModel:
    """Each asset's terms at the solution's prices, curved by the risk that only it carries."""

    program: Program
    weights: Vector
    price: Vector
    kinks: Matrix
    curvature: Vector

    @classmethod
    def around(cls, program: Program, solution: Solution) -> Self:
        model, weights = program.risk.model, solution.weights
        own_variance = model.specific if model.specific.any() else model.volatility**2
        floor = 0.05 * program.unit / max(float(np.abs(weights).max()), 0.01)
        curvature = np.maximum(2 * variance_price(program, solution) * own_variance, floor)
        return cls(program, weights, solution.prices.price, solution.prices.kinks, curvature)

    def without_sums(self, row_duals: Vector) -> Self:
        """With the prices of the separable rows taken out, for a caller that imposes them."""
        price, kinks = self.price.copy(), self.kinks.copy()
        for row, dual in zip(self.program.rows, row_duals, strict=True):
            if isinstance(row.form, forms.Linear):
                price -= dual * row.form.coefficients
            elif isinstance(row.form, forms.AbsSum):
                kinks[row.form.centre] -= dual * row.form.coefficients
        return replace(self, price=price, kinks=kinks)

    def cost(self, x: Matrix) -> Matrix:
        """At weights `x`, whose last axis runs over the assets."""
        program = self.program
        total = self.price * x + self.curvature / 2 * (x - self.weights) ** 2
        for centre in Centre:
            if self.kinks[centre].any():
                total += self.kinks[centre] * np.abs(x - program.centres[centre])
        if program.impact.any():
            total += program.impact * np.abs(x - program.centres[Centre.HOLDINGS]) ** 1.5
        for box in program.boxes:
            if box.priority < inf:
                outside = np.maximum(np.maximum(box.lower - x, x - box.upper), 0)
                total += box.priority / box.size * outside
        return total

    def losses(self, pieces: Pieces) -> Matrix:
        """(pieces, n): what moving one asset to its best place in each piece would lose."""
        weights, kinks, centres = self.weights, self.kinks, self.program.centres
        active = kinks[Centre.BENCHMARK] * np.sign(weights - centres[Centre.BENCHMARK])
        places: list[Vector] = [weights, *centres[:2]]
        for long, buying in product((-1, 1), repeat=2):
            move = (self.price + long * kinks[0] + buying * kinks[1] + active) / self.curvature
            places.append(weights - move)
            if self.program.impact.any():
                places.append(weights - 0.2 * move)
        candidates = np.array(places)
        best = candidates[self.cost(candidates).argmin(axis=0), pieces.assets]
        inside = np.clip(best, pieces.lower[:RELAXED], pieces.upper[:RELAXED])
        inside = np.where(pieces.valid, inside, weights)
        return np.where(pieces.valid, self.cost(inside) - self.cost(weights), inf)
