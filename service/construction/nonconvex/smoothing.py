"""The envelope's dual function, made smooth: each unit spreads over its cells by how little they
cost, at a temperature. As that falls to zero, this becomes the bound."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from service.construction.nonconvex.bound import Choice, Prices
from service.construction.nonconvex.multipliers import Multipliers
from service.model.arrays import Indices, Matrix, Vector
from service.solvers.dual_newton.box_qp import solve_box_qp

_THETA_STEP = 3.0  # the largest factor. Along theta and its exposures together, nothing curves
_NEGLIGIBLE = 1e-7  # of the largest response: a unit with less is left out of the Hessian


class Spread(NamedTuple):
    """The cells' answer to one vector of multipliers."""

    multipliers: Vector
    value: float
    shares: Vector
    trades: Vector
    costs: Vector
    terms: Matrix


class Smoothed:
    def __init__(self, multipliers: Multipliers, rest: Prices, choice: Choice) -> None:
        self._of, whole = multipliers, multipliers.cells
        kept = choice.allowed[whole.piece, whole.unit]
        self.cells = cells = whole.only(kept)
        self._fixed = multipliers.fixed_terms(rest, choice)[:, kept]
        self._bound, self.low, self.high = multipliers.ranges(choice)
        self._count = len(multipliers.lines)
        self._used = np.flatnonzero(
            (self.low != 0)[self._count :] | (self.high != 0)[self._count :]
        )
        self._curves = multipliers.curves[self._used][:, :, kept]
        self._has_impact = bool(self._fixed[3].any() or self._curves[:, 3].any())
        self._anchors = np.clip(-cells.held, cells.lower, cells.upper)

    @property
    def work(self) -> float:
        """Of a step, in about microseconds."""
        size, units = self._count + self._used.size, self.cells.starts.size
        return 400 + 0.25 * self.cells.unit.size + size**2 * (size / 3 + units) / 4e4

    def anchor(self, positions: Vector) -> None:
        """A faint pull towards these gives flat cells some curvature. It fades with the heat."""
        cells = self.cells
        self._anchors = np.clip(positions[cells.unit] - cells.held, cells.lower, cells.upper)

    def at(self, y: Vector, heat: float) -> Spread:
        cells, count = self.cells, self._count
        terms = self._fixed + np.tensordot(y[count + self._used], self._curves, 1)
        prices = (y[:count] @ self._of.lines)[cells.unit]
        terms[0] += prices * cells.held
        terms[1] += prices
        pull, impact = heat / self._of.position**2, terms[3] if self._has_impact else None
        z = cells.minimisers(terms[1] - 2 * pull * self._anchors, terms[2] + pull, impact)
        costs = self._values(terms, z)
        pulled = costs + pull * (z - self._anchors) ** 2
        least = np.minimum.reduceat(pulled, cells.starts)
        value = float(least.sum() - y @ self._bound)
        value -= sum(float(y[parts] @ y[parts]) / (2 * y[t]) for t, parts in self._of.cones)
        if not heat:
            return Spread(y, value, 0 * z, z, least, terms)
        shares = np.exp(np.maximum((least[cells.unit] - pulled) / heat, -60.0))
        totals = cells.sums(shares)
        value -= heat * float(np.log(totals).sum())
        return Spread(y, value, shares / totals[cells.unit], z, costs, terms)

    def slack(self, spread: Spread) -> float:
        """What the spread costs above the cheapest cells: at most this is left to gain."""
        return float(spread.shares @ spread.costs - self.at(spread.multipliers, 0.0).costs.sum())

    def newton(self, spread: Spread, heat: float, reach: float) -> tuple[Vector, float]:
        """The step, and the slope along it. A multiplier that nothing curves moves by `reach`."""
        y, free = spread.multipliers, self._of.free
        moving, rise, hessian = self._derivatives(spread, heat)
        low, high = (self.low - y)[moving], (self.high - y)[moving]
        damping = np.ones(moving.size)
        for t, parts in self._of.cones:
            places = np.flatnonzero(np.isin(moving, parts))
            hessian[places, places] += 1 / y[t]
            damping[places] = 0.0
            for at in np.flatnonzero(moving == t):
                ratios = y[moving[places]] / y[t]
                hessian[at, at] += ratios @ ratios / y[t]
                hessian[at, places] -= ratios / y[t]
                hessian[places, at] -= ratios / y[t]
                low[at] = max(low[at], y[t] / _THETA_STEP - y[t])
                high[at], damping[at] = min(high[at], (y[t] + 1) * _THETA_STEP - y[t]), 0.0
        # The exposures' prices have no bounds, and are eliminated.
        solved = np.column_stack((hessian[:free, free:], rise[:free]))
        if free:
            hessian[range(free), range(free)] *= 1 + 1e-12
            factor = cho_factor(hessian[:free, :free], check_finite=False)
            solved = cho_solve(factor, solved, check_finite=False)
        system = hessian[free:, free:] - hessian[free:, :free] @ solved[:, :-1]
        pull = rise[free:] - hessian[free:, :free] @ solved[:, -1]
        damping = damping[free:] * np.abs(pull * damping[free:]).max(initial=0.0) / reach
        system += np.diag(damping + 1e-11 * hessian.diagonal()[free:] + 1e-20)
        change = solve_box_qp(np.ascontiguousarray(system), pull, low[free:], high[free:])[0]
        step = np.zeros(y.size)
        step[moving] = np.append(solved[:, -1] - solved[:, :-1] @ change, change)
        return step, float(step[moving] @ rise)

    def _values(self, terms: Matrix, z: Vector) -> Matrix:
        """`terms` has a, b, c and d on its last axis but one."""
        a, b, c, d = np.moveaxis(terms, -2, 0)
        values: Matrix = a + z * (b + c * z)
        return values + d * np.abs(z) ** 1.5 if self._has_impact else values

    def _derivatives(self, spread: Spread, heat: float) -> tuple[Indices, Vector, Matrix]:
        """The multipliers that can move, the gradient in those, and minus the cells' Hessian."""
        cells, curves, count, (y, _, shares, z, _, terms) = (
            self.cells,
            self._curves,
            self._count,
            spread,
        )
        values, slopes = self._values(curves, z), curves[:, 1] + 2 * curves[:, 2] * z
        curvature = 2 * (terms[2] + heat / self._of.position**2)
        if self._has_impact:
            root = np.sqrt(np.abs(z))
            slopes += 1.5 * curves[:, 3] * root * np.sign(z)
            curvature += 0.75 * terms[3] / np.maximum(root, 1e-30)
        mean, means = cells.sums(shares * z), cells.sums(shares * values)
        rise = -self._bound
        rise[:count] += self._of.lines @ (mean + cells.held[cells.starts])
        rise[count + self._used] += means.sum(axis=1)
        for t, parts in self._of.cones:
            rise[parts] -= y[parts] / y[t]
            rise[t] += y[parts] @ y[parts] / (2 * y[t] ** 2)
        resting = ((y <= self.low) & (rise < 0)) | ((y >= self.high) & (rise > 0))
        moving = np.flatnonzero(~resting & (self.low < self.high))
        lines, chosen = moving[moving < count], ~resting[count + self._used]
        chosen &= (self.low < self.high)[count + self._used]

        # A unit responds within a cell, and by moving between cells.
        within, between = (
            shares * ((z > cells.lower) & (z < cells.upper)) / curvature,
            shares / heat,
        )
        away, slopes = z - mean[cells.unit], slopes[chosen]
        apart = values[chosen] - means[chosen][:, cells.unit]
        response = cells.sums(within + between * away**2)
        active = np.flatnonzero(response > _NEGLIGIBLE * response.max())
        matrix = self._of.lines[:, active][lines]
        cross = matrix @ cells.sums(within * slopes + between * away * apart)[:, active].T
        matrix *= np.sqrt(response[active])
        corner = (within * slopes) @ slopes.T + (between * apart) @ apart.T
        return moving, rise[moving], np.block([[matrix @ matrix.T, cross], [cross.T, corner]])
