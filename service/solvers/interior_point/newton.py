"""A smooth program's constraints and gradient at a point, and its Newton step from there.

The constraints are, in order: x - d; -x - d, or just -d; the bounds; and the sides of rows. All but
the sides touch one image each, and are eliminated into that image's curvature.
"""

from typing import NamedTuple

import numpy as np
import scipy
from scipy.linalg import lu_factor, lu_solve

from service.model.arrays import Indices, Matrix, Vector
from service.solvers.interior_point.smooth import OBJECTIVE, Smooth

_TINY = 1e-150
_NEGLIGIBLE = 1e-13  # a residual of the Newton system


class Move(NamedTuple):
    weights: Matrix
    distances: Vector
    duals: Vector


class Functions:
    def __init__(self, smooth: Smooth) -> None:
        self.images = images = smooth.images
        at, self.places, self.two_sided = smooth.distances.whole()
        bounded, self.signs, self.edges, caps, aims, equal = smooth.bounds.whole()
        self.at, self.bounded = at.astype(np.int64), bounded.astype(np.int64)
        total, variable, *numbers = smooth.terms.whole()
        order = np.argsort(total, kind="stable")
        variable = np.where(variable < 0, images.size - 1 - variable, variable)
        self.total, self.variable = total[order].astype(np.int64), variable[order].astype(np.int64)
        self.coefficient, self.origin, power = (column[order] for column in numbers)
        self.squared, self.impacts = (
            np.flatnonzero(power == 2),
            np.flatnonzero(power == 1.5),
        )
        self.constants, sides = np.array(smooth.constants), smooth.sides
        self.starts = np.searchsorted(self.total, np.arange(self.constants.size + 1))
        self.variances, self.robust = np.array(smooth.risks, np.int64).reshape(-1, 2).T
        # The objective and then the sides, in the sums and in the risks.
        self.of_sums = np.zeros((len(sides) + 1, self.constants.size))
        self.of_risks = np.zeros((len(sides) + 1, self.robust.size))
        self.aversions, self.of_sums[0, OBJECTIVE] = np.zeros(self.robust.size), 1.0
        self.aversions[list(smooth.aversions)] = list(smooth.aversions.values())
        self.of_risks[0, list(smooth.risk_duals)] = list(smooth.risk_duals.values())
        for j, side in enumerate(sides, 1):
            self.of_sums[j, side.total] = side.sign
            if side.risk is not None:
                self.of_risks[j, side.risk] = side.sign
        self.limits = np.array([side.sign * side.bound for side in sides])
        none = np.zeros(2 * at.size)
        self.caps = np.concatenate((none + np.inf, caps, [side.cap for side in sides]))
        self.aims = np.concatenate((none, aims, np.zeros(len(sides))))
        self.equal = np.concatenate((none, equal, [side.equal for side in sides])) > 0
        self.first_side = none.size + caps.size

    def parts(self, values: Vector) -> tuple[Vector, Vector, Vector, Vector]:
        """Of one value for each constraint."""
        count, last = self.at.size, self.first_side
        return values[:count], values[count : 2 * count], values[2 * count : last], values[last:]

    def to_images(self, by_distance: Vector, by_bound: Vector) -> Vector:
        size = self.images.size
        return _sums(self.at, by_distance, size) + _sums(self.bounded, by_bound, size)


class Linearised:
    def __init__(
        self, functions: Functions, weights: Matrix, distances: Vector, duals: Vector
    ) -> None:
        self._functions = f = functions
        images = f.images.of(weights)
        x = np.concatenate((images, distances))[f.variable] - f.origin
        self._roots = np.sqrt(np.maximum(x[f.impacts], _TINY))
        terms, self._slopes = f.coefficient * x, f.coefficient.copy()
        self._slopes[f.squared] = 2 * terms[f.squared]
        self._slopes[f.impacts] *= 1.5 * self._roots
        terms[f.squared] *= x[f.squared]
        terms[f.impacts] *= self._roots
        sums = _sums(f.total, terms, f.constants.size) + f.constants
        self._risks = risks = np.sqrt(sums[f.variances] + sums[f.robust] ** 2 + _TINY)
        values = f.of_sums @ sums + f.of_risks @ risks
        self.size = (
            np.abs(terms[: f.starts[1]]).sum() + (f.aversions * risks + f.of_risks[0]) @ risks
        )
        away, outside = images[f.at] - f.places, f.signs * (images[f.bounded] - f.edges)
        self.values = np.concatenate(
            (away - distances, -f.two_sided * away - distances, outside, values[1:] - f.limits)
        )

        # Each risk's gradient in the sums.
        self._turns, each = np.zeros((risks.size, sums.size)), np.arange(risks.size)
        self._turns[each, f.variances], self._turns[each, f.robust] = (
            0.5 / risks,
            sums[f.robust] / risks,
        )
        above, below, bounds, sides = f.parts(duals)
        self._risk_prices = f.of_risks[0] + sides @ f.of_risks[1:]
        self.thetas = 2 * f.aversions + self._risk_prices / risks
        self._prices = f.of_sums[0] + sides @ f.of_sums[1:] + (self.thetas * risks) @ self._turns
        slopes = _sums(
            f.variable, self._slopes * self._prices[f.total], images.size + distances.size
        )
        self.image_slopes = slopes[: images.size] + f.to_images(
            above - f.two_sided * below, f.signs * bounds
        )
        self.weight_slopes = f.images.pulled_back(self.image_slopes)
        self.distance_slopes = slopes[images.size :] - above - below

    def factorise(self, gives: Vector, least: float) -> None:
        """A constraint's multiplier will move by (its change + its residual) / its give."""
        f, size = self._functions, self._functions.images.size
        self._gives = above, below, bounds, sides = f.parts(gives)
        bends = f.coefficient * self._prices[f.total]
        curved = _sums(f.variable[f.squared], 2 * bends[f.squared], size + f.at.size)
        impact = _sums(f.variable[f.impacts] - size, bends[f.impacts] / self._roots, f.at.size)
        # In these forms nothing cancels, however far apart the two gives are.
        own, mirrored = curved[size:] + 0.75 * impact, f.two_sided * above
        both = above + below + own * above * below
        self._yields, self._follows = above * below / both, (below - mirrored) / both
        stiffness = ((1 + f.two_sided) ** 2 + own * (mirrored + below)) / both
        self._curvature = curved[:size] + f.to_images(stiffness, 1 / bounds)
        self._least = least
        self._inverse = f.images.inverse(self._curvature, least)

        # Beside the sides, a risk curves along its robust sum; and as a root, less along itself.
        robust = np.zeros(self._turns.shape)
        robust[np.arange(f.robust.size), f.robust] = np.sqrt(self.thetas)
        along = np.sqrt(self._risk_prices / self._risks)[:, None] * self._turns
        self._border = np.vstack((f.of_sums[1:] + f.of_risks[1:] @ self._turns, robust, along))
        ones = np.ones(f.robust.size)
        jacobian = self._sparse(self._slopes, f.variable, size + f.at.size)
        self._by_distance = jacobian[:, size:]
        image, share = np.append(np.arange(size), f.at), np.append(np.ones(size), self._follows)
        reduced = self._sparse(self._slopes * share[f.variable], image[f.variable], size)[1:]
        self._lines = f.images.pulled_back(reduced.toarray())
        self._responses = self._inverse(self._lines)
        gram = (self._by_distance * self._yields @ self._by_distance.T).toarray()
        self._slack = self._border @ gram @ self._border.T + np.diag(
            np.concatenate((sides, ones, -ones))
        )
        gram = np.tensordot(self._lines, self._responses, ((1, 2), (1, 2)))
        system = self._slack + self._border[:, 1:] @ gram @ self._border[:, 1:].T
        system[np.diag_indices(len(system))] *= 1 + 1e-14
        self._factor = lu_factor(system, check_finite=False) if system.size else None

    def step(self, residuals: Vector, refinements: int) -> Move:
        f, gives = self._functions, self._gives
        above, below, bounds, sides = f.parts(residuals)
        above, below, bounds = above / gives[0], below / gives[1], bounds / gives[2]
        on_distances = above + below - self.distance_slopes
        pushed = f.to_images(
            f.two_sided * below - above + self._follows * on_distances, -f.signs * bounds
        )
        misses = self._border @ (self._by_distance @ (self._yields * on_distances))
        misses[: sides.size] += sides
        weights, images, duals = self._refined(
            f.images.pulled_back(pushed) - self.weight_slopes, misses, refinements
        )
        prices = duals @ self._border
        moved = images[f.at]
        distances = (
            self._yields * (on_distances - prices @ self._by_distance) + self._follows * moved
        )
        local = (
            above + (moved - distances) / gives[0],
            below - (f.two_sided * moved + distances) / gives[1],
            bounds + f.signs * images[f.bounded] / gives[2],
        )
        return Move(weights, distances, np.concatenate((*local, duals[: sides.size])))

    def _refined(self, forces: Matrix, misses: Vector, most: int) -> tuple[Matrix, Vector, Vector]:
        """The weights' move, its images, and the border's multipliers. Near the optimum the
        elimination loses digits, which solving again for what is left wins back."""
        images, border = self._functions.images, self._border[:, 1:]
        weights, duals = self._solve(forces, misses)
        moved, before = images.of(weights), np.inf
        for _ in range(most):
            left = forces - images.pulled_back(self._curvature * moved) - self._least * weights
            left -= np.tensordot(duals @ border, self._lines, 1)
            missed = misses + border @ np.tensordot(self._lines, weights) - self._slack @ duals
            error = max(np.abs(left).max(), np.abs(missed).max(initial=0.0))
            if (
                error <= max(_NEGLIGIBLE, 0.01 * np.abs(self.weight_slopes).max())
                or error > before / 2
            ):
                break
            more = self._solve(left, missed)
            weights, duals, before = weights + more[0], duals + more[1], error
            moved = images.of(weights)
        return weights, moved, duals

    def _solve(self, forces: Matrix, misses: Vector) -> tuple[Matrix, Vector]:
        weights, border = self._inverse(forces), self._border[:, 1:]
        duals = misses + border @ np.tensordot(self._lines, weights)
        if self._factor is not None:
            duals = lu_solve(self._factor, duals, check_finite=False)
        return weights - np.tensordot(duals @ border, self._responses, 1), duals

    def _sparse(self, entries: Vector, columns: Indices, width: int) -> "scipy.sparse.csr_array":
        starts = self._functions.starts
        return scipy.sparse.csr_array((entries, columns, starts), (starts.size - 1, width))


def _sums(places: Indices, values: Vector, size: int) -> Vector:
    return np.bincount(places, values, size).astype(float, copy=False)
