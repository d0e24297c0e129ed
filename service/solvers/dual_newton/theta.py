"""The price of variance, theta = 2 aversion + (the risk limits' multipliers) / risk.

Risk falls as theta rises while theta * risk rises, so theta is the root of a monotone equation.
"""

from math import inf, sqrt

from service.model.arrays import Vector
from service.solvers.dual_newton.state import Risk
from service.solvers.jit import inner

_LARGEST_JUMP = 10.0


@inner
def least_theta(risk: Risk) -> float:
    """Theta while the risk limits are slack. Never quite zero, so that it can divide."""
    return max(2 * risk.aversion, 1e-15 / risk.unit**2)


@inner
def mismatch(risk: Risk, theta: float, value: float) -> float:
    """The relative change in the risk or its multiplier that would make the two agree.

    Positive when theta is too low.
    """
    multiplier = (theta - 2 * risk.aversion) * value
    owed = _owed(risk.targets, risk.priorities, value)
    way = 1.0 if multiplier < owed else -1.0
    scale = max(theta * value, 1e-2 / risk.unit)
    error = _shortfall(multiplier, owed, scale, way)
    for j in range(risk.targets.size):
        target, reached = risk.targets[j], 0.0
        if (value > target) == (way > 0):
            for other in range(risk.targets.size):
                if risk.targets[other] < target or (way < 0 and risk.targets[other] == target):
                    reached += risk.priorities[other]
            shortfall = _shortfall(multiplier, reached, scale, way)
            error = min(error, max(abs(value / target - 1), shortfall))
    return 0.0 if way < 0 and theta <= least_theta(risk) else way * error


@inner
def _owed(targets: Vector, priorities: Vector, value: float) -> float:
    """The multiplier that the limits violated at this risk call for."""
    owed = 0.0
    for j in range(targets.size):
        if value > targets[j]:
            owed += priorities[j]
    return owed


@inner
def _shortfall(multiplier: float, owed: float, scale: float, way: float) -> float:
    if owed == inf:
        return inf if way > 0 else 0.0
    return max(way * (owed - multiplier), 0.0) / scale


@inner
def next_theta(
    risk: Risk, theta: float, value: float, variance_slope: float, low: float, high: float
) -> float:
    """The root if risk^2 = a + b / theta^2, as it is while no asset meets a bend; but kept
    strictly between `low` and `high`, which are known to bracket the root."""
    whole = theta + risk.further
    elasticity = min(max(whole * variance_slope / max(value * value, 1e-300), 0.0), 1.0)
    below, above = max(theta / _LARGEST_JUMP, 2 * risk.aversion), theta * _LARGEST_JUMP
    for _ in range(54):
        middle = sqrt(below * above)
        predicted = value * sqrt(
            1 - elasticity + elasticity * (whole / (middle + risk.further)) ** 2
        )
        if (middle - 2 * risk.aversion) * predicted < _owed(
            risk.targets, risk.priorities, predicted
        ):
            below = middle
        else:
            above = middle
    if low < below < high or low == 0 or high == inf:
        return below
    return sqrt(low * high)
