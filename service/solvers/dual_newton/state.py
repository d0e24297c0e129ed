"""The arrays that the kernels share. The objective and the rows are scaled to order one.

Terms are in the layers of `SeparableTerms`, but here the SQUARE layer is a curvature: it multiplies
w^2 / 2, and not the squared trade.
"""

from typing import NamedTuple

from service.model.arrays import Indices, Mask, Matrix, Vector

ROBUST = 0  # the row of s'|x|, whose multiplier prices the covariance uncertainty
DIVERGED = 1e8  # a hard limit's multiplier beyond this says that it cannot hold


class Assets(NamedTuple):
    """Where each asset's own term bends, in B places, and where it ends."""

    places: Matrix  # (P, n)
    kinked: Indices  # the places that any term has a kink at
    has_impact: bool
    edges: Matrix  # (B + 1, n) where each segment begins, from minus infinity upwards
    slopes: Matrix  # (B + 1, n) what the soft boxes add on each segment
    lower: Vector
    upper: Vector


class Rows(NamedTuple):
    """The sums over assets. Each has one bound, and a multiplier confined to [low, high].

    A row is the sum of one or more of the T terms, each of which is in one layer.
    """

    coefficients: Matrix  # (L, n) a line serves both of a sum's bounds
    nonzero: Indices  # line by line, where those with few coefficients have them
    starts: Indices  # (L + 1,) in `nonzero`; the other lines have none there
    line: Indices  # (T,) each term's
    owner: Indices  # its row
    layer: Indices
    slot: Indices  # that layer's place in `priced`
    priced: Indices  # the layers that rows have terms in; the first is SLOPE
    bound: Vector
    low: Vector
    high: Vector
    give: Vector  # a row with some is no bound, but costs excess^2 / (2 give)


class Groups(NamedTuple):
    """Disjoint sums of size |w - place| + tilt (w - place), each between two bounds."""

    members: Indices  # group by group
    starts: Indices  # (G + 1,) in `members`
    place: int
    size: float
    tilt: float
    lower: Vector
    upper: Vector
    priority: float


class Risk(NamedTuple):
    root: Matrix  # (n, k)
    specific: Vector
    origin: Vector
    robust: float  # uncertainty * unit^2, as the robust row is divided by the unit
    unit: float  # a typical asset's volatility
    aversion: float
    further: float  # what other risks on the same root add to theta, for the factors alone
    stand_by: float  # the part of that which curves each asset too
    targets: Vector  # one per risk limit
    priorities: Vector


class Point(NamedTuple):
    """The multipliers, the prices that they set, and the assets' answer to those."""

    duals: Vector  # (m,)
    exposure: Vector  # (k,) the multiplier of root'x, divided by the factors' theta
    common: Vector  # (n,) root exposure
    terms: Matrix  # (KINKS + P, n) without the groups' multipliers
    weights: Vector
    segment: Indices  # which one each weight is inside; -1 on a bend or a bound
    group_duals: Vector  # (G,)
    binding: Mask  # (G,) held at a bound


class Step(NamedTuple):
    """A Newton direction, and what it predicts."""

    duals: Vector
    exposure: Vector
    free: Indices  # the assets off their bends
    weights: Vector  # the move of those assets
    variance_slope: float  # -d(risk^2 / 2) / d theta
    solved: bool
