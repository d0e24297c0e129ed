"""A risk limit beside the one that the kernels search theta for, by sequential quadratic steps.

The limit enters as its tangent, and the objective gets the curvature that the limit's last dual
calls for: theta r^2 / 2, less the tangent of that. Both vanish from the conditions for an optimum
once the weights stop moving, whatever theta is.
"""

from math import exp, inf, log

import numpy as np

from service.model import forms
from service.model.arrays import Vector
from service.model.program import Program, Row
from service.solvers.dual_newton.draft import Draft
from service.solvers.dual_newton.stand_ins import EXACT, THETA, Duals, StandIn
from service.solvers.dual_newton.state import DIVERGED
from service.solvers.solution import Candidate, LooksUnsolvableError

_ROUGH = 1e-2  # the first solve's tolerance. Each later one's is the miss, as a share of the bound
_NEAR = 1e-5  # a miss from which one more step, which squares it, should end the search
_FIRST_THETA = 2.0  # times the leading risk's
_STATIONARY = 1e-10  # the error in any asset's price, in the objective's unit
_FASTEST_FALL = 4.0  # of theta in a step; too little curvature would make the steps cycle
_LARGEST_JUMP = log(10)
_LEAST_RESPONSE = 0.05  # of log(theta r) to log(theta), for the secant


class FurtherRisk(StandIn):
    def __init__(self, index: int, row: Row, form: forms.Risk, program: Program) -> None:
        self._index, self._form, self._unit = index, form, program.scale
        # Tangents near the bound from outside, so aim within it by what a solve may miss.
        self._row = row._replace(upper=max(row.upper - EXACT * row.scale, row.upper / 2))
        self._theta, self.tolerance = 0.0, _ROUGH
        self._tangent: forms.Linear | None = None
        self._pull: Vector | float = 0.0  # the slope of theta r^2 / 2 where the tangent touches
        self._excess = inf  # at that place
        # While a soft limit is violated its dual is known, and only theta r = priority is sought.
        self._violated = False
        self._last: tuple[float, float] | None = None  # log theta, and log(theta r / priority)

    def add_to(self, draft: Draft, weights: Vector) -> None:
        if self._theta > 0:
            draft.add_variance(self._form, self._theta)
        if self._tangent is not None:
            draft.own.slope[:] -= self._pull
            draft.add_row(self._index, self._row._replace(form=self._tangent))

    def refine(self, weights: Vector, duals: Duals) -> bool:
        row, risk, gradient = self._row, self._form.value(weights), self._form.gradient(weights)
        excess = risk - row.upper
        dual = row.priority if self._violated else duals.get(self._index, 0.0)
        force = (self._theta * risk - dual) * gradient - self._pull
        if self._tangent is not None:
            force += dual * self._tangent.coefficients
        at_priority, margin = dual >= row.priority * (1 - 1e-12), EXACT * row.scale
        holds = (excess <= margin or at_priority) and (excess >= -margin or dual == 0)
        if holds and np.abs(force).max() <= _STATIONARY * self._unit:
            self.tolerance = EXACT
            return False
        miss = 0.0 if holds else abs(excess) / row.upper
        self.tolerance = max(min(miss, self.tolerance / 2), EXACT) if miss > _NEAR else EXACT
        if at_priority and excess > margin:
            self._follow_priority(risk)
        else:
            self._touch(weights, risk, gradient, dual, duals.get(THETA, 0.0))
        return True

    def start_near(self, weights: Vector, duals: Duals) -> None:
        if duals.get(self._index):
            self.refine(weights, duals)

    def restrain(self, weights: Vector) -> bool:
        first = min(self._unit / self._row.scale, self._row.priority) / self._row.upper
        self._theta, self._tangent, self._pull = self._theta or first, None, 0.0
        return self._theta == first

    def report(self, duals: Duals, claim: Candidate) -> None:
        if self._violated:
            claim.row_duals[self._index] = self._row.priority

    def _touch(
        self, weights: Vector, risk: float, gradient: Vector, dual: float, leading: float
    ) -> None:
        upper = self._row.upper
        if dual * self._row.scale > DIVERGED * self._unit:
            raise LooksUnsolvableError("diverged")
        wanted = 0.0 if self._violated else dual / upper
        if not self._theta and not dual:  # it may take over from the leading risk
            wanted = _FIRST_THETA * leading
        # Steps that do not halve the excess are too long.
        stalling = risk - upper > max(self._excess, 1e-6 * upper) / 2 and self._excess > 0
        self._theta = max(wanted, 2 * self._theta if stalling else self._theta / _FASTEST_FALL)
        self._tangent = forms.Linear(gradient, risk - float(gradient @ weights))
        self._pull, self._excess = self._theta * risk * gradient, risk - upper
        self._violated, self._last = False, None

    def _follow_priority(self, risk: float) -> None:
        """By the secant, in logarithms."""
        priority, theta = self._row.priority, self._theta
        self._theta, response = priority / risk, 1.0
        if self._violated:
            place, miss = log(theta), log(theta * risk / priority)
            if self._last and place != self._last[0]:
                response = (miss - self._last[1]) / (place - self._last[0])
            step = -miss / min(max(response, _LEAST_RESPONSE), 1.0)
            self._theta = theta * exp(min(max(step, -_LARGEST_JUMP), _LARGEST_JUMP))
            self._last = place, miss
        self._violated, self._tangent, self._pull, self._excess = True, None, 0.0, inf
