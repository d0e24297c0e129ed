"""The dual function of `bound.py`, made smooth so that Newton's method can maximise it.

For scaled duals y, let v_c be the least value on cell c of its item's part of the Lagrangian. Each
item's minimum over its cells is replaced by a softmin at a temperature T:

    g(y) = -T sum_items log sum_cells exp(-v_c / T) - b'y - sum_variances |y_F|^2 / (2 theta)

Here b has the constraints' bounds, and y_F a variance's exposure duals. Each v_c includes a
proximal term T ((z - anchor) / typical weight)^2, which gives linear cells some curvature. g is
concave. As T falls to zero it becomes the dual function, and the bound is the program's constant
less g times its scale. The softmin gives each cell a share of its item, in proportion to exp(-v_c /
T).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from service.construction.nonconvex.bound import BoundDuals, Node
from service.construction.nonconvex.dual_layout import DualLayout
from service.model.arrays import Indices, Mask, Matrix, Vector
from service.solvers.dual_newton.box_qp import solve_box_qp

# A step takes theta no lower than theta / 3, and no higher than 3 (theta + 1). |y_F|^2 / theta is
# linear where theta and y_F grow together, so the Hessian sets no length in that direction.
_THETA_STEP = 3.0
# An item whose response is below this share of the largest is left out of the Hessian's products.
# Most items sit firmly on a point, so that saves most of the work.
_NEGLIGIBLE = 1e-7
_LEAST_EXPONENT = -60.0  # a smaller share is as good as zero, and could underflow
# Regularisations, as shares of the Hessian's diagonal: enough to factorise it when constraints are
# dependent, and too little to shorten a step.
_UNBOUNDED_REGULARISATION, _BOUNDED_REGULARISATION = 1e-12, 1e-11
_LEAST_DIAGONAL = 1e-20  # keeps the system definite where a dual has no curvature at all
_LEAST_ROOT = 1e-30  # keeps impact's curvature finite at no trade


class Softmin(NamedTuple):
    """The smoothed dual function at one point, and the cells' minimisers there."""

    y: Vector  # the scaled duals
    value: float  # g(y)
    shares: Vector  # (cells,): each item's add up to one
    trades: Vector  # (cells,): the minimisers z
    costs: Vector  # (cells,): the Lagrangian at z, without the proximal term
    terms: Matrix  # (4, cells): the Lagrangian's coefficients


class SmoothedDual:
    """The function g for one node. Each scaled dual lies between `low` and `high`. Duals that the
    layout does not have keep their values in `fixed_duals`."""

    def __init__(self, layout: DualLayout, fixed_duals: BoundDuals, node: Node) -> None:
        self._layout = layout
        kept = node.allowed[layout.cells.piece, layout.cells.item]
        self.cells = cells = layout.cells.only(kept)
        self._fixed_terms = layout.fixed_terms(fixed_duals, node)[:, kept]
        self._bound, self.low, self.high = layout.ranges(node)
        self._linear_count = count = len(layout.linear)
        # Nonlinear constraints whose duals are held at zero are dropped.
        used = np.flatnonzero((self.low != 0)[count:] | (self.high != 0)[count:])
        self._nonlinear, self._nonlinear_slots = layout.nonlinear[used][:, :, kept], count + used
        self._has_impact = bool(self._fixed_terms[3].any() or self._nonlinear[:, 3].any())
        self._anchors = np.clip(-cells.holdings, cells.lower, cells.upper)

    @property
    def work(self) -> float:
        """The work of a Newton step, in about microseconds: an overhead, a pass over the cells, and
        forming and factorising the Hessian."""
        size, items = self._linear_count + self._nonlinear_slots.size, self.cells.starts.size
        return 400 + 0.25 * self.cells.item.size + size**2 * (size / 3 + items) / 4e4

    def anchor(self, positions: Vector) -> None:
        """Centres each cell's proximal term on its point nearest to `positions` (items,)."""
        cells = self.cells
        self._anchors = np.clip(positions[cells.item] - cells.holdings, cells.lower, cells.upper)

    def at(self, y: Vector, temperature: float) -> Softmin:
        """Evaluates g. At a temperature of zero there are no shares, and `costs` has each item's
        least cost instead of each cell's."""
        cells, terms = self.cells, self._lagrangian_terms(y)
        proximal = temperature / self._layout.typical_weight**2
        impact = terms[3] if self._has_impact else None
        z = cells.minimisers(terms[1] - 2 * proximal * self._anchors, terms[2] + proximal, impact)
        costs = self._values(terms, z)
        regularised = costs + proximal * (z - self._anchors) ** 2
        least = np.minimum.reduceat(regularised, cells.starts)
        value = float(least.sum() - y @ self._bound)
        value -= sum(
            float(y[parts] @ y[parts]) / (2 * y[t]) for t, parts in self._layout.variance_slots
        )
        if not temperature:
            return Softmin(y, value, shares=0 * z, trades=z, costs=least, terms=terms)
        shares = np.exp(
            np.maximum((least[cells.item] - regularised) / temperature, _LEAST_EXPONENT)
        )
        totals = cells.sums(shares)
        value -= temperature * float(np.log(totals).sum())
        return Softmin(y, value, shares / totals[cells.item], trades=z, costs=costs, terms=terms)

    def smoothing_gap(self, point: Softmin) -> float:
        """What the shares cost above each item's cheapest cell. At the maximum of g, no lower
        temperature can improve the bound by more than this."""
        return float(point.shares @ point.costs - self.at(point.y, 0.0).costs.sum())

    def newton(
        self, point: Softmin, temperature: float, trust_radius: float
    ) -> tuple[Vector, float]:
        """The Newton step within the duals' ranges, and the slope of g along it. It is damped so
        that a dual with no curvature moves by at most about `trust_radius`."""
        y, values = point.y, self._values(self._nonlinear, point.trades)
        mean_trades = self.cells.sums(point.shares * point.trades)
        mean_values = self.cells.sums(point.shares * values)
        gradient = self._gradient(y, mean_trades, mean_values)
        blocked = ((y <= self.low) & (gradient < 0)) | ((y >= self.high) & (gradient > 0))
        can_move = ~blocked & (self.low < self.high)
        moving, chosen = np.flatnonzero(can_move), can_move[self._nonlinear_slots]
        deviations = values[chosen] - mean_values[chosen][:, self.cells.item]
        system = _NewtonSystem(
            hessian=self._hessian(point, temperature, can_move, mean_trades, deviations),
            gradient=gradient[moving],
            low=(self.low - y)[moving],
            high=(self.high - y)[moving],
            damped=np.ones(moving.size),
        )
        for theta_slot, exposure_slots in self._layout.variance_slots:
            system.add_variance(y, moving, theta_slot, exposure_slots)
        step = np.zeros(y.size)
        step[moving] = system.solve(self._layout.unbounded, trust_radius)
        return step, float(step[moving] @ system.gradient)

    def _lagrangian_terms(self, y: Vector) -> Matrix:
        """(4, cells): the coefficients of the objective plus each constraint times its dual."""
        terms: Matrix = self._fixed_terms + np.tensordot(
            y[self._nonlinear_slots], self._nonlinear, 1
        )
        slopes = (y[: self._linear_count] @ self._layout.linear)[self.cells.item]
        terms[0] += slopes * self.cells.holdings
        terms[1] += slopes
        return terms

    def _values(self, terms: Matrix, z: Vector) -> Matrix:
        """a + b z + c z^2 + d |z|^1.5, for `terms` of shape (..., 4, cells)."""
        a, b, c, d = np.moveaxis(terms, -2, 0)
        values: Matrix = a + z * (b + c * z)
        return values + d * np.abs(z) ** 1.5 if self._has_impact else values

    def _gradient(self, y: Vector, mean_trades: Vector, mean_values: Matrix) -> Vector:
        """The gradient of g: each constraint's mean under the shares, less its bound. The means are
        by item, of the trades (items,) and of the nonlinear constraints (constraints, items)."""
        cells, gradient = self.cells, -self._bound
        positions = mean_trades + cells.holdings[cells.starts]
        gradient[: self._linear_count] += self._layout.linear @ positions
        gradient[self._nonlinear_slots] += mean_values.sum(axis=1)
        for t, parts in self._layout.variance_slots:
            gradient[parts] -= y[parts] / y[t]
            gradient[t] += y[parts] @ y[parts] / (2 * y[t] ** 2)
        return gradient

    def _hessian(
        self,
        point: Softmin,
        temperature: float,
        can_move: Mask,
        mean_trades: Vector,
        deviations: Matrix,
    ) -> Matrix:
        """Minus the Hessian of the softmins, in the duals that can move.

        An item responds to the duals in two ways. Within a cell, a minimiser that is at neither end
        moves by the inverse of its curvature. Between cells, the shares move. So for constraints f
        and h, an item adds

            mean(f' h' / curvature) + covariance(f, h) / T

        under its shares. `deviations` (moving nonlinear constraints, cells) has each constraint's
        values less their item's mean.
        """
        cells, shares, z = self.cells, point.shares, point.trades
        slopes, curvature = self._slopes_and_curvature(point, temperature)
        slopes = slopes[can_move[self._nonlinear_slots]]
        within = shares * ((z > cells.lower) & (z < cells.upper)) / curvature
        between = shares / temperature
        from_mean = z - mean_trades[cells.item]
        response = cells.sums(within + between * from_mean**2)  # of a position to its own slope
        active = np.flatnonzero(response > _NEGLIGIBLE * response.max())
        linear = self._layout.linear[:, active][np.flatnonzero(can_move[: self._linear_count])]
        cross = linear @ cells.sums(within * slopes + between * from_mean * deviations)[:, active].T
        linear *= np.sqrt(response[active])
        corner = (within * slopes) @ slopes.T + (between * deviations) @ deviations.T
        return np.block([[linear @ linear.T, cross], [cross.T, corner]])

    def _slopes_and_curvature(self, point: Softmin, temperature: float) -> tuple[Matrix, Vector]:
        """At each cell's minimiser: the nonlinear constraints' slopes (constraints, cells), and the
        second derivative (cells,) of the Lagrangian with its proximal term."""
        nonlinear, z = self._nonlinear, point.trades
        slopes = nonlinear[:, 1] + 2 * nonlinear[:, 2] * z
        curvature = 2 * (point.terms[2] + temperature / self._layout.typical_weight**2)
        if self._has_impact:
            root = np.sqrt(np.abs(z))
            slopes += 1.5 * nonlinear[:, 3] * root * np.sign(z)
            curvature += 0.75 * point.terms[3] / np.maximum(root, _LEAST_ROOT)
        return slopes, curvature


class _NewtonSystem(NamedTuple):
    """Maximise gradient's - s'hessian s / 2 over steps low <= s <= high in the moving duals."""

    hessian: Matrix
    gradient: Vector
    low: Vector
    high: Vector
    damped: Vector  # 1 for a dual that the trust radius applies to, and else 0

    def add_variance(
        self, y: Vector, moving: Indices, theta_slot: int, exposure_slots: Indices
    ) -> None:
        """Adds the Hessian of |y_F|^2 / (2 theta), and bounds theta's step without damping it."""
        hessian, theta = self.hessian, y[theta_slot]
        exposures = np.flatnonzero(np.isin(moving, exposure_slots))
        hessian[exposures, exposures] += 1 / theta
        self.damped[exposures] = 0.0
        for at in np.flatnonzero(moving == theta_slot):  # once, if theta moves
            ratios = y[moving[exposures]] / theta
            hessian[at, at] += ratios @ ratios / theta
            hessian[at, exposures] -= ratios / theta
            hessian[exposures, at] -= ratios / theta
            self.low[at] = max(self.low[at], theta / _THETA_STEP - theta)
            self.high[at] = min(self.high[at], (theta + 1) * _THETA_STEP - theta)
            self.damped[at] = 0.0

    def solve(self, unbounded: int, trust_radius: float) -> Vector:
        """The first `unbounded` duals are eliminated by Cholesky's method. Their Schur complement
        leaves a small box-constrained QP in the others."""
        hessian, gradient, k = self.hessian, self.gradient, unbounded
        solved = np.column_stack((hessian[:k, k:], gradient[:k]))
        if k:
            hessian[range(k), range(k)] *= 1 + _UNBOUNDED_REGULARISATION
            factor = cho_factor(hessian[:k, :k], check_finite=False)
            solved = cho_solve(factor, solved, check_finite=False)
        schur = hessian[k:, k:] - hessian[k:, :k] @ solved[:, :-1]
        right_side = gradient[k:] - hessian[k:, :k] @ solved[:, -1]
        damped = self.damped[k:]
        damping = damped * np.abs(right_side * damped).max(initial=0.0) / trust_radius
        schur += np.diag(
            damping + _BOUNDED_REGULARISATION * hessian.diagonal()[k:] + _LEAST_DIAGONAL
        )
        step = solve_box_qp(np.ascontiguousarray(schur), right_side, self.low[k:], self.high[k:])[0]
        return np.append(solved[:, -1] - solved[:, :-1] @ step, step)
