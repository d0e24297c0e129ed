"""The arrays that the kernels share. The objective and the rows are scaled to order one."""

from typing import NamedTuple

from service.model.arrays import Indices, Matrix, Vector

LINEAR = -1  # the `centre` of a row without absolute values
ROBUST = 0  # the row of s'|x|, whose multiplier prices the covariance uncertainty


class Assets(NamedTuple):
    """Each asset's own terms. Its piecewise linear part has B bends."""

    cost: Vector
    centres: Matrix  # (3, n)
    kinks: Matrix  # (3, n)
    impact: Vector  # the slope's coefficient, 1.5 kappa; empty if all are zero
    edges: Matrix  # (B + 1, n) where each segment begins, from minus infinity upwards
    slopes: Matrix  # (B + 1, n) what the soft boxes add on each segment
    lower: Vector
    upper: Vector


class Rows(NamedTuple):
    """The sums over assets. Each has one bound, and a multiplier confined to [low, high]."""

    coefficients: Matrix  # (m, n)
    centre: Indices
    bound: Vector
    low: Vector
    high: Vector


class Risk(NamedTuple):
    root: Matrix  # (n, k)
    specific: Vector
    origin: Vector
    robust: float  # uncertainty * unit^2, as the robust row is divided by the unit
    unit: float  # a typical asset's volatility
    aversion: float
    targets: Vector  # one per risk limit
    priorities: Vector


class Point(NamedTuple):
    """The multipliers, the prices that they set, and the assets' answer to those."""

    duals: Vector  # (m,)
    exposure: Vector  # (k,) the multiplier of root'x, divided by theta
    common: Vector  # (n,) root exposure
    price: Vector
    kinks: Matrix  # (3, n)
    curvature: Vector
    weights: Vector
    segment: Indices  # which one each weight is inside; -1 on a bend or a bound


class Step(NamedTuple):
    """A Newton direction, and what it predicts."""

    duals: Vector
    exposure: Vector
    free: Indices  # the assets off their bends
    weights: Vector  # the move of those assets
    variance_slope: float  # -d(risk^2 / 2) / d theta
    solved: bool
