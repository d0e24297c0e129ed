"""Mehrotra's predictor and corrector. Each inequality has a slack and a multiplier; a soft one
also has an excess, and what is left of its cap."""

from math import inf
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from service.deadline import Deadline
from service.model.arrays import Matrix, Vector
from service.model.separable_terms import LARGEST_WEIGHT
from service.solvers.interior_point.newton import Functions, Linearised, Move
from service.solvers.solution import CheckFailedError, LooksUnsolvableError

_EXACT, _ROUGH = 1e-11, 0.1  # errors, as shares of the objective's size
_PASSABLE = 1e-6  # from here on the check decides
_MOST_STEPS, _PATIENCE = 120, 6  # the second without progress, once passable
_DIVERGED = 1e9  # a hard limit's multiplier
_LEAST_CURVATURE, _LEAST_GIVE = 1e-9, 1e-14
_LEAST_SIZE = 0.01
_REFINEMENTS, _SMALL_GAP = 5, 1e-5  # the first are needed once the gap is below the second
_LONG_STEP, _CORRECTORS = 0.8, 2  # a shorter step is corrected, up to so many times
_TRUSTED = 0.3  # a predictor that is stopped sooner says little of the second-order term
_FIRST_PRICE = 0.3  # of a bound that is a typical weight away


class Result(NamedTuple):
    weights: Matrix
    duals: Vector
    point: Linearised
    steps: int


class _Step(NamedTuple):
    move: Move
    slacks: Vector
    prices: Vector
    share: float  # of it, that keeps them all positive


class Iteration:
    def __init__(self, functions: Functions, start: Matrix, position: float) -> None:
        """`position` is a typical weight."""
        self._functions = f = functions
        self._signed, self._soft = np.flatnonzero(~f.equal), np.flatnonzero(f.caps < inf)
        self._aims = np.append(f.aims[self._signed], np.zeros(self._soft.size))
        self._plain = self._aims == 0
        # An asset's slack begins at a typical weight; any other's, in its unit, at one.
        scales = np.where(np.arange(f.images.size) < f.images.own_size, position, 1.0)
        self._weights = start
        self._distances = np.abs(f.images.of(start)[f.at] - f.places) + scales[f.at]
        values = Linearised(f, start, self._distances, np.zeros(f.caps.size)).values
        room = np.concatenate((scales[f.at], scales[f.at], scales[f.bounded], 0 * f.limits + 0.3))
        slacks = np.maximum(-values, room)
        self._duals = np.minimum(_FIRST_PRICE * position / slacks, f.caps / 2) * ~f.equal
        self._duals[f.first_side :] = (
            np.minimum(1.0, f.caps / 2)[f.first_side :] * ~f.equal[f.first_side :]
        )
        # A distance's two multipliers begin at no less than its price.
        owed = Linearised(f, start, self._distances, self._duals).distance_slopes
        self._duals[: 2 * owed.size] += np.tile(np.maximum(owed, 0) / 2, 2)
        self._left = (f.caps - self._duals)[self._soft]
        excesses = np.maximum(values[self._soft] + slacks[self._soft], position / self._left)
        self._slacks = np.append(slacks[self._signed], excesses)

    def run(self, deadline: Deadline, rough: bool) -> Result:
        best, least, missed = None, inf, inf
        for steps in range(_MOST_STEPS):
            deadline.enforce()
            point = Linearised(self._functions, self._weights, self._distances, self._duals)
            error, missed = self._error(point)
            if error < least:
                best, least = Result(self._weights, self._duals, point, steps), error
                if rough and error < _ROUGH:
                    return best
            stalled = best is not None and least < _PASSABLE and steps > best.steps + _PATIENCE
            if error <= _EXACT or stalled or not error < inf:
                break
            hard = np.abs(self._duals[self._functions.caps == inf]).max(initial=0.0)
            if np.abs(self._weights).max() > LARGEST_WEIGHT or (hard > _DIVERGED and missed > 1e-9):
                raise LooksUnsolvableError("diverged")
            try:
                self._advance(point)
            except LinAlgError:
                break
        if best is not None and least <= _PASSABLE:
            return best
        raise (LooksUnsolvableError if missed > _PASSABLE else CheckFailedError)("did not converge")

    @property
    def _prices(self) -> Vector:
        """What each slack and excess is paired with."""
        return np.append(self._duals[self._signed], self._left)

    def _error(self, point: Linearised) -> tuple[float, float]:
        """And how far the constraints are missed."""
        residuals, count = point.values.copy(), self._signed.size
        residuals[self._signed] += self._slacks[:count]
        residuals[self._soft] -= self._slacks[count:]
        missed = float(np.abs(residuals).max(initial=0.0))
        gap = np.abs(self._slacks * self._prices - self._aims).sum()
        gap += np.abs(point.distance_slopes) @ self._distances + np.abs(point.weight_slopes).mean()
        return max(gap / max(point.size, _LEAST_SIZE), missed), missed

    def _advance(self, point: Linearised) -> None:
        slacks, prices, plain = self._slacks, self._prices, self._plain
        point.factorise(self._by_constraint(slacks / prices, 1.0) + _LEAST_GIVE, _LEAST_CURVATURE)
        predicted = self._towards(point, self._aims, 0)
        share, now = min(predicted.share, 1.0), (slacks * prices)[plain].sum() + 1e-300
        left = min(max(self._products(predicted, share)[plain].sum() / now, 0.0), 1.0)
        centre, refinements = left**3 * now / max(plain.sum(), 1), _REFINEMENTS * (now < _SMALL_GAP)
        trust = min(share / _TRUSTED, 1.0) ** 2
        aims = self._aims + centre - trust * predicted.slacks * predicted.prices
        step = self._towards(point, aims, refinements)
        for _ in range(_CORRECTORS):
            if step.share > _LONG_STEP:
                break
            # Gondzio's: pull in the products that a longer step would leave far from the centre.
            products = self._products(step, min(1.5 * step.share + 0.2, 1.0)) - self._aims
            aims = (
                aims
                + np.maximum(np.clip(products, centre / 10, 10 * centre) - products, -10 * centre)
                * plain
            )
            if (longer := self._towards(point, aims, refinements)).share < 1.02 * step.share:
                break
            step = longer
        share = min(1.0, step.share * (0.99 if now > _SMALL_GAP else 0.999))
        self._weights = self._weights + share * step.move.weights
        self._distances = self._distances + share * step.move.distances
        self._duals = self._duals + share * step.move.duals
        self._slacks = slacks + share * step.slacks
        self._left = self._left - share * step.move.duals[self._soft]

    def _towards(self, point: Linearised, aims: Vector, refinements: int) -> _Step:
        """The step that aims each slack times its price at these."""
        slacks, prices = self._slacks, self._prices
        move = point.step(point.values + self._by_constraint(aims / prices, -1.0), refinements)
        price_moves = np.append(move.duals[self._signed], -move.duals[self._soft])
        slack_moves = (aims - slacks * price_moves) / prices - slacks
        fastest = -min(
            (slack_moves / slacks).min(initial=0.0), (price_moves / prices).min(initial=0.0)
        )
        return _Step(move, slack_moves, price_moves, 1 / max(fastest, 1e-9))

    def _products(self, step: _Step, share: float) -> Vector:
        slacks: Vector = self._slacks + share * step.slacks
        return np.asarray(slacks * (self._prices + share * step.prices))

    def _by_constraint(self, values: Vector, sign: float) -> Vector:
        """The slack's value, plus `sign` times the excess's."""
        total = np.zeros(self._duals.size)
        total[self._signed] = values[: self._signed.size]
        total[self._soft] += sign * values[self._signed.size :]
        return total
