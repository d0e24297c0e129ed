"""The per-asset half of the check. It shares no code with any solver's iteration.

Once the sums over assets are priced, each asset is left with a convex function of one variable:
its own terms, and its soft boxes.
"""

from math import inf, sqrt

import numpy as np

from service.model.arrays import Matrix, Vector
from service.model.separable_terms import IMPACT, KINKS, SLOPE, SQUARE
from service.solvers.jit import inner, kernel

_AT_BOUND = 1e-12


@kernel
def value_assets(
    layers: Matrix, places: Matrix, weights: Vector, lower: Vector, upper: Vector
) -> tuple[float, float, float, float, bool]:
    """Of the own terms: the sum of the slopes', that of their sizes, and that of the rest. Then the
    largest weight, or NaN; and whether all are within the bounds."""
    linear = size = rest = largest = 0.0
    within = True
    for i, w in enumerate(weights):
        linear, size = linear + layers[SLOPE, i] * w, size + abs(layers[SLOPE, i] * w)
        traded = abs(w - places[1, i])
        rest += traded * (layers[SQUARE, i] * traded + layers[IMPACT, i] * sqrt(traded))
        for p in range(len(places)):
            rest += layers[KINKS + p, i] * abs(w - places[p, i])
        if abs(w) > largest or w != w:
            largest = abs(w)
        if w < lower[i] or w > upper[i]:
            within = False
    return linear, size, rest, largest, within


@kernel
def check_assets(
    layers: Matrix, places: Matrix, boxes: np.ndarray, weights: Vector, radius: float
) -> tuple[float, float, Matrix]:
    """The sum of what each asset could still gain within `radius`, the soft boxes' penalty,
    and the boxes' duals.

    `boxes` is (3, boxes, n): lower and upper bounds, and priorities per unit of weight.
    """
    lower, upper, priority = boxes[0], boxes[1], boxes[2]
    duals = np.zeros(lower.shape)
    # Each one's place, and its slopes to the left and right.
    bends = np.empty((len(places) + 2 * len(lower), 3))
    gain = penalty = 0.0
    for i in range(weights.size):
        w, held = weights[i], places[1, i]
        price, square, impact = layers[SLOPE, i], layers[SQUARE, i], layers[IMPACT, i]
        floor, ceiling, count = w - radius, w + radius, len(places)
        rising = (
            price + 2 * square * (w - held) + 1.5 * impact * np.sign(w - held) * sqrt(abs(w - held))
        )
        for p in range(count):
            kink = layers[KINKS + p, i]
            bends[p, 0], bends[p, 1], bends[p, 2] = places[p, i], -kink, kink
            rising += kink if w >= places[p, i] else -kink
        for b in range(len(lower)):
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
        gain += _descent(bends, count, price, square, impact, held, w, ceiling, 1.0)
        gain += _descent(bends, count, price, square, impact, held, w, floor, -1.0)
        # Bounds that the weight sits on share the slope: soft ones first, up to their priority.
        for hard in (False, True):
            for b in range(len(lower)):
                if (priority[b, i] == inf) == hard and duals[b, i] == 0:
                    bound = upper[b, i] if rising < 0 else lower[b, i]
                    if abs(w - bound) <= _AT_BOUND:
                        duals[b, i] = max(-priority[b, i], min(priority[b, i], -rising))
                        rising += duals[b, i]
    return gain, penalty, duals


@kernel
def least_values(
    layers: Matrix, places: Matrix, boxes: np.ndarray, ends: np.ndarray, near: Vector
) -> Matrix:
    """(K, n): the least of each asset's function on each of K intervals, on which it is convex.

    `boxes` are the soft ones. `ends` is (2, K, n) and finite; an empty interval gives infinity.
    """
    least = np.full(ends[0].shape, inf)
    count = len(places) + 2 * boxes.shape[1]
    bends = np.zeros((count, 3))
    for i in range(near.size):
        held, square, impact = places[1, i], layers[SQUARE, i], layers[IMPACT, i]
        for p in range(len(places)):
            kink = layers[KINKS + p, i]
            bends[p, 0], bends[p, 1], bends[p, 2] = places[p, i], -kink, kink
        for b in range(boxes.shape[1]):
            j = len(places) + 2 * b
            bends[j, 0], bends[j, 1] = boxes[0, b, i], -boxes[2, b, i]
            bends[j + 1, 0], bends[j + 1, 2] = boxes[1, b, i], boxes[2, b, i]
        for k in range(len(least)):
            low, high, price = ends[0, k, i], ends[1, k, i], layers[SLOPE, i]
            if low <= high:
                w = min(max(near[i], low), high)
                traded = abs(w - held)
                value = price * w + traded * (square * traded + impact * sqrt(traded))
                for j in range(count):
                    slope = bends[j, 1] if w < bends[j, 0] else bends[j, 2]
                    if slope != 0:
                        value += slope * (w - bends[j, 0])
                value -= _descent(bends, count, price, square, impact, held, w, high, 1.0)
                least[k, i] = value - _descent(
                    bends, count, price, square, impact, held, w, low, -1.0
                )
    return least


@inner
def _descent(
    bends: Matrix,
    count: int,
    price: float,
    square: float,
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
        if (impact > 0 or square > 0) and slope != 0:
            # The root of the trade at which 2 square z + 1.5 impact z^(1/2) offsets the slope.
            root = 2 * slope / (1.5 * impact + sqrt(2.25 * impact**2 + 8 * square * abs(slope)))
            stop = min(stop, origin - root * abs(root))
        elif impact > 0 or square > 0:
            stop = min(stop, origin)
        elif slope >= 0:
            break
        if stop <= here:
            break
        before, after = abs(here - origin), abs(stop - origin)
        fall -= slope * (stop - here) + impact * (after * sqrt(after) - before * sqrt(before))
        fall -= square * (after - before) * (after + before)
        here = stop
    return fall
