"""The per-asset half of the check. It shares no code with any solver's iteration.

Once the sums over assets are priced, asset i is left with a convex function of one variable:
price w + sum_c kinks[c] |w - centres[c]| + impact |w - holdings|^(3/2) + its soft boxes.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from service.model.arrays import Matrix, Vector
from service.solvers.jit import kernel

_AT_BOUND = 1e-12


class PricedAssets(NamedTuple):
    price: Vector
    kinks: Matrix  # (3, n)
    centres: Matrix  # (3, n)
    impact: Vector
    lower: Matrix  # (boxes, n)
    upper: Matrix
    priority: Matrix  # per unit of weight; infinite when hard


@kernel
def check_assets(
    assets: PricedAssets, weights: Vector, radius: float
) -> tuple[float, float, Matrix]:
    """The sum of what each asset could still gain within `radius`, the soft boxes' penalty,
    and the boxes' duals."""
    price, kinks, centres, impact, lower, upper, priority = assets
    boxes, size = lower.shape
    duals = np.zeros((boxes, size))
    bends = np.empty((3 + 2 * boxes, 3))  # each one's place, and its slopes to the left and right
    gain = penalty = 0.0
    for i in range(size):
        w, held = weights[i], centres[1, i]
        floor, ceiling, count = w - radius, w + radius, 3
        rising = price[i] + 1.5 * impact[i] * np.sign(w - held) * sqrt(abs(w - held))
        for c in range(3):
            bends[c, 0], bends[c, 1], bends[c, 2] = centres[c, i], -kinks[c, i], kinks[c, i]
            rising += kinks[c, i] if w >= centres[c, i] else -kinks[c, i]
        for b in range(boxes):
            low, high, charge = lower[b, i], upper[b, i], priority[b, i]
            if charge == inf:
                floor, ceiling = max(floor, low), min(ceiling, high)
                continue
            bends[count, 0], bends[count, 1], bends[count, 2] = low, -charge, 0.0
            bends[count + 1, 0], bends[count + 1, 1], bends[count + 1, 2] = high, 0.0, charge
            count += 2
            if w > high + _AT_BOUND or w < low - _AT_BOUND:
                penalty += charge * max(w - high, low - w)
                duals[b, i] = charge if w > high else -charge
                rising += duals[b, i]
        gain += _descent(bends, count, price[i], impact[i], held, w, ceiling, 1.0)
        gain += _descent(bends, count, price[i], impact[i], held, w, floor, -1.0)
        # Bounds that the weight sits on share the slope: soft ones first, up to their priority.
        for hard in (False, True):
            for b in range(boxes):
                if (priority[b, i] == inf) == hard and duals[b, i] == 0:
                    bound = upper[b, i] if rising < 0 else lower[b, i]
                    if abs(w - bound) <= _AT_BOUND:
                        duals[b, i] = max(-priority[b, i], min(priority[b, i], -rising))
                        rising += duals[b, i]
    return gain, penalty, duals


@kernel
def _descent(
    bends: Matrix,
    count: int,
    price: float,
    impact: float,
    held: float,
    start: float,
    end: float,
    way: float,
) -> float:
    """How far the function falls from `start` towards `end`, walking from kink to kink."""
    fall = 0.0
    here, last, origin = way * start, way * end, way * held
    while here < last:
        slope, stop = way * price, last
        for j in range(count):
            ahead = way * bends[j, 0] > here
            slope += way * bends[j, 1 if ahead == (way > 0) else 2]
            if ahead:
                stop = min(stop, way * bends[j, 0])
        if impact > 0:
            stop = min(stop, origin - np.sign(slope) * (slope / (1.5 * impact)) ** 2)
        elif slope >= 0:
            break
        if stop <= here:
            break
        before, after = abs(here - origin), abs(stop - origin)
        fall -= slope * (stop - here) + impact * (after * sqrt(after) - before * sqrt(before))
        here = stop
    return fall
