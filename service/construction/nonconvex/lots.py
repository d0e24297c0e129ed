"""Sums over tax lots as assets' own terms, and their convex stand-ins."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from service.model import forms
from service.model.arrays import Matrix, Vector
from service.model.program import Program
from service.model.separable_terms import Centre, SeparableTerms


def with_lot_places(program: Program, lots: forms.LotSum) -> Program:
    """The first lot begins at the holdings. Each other one gets a place, after those there are."""
    own = SeparableTerms.none(np.vstack((program.centres, lots.edges[1:-1])))
    own.coefficients[: len(program.separable.coefficients)] = program.separable.coefficients
    return replace(program, separable=own)


class LotTerms(NamedTuple):
    exact: forms.PiecewiseLinear  # with negative kinks
    below: (
        forms.PiecewiseLinear
    )  # convex: every loss is taken for nothing, and no gain's rate falls

    @classmethod
    def of(cls, lots: forms.LotSum, scale: float, places: Matrix) -> "LotTerms":
        rates = scale * lots.rates
        rising = np.minimum.accumulate(np.maximum(rates, 0)[::-1], axis=0)[::-1]
        below = _kinked(rising, places)
        below.constants[:] -= (np.minimum(rates, 0) * np.diff(lots.edges, axis=0)).sum(axis=0)
        return cls(_kinked(rates, places), below)

    @property
    def cuts(self) -> Matrix:
        return np.where(self.exact.separable.kinks < 0, self.exact.separable.centres, np.inf)

    def within(self, lower: Vector, upper: Vector) -> forms.PiecewiseLinear:
        """Exact for each asset whose term is convex between its bounds, and else below it."""
        exact, below, places = self.exact, self.below, self.exact.separable.centres
        sides = np.where(places <= lower, 1.0, np.where(places >= upper, -1.0, 0.0))
        bent = ((exact.separable.kinks < 0) & (sides == 0)).any(axis=0)
        own = SeparableTerms(
            places, np.where(bent, below.separable.coefficients, exact.separable.coefficients)
        )
        straight = own.kinks * sides
        own.slope[:] += straight.sum(axis=0)
        own.kinks[:] *= sides == 0
        constants = np.where(bent, below.constants, exact.constants)
        return forms.PiecewiseLinear(own, constants - (straight * places).sum(axis=0))


def _kinked(rates: Matrix, places: Matrix) -> forms.PiecewiseLinear:
    """Each change of rate adds that times (edge - w)+, which is (|w - edge| - w + edge) / 2."""
    own, halves = SeparableTerms.none(places), np.diff(rates, axis=0, prepend=0.0) / 2
    own.kinks[Centre.HOLDINGS], own.kinks[len(places) - len(rates) + 1 :] = halves[0], halves[1:]
    own.slope[:] = -halves.sum(axis=0)
    return forms.PiecewiseLinear(own, (own.kinks * places).sum(axis=0))
