"""Each asset's closed-form answer to prices. The loops are branch-free, so they vectorise."""

from math import inf, sqrt

import numpy as np

from service.model.arrays import Indices, Matrix, Vector
from service.model.separable_terms import IMPACT, KINKS, SLOPE, SQUARE
from service.solvers.dual_newton.state import Assets, Point, Step
from service.solvers.jit import inner, kernel

_DUST = 1e-12


@kernel
def segments(bends: Matrix, boxes: np.ndarray) -> tuple[Matrix, Matrix]:
    """Sort each asset's bends into `Assets.edges`, and find the soft boxes' `Assets.slopes`."""
    (count, size), lower, upper, priority = bends.shape, boxes[0], boxes[1], boxes[2]
    edges = np.empty((count + 1, size))
    for i in range(size):
        edges[0, i] = -inf
    slopes = np.zeros((count + 1, size))
    for b in range(count):
        for i in range(size):
            edges[b + 1, i] = bends[b, i]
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
def respond(assets: Assets, terms: Matrix, weights: Vector, segment: Indices) -> None:
    """Set `weights` to the minimisers of `terms`, landing exactly on bends and bounds.

    Each segment's own stationary point falls as the segments go up, so the minimiser is
    a running median of those points and the edges between them.
    """
    price, curvature, impact = terms[SLOPE], terms[SQUARE], terms[IMPACT]
    size, places = price.size, assets.places
    trial = np.empty(size)
    for s in range(len(assets.edges)):
        edges, slopes = assets.edges[s], assets.slopes[s]
        for i in range(size):
            trial[i] = price[i] + slopes[i]
        for p in assets.kinked:
            kink, centre = terms[KINKS + p], places[p]
            for i in range(size):
                amount = kink[i]
                trial[i] += amount if edges[i] >= centre[i] else -amount
        if assets.has_impact:
            held = places[1]
            for i in range(size):
                pull = -(trial[i] + curvature[i] * held[i])
                spread = 1.5 * impact[i] + sqrt(
                    2.25 * impact[i] ** 2 + 4 * curvature[i] * abs(pull)
                )
                root = 2 * pull / (spread + 1e-300)
                trial[i] = held[i] + root * abs(root)
        else:
            for i in range(size):
                trial[i] = -trial[i] / curvature[i]
        for i in range(size):
            before, edge, after, was = weights[i], edges[i], trial[i], segment[i]
            crossed = edge < before
            stop = edge if crossed else before
            stuck = -1 if crossed else was
            weights[i] = after if after >= stop else stop
            segment[i] = s if after >= stop else stuck
        if s == 0:
            for i in range(size):
                weights[i], segment[i] = trial[i], 0
    lower, upper = assets.lower, assets.upper
    for i in range(size):
        weight, floor, ceiling, was = weights[i], lower[i], upper[i], segment[i]
        segment[i] = was if (weight > floor) & (weight < ceiling) else -1
        weight = floor if weight < floor else weight
        weights[i] = ceiling if weight > ceiling else weight


@inner
def derivatives(assets: Assets, terms: Matrix, weights: Vector) -> tuple[Vector, Vector]:
    """Of each asset's terms, just below its weight and just above."""
    size = weights.size
    down, up = np.empty(size), np.empty(size)
    for i in range(size):
        down[i] = up[i] = terms[SLOPE, i] + terms[SQUARE, i] * weights[i] + assets.slopes[0, i]
    for i in range(size if assets.has_impact else 0):
        trade = weights[i] - assets.places[1, i]
        down[i] = up[i] = up[i] + 1.5 * terms[IMPACT, i] * np.sign(trade) * sqrt(abs(trade))
    for s in range(1, len(assets.edges)):
        edges, before, after = assets.edges[s], assets.slopes[s - 1], assets.slopes[s]
        for i in range(size):
            down[i] += after[i] - before[i] if edges[i] < weights[i] else 0.0
            up[i] += after[i] - before[i] if edges[i] <= weights[i] else 0.0
    for p in assets.kinked:
        kinks, place = terms[KINKS + p], assets.places[p]
        for i in range(size):
            down[i] += kinks[i] if weights[i] > place[i] else -kinks[i]
            up[i] += kinks[i] if weights[i] >= place[i] else -kinks[i]
    return down, up


@inner
def follow(assets: Assets, point: Point, step: Step) -> tuple[Vector, bool]:
    """The weights after the step's own move, which removes the rounding noise that a weak pull
    leaves in them; and true. If that move would pass a bend, the weights as they are."""
    moved = point.weights.copy()
    for a, i in enumerate(step.free):
        before, after = moved[i], moved[i] + step.weights[a]
        if after < assets.lower[i] - _DUST or after > assets.upper[i] + _DUST:
            return point.weights.copy(), False
        for s in range(1, len(assets.edges)):
            edge = assets.edges[s, i]
            if (before - edge) * (after - edge) <= 0 and abs(after - edge) > _DUST:
                return point.weights.copy(), False
        moved[i] = after
    return moved, True


@inner
def settle(assets: Assets, weights: Vector) -> None:
    """Put weights within rounding of a bend or a bound exactly there."""
    for i in range(weights.size):
        for p in range(len(assets.places) - 1, -1, -1):
            if abs(weights[i] - assets.places[p, i]) <= _DUST:
                weights[i] = assets.places[p, i]
        for s in range(1, len(assets.edges)):
            if abs(weights[i] - assets.edges[s, i]) <= _DUST and weights[i] != assets.places[1, i]:
                weights[i] = assets.edges[s, i]
        if weights[i] <= assets.lower[i] + _DUST:
            weights[i] = assets.lower[i]
        elif weights[i] >= assets.upper[i] - _DUST:
            weights[i] = assets.upper[i]
