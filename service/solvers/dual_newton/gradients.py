"""What the Newton step needs to know of the assets that are off their bends."""

from math import sqrt

import numpy as np

from service.model.arrays import Indices, Matrix, Vector
from service.model.separable_terms import IMPACT, KINKS, SLOPE, SQUARE
from service.solvers.dual_newton.blas import dot
from service.solvers.dual_newton.state import ROBUST, Assets, Point, Risk, Rows
from service.solvers.jit import inner


@inner
def gradients(
    assets: Assets,
    rows: Rows,
    risk: Risk,
    point: Point,
    theta: float,
    drift: Vector,
    free: Indices,
    working: Indices,
) -> tuple[Matrix, Vector]:
    """On the free assets: the rows' gradients, the force and the gradient of risk^2 / 2;
    and beside these the curvature."""
    m, weights, terms, places = working.size, point.weights, point.terms, assets.places
    columns, curvature = np.zeros((m + 2, free.size)), np.empty(free.size)
    basis = np.empty((len(terms), free.size))  # each layer's slope
    robust = point.duals[ROBUST] / theta
    for a, i in enumerate(free):
        w, segment = weights[i], point.segment[i]
        basis[SLOPE, a], basis[SQUARE, a], curvature[a] = 1.0, w, terms[SQUARE, i]
        force = terms[SLOPE, i] + assets.slopes[segment, i] + curvature[a] * w
        for p in assets.kinked:
            basis[KINKS + p, a] = 1.0 if assets.edges[segment, i] >= places[p, i] else -1.0
            force += terms[KINKS + p, i] * basis[KINKS + p, a]
        if assets.has_impact:
            root = sqrt(abs(w - places[1, i]))
            basis[IMPACT, a] = 1.5 * root * np.sign(w - places[1, i])
            force += terms[IMPACT, i] * basis[IMPACT, a]
            curvature[a] += 0.75 * terms[IMPACT, i] / max(root, 1e-30)
        x, lag = w - risk.origin[i], dot(risk.root[i], drift)
        columns[m, a] = force + (theta + risk.further) * lag
        columns[m + 1, a] = point.common[i] + lag + risk.specific[i] * x
        if risk.robust > 0:
            columns[m + 1, a] += robust * rows.coefficients[ROBUST, i] * np.sign(x)
    b = 0
    for t, owner in enumerate(rows.owner):  # both they and `working` are in order
        while b < m and working[b] < owner:
            b += 1
        if b < m and working[b] == owner:
            coefficients, slopes = rows.coefficients[rows.line[t]], basis[rows.layer[t]]
            for a, i in enumerate(free):
                columns[b, a] += coefficients[i] * slopes[a]
    return columns, curvature
