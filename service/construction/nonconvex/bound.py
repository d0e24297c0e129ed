"""The check of a nonconvex bound. It shares no code with the search for the multipliers.

Every sum is priced, the counts too, and each variance keeps its diagonal in the assets' own terms.
Each unit is then minimised over its pieces. That is a bound whatever the multipliers are, and at
the best of them it is the optimum of the units' convex envelopes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from service.construction.nonconvex.intervals import implied_bounds
from service.construction.nonconvex.pieces import Pieces
from service.construction.nonconvex.variances import Variance
from service.model import forms
from service.model.arrays import Mask, Matrix, Vector
from service.model.program import Program, Row
from service.model.separable_terms import LARGEST_WEIGHT, SeparableTerms
from service.solvers.asset_check import least_values
from service.solvers.check import stacked


@dataclass(frozen=True)
class Prices:
    """Multipliers, in the program's own units. Any are allowed, and are clipped to their range."""

    weights: Vector  # risk limits that are not among the variances are tangents here
    rows: Vector
    blocks: tuple[Vector, ...]
    below: dict[int, forms.Separable]  # what stands for each row or charge of a `Nonseparable` form
    thetas: Vector  # by variance; with the next, the prices of its common and robust parts
    exposures: tuple[Vector, ...]
    counts: Vector
    gains: Vector
    large: Vector
    links: Vector  # by unit: of its group's weights, less its own position


class Choice(NamedTuple):
    """The patterns that a bound is for."""

    allowed: Mask
    fewest: Vector
    caps: Vector


class Priced(NamedTuple):
    """The minimised Lagrangian is the sum of these."""

    own: SeparableTerms
    constants: Matrix  # (pieces, units)
    slopes: Matrix  # likewise; only groups have any
    offset: float


class Bound(NamedTuple):
    value: float  # no pattern of the choice has a higher objective
    losses: Matrix  # (pieces, units): by how much each piece lowers that


class Bounds:
    def __init__(self, program: Program, pieces: Pieces, variances: Sequence[Variance]) -> None:
        self.program, self.pieces, self.variances = program, pieces, variances
        self._boxes = stacked([box for box in program.boxes if box.priority < inf], program.size)
        far = np.full(pieces.units.size - pieces.size, inf)
        floor, ceiling = implied_bounds(program)
        floor = np.maximum(np.append(floor, -far), -LARGEST_WEIGHT)
        ceiling = np.minimum(np.append(ceiling, far), LARGEST_WEIGHT)
        self.ends = np.array([np.maximum(pieces.lower, floor), np.minimum(pieces.upper, ceiling)])
        self.ends[0] = np.minimum(*self.ends)

    def at(self, prices: Prices, choice: Choice) -> Bound:
        priced = self.priced(prices, choice)
        least = self.least(priced, choice.allowed, prices.weights)
        each = least.min(axis=0)
        value = self.program.constant - priced.offset - float(each.sum())
        # What rounding in these sums could hide.
        value += 1e-15 * (abs(priced.offset) + float(np.abs(each).sum()))
        return Bound(inf if np.isnan(value) else value, least - each)

    def least(self, priced: Priced, allowed: Mask, near: Vector) -> Matrix:
        size, own = self.pieces.size, priced.own
        ends = self.ends[:, :, :size].copy()
        ends[0][~allowed[:, :size]] = inf
        least = (priced.slopes * self.ends).min(axis=0) + priced.constants
        least[:, :size] += least_values(own.coefficients, own.centres, self._boxes, ends, near)
        return np.where(allowed, least, inf)

    def priced(self, prices: Prices, choice: Choice, variances: bool = True) -> Priced:
        program, pieces, at = self.program, self.pieces, prices.weights
        own, constants = program.separable.copy(), pieces.fee_scale * pieces.fees
        value = float(own.values(at).sum())  # of the Lagrangian at `at`, but for the pieces' parts
        covered = {j for variance in self.variances for j in variance.rows}
        for j, (row, dual) in enumerate(zip(program.rows, prices.rows.tolist(), strict=True)):
            if j not in covered and (
                dual := float(_clipped(dual, row.lower, row.upper, row.priority))
            ):
                value += _add_row(own, row, dual, at, prices.below.get(j))
                constants = (
                    constants + dual * pieces.fees if row.limit in pieces.costed else constants
                )
        for number, (form, price) in enumerate(program.objective_terms):
            assert isinstance(form, forms.Nonseparable)
            value += _add(own, prices.below.get(~number) or form.minorant(None, at), price, at)
        for block, duals in zip(program.blocks, prices.blocks, strict=True):
            duals = _clipped(duals, block.lower, block.upper, block.priority)
            bounds = np.where(duals > 0, block.upper, np.where(duals < 0, block.lower, 0.0))
            value += _add(own, block.form.weighted(duals), 1.0, at) - float(duals @ bounds)
        for given in zip(self.variances, prices.thetas.tolist(), prices.exposures, strict=True):
            value += _add_variance(own, *given, at) if variances else 0.0
        if pieces.tax:
            value += _add(own, pieces.tax.exact, 1.0, at)
        for gain, dual in zip(pieces.gains, prices.gains.tolist(), strict=True):
            dual = min(max(dual, 0.0), gain.priority)
            value += _add(own, gain.terms.exact, dual, at) - dual * gain.most
        duals = _clipped(prices.counts, choice.fewest, choice.caps, inf)
        constants = constants + duals[0] * pieces.counts[0] + duals[1] * pieces.counts[1]
        value -= float(duals @ np.where(duals > 0, choice.caps, choice.fewest))
        slopes = np.zeros(constants.shape)
        for large, dual in zip(pieces.large, np.maximum(prices.large, 0).tolist(), strict=True):
            links = prices.links[large.units]
            value += (
                _add(own, large.sums.weighted(large.spread(links)), 1.0, at) - dual * large.most
            )
            slopes += dual * large.slopes(slopes.shape)
            slopes[:, large.units] -= links
        return Priced(own, constants, slopes, value - float(own.values(at).sum()))


def _clipped(
    duals: Vector | float, lower: Vector | float, upper: Vector | float, priority: float
) -> Vector:
    lowest, highest = np.where(lower > -inf, -priority, 0), np.where(upper < inf, priority, 0)
    return np.minimum(np.maximum(duals, lowest), highest)


def _add(own: SeparableTerms, form: forms.Separable, price: float, at: Vector) -> float:
    """Returns what that adds at `at`, as do the two below."""
    form.add_to(own, price)
    return price * form.value(at)


def _add_row(
    own: SeparableTerms, row: Row, dual: float, at: Vector, below: forms.Separable | None
) -> float:
    form, bound = row.form, dual * (row.upper if dual > 0 else row.lower)
    if isinstance(form, forms.Nonseparable):
        form = below or form.minorant(None, at)
    if not isinstance(form, forms.Separable):
        assert isinstance(form, forms.Risk)
        parts, model = form.parts(at), form.model
        parts *= dual / (sqrt(parts @ parts) or inf)
        slopes = np.sqrt(model.specific) * parts[model.root.shape[1] : -1]
        return _add_parts(own, form, parts[: model.root.shape[1]], parts[-1], slopes, at) - bound
    return _add(own, form, dual, at) - bound


def _add_variance(
    own: SeparableTerms, variance: Variance, theta: float, prices: Vector, at: Vector
) -> float:
    """theta r^2 / 2, of which the square of each common part p is at least 2 y p - y^2."""
    form, theta = variance.form, min(max(theta, variance.least), variance.most)
    if theta == 0:
        return 0.0
    squares = forms.SeparableSum(None, form.centre, form.origin, squares=form.model.specific)
    value = _add(own, squares, theta / 2, at) - float(prices @ prices) / (2 * theta)
    value += _add_parts(own, form, prices[:-1], max(prices[-1], 0.0), 0.0, at)
    return value - ((theta - variance.least) * variance.cap**2 / 2 if variance.rows else 0.0)


def _add_parts(
    own: SeparableTerms,
    form: forms.Risk,
    common: Vector,
    robust: float,
    more: Vector | float,
    at: Vector,
) -> float:
    sizes = robust * sqrt(form.uncertainty) * form.model.volatility
    slopes = form.model.root @ common + more
    return _add(own, forms.SeparableSum(sizes, form.centre, form.origin, slopes), 1.0, at)
