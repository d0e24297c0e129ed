"""The records that the kernels share.

The objective is divided by the program's scale and each row by its own, so slopes and duals are
of order one. In shapes, n counts the assets and any auxiliary variables, k the factors, m the
rows, P the centres and G the groups.

A matrix of `terms`, (KINKS + P, n), holds the coefficients of each asset's function

    terms[SLOPE] w + terms[SQUARE] w^2 / 2 + terms[IMPACT] |w - holdings|^1.5
        + sum_p terms[KINKS + p] |w - centres[p]|

Its first index is called the kind of a term. This is the layout of `SeparableTerms`, except that
SQUARE multiplies w^2 / 2 and not the squared trade.
"""

from typing import NamedTuple

from service.model.arrays import Indices, Mask, Matrix, Vector
from service.model.separable_terms import Centre

HOLDINGS = int(Centre.HOLDINGS)  # as a plain index, for the kernels
ROBUST_ROW = 0  # the row of s'|x|, for covariance uncertainty. Without any, it is there but empty
# A hard limit whose dual passes this is taken to be infeasible. Scaled duals are of order one, and
# beside one this large the objective's slopes keep only half of their digits.
DIVERGED_DUAL = 1e8


class PackedAssets(NamedTuple):
    """The B kinks that cut each asset's weight into B + 1 smooth segments, and its hard bounds."""

    centres: Matrix  # (P, n)
    kinked: Indices  # the centres whose kinks are read from `terms`; the others' are in `slopes`
    has_impact: bool
    edges: Matrix  # (B + 1, n) where each segment begins, from minus infinity upwards
    slopes: Matrix  # (B + 1, n) the slope that soft boxes and fixed kinks add on each segment
    lower: Vector  # (n,)
    upper: Vector  # (n,)


class PackedRows(NamedTuple):
    """The separable sums h_j(w). Each row has one bound, so a range takes two rows.

    A row is a sum of terms, of which there are T in all, in the order of their rows. A term is one
    of V vectors of coefficients times the function of its kind. The two rows of a range share
    their vectors.

    The dual of an upper bound lies in [0, priority], that of a lower bound in [-priority, 0], and
    that of an equation in [-priority, priority]. A hard limit's priority is infinite.
    """

    coefficients: Matrix  # (V, n)
    nonzero: Indices  # the assets that have a coefficient, for each sparse vector in turn
    nonzero_starts: Indices  # (V + 1,) into `nonzero`; a dense vector's range is empty
    term_vector: Indices  # (T,) into `coefficients`
    term_row: Indices  # (T,)
    term_kind: Indices  # (T,)
    term_slot: Indices  # (T,) the position of the term's kind in `kinds`
    kinds: Indices  # the kinds of term that the duals change; the first is always SLOPE
    bound: Vector  # (m,)
    dual_lower: Vector  # (m,)
    dual_upper: Vector  # (m,)
    # (m,) A row with r > 0 is not a constraint but the cost (h - bound)^2 / (2 r), which takes
    # r dual^2 / 2 from the dual function. That is how (s'|x|)^2 enters.
    regularisation: Vector


class PackedGroups(NamedTuple):
    """Bounds on disjoint groups' sums of size |x_i| + tilt x_i, for x = w - centres[centre]."""

    members: Indices  # the assets of each group in turn
    starts: Indices  # (G + 1,) into `members`
    centre: int
    size: float
    tilt: float
    lower: Vector  # (G,)
    upper: Vector  # (G,)
    priority: float


class PackedRisk(NamedTuple):
    """The leading risk, which is the one whose theta the kernels search for. With x = w - origin,

    risk^2 = |root'x|^2 + specific'x^2 + robust (s'|x| / scale)^2
    """

    root: Matrix  # (n, k)
    specific: Vector  # (n,) variances
    origin: Vector  # (n,)
    robust: float  # uncertainty * scale^2, as the robust row is divided by the scale
    scale: float  # a typical asset's volatility
    aversion: float
    # The sum of the thetas of further risks on the same root. The factors' variance has the
    # coefficient theta + further_theta, which is called `factor_theta`.
    further_theta: float
    further_specific_theta: float  # the part of that from risks that have specific variance too
    targets: Vector  # the upper bound of each limit on this risk, tightest first
    priorities: Vector  # of those limits


class PackedProgram(NamedTuple):
    """A whole program, as the kernels take it."""

    objective: Matrix  # its separable terms
    assets: PackedAssets
    groups: PackedGroups
    rows: PackedRows
    risk: PackedRisk


class FirstIterate(NamedTuple):
    """Where the kernels start. They overwrite the three arrays with their answer."""

    weights: Vector  # (n,)
    duals: Vector  # (m,)
    group_duals: Vector  # (G,)
    theta: float
    proximal: float  # the proximal term's curvature, divided by sqrt(n)


class DualPoint(NamedTuple):
    """The duals, the Lagrangian that they give, and the weights that minimise it."""

    duals: Vector  # (m,)
    exposure: Vector  # (k,) the dual of root'x over `factor_theta`; at the optimum, root'x itself
    common: Vector  # (n,) root @ exposure
    terms: Matrix  # the Lagrangian's, without the groups' duals
    weights: Vector  # (n,)
    segment: Indices  # (n,) the one that each free asset is inside; -1 at a kink or a bound
    group_duals: Vector  # (G,)
    binding: Mask  # (G,) whether the group's dual holds its sum at a bound


class DualStep(NamedTuple):
    """A Newton direction, and the changes that it predicts."""

    duals: Vector  # (m,) the change in `DualPoint.duals`
    exposure: Vector  # (k,) the change in `DualPoint.exposure`
    free: Indices  # the free assets
    weights: Vector  # the change in the weight of each of those
    variance_slope: float  # -d(risk^2 / 2) / d theta, with the binding rows kept at their bounds
    solved: bool  # if not, the factorisation failed and the other fields mean nothing
