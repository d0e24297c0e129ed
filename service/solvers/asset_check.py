"""The half of the check that minimises the Lagrangian, exactly and one asset at a time.

With z = w - holding, each asset has a convex function of one variable,

    linear w + square z^2 + impact |z|^1.5 + sum over centres p of kink_p |w - centre_p|
             + the penalties of its soft boxes

Between kinks its minimiser has a closed form, so a walk downhill from kink to kink finds it.

The solvers have that closed form too. This copy is kept apart on purpose: if the check shared
their code, a fault in it would give a wrong answer and then pass it. Do not merge the two.

The kernels take the `coefficients` (KINKS + P, n) and `centres` (P, n) of `SeparableTerms`, and
`boxes` (3, boxes, n) from `check.stacked`: lower bounds, upper bounds and priorities per unit of
weight. A hard box has an infinite priority.
"""

from math import inf, sqrt

import numpy as np

from service.model.arrays import Matrix, Vector
from service.model.separable_terms import IMPACT, KINKS, SLOPE, SQUARE, Centre
from service.solvers.jit import inner, kernel

# A weight this near to a box's bound is on it. Solvers and polishing put weights exactly on their
# bounds, so this only has to cover the rounding by which two equal bounds may differ.
_AT_BOUND = 1e-12
_HOLDINGS = int(Centre.HOLDINGS)
# The columns of a table of one asset's kinks: the weight at which each lies, and the slope that it
# adds to the left and to the right of that. A centre has one row, and a soft box two.
_AT, _LEFT, _RIGHT = range(3)


@kernel
def value_assets(
    coefficients: Matrix, centres: Matrix, weights: Vector, lower: Vector, upper: Vector
) -> tuple[float, float, float, float, bool]:
    """The separable terms at the `weights`, and whether those are admissible. Returns

    the sum of the linear terms, slope_i w_i;
    the sum of their absolute values;
    the sum of the other terms: kinks, squares and impact;
    the largest |w_i|, or NaN if any weight is NaN;
    whether lower <= weights <= upper holds exactly.
    """
    linear = size = costs = largest = 0.0
    within = True
    for i, w in enumerate(weights):
        linear, size = linear + coefficients[SLOPE, i] * w, size + abs(coefficients[SLOPE, i] * w)
        traded = abs(w - centres[_HOLDINGS, i])
        costs += traded * (
            coefficients[SQUARE, i] * traded + coefficients[IMPACT, i] * sqrt(traded)
        )
        for p in range(len(centres)):
            costs += coefficients[KINKS + p, i] * abs(w - centres[p, i])
        if abs(w) > largest or w != w:
            largest = abs(w)
        if w < lower[i] or w > upper[i]:
            within = False
    return linear, size, costs, largest, within


@kernel
def check_assets(
    coefficients: Matrix, centres: Matrix, boxes: np.ndarray, weights: Vector, radius: float
) -> tuple[float, float, Matrix]:
    """Minimises each asset's function within its hard boxes and `radius` of its weight. Returns

    the sum over assets of the function at the weight less that minimum;
    the soft boxes' penalty at the weights;
    the boxes' duals (boxes, n), per unit of weight and positive at an upper bound.
    """
    lower, upper, priority = boxes[0], boxes[1], boxes[2]
    duals = np.zeros(lower.shape)
    kinks = np.empty((len(centres) + 2 * len(lower), 3))
    descent = penalty = 0.0
    for i in range(weights.size):
        w, holding = weights[i], centres[_HOLDINGS, i]
        linear, square, impact = (
            coefficients[SLOPE, i],
            coefficients[SQUARE, i],
            coefficients[IMPACT, i],
        )
        smooth = linear, square, impact, holding
        floor, ceiling, count = w - radius, w + radius, len(centres)
        # The derivative of the asset's function; at a centre's kink, the one to the right.
        derivative = (
            linear
            + 2 * square * (w - holding)
            + 1.5 * impact * np.sign(w - holding) * sqrt(abs(w - holding))
        )
        for p in range(count):
            kink = coefficients[KINKS + p, i]
            kinks[p, _AT], kinks[p, _LEFT], kinks[p, _RIGHT] = centres[p, i], -kink, kink
            derivative += kink if w >= centres[p, i] else -kink
        for b in range(len(lower)):
            low, high, rate = lower[b, i], upper[b, i], priority[b, i]
            if rate == inf:
                floor, ceiling = max(floor, low), min(ceiling, high)
                continue
            kinks[count, _AT], kinks[count, _LEFT], kinks[count, _RIGHT] = low, -rate, 0.0
            kinks[count + 1, _AT], kinks[count + 1, _LEFT], kinks[count + 1, _RIGHT] = (
                high,
                0.0,
                rate,
            )
            count += 2
            if w > high + _AT_BOUND or w < low - _AT_BOUND:
                penalty += rate * max(w - high, low - w)
                duals[b, i] = rate if w > high else -rate
                derivative += duals[b, i]
        descent += _descent(kinks, count, smooth, start=w, end=ceiling, direction=1.0)
        descent += _descent(kinks, count, smooth, start=w, end=floor, direction=-1.0)
        # The duals of the bounds that the weight is on must cancel the derivative. Soft bounds
        # take their share first, up to their priority, and a hard one takes what is left.
        for hard in (False, True):
            for b in range(len(lower)):
                if (priority[b, i] == inf) == hard and duals[b, i] == 0:
                    bound = upper[b, i] if derivative < 0 else lower[b, i]
                    if abs(w - bound) <= _AT_BOUND:
                        duals[b, i] = max(-priority[b, i], min(priority[b, i], -derivative))
                        derivative += duals[b, i]
    return descent, penalty, duals


@kernel
def least_values(
    coefficients: Matrix, centres: Matrix, boxes: np.ndarray, ends: np.ndarray, near: Vector
) -> Matrix:
    """The minimum (K, n) of each asset's function on each of K intervals, for the nonconvex bound.

    `ends` (2, K, n) holds the intervals' finite lower and upper ends. The function must be convex
    on each, and an empty one gives infinity. `boxes` are the soft ones alone. Each walk starts at
    the point of its interval that is closest to `near` (n,).
    """
    least = np.full(ends[0].shape, inf)
    count = len(centres) + 2 * boxes.shape[1]
    kinks = np.zeros((count, 3))
    for i in range(near.size):
        holding, square, impact = (
            centres[_HOLDINGS, i],
            coefficients[SQUARE, i],
            coefficients[IMPACT, i],
        )
        for p in range(len(centres)):
            kink = coefficients[KINKS + p, i]
            kinks[p, _AT], kinks[p, _LEFT], kinks[p, _RIGHT] = centres[p, i], -kink, kink
        for b in range(boxes.shape[1]):
            j = len(centres) + 2 * b
            kinks[j, _AT], kinks[j, _LEFT] = boxes[0, b, i], -boxes[2, b, i]
            kinks[j + 1, _AT], kinks[j + 1, _RIGHT] = boxes[1, b, i], boxes[2, b, i]
        for k in range(len(least)):
            low, high, linear = ends[0, k, i], ends[1, k, i], coefficients[SLOPE, i]
            if low <= high:
                w = min(max(near[i], low), high)
                smooth = linear, square, impact, holding
                traded = abs(w - holding)
                value = linear * w + traded * (square * traded + impact * sqrt(traded))
                for j in range(count):
                    slope = kinks[j, _LEFT] if w < kinks[j, _AT] else kinks[j, _RIGHT]
                    if slope != 0:
                        value += slope * (w - kinks[j, _AT])
                value -= _descent(kinks, count, smooth, start=w, end=high, direction=1.0)
                value -= _descent(kinks, count, smooth, start=w, end=low, direction=-1.0)
                least[k, i] = value
    return least


@inner
def _descent(
    kinks: Matrix,
    count: int,
    smooth: tuple[float, float, float, float],
    start: float,
    end: float,
    direction: float,
) -> float:
    """How far one asset's function falls from the weight `start` to its least value on the way to
    `end`, which lies above it if `direction` is 1 and below it if that is -1.

    The function has the first `count` rows of `kinks`, and the `smooth` terms (linear, square,
    impact, holding). Weights are multiplied by `direction`, so that the walk is always upwards.
    """
    linear, square, impact, holding = smooth
    descent = 0.0
    here, last, origin = direction * start, direction * end, direction * holding
    while here < last:
        # The slope of the piecewise linear terms, which holds until the next kink.
        slope, stop = direction * linear, last
        for j in range(count):
            ahead = direction * kinks[j, _AT] > here
            slope += direction * kinks[j, _LEFT if ahead == (direction > 0) else _RIGHT]
            if ahead:
                stop = min(stop, direction * kinks[j, _AT])
        if (impact > 0 or square > 0) and slope != 0:
            # The derivative is zero at the trade z = -root |root|, where |root| solves the
            # quadratic 2 square r^2 + 1.5 impact r = |slope|. This form of it does not cancel.
            root = 2 * slope / (1.5 * impact + sqrt(2.25 * impact**2 + 8 * square * abs(slope)))
            stop = min(stop, origin - root * abs(root))
        elif impact > 0 or square > 0:
            stop = min(stop, origin)
        elif slope >= 0:
            break
        if stop <= here:
            break
        before, after = abs(here - origin), abs(stop - origin)
        descent -= slope * (stop - here) + impact * (after * sqrt(after) - before * sqrt(before))
        descent -= square * (after - before) * (after + before)
        here = stop
    return descent
