"""The Lagrangian bound on a node's objective, at any duals.

Each row, group and count is moved into the objective with its dual. Each variance keeps its
diagonal in the assets' separable terms, and its other parts are replaced by tangents. Any other
nonseparable form is replaced by a minorant. What is left separates by item, so

    objective <= constant - offset - sum_i min over i's allowed pieces of L_i

where L_i is item i's part of the minimised Lagrangian. By weak duality this holds whatever the
duals are. At the best ones it is the optimum of the items' convex envelopes.

This is the check of the nonconvex search: it shares no code with the search for the duals.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from service.construction.nonconvex.intervals import implied_bounds
from service.construction.nonconvex.pieces import Pieces
from service.construction.nonconvex.variances import VarianceTerm
from service.model import forms
from service.model.arrays import Mask, Matrix, Vector
from service.model.program import Program
from service.model.separable_terms import LARGEST_WEIGHT, SeparableTerms
from service.solvers.asset_check import least_values
from service.solvers.check import stacked_boxes

# The bound is raised by this share of the sizes that it adds up: a few times float64's precision,
# so that rounding cannot make it too low.
_ROUNDING = 1e-15


@dataclass(frozen=True)
class BoundDuals:
    """The duals that give a bound, in the program's own units. Any values are allowed, since the
    bound clips each to its range."""

    weights: Vector  # (n,): where tangents are taken, for forms that have no other minorant
    rows: Vector  # one for each of the program's rows
    blocks: tuple[Vector, ...]  # for each block, one for each group
    minorants: dict[int, forms.Separable]  # of nonseparable forms, keyed as `Program.terms`
    thetas: Vector  # for each variance term, the coefficient of r^2 / 2
    exposures: tuple[Vector, ...]  # for each variance term (k + 1,): its factors, its robust part
    counts: Vector  # (2,): of the numbers of holdings and of trades
    gains: Vector  # one for each limit on realised gains
    large: Vector  # one for each limit on large holdings
    links: Vector  # (items,): of "a group's weights add up to its position"; unused for assets


class Node(NamedTuple):
    """The set of patterns that take only `allowed` pieces, and have counts in these ranges."""

    allowed: Mask  # (pieces, items)
    min_counts: Vector  # (2,): of holdings and of trades
    max_counts: Vector  # (2,)


class PieceLagrangian(NamedTuple):
    """The minimised Lagrangian. For an item i at position x in piece p, its part is separable_i(x)
    + constants[p, i] + slopes[p, i] x. The whole is their sum plus `offset`."""

    separable: SeparableTerms  # of the assets
    constants: Matrix  # (pieces, items): the fees, and the counts times their duals
    slopes: Matrix  # (pieces, items): only groups have any
    offset: float


class NodeBound(NamedTuple):
    """A node's bound, and the reduced cost of each piece."""

    value: float  # no pattern of the node has a higher objective
    losses: Matrix  # (pieces, items): a pattern with that piece is at least this far below `value`


class LagrangianBounds:
    """Computes bounds for one program. `ends` (2, pieces, items) has each piece's lower and upper
    end, made finite by the bounds that the hard limits imply and by the largest weight allowed."""

    def __init__(self, program: Program, pieces: Pieces, variances: Sequence[VarianceTerm]) -> None:
        self.program, self.pieces, self.variances = program, pieces, variances
        self._boxes = stacked_boxes(
            [box for box in program.boxes if box.priority < inf], program.size
        )
        far = np.full(pieces.items.size - pieces.size, inf)
        floor, ceiling = implied_bounds(program)
        floor = np.maximum(np.append(floor, -far), -LARGEST_WEIGHT)
        ceiling = np.minimum(np.append(ceiling, far), LARGEST_WEIGHT)
        self.ends = np.array([np.maximum(pieces.lower, floor), np.minimum(pieces.upper, ceiling)])
        self.ends[0] = np.minimum(*self.ends)

    def at(self, duals: BoundDuals, node: Node) -> NodeBound:
        lagrangian = self.lagrangian(duals, node)
        least = self.least(lagrangian, node.allowed, duals.weights)
        each = least.min(axis=0)
        value = self.program.constant - lagrangian.offset - float(each.sum())
        value += _ROUNDING * (abs(lagrangian.offset) + float(np.abs(each).sum()))
        return NodeBound(inf if np.isnan(value) else value, least - each)

    def least(self, lagrangian: PieceLagrangian, allowed: Mask, near: Vector) -> Matrix:
        """(pieces, items): the minimum of each item's part of the Lagrangian on each piece, and
        infinity where it is not allowed. `near` (n,) are weights near the minimisers."""
        size, separable = self.pieces.size, lagrangian.separable
        ends = self.ends[:, :, :size].copy()
        ends[0][~allowed[:, :size]] = inf
        least = (lagrangian.slopes * self.ends).min(axis=0) + lagrangian.constants
        least[:, :size] += least_values(
            separable.coefficients, separable.centres, self._boxes, ends, near
        )
        return np.where(allowed, least, inf)

    def lagrangian(self, duals: BoundDuals, node: Node, variances: bool = True) -> PieceLagrangian:
        """The Lagrangian at these duals; without the variance terms, unless `variances`."""
        total = _LagrangianSum(self.program, self.pieces, duals)
        total.add_rows(skipped={j for variance in self.variances for j in variance.rows})
        total.add_objective_terms()
        total.add_blocks()
        if variances:
            total.add_variances(self.variances)
        total.add_tax_and_gains()
        total.add_counts(node)
        total.add_large_holdings()
        return total.result()


class _LagrangianSum:
    """Adds up a Lagrangian, starting from the program's separable terms and the fees.

    Separable terms drop constants. So `_value` follows the true sum at the weights `_at`, without
    the pieces' constants and slopes, and the offset is the difference of the two there.
    """

    def __init__(self, program: Program, pieces: Pieces, duals: BoundDuals) -> None:
        self._program, self._pieces, self._duals, self._at = program, pieces, duals, duals.weights
        self._terms = program.separable.copy()
        self._constants = pieces.fee_scale * pieces.fees
        self._slopes = np.zeros(self._constants.shape)
        self._value = float(self._terms.values(self._at).sum())

    def result(self) -> PieceLagrangian:
        offset = self._value - float(self._terms.values(self._at).sum())
        return PieceLagrangian(self._terms, self._constants, self._slopes, offset)

    def add_rows(self, skipped: set[int]) -> None:
        """The `skipped` rows are risk limits that variance terms stand for."""
        rows = zip(self._program.rows, self._duals.rows.tolist(), strict=True)
        for j, (row, given) in enumerate(rows):
            if j in skipped:
                continue
            if dual := float(_clipped(given, row.lower, row.upper, row.priority)):
                bound = row.upper if dual > 0 else row.lower
                self._value += self._add_minorant(j, row.form, dual) - dual * bound
                if row.limit in self._pieces.cost_limits:
                    self._constants = self._constants + dual * self._pieces.fees

    def add_objective_terms(self) -> None:
        for number, (form, coefficient) in enumerate(self._program.objective_terms):
            self._value += self._add_minorant(~number, form, coefficient)

    def add_blocks(self) -> None:
        for block, given in zip(self._program.blocks, self._duals.blocks, strict=True):
            duals = _clipped(given, block.lower, block.upper, block.priority)
            bounds = np.where(duals > 0, block.upper, np.where(duals < 0, block.lower, 0.0))
            self._value += self._add(block.form.weighted(duals), 1.0) - float(duals @ bounds)

    def add_variances(self, variances: Sequence[VarianceTerm]) -> None:
        thetas, exposures = self._duals.thetas.tolist(), self._duals.exposures
        for variance, theta, duals in zip(variances, thetas, exposures, strict=True):
            self._value += _add_variance(self._terms, variance, theta, duals, self._at)

    def add_tax_and_gains(self) -> None:
        """These enter exactly, since each is convex on each piece."""
        if self._pieces.tax:
            self._value += self._add(self._pieces.tax.exact, 1.0)
        for gain, given in zip(self._pieces.gains, self._duals.gains.tolist(), strict=True):
            dual = min(max(given, 0.0), gain.priority)
            self._value += self._add(gain.terms.exact, dual) - dual * gain.most

    def add_counts(self, node: Node) -> None:
        duals = _clipped(self._duals.counts, node.min_counts, node.max_counts, inf)
        counts = self._pieces.counts
        self._constants = self._constants + duals[0] * counts[0] + duals[1] * counts[1]
        self._value -= float(duals @ np.where(duals > 0, node.max_counts, node.min_counts))

    def add_large_holdings(self) -> None:
        """Each group has a position of its own, which a link's dual ties to its assets' sum."""
        duals = np.maximum(self._duals.large, 0).tolist()
        for large, dual in zip(self._pieces.large, duals, strict=True):
            links = self._duals.links[large.items]
            linked = large.sums.weighted(large.by_group(links))
            self._value += self._add(linked, 1.0) - dual * large.most
            self._slopes += dual * large.slopes(self._slopes.shape)
            self._slopes[:, large.items] -= links

    def _add(self, form: forms.Separable, coefficient: float) -> float:
        return _add(self._terms, form, coefficient, self._at)

    def _add_minorant(self, number: int, form: forms.ScalarForm, coefficient: float) -> float:
        """`number` is the form's key in `Program.terms`."""
        minorant = self._duals.minorants.get(number)
        return _ADD_MINORANT[form](self, form, coefficient, minorant)

    def _add_separable(self, form: forms.Separable, coefficient: float, _: None) -> float:
        return self._add(form, coefficient)

    def _add_nonseparable(
        self, form: forms.Nonseparable, coefficient: float, minorant: forms.Separable | None
    ) -> float:
        """Adds the minorant that a solver found, or else the tangent."""
        return self._add(minorant or form.minorant(None, self._at), coefficient)

    def _add_trade_costs(
        self, form: forms.TradeCosts, coefficient: float, lines: forms.AssetLines | None
    ) -> float:
        """A line knows nothing of the cost's curvature, and makes closing a position look cheap.
        But on a piece that is one point the cost is known exactly, so the difference is added
        there."""
        lines, size = lines or form.minorant(None, self._at), self._pieces.size
        lower, upper = self._pieces.lower[:, :size], self._pieces.upper[:, :size]
        is_point = (lower == upper) & np.isfinite(lower)
        points = np.where(is_point, lower, 0.0)
        shortfalls = np.zeros(self._constants.shape)
        shortfalls[:, :size] = form.terms(points) - (lines.coefficients * points + lines.intercepts)
        shortfalls[:, :size] *= is_point
        self._constants = self._constants + coefficient * shortfalls
        return self._add(lines, coefficient)

    def _add_risk_tangent(self, form: forms.Risk, coefficient: float, _: None) -> float:
        """A risk is the norm of its parts p, so it is at least u'p, where u = p(at) / |p(at)|."""
        parts, rank = form.parts(self._at), form.model.root.shape[1]
        parts *= coefficient / (sqrt(parts @ parts) or inf)
        slopes = np.sqrt(form.model.specific) * parts[rank:-1]
        return self._add(_weighted_parts(form, parts[:rank], parts[-1], slopes), 1.0)


_ADD_MINORANT: forms.FormTable[Callable[..., float]] = forms.FormTable(
    {
        forms.Separable: _LagrangianSum._add_separable,
        forms.Nonseparable: _LagrangianSum._add_nonseparable,
        forms.TradeCosts: _LagrangianSum._add_trade_costs,
        forms.Risk: _LagrangianSum._add_risk_tangent,
    }
)


def _clipped(
    duals: Vector | float, lower: Vector | float, upper: Vector | float, priority: float
) -> Vector:
    """The nearest valid duals: positive only for an upper bound, negative only for a lower one, and
    no larger in size than the priority."""
    lowest, highest = np.where(lower > -inf, -priority, 0), np.where(upper < inf, priority, 0)
    return np.minimum(np.maximum(duals, lowest), highest)


def _add(separable: SeparableTerms, form: forms.Separable, coefficient: float, at: Vector) -> float:
    """Adds the form times `coefficient` to the terms. Like every `_add` function here, it returns
    the value of what it added, constant included, at the weights `at`."""
    form.add_to(separable, coefficient)
    return coefficient * form.value(at)


def _add_variance(
    separable: SeparableTerms, variance: VarianceTerm, theta: float, duals: Vector, at: Vector
) -> float:
    """Adds a minorant of the variance term. In theta r^2 / 2 the specific variance is kept exactly.
    Each factor exposure p, and the robust part, has a dual y, and theta p^2 / 2 >= y p - y^2 / (2
    theta)."""
    form, theta = variance.form, min(max(theta, variance.least), variance.most)
    if theta == 0:
        return 0.0
    squares = forms.SeparableSum(None, form.centre, form.origin, squares=form.model.specific)
    value = _add(separable, squares, theta / 2, at) - float(duals @ duals) / (2 * theta)
    value += _add(separable, _weighted_parts(form, duals[:-1], max(duals[-1], 0.0), 0.0), 1.0, at)
    return value - ((theta - variance.least) * variance.cap**2 / 2 if variance.rows else 0.0)


def _weighted_parts(
    form: forms.Risk, factors: Vector, robust: float, specific_slopes: Vector | float
) -> forms.SeparableSum:
    """The risk's factor exposures times `factors` (k,), plus its robust part times `robust`, plus
    `specific_slopes` (n,) times the weights from its origin."""
    sizes = robust * sqrt(form.uncertainty) * form.model.volatility
    slopes = form.model.root @ factors + specific_slopes
    return forms.SeparableSum(sizes, form.centre, form.origin, slopes)
