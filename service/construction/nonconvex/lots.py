"""Sums over tax lots, such as tax or realised gains, as piecewise linear terms of each weight.

An asset's lots are sold in a fixed order, each at its own rate per unit of weight. So its term has
a kink where each lot begins, and the kink is concave where the rate falls.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from service.model import forms
from service.model.arrays import Matrix, Vector
from service.model.program import Program
from service.model.separable_terms import Centre, SeparableTerms


def with_lot_centres(program: Program, lots: forms.LotSum) -> Program:
    """The program with further centres at which lots begin. The first lot begins at the holdings,
    and the centres of the others follow those that the program has."""
    separable = SeparableTerms.none(np.vstack((program.centres, lots.edges[1:-1])))
    separable.coefficients[: len(program.separable.coefficients)] = program.separable.coefficients
    return replace(program, separable=separable)


class LotTerms(NamedTuple):
    """A sum over lots, and a convex minorant of it."""

    exact: forms.PiecewiseLinear  # its concave kinks have negative coefficients
    # The minorant credits every loss without a sale, and lowers the other rates until none falls.
    below: forms.PiecewiseLinear

    @classmethod
    def of(cls, lots: forms.LotSum, scale: float, centres: Matrix) -> "LotTerms":
        """The sum times `scale`. `centres` are those of a program from `with_lot_centres`."""
        rates = scale * lots.rates
        rising = np.minimum.accumulate(np.maximum(rates, 0)[::-1], axis=0)[::-1]
        below = _kinked(rising, centres)
        below.constants[:] -= (np.minimum(rates, 0) * np.diff(lots.edges, axis=0)).sum(axis=0)
        return cls(_kinked(rates, centres), below)

    @property
    def cuts(self) -> Matrix:
        """(centres, n): the weights of the concave kinks, and infinity at every other centre."""
        return np.where(self.exact.separable.kinks < 0, self.exact.separable.centres, np.inf)

    def within(self, lower: Vector, upper: Vector) -> forms.PiecewiseLinear:
        """A convex form for weights between these bounds (n,). It is exact for each asset that has
        no concave kink strictly between them, and the minorant for the others. Kinks outside the
        bounds become slopes."""
        exact, below, centres = self.exact, self.below, self.exact.separable.centres
        sides = np.where(centres <= lower, 1.0, np.where(centres >= upper, -1.0, 0.0))
        nonconvex = ((exact.separable.kinks < 0) & (sides == 0)).any(axis=0)
        separable = SeparableTerms(
            centres, np.where(nonconvex, below.separable.coefficients, exact.separable.coefficients)
        )
        as_slopes = separable.kinks * sides
        separable.slope[:] += as_slopes.sum(axis=0)
        separable.kinks[:] *= sides == 0
        constants = np.where(nonconvex, below.constants, exact.constants)
        return forms.PiecewiseLinear(separable, constants - (as_slopes * centres).sum(axis=0))


def _kinked(rates: Matrix, centres: Matrix) -> forms.PiecewiseLinear:
    """The sum for these `rates` (lots, n). Each change of rate adds that change times max(edge - w,
    0), which is (|w - edge| - w + edge) / 2."""
    separable, halves = SeparableTerms.none(centres), np.diff(rates, axis=0, prepend=0.0) / 2
    separable.kinks[Centre.HOLDINGS], separable.kinks[len(centres) - len(rates) + 1 :] = (
        halves[0],
        halves[1:],
    )
    separable.slope[:] = -halves.sum(axis=0)
    return forms.PiecewiseLinear(separable, (separable.kinks * centres).sum(axis=0))
