"""From multipliers to per-asset prices, and from weights back to the multipliers' gradient."""

from math import sqrt

import numpy as np

from service.model.arrays import Indices, Matrix, Vector
from service.model.separable_terms import IMPACT, KINKS, SLOPE, SQUARE
from service.solvers.dual_newton.assets import respond
from service.solvers.dual_newton.blas import dot
from service.solvers.dual_newton.groups import balance
from service.solvers.dual_newton.state import ROBUST, Assets, Groups, Point, Risk, Rows, Step
from service.solvers.jit import inner, kernel

_MOST_TRIALS = 60
# A line search ends with the slope between these shares of what it was at the start.
_OVERSHOT, _SHORT = -0.01, 0.2
_FEW = 8  # a line is sparse with coefficients for fewer than one in this many assets


@kernel
def few_coefficients(coefficients: Matrix) -> tuple[Indices, Indices]:
    """`Rows.nonzero` and `Rows.starts`."""
    lines, size = coefficients.shape
    nonzero, starts = np.empty(lines * (size // _FEW), np.int64), np.zeros(lines + 1, np.int64)
    for line in range(lines):
        count, end = 0, starts[line]
        for i in range(size):
            count += int(coefficients[line, i] != 0)
        for i in range(size if count <= size // _FEW else 0):
            if coefficients[line, i] != 0:
                nonzero[end] = i
                end += 1
        starts[line + 1] = end
    return nonzero, starts


@inner
def _add_rows(rows: Rows, duals: Vector, terms: Matrix, layers: Indices) -> None:
    for t in range(layers.size):
        dual = duals[rows.owner[t]]
        if dual != 0:
            line = rows.line[t]
            target, coefficients = terms[layers[t]], rows.coefficients[line]
            first, end = rows.starts[line], rows.starts[line + 1]
            for k in range(first, end):
                target[rows.nonzero[k]] += dual * coefficients[rows.nonzero[k]]
            for i in range(target.size if first == end else 0):
                target[i] += dual * coefficients[i]


@inner
def reprice(
    own: Matrix, rows: Rows, risk: Risk, point: Point, theta: float, pull: float, anchor: Vector
) -> None:
    """Prices from scratch. `pull` is the curvature of the proximal term about `anchor`."""
    terms, common = point.terms, point.common
    for layer in range(len(own)):
        for i in range(anchor.size):
            terms[layer, i] = own[layer, i]
    for i in range(anchor.size):
        specific = theta * risk.specific[i]
        terms[SQUARE, i] += specific + pull
        terms[SLOPE, i] += (
            (theta + risk.further) * common[i] - specific * risk.origin[i] - pull * anchor[i]
        )
    _add_rows(rows, point.duals, terms, rows.layer)
    rows.give[ROBUST] = 1 / (theta * risk.robust) if risk.robust > 0 else 0.0


@inner
def measure(
    assets: Assets, rows: Rows, risk: Risk, weights: Vector
) -> tuple[Vector, Vector, float]:
    """Each row's excess over its bound, root'x, and the worst-case risk."""
    excess, total = np.empty(rows.bound.size), 0.0
    for j in range(excess.size):
        excess[j] = -rows.bound[j]
    for t, line in enumerate(rows.line):
        if t and line == rows.line[t - 1]:
            excess[rows.owner[t]] += total
            continue
        coefficients, layer, total = rows.coefficients[line], rows.layer[t], 0.0
        place = assets.places[layer - KINKS if layer >= KINKS else 1]
        if layer == SLOPE and rows.starts[line] < rows.starts[line + 1]:
            for k in range(rows.starts[line], rows.starts[line + 1]):
                total += coefficients[rows.nonzero[k]] * weights[rows.nonzero[k]]
        elif layer == SLOPE:
            total = dot(coefficients, weights)
        elif layer >= KINKS:
            for i in range(weights.size):
                total += coefficients[i] * abs(weights[i] - place[i])
        else:
            for i in range(weights.size):
                total += coefficients[i] * _curve(layer, weights[i], place[i])
        excess[rows.owner[t]] += total
    x = np.empty(weights.size)
    variance = 0.0
    for i in range(weights.size):
        x[i] = weights[i] - risk.origin[i]
        variance += risk.specific[i] * x[i] * x[i]
    exposure = np.dot(x, risk.root)
    variance += dot(exposure, exposure) + risk.robust * excess[ROBUST] ** 2
    return excess, exposure, sqrt(variance)


@inner
def _curve(layer: int, weight: float, held: float) -> float:
    traded = abs(weight - held)
    return traded * sqrt(traded) if layer == IMPACT else weight * weight / 2


@inner
def advance(
    assets: Assets,
    groups: Groups,
    rows: Rows,
    risk: Risk,
    point: Point,
    step: Step,
    theta: float,
    rise: float,
) -> float:
    """Move along `step` until the dual function stops rising, and return the share taken.

    `rise` is its slope at the start. Without a positive one, the whole step is taken. `theta` is
    the factors'.
    """
    size, priced = point.weights.size, rows.priced
    common = np.dot(risk.root, step.exposure)
    change, before = np.zeros((priced.size, size)), np.empty((priced.size, size))
    for i in range(size):
        change[0, i] = theta * common[i]
    _add_rows(rows, step.duals, change, rows.slot)
    for slot, layer in enumerate(priced):
        for i in range(size):
            before[slot, i] = point.terms[layer, i]
    bend = theta * dot(step.exposure, step.exposure)
    for j in range(step.duals.size):
        bend += rows.give[j] * step.duals[j] ** 2
    start = point.weights.copy()

    # The slope is monotone, so false position (Illinois) closes in on its zero.
    share, near, far, near_slope, far_slope, side = 1.0, 0.0, 1.0, rise, 0.0, 0
    for trial in range(1, _MOST_TRIALS + 1):
        for slot, layer in enumerate(priced):
            _shift(point.terms[layer], before[slot], change[slot], share)
        respond(assets, point.terms, point.weights, point.segment)
        if groups.lower.size:
            balance(assets, groups, point)
        if rise <= 0 or trial == _MOST_TRIALS:
            break
        slope = rise - share * bend + _priced_change(assets, priced, change, start, point.weights)
        if (trial == 1 and slope >= 0) or _OVERSHOT * rise <= slope <= _SHORT * rise:
            break
        if slope > 0:
            far_slope *= 0.5 if side > 0 else 1.0
            near, near_slope, side = share, slope, 1
        else:
            near_slope *= 0.5 if side < 0 else 1.0
            far, far_slope, side = share, slope, -1
        share = near + (far - near) * near_slope / (near_slope - far_slope)
        if trial % 3 == 0:  # for a zero that is orders of magnitude nearer
            share = sqrt(max(near, 1e-3 * far) * far)

    _shift(point.common, point.common, common, share)
    _shift(point.exposure, point.exposure, step.exposure, share)
    for j in range(point.duals.size):
        dual = point.duals[j] + share * step.duals[j]
        if share == 1 and step.duals[j] == rows.high[j] - point.duals[j]:
            dual = rows.high[j]
        elif share == 1 and step.duals[j] == rows.low[j] - point.duals[j]:
            dual = rows.low[j]
        point.duals[j] = min(max(dual, rows.low[j]), rows.high[j])
    return share


@inner
def _shift(target: Vector, start: Vector, change: Vector, share: float) -> None:
    for i in range(target.size):
        target[i] = start[i] + share * change[i]


@inner
def _priced_change(
    assets: Assets, priced: Indices, change: Matrix, before: Vector, after: Vector
) -> float:
    total = 0.0
    for slot, layer in enumerate(priced):
        prices, place = change[slot], assets.places[layer - KINKS if layer >= KINKS else 1]
        if layer == SLOPE:
            for i in range(prices.size):
                total += prices[i] * (after[i] - before[i])
        elif layer >= KINKS:
            for i in range(prices.size):
                total += prices[i] * (abs(after[i] - place[i]) - abs(before[i] - place[i]))
        else:
            for i in range(prices.size):
                rise = _curve(layer, after[i], place[i]) - _curve(layer, before[i], place[i])
                total += prices[i] * rise
    return total
