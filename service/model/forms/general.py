"""Convex forms that only CVXPY can state. A program that has one is solved by Clarabel.

A new form is a subclass of `CvxpyForm`, and a new trading cost is a subclass of `CostShape`.
Neither needs code in any solver. Their answers are checked as all others are, from the form's own
value and gradient, so a fault in its CVXPY expression gives an error and not a wrong answer.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from service.model.arrays import Indices, Matrix, Vector, rms
from service.model.forms.base import Nonseparable
from service.model.forms.sums import Linear, SeparableSum
from service.model.separable_terms import ALL_ASSETS

Expression: TypeAlias = Any  # of CVXPY, whose operators carry no types
# Tangents are taken up to this far from the answer, as weights. A solver's error must lie within
# it, and a smooth form's tangent there is low by only about its square.
_SAMPLING_RADIUS = 1e-5
_MOST_TANGENTS = 200  # each costs a least-squares fit; a few more than the kinks that meet will do
_MATCHED = 1e-11  # of the form's scale: far below what the check's tolerance would notice
_HALVINGS = 60  # of a bracket, which takes it below the resolution of float64
_LONGEST_TRADE = 1e3  # as a weight: the bracket within which an asset's tangent is sought


class CvxpyForm(Nonseparable):
    """A subclass gives `value`, `gradient`, `scale` and `expression`."""

    __slots__ = ()

    @abstractmethod
    def expression(self, weights: Expression) -> Expression:
        """The form of a CVXPY variable, convex by the rules of DCP. Import CVXPY in this method,
        since it is slow to load and most requests need none."""

    def minorant(self, duals: Vector | None, at: Vector) -> Linear:
        """`duals` (n,) is the subgradient that a solver found.

        Any weighted mean of tangents is a minorant. This seeks the mean whose slope is `duals`, by
        the fully corrective Frank-Wolfe method: each round adds the tangent a short way off in the
        direction of what is still missed, and fits the means' weights by least squares.
        """
        from scipy.optimize import nnls  # slow to import

        tangents, shares, scale = [self._tangent(at)], np.ones(1), self.scale()
        while duals is not None and len(tangents) < _MOST_TANGENTS:
            missed = duals - shares @ np.array(tangents)[:, :-1]
            if (size := float(np.linalg.norm(missed))) <= _MATCHED * scale:
                break
            tangents.append(self._tangent(at + _SAMPLING_RADIUS / size * missed))
            errors = (np.array(tangents)[:, :-1] - duals).T / size
            # With a row of ones, the normalised fit is the point of the hull nearest to `duals`.
            fit = nnls(np.vstack((errors, np.ones(len(tangents)))), np.append(0 * duals, 1.0))[0]
            shares = fit / fit.sum()
            if not shares[-1]:
                break
        mean = shares @ np.array(tangents)
        return Linear(mean[:-1], float(mean[-1]))

    def _tangent(self, at: Vector) -> Vector:
        """Its slopes, and then its constant."""
        slopes = self.gradient(at)
        return np.append(slopes, self.value(at) - slopes @ at)


@dataclass(frozen=True)
class CostShape(ABC):
    """A trading cost of sum_i rates_i f(z_i), as a fraction of value, for the trades z as weights.

    f is convex and never negative, and f(0) = 0. The three methods work entry by entry.
    """

    rates: Vector  # (n,), not negative

    @abstractmethod
    def value(self, trades: Matrix) -> Matrix:
        """f(z)."""

    @abstractmethod
    def slope(self, trades: Matrix) -> Matrix:
        """f'(z); at a kink, any subgradient."""

    @abstractmethod
    def expression(self, trades: Expression) -> Expression:
        """f(z) in CVXPY. Its cones are best conditioned if their arguments are near 1."""


@dataclass(frozen=True, slots=True, kw_only=True)
class AssetLines(Linear):
    """A linear minorant of a sum over assets, in which each asset's line is below its own term."""

    intercepts: Vector  # (n,), which add up to the constant


@dataclass(frozen=True, slots=True)
class TradeCosts(CvxpyForm):
    """The sum of the `shapes` at the trades w - holdings, and of the `standard` costs if given."""

    shapes: tuple[CostShape, ...]
    holdings: Vector
    standard: SeparableSum | None = None

    def terms(self, weights: Matrix, assets: Indices | slice = ALL_ASSETS) -> Matrix:
        """Each asset's cost. The last axis of `weights` runs over `assets`."""
        trades = weights - self.holdings[assets]
        total = self.standard.terms(weights, assets) if self.standard else np.zeros(trades.shape)
        return sum((shape.rates[assets] * shape.value(trades) for shape in self.shapes), total)

    def value(self, weights: Vector) -> float:
        return float(self.terms(weights).sum())

    def gradient(self, weights: Vector) -> Vector:
        trades = weights - self.holdings
        total = self.standard.gradient(weights) if self.standard else np.zeros(trades.size)
        return sum((shape.rates * shape.slope(trades) for shape in self.shapes), total)

    def scale(self) -> float:
        """The slope at a trade of an equal share of the portfolio."""
        return rms(self.gradient(self.holdings + 1 / self.holdings.size)) or 1.0

    def expression(self, weights: Expression) -> Expression:
        trades = weights - self.holdings
        total = sum(shape.rates @ shape.expression(trades) for shape in self.shapes)
        return total + self.standard.expression(weights) if self.standard else total

    def minorant(self, duals: Vector | None, at: Vector) -> AssetLines:
        """The cost separates, so each asset finds by bisection the two neighbouring points whose
        slopes enclose its dual, and takes the mean of the tangents there that has that slope."""
        duals = self.gradient(at) if duals is None else duals
        low, high = at - _LONGEST_TRADE, at + _LONGEST_TRADE
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            below = self.gradient(middle) < duals
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        left, right = self.gradient(low), self.gradient(high)
        share = np.clip((duals - left) / np.where(right > left, right - left, 1.0), 0, 1)
        constants = (1 - share) * (self.terms(low) - left * low)
        constants += share * (self.terms(high) - right * high)
        slopes = (1 - share) * left + share * right
        return AssetLines(slopes, float(constants.sum()), intercepts=constants)
