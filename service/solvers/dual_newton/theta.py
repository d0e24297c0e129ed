"""The equation for theta, the coefficient of risk^2 / 2 that replaces the risk's limits.

A limit on the risk sigma with the dual mu adds mu sigma to the Lagrangian, which has the gradient
of (mu / sigma) sigma^2 / 2. So the weights are optimal when

    (theta - 2 aversion) sigma = the sum of the limits' duals,

where a limit's dual is 0 below its target, its priority above it, and anything between the two at
the target. As theta rises, sigma falls and the left side rises, so the equation is monotone.
"""

from math import inf, sqrt

from service.model.arrays import Vector
from service.solvers.dual_newton.state import PackedRisk
from service.solvers.jit import inner

_LARGEST_FACTOR = 10.0  # in one step of theta, as the model fails once the free assets change
_BISECTIONS = 54  # take that range, a factor of 100, down to the resolution of float64
_LEAST_CURVATURE = 1e-15  # theta times a typical variance: lost in rounding beside a slope of 1
# Errors in the dual are relative to theta sigma, which vanishes with a slack limit. So that is
# taken to be at least the dual that would add this much to a typical asset's slope.
_LEAST_DUAL_SLOPE = 1e-2
_TINY = 1e-300  # lets a variance of zero divide


@inner
def least_theta(risk: PackedRisk) -> float:
    """Theta while the risk limits are slack. It is never quite zero, so that it can divide."""
    return max(2 * risk.aversion, _LEAST_CURVATURE / risk.scale**2)


@inner
def theta_residual(risk: PackedRisk, theta: float, sigma: float) -> float:
    """The least relative change in the risk `sigma` and in its dual that would satisfy the
    equation. It is positive when theta is too low."""
    dual = (theta - 2 * risk.aversion) * sigma
    required = _required_dual(risk.targets, risk.priorities, sigma)
    direction = 1.0 if dual < required else -1.0
    scale = max(theta * sigma, _LEAST_DUAL_SLOPE / risk.scale)
    # Either the dual alone changes, or the risk moves to a target that lies in its way, and the
    # dual to the nearer end of the range that is allowed there.
    error = _dual_shortfall(dual, required, scale, direction)
    for j in range(risk.targets.size):
        target, nearer_end = risk.targets[j], 0.0
        if (sigma > target) == (direction > 0):
            for other in range(risk.targets.size):
                if risk.targets[other] < target or (
                    direction < 0 and risk.targets[other] == target
                ):
                    nearer_end += risk.priorities[other]
            shortfall = _dual_shortfall(dual, nearer_end, scale, direction)
            error = min(error, max(abs(sigma / target - 1), shortfall))
    return 0.0 if direction < 0 and theta <= least_theta(risk) else direction * error


@inner
def _required_dual(targets: Vector, priorities: Vector, sigma: float) -> float:
    """The sum of the priorities of the limits that this risk violates; infinite if one is hard."""
    required = 0.0
    for j in range(targets.size):
        if sigma > targets[j]:
            required += priorities[j]
    return required


@inner
def _dual_shortfall(dual: float, required: float, scale: float, direction: float) -> float:
    """How far the dual must still move in `direction`, 1 or -1, as a share of `scale`."""
    if required == inf:
        return inf if direction > 0 else 0.0
    return max(direction * (required - dual), 0.0) / scale


@inner
def next_theta(
    risk: PackedRisk, theta: float, sigma: float, variance_slope: float, low: float, high: float
) -> float:
    """The root under the model sigma^2 = a + b / factor_theta^2, fitted to the present `sigma` and
    `DualStep.variance_slope`. The model is exact for a variance with linear costs and rows, while
    the same assets are free.

    `low` and `high` bracket the true root, and are 0 and infinity until they are known. If both
    are known and the model's root is not between them, their geometric mean is returned.
    """
    factor_theta = theta + risk.further_theta
    # -d log(sigma) / d log(factor_theta), which is the share of the variance that b accounts for.
    elasticity = min(max(factor_theta * variance_slope / max(sigma * sigma, _TINY), 0.0), 1.0)
    below, above = max(theta / _LARGEST_FACTOR, 2 * risk.aversion), theta * _LARGEST_FACTOR
    for _ in range(_BISECTIONS):
        middle = sqrt(below * above)
        predicted = sigma * sqrt(
            1 - elasticity + elasticity * (factor_theta / (middle + risk.further_theta)) ** 2
        )
        dual = (middle - 2 * risk.aversion) * predicted
        if dual < _required_dual(risk.targets, risk.priorities, predicted):
            below = middle
        else:
            above = middle
    if low < below < high or low == 0 or high == inf:
        return below
    return sqrt(low * high)
