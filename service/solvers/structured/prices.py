"""From multipliers to per-asset prices, and from weights back to the multipliers' gradient."""

from math import sqrt

import numpy as np

from service.model.arrays import Matrix, Vector
from service.solvers.jit import kernel
from service.solvers.structured.assets import respond
from service.solvers.structured.blas import dot
from service.solvers.structured.state import LINEAR, ROBUST, Assets, Point, Risk, Rows, Step


@kernel
def add_rows(rows: Rows, duals: Vector, price: Vector, kinks: Matrix) -> None:
    for j in range(duals.size):
        dual = duals[j]
        if dual != 0:
            target = price if rows.centre[j] == LINEAR else kinks[rows.centre[j]]
            coefficients = rows.coefficients[j]
            for i in range(target.size):
                target[i] += dual * coefficients[i]


@kernel
def reprice(
    assets: Assets, rows: Rows, risk: Risk, point: Point, theta: float, pull: float, anchor: Vector
) -> None:
    """Prices from scratch. `pull` is the curvature of the proximal term about `anchor`."""
    price, common, curvature = point.price, point.common, point.curvature
    for i in range(price.size):
        own = theta * risk.specific[i]
        curvature[i] = own + pull
        price[i] = assets.cost[i] + theta * common[i] - own * risk.origin[i] - pull * anchor[i]
    for c in range(3):
        for i in range(price.size):
            point.kinks[c, i] = assets.kinks[c, i]
    add_rows(rows, point.duals, price, point.kinks)


@kernel
def measure(
    assets: Assets, rows: Rows, risk: Risk, weights: Vector
) -> tuple[Vector, Vector, float]:
    """Each row's excess over its bound, root'x, and the worst-case risk."""
    excess = np.empty(rows.bound.size)
    for j in range(excess.size):
        coefficients = rows.coefficients[j]
        if rows.centre[j] == LINEAR:
            total = dot(coefficients, weights)
        else:
            total, centre = 0.0, assets.centres[rows.centre[j]]
            for i in range(weights.size):
                total += coefficients[i] * abs(weights[i] - centre[i])
        excess[j] = total - rows.bound[j]
    x = np.empty(weights.size)
    variance = 0.0
    for i in range(weights.size):
        x[i] = weights[i] - risk.origin[i]
        variance += risk.specific[i] * x[i] * x[i]
    exposure = np.dot(x, risk.root)
    variance += dot(exposure, exposure) + risk.robust * excess[ROBUST] ** 2
    return excess, exposure, sqrt(variance)


@kernel
def advance(
    assets: Assets, rows: Rows, risk: Risk, point: Point, step: Step, theta: float, rise: float
) -> float:
    """Move along `step` until the dual function stops rising, and return the share taken.

    `rise` is its slope at the start. Without a positive one, the whole step is taken.
    """
    size = point.price.size
    common = np.dot(risk.root, step.exposure)
    price, kinks = np.empty(size), np.zeros((3, size))
    for i in range(size):
        price[i] = theta * common[i]
    add_rows(rows, step.duals, price, kinks)
    bend = theta * dot(step.exposure, step.exposure)
    if risk.robust > 0:
        bend += step.duals[ROBUST] ** 2 / (theta * risk.robust)
    start = point.weights.copy()
    start_price, start_kinks = point.price.copy(), point.kinks.copy()

    # The slope is monotone, so false position (Illinois) closes in on its zero.
    share, near, far, near_slope, far_slope, side = 1.0, 0.0, 1.0, rise, 0.0, 0
    for attempt in range(60):
        _shift(point.price, start_price, price, share)
        for c in range(3):
            _shift(point.kinks[c], start_kinks[c], kinks[c], share)
        respond(assets, point)
        if rise <= 0:
            break
        slope = rise - share * bend + _priced_change(assets, price, kinks, start, point.weights)
        if (attempt == 0 and slope >= 0) or -0.01 * rise <= slope <= 0.2 * rise or attempt == 59:
            break
        if slope > 0:
            far_slope *= 0.5 if side > 0 else 1.0
            near, near_slope, side = share, slope, 1
        else:
            near_slope *= 0.5 if side < 0 else 1.0
            far, far_slope, side = share, slope, -1
        share = near + (far - near) * near_slope / (near_slope - far_slope)
        if attempt % 3 == 2:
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


@kernel
def _shift(target: Vector, start: Vector, change: Vector, share: float) -> None:
    for i in range(target.size):
        target[i] = start[i] + share * change[i]


@kernel
def _priced_change(
    assets: Assets, price: Vector, kinks: Matrix, before: Vector, after: Vector
) -> float:
    total = 0.0
    for i in range(price.size):
        total += price[i] * (after[i] - before[i])
    for c in range(3):
        kink, centre = kinks[c], assets.centres[c]
        for i in range(price.size):
            total += kink[i] * (abs(after[i] - centre[i]) - abs(before[i] - centre[i]))
    return total
