"""A limit on a risk r(w) other than the leading one, by sequential quadratic programming.

The limit enters as its tangent at the last weights. The objective gets the curvature that the
limit's last dual calls for: theta r^2 / 2 with theta = dual / upper, less the tangent of that. Once
the weights stop moving, that addition has no gradient, so the answer is optimal whatever theta is.

While a soft limit is violated, its dual is known to be its priority. There is then no tangent: the
objective gets theta r^2 / 2 alone, and the secant method solves theta r = priority.

Here theta and the duals are in the program's units.
"""

from math import exp, inf, log

import numpy as np

from service.model import forms
from service.model.arrays import Vector
from service.model.program import Program, Row
from service.solvers.dual_newton.packing import ProgramPacker
from service.solvers.dual_newton.state import DIVERGED_DUAL
from service.solvers.dual_newton.surrogates import (
    FINAL_TOLERANCE,
    LEADING_THETA,
    DualsByKey,
    Surrogate,
)
from service.solvers.solution import Candidate, LooksUnsolvableError

# The first run only has to place a tangent. A later one's tolerance is the limit's relative error.
_FIRST_TOLERANCE = 1e-2
_NEARLY_CONVERGED = 1e-5  # a relative error from which one more step, which squares it, should end
# Times the leading risk's theta. This limit may take over from that one, and too much curvature
# only shortens a step.
_FIRST_THETA = 2.0
# The error allowed in any asset's slope, over the program's scale. It is above the kernels' own.
_STATIONARITY_TOLERANCE = 1e-10
_AT_PRIORITY = 1 - 1e-12  # a dual at this share of the priority is at it, but for its rescaling
_FASTEST_FALL = 4.0  # of theta in a step; too little curvature would make the steps cycle
_LEAST_STALL = (
    1e-6  # of the bound: an excess this small is nearly converged, and no sign of a stall
)
_LARGEST_LOG_STEP = log(10)  # of theta, as the secant fails once the free assets change
# The slope of log(theta r) in log(theta) is between 0 and 1. Near 0, the secant would overshoot.
_LEAST_SECANT_SLOPE = 0.05


class FurtherRisk(Surrogate):
    """It adds nothing until a run violates the limit, or a warm start gives it a dual."""

    def __init__(self, index: int, row: Row, form: forms.Risk, program: Program) -> None:
        self._index, self._form, self._scale = index, form, program.scale
        # Tangents approach the bound from outside, so aim within it by what a run may miss.
        self._row = row._replace(upper=max(row.upper - FINAL_TOLERANCE * row.scale, row.upper / 2))
        self._theta, self.tolerance = 0.0, _FIRST_TOLERANCE
        self._tangent: forms.Linear | None = None
        # Where that tangent touches: the gradient of theta r^2 / 2, and r less its bound.
        self._variance_gradient: Vector | float = 0.0
        self._excess = inf
        self._violated = False  # whether it is solving theta r = priority
        self._last_secant: tuple[float, float] | None = None  # log theta, log(theta r / priority)

    def add_to(self, packer: ProgramPacker, weights: Vector) -> None:
        if self._theta > 0:
            packer.add_variance(self._form, self._theta)
        if self._tangent is not None:
            packer.objective.slope[:] -= self._variance_gradient
            packer.add_row(self._index, self._row._replace(form=self._tangent))

    def refine(self, weights: Vector, duals: DualsByKey) -> bool:
        row, risk, gradient = self._row, self._form.value(weights), self._form.gradient(weights)
        excess, margin = risk - row.upper, FINAL_TOLERANCE * row.scale
        dual = row.priority if self._violated else duals.get(self._index, 0.0)
        # What the surrogate added to the Lagrangian's gradient, less what the true limit would.
        residual = (self._theta * risk - dual) * gradient - self._variance_gradient
        if self._tangent is not None:
            residual += dual * self._tangent.coefficients
        at_priority = dual >= row.priority * _AT_PRIORITY
        complementary = (excess <= margin or at_priority) and (excess >= -margin or dual == 0)
        if complementary and np.abs(residual).max() <= _STATIONARITY_TOLERANCE * self._scale:
            self.tolerance = FINAL_TOLERANCE
            return False

        error = 0.0 if complementary else abs(excess) / row.upper
        if error > _NEARLY_CONVERGED:
            self.tolerance = max(min(error, self.tolerance / 2), FINAL_TOLERANCE)
        else:
            self.tolerance = FINAL_TOLERANCE
        if at_priority and excess > margin:
            self._secant_step(risk)
        else:
            self._linearise(weights, risk, gradient, dual, duals.get(LEADING_THETA, 0.0))
        return True

    def warm_start(self, weights: Vector, duals: DualsByKey) -> None:
        if duals.get(self._index):
            self.refine(weights, duals)

    def tighten_if_unbounded(self, weights: Vector) -> bool:
        """Drops the tangent, and adds curvature if there was none: that of a typical dual."""
        first = min(self._scale / self._row.scale, self._row.priority) / self._row.upper
        self._theta, self._tangent, self._variance_gradient = self._theta or first, None, 0.0
        return self._theta == first

    def write_duals(self, duals: DualsByKey, candidate: Candidate) -> None:
        if self._violated:  # otherwise the tangent's dual is the limit's, and has its key
            candidate.row_duals[self._index] = self._row.priority

    def _linearise(
        self, weights: Vector, risk: float, gradient: Vector, dual: float, leading_theta: float
    ) -> None:
        """Takes the tangent at these weights, and chooses theta for the next run."""
        upper = self._row.upper
        if dual * self._row.scale > DIVERGED_DUAL * self._scale:
            raise LooksUnsolvableError("diverged")
        wanted = 0.0 if self._violated else dual / upper
        if not self._theta and not dual:
            wanted = _FIRST_THETA * leading_theta
        # Steps that do not halve the excess are too long, and more curvature shortens them.
        stalling = risk - upper > max(self._excess, _LEAST_STALL * upper) / 2 and self._excess > 0
        self._theta = max(wanted, 2 * self._theta if stalling else self._theta / _FASTEST_FALL)
        self._tangent = forms.Linear(gradient, risk - float(gradient @ weights))
        self._variance_gradient, self._excess = self._theta * risk * gradient, risk - upper
        self._violated, self._last_secant = False, None

    def _secant_step(self, risk: float) -> None:
        """One step on log(theta r / priority) = 0, in log(theta). Until it has two points, it
        supposes that the risk stays as it is."""
        priority, theta = self._row.priority, self._theta
        self._theta, slope = priority / risk, 1.0
        if self._violated:
            log_theta, residual = log(theta), log(theta * risk / priority)
            if self._last_secant and log_theta != self._last_secant[0]:
                last_log_theta, last_residual = self._last_secant
                slope = (residual - last_residual) / (log_theta - last_log_theta)
            step = -residual / min(max(slope, _LEAST_SECANT_SLOPE), 1.0)
            self._theta = theta * exp(min(max(step, -_LARGEST_LOG_STEP), _LARGEST_LOG_STEP))
            self._last_secant = log_theta, residual
        self._violated, self._tangent, self._variance_gradient, self._excess = True, None, 0.0, inf
