"""Each asset's minimiser of the Lagrangian, in closed form.

An asset's function (see `state`) is strictly convex, and smooth between its kinks. On a segment
where its linear parts add up to the slope c, it is stationary where

    c + curvature w + 1.5 impact sign(z) sqrt|z| = 0,    z = w - holdings,

which is a quadratic equation in sqrt|z|. The minimiser is one of those points, a kink or a bound.
The loops over assets in `minimise_assets` are branch-free, so that they vectorise.
"""

from math import inf, sqrt

import numpy as np

from service.model.arrays import Indices, Matrix, Vector
from service.model.separable_terms import IMPACT, KINKS, SLOPE, SQUARE
from service.solvers.dual_newton.state import HOLDINGS, DualPoint, DualStep, PackedAssets
from service.solvers.jit import inner, kernel

# A weight this near a kink or a bound is on it: above rounding, and far below a limit's tolerance.
_SNAP_DISTANCE = 1e-12
_TINY = 1e-300  # turns 0 / 0 into 0, and is lost in any other denominator
# The curvature of impact, 0.75 impact / sqrt|z|, is infinite at no trade. This floor on sqrt|z|
# keeps it finite, and still so large that the asset does not move.
LEAST_ROOT_TRADE = 1e-30


@kernel
def segments(kinks: Matrix, boxes: np.ndarray) -> tuple[Matrix, Matrix]:
    """`PackedAssets.edges` and `PackedAssets.slopes`.

    `kinks` (B, n) are the weights at which each asset's slope may jump, in any order. `boxes`
    (3, boxes, n) holds the soft boxes' lower bounds, upper bounds and priorities.
    """
    count, size = kinks.shape
    lower, upper, priority = boxes[0], boxes[1], boxes[2]
    edges = np.empty((count + 1, size))
    for i in range(size):
        edges[0, i] = -inf
    slopes = np.zeros((count + 1, size))
    for b in range(count):  # an insertion sort, of all assets at once
        for i in range(size):
            edges[b + 1, i] = kinks[b, i]
        for s in range(b, 0, -1):
            for i in range(size):
                left, right = edges[s, i], edges[s + 1, i]
                edges[s, i], edges[s + 1, i] = min(left, right), max(left, right)
    for s in range(count + 1):
        for b in range(len(lower)):
            for i in range(size):
                if edges[s, i] >= upper[b, i]:
                    slopes[s, i] += priority[b, i]
                elif edges[s, i] < lower[b, i]:
                    slopes[s, i] -= priority[b, i]
    return edges, slopes


@inner
def minimise_assets(assets: PackedAssets, terms: Matrix, weights: Vector, segment: Indices) -> None:
    """Sets `weights` to the minimisers of `terms`, and `segment` as in `DualPoint`.

    By convexity, the segments' stationary points fall as the segments go up. So the minimiser is a
    running median: of the minimiser so far, the next edge, and the next stationary point. That
    copies a kink or a bound, and so lands on it exactly.
    """
    slope, curvature, impact = terms[SLOPE], terms[SQUARE], terms[IMPACT]
    size, centres = slope.size, assets.centres
    trial = np.empty(size)  # first the segment's slope, and then its stationary point
    for s in range(len(assets.edges)):
        edges, slopes = assets.edges[s], assets.slopes[s]
        for i in range(size):
            trial[i] = slope[i] + slopes[i]
        for p in assets.kinked:
            kink, centre = terms[KINKS + p], centres[p]
            for i in range(size):
                amount = kink[i]
                trial[i] += amount if edges[i] >= centre[i] else -amount
        if assets.has_impact:
            holdings = centres[HOLDINGS]
            for i in range(size):
                # Solves curvature r|r| + 1.5 impact r = descent for r = sign(z) sqrt|z|, by the
                # form of the quadratic formula that does not cancel.
                descent = -(trial[i] + curvature[i] * holdings[i])
                denominator = 1.5 * impact[i] + sqrt(
                    2.25 * impact[i] ** 2 + 4 * curvature[i] * abs(descent)
                )
                root = 2 * descent / (denominator + _TINY)
                trial[i] = holdings[i] + root * abs(root)
        else:
            for i in range(size):
                trial[i] = -trial[i] / curvature[i]
        for i in range(size):
            so_far, edge, stationary, segment_so_far = weights[i], edges[i], trial[i], segment[i]
            crossed = edge < so_far
            below = edge if crossed else so_far  # the minimiser over all earlier segments
            segment_below = -1 if crossed else segment_so_far
            weights[i] = stationary if stationary >= below else below
            segment[i] = s if stationary >= below else segment_below
        if s == 0:  # there is no earlier segment
            for i in range(size):
                weights[i], segment[i] = trial[i], 0
    lower, upper = assets.lower, assets.upper
    for i in range(size):
        weight, floor, ceiling, unclipped_segment = weights[i], lower[i], upper[i], segment[i]
        segment[i] = unclipped_segment if (weight > floor) & (weight < ceiling) else -1
        weight = floor if weight < floor else weight
        weights[i] = ceiling if weight > ceiling else weight


@inner
def one_sided_slopes(assets: PackedAssets, terms: Matrix, weights: Vector) -> tuple[Vector, Vector]:
    """The left and the right derivative (n,) of each asset's function, at its weight."""
    size = weights.size
    left, right = np.empty(size), np.empty(size)
    for i in range(size):
        left[i] = right[i] = terms[SLOPE, i] + terms[SQUARE, i] * weights[i] + assets.slopes[0, i]
    for i in range(size if assets.has_impact else 0):
        trade = weights[i] - assets.centres[HOLDINGS, i]
        left[i] = right[i] = right[i] + 1.5 * terms[IMPACT, i] * np.sign(trade) * sqrt(abs(trade))
    for s in range(1, len(assets.edges)):
        edges, before, after = assets.edges[s], assets.slopes[s - 1], assets.slopes[s]
        for i in range(size):
            left[i] += after[i] - before[i] if edges[i] < weights[i] else 0.0
            right[i] += after[i] - before[i] if edges[i] <= weights[i] else 0.0
    for p in assets.kinked:
        kinks, centre = terms[KINKS + p], assets.centres[p]
        for i in range(size):
            left[i] += kinks[i] if weights[i] > centre[i] else -kinks[i]
            right[i] += kinks[i] if weights[i] >= centre[i] else -kinks[i]
    return left, right


@inner
def corrected_weights(
    assets: PackedAssets, point: DualPoint, step: DualStep
) -> tuple[Vector, bool]:
    """The weights after the change that the step predicts, and whether that change is smooth:
    whether it takes no asset past a kink or a bound. If it does, the weights are as they were.

    A minimiser is a slope over a curvature, so a small curvature magnifies the rounding in the
    slope. Adding the predicted change removes that error.
    """
    moved = point.weights.copy()
    for a, i in enumerate(step.free):
        before, after = moved[i], moved[i] + step.weights[a]
        if after < assets.lower[i] - _SNAP_DISTANCE or after > assets.upper[i] + _SNAP_DISTANCE:
            return point.weights.copy(), False
        for s in range(1, len(assets.edges)):
            edge = assets.edges[s, i]
            if (before - edge) * (after - edge) <= 0 and abs(after - edge) > _SNAP_DISTANCE:
                return point.weights.copy(), False
        moved[i] = after
    return moved, True


@inner
def snap_weights(assets: PackedAssets, weights: Vector) -> None:
    """Puts a weight that is within rounding of a centre, a kink or a bound exactly there."""
    for i in range(weights.size):
        for p in range(len(assets.centres) - 1, -1, -1):
            if abs(weights[i] - assets.centres[p, i]) <= _SNAP_DISTANCE:
                weights[i] = assets.centres[p, i]
        for s in range(1, len(assets.edges)):
            # An asset that is not traded stays so, however near another kink is.
            if (
                abs(weights[i] - assets.edges[s, i]) <= _SNAP_DISTANCE
                and weights[i] != assets.centres[HOLDINGS, i]
            ):
                weights[i] = assets.edges[s, i]
        if weights[i] <= assets.lower[i] + _SNAP_DISTANCE:
            weights[i] = assets.lower[i]
        elif weights[i] >= assets.upper[i] - _SNAP_DISTANCE:
            weights[i] = assets.upper[i]
