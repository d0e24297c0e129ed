"""The half of the check that prices the sums over assets."""

from math import inf, isfinite, sqrt

import numpy as np

from service.model import forms
from service.model.arrays import Vector
from service.model.program import HARD_TOLERANCE, Block, Program, Row
from service.model.separable_terms import SeparableTerms
from service.solvers.solution import Candidate, CheckFailedError

_MARGIN = 1e-8  # in a limit's unit: this near its bound, it may have a dual


class Lagrangian:
    """Every sum over assets, priced into their own terms. `gap` is what that loses at the weights,
    and `penalty` what the sums cost there. A charge may be negative: `charged_size` is what taking
    its size instead would add."""

    def __init__(self, program: Program, candidate: Candidate) -> None:
        self._claim, self._weights = candidate, candidate.weights
        self.own, self.budget_dual = program.separable.copy(), program.cash_return
        self.gap = self.penalty = self.charged_size = 0.0
        self.below: dict[int, forms.Separable] = {}
        parts = {key: form.parts(self._weights) for key, form in program.risks.items()}
        self._risks = {key: sqrt(part.dot(part)) for key, part in parts.items()}
        self._risk_duals = dict.fromkeys(parts, 0.0)
        claims = zip(program.rows, candidate.row_duals.tolist(), strict=True)
        self.row_duals = [self._price_row(j, row, dual) for j, (row, dual) in enumerate(claims)]
        self.block_duals = tuple(
            self._price_block(block, candidate.block_duals[b])
            for b, block in enumerate(program.blocks)
        )
        for number, (charged, price) in enumerate(program.objective_terms):
            value = self._value(charged)
            self.penalty += price * value
            self.charged_size += price * (abs(value) - value)
            self._price(~number, charged, value, price)
        for key, form in program.risks.items():
            aversion = program.risk_aversion if key == program.risk.key else 0.0
            self.penalty += aversion * self._risks[key] ** 2
            prices, dual = candidate.risk_duals.get(key), self._risk_duals[key]
            self.gap += _price_risk(form, parts[key], prices, aversion, dual, self.own)

    def _value(self, form: forms.ScalarForm) -> float:
        return self._risks[form.key] if isinstance(form, forms.Risk) else form.value(self._weights)

    def _price_row(self, index: int, row: Row, claimed: float) -> float:
        value = self._value(row.form)
        charge, dual = _penalty(row, value), _admissible(row, value, claimed)
        self.penalty += charge
        self.gap += charge
        if dual != 0:
            self.gap -= dual * (value - (row.upper if dual > 0 else row.lower))
            self._price(index, row.form, value, dual)
        return dual

    def _price(self, number: int, form: forms.ScalarForm, value: float, dual: float) -> None:
        if isinstance(form, forms.Risk):
            self._risk_duals[form.key] += dual
            return
        if isinstance(form, forms.Nonseparable):
            prices = self._claim.form_duals.get(number)
            if not isfinite(value if prices is None else value + prices.sum()):
                raise CheckFailedError("not finite")
            form = form.minorant(None if prices is None else prices / dual, self._weights)
            self.below[number] = form
            self.gap += dual * (value - form.value(self._weights))
        assert isinstance(form, forms.Separable)
        form.add_to(self.own, dual)
        self.budget_dual -= dual * form.cash if isinstance(form, forms.Linear) else 0.0

    def _price_block(self, block: Block, claimed: Vector) -> Vector:
        """As a row for each group."""
        values, violations = block.form.values(self._weights), block.violations(self._weights)
        if not np.isfinite(claimed).all():
            raise CheckFailedError("not finite")
        if block.priority == inf and violations.max() > HARD_TOLERANCE:
            raise CheckFailedError("breaks a hard limit")
        charge = (
            0.0 if block.priority == inf else block.priority * violations[violations > 1e-14].sum()
        )
        highest = np.where(values >= block.upper - _MARGIN, block.priority, 0.0)
        lowest = np.where(values <= block.lower + _MARGIN, -block.priority, 0.0)
        violated = np.where(values > block.upper, highest, lowest)
        duals = np.where(violations > _MARGIN, violated, np.clip(claimed, lowest, highest)) + 0.0
        bounds = np.where(duals > 0, block.upper, np.where(duals < 0, block.lower, values))
        self.penalty += float(charge)
        self.gap += float(charge - duals @ (values - bounds))
        block.form.weighted(duals).add_to(self.own, 1.0)
        return duals


def _penalty(row: Row, value: float) -> float:
    violation = row.violation(value)
    if row.priority < inf:
        return row.priority * violation if violation > 1e-14 * row.scale else 0.0
    if violation > row.tolerance:
        raise CheckFailedError("breaks a hard limit")
    return 0.0


def _admissible(row: Row, value: float, dual: float) -> float:
    """Zero when slack, the priority when violated, and otherwise of the right sign and size."""
    margin = _MARGIN * row.scale
    if row.violation(value) > margin:
        return row.priority if value > row.upper else -row.priority
    highest = row.priority if value >= row.upper - margin else 0.0
    lowest = -row.priority if value <= row.lower + margin else 0.0
    return min(max(dual, lowest), highest) + 0.0


def _price_risk(
    form: forms.Risk,
    parts: Vector,
    prices: Vector | None,
    aversion: float,
    dual: float,
    own: SeparableTerms,
) -> float:
    """Bound h(r) = aversion r^2 + dual r below by prices'parts - h*(|prices|).

    Adds that bound's slopes to `own`, and returns its slack at these weights.
    """
    risk = sqrt(parts.dot(parts))
    if prices is None:
        prices = parts * (2 * aversion + (dual / risk if risk > 0 else 0.0))
    norm = sqrt(prices.dot(prices))
    conjugate = 0.0
    if norm > dual and aversion > 0:
        conjugate = (norm - dual) ** 2 / (4 * aversion)
    elif norm > dual:
        prices = prices * (dual / norm)
    model = form.model
    rank = model.root.shape[1]
    robust = max(float(prices[-1]), 0.0)
    own.slope[:] += model.root.dot(prices[:rank]) + model.specific_volatility * prices[rank:-1]
    own.kinks[form.centre] += robust * sqrt(form.uncertainty) * model.volatility
    bound = float(prices[:-1].dot(parts[:-1])) + robust * float(parts[-1]) - conjugate
    return aversion * risk**2 + dual * risk - bound
