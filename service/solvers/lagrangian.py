"""The half of the check that replaces every term that joins assets by a separable one below it.

    a limit lower <= f(w) <= upper    by  y (f(w) - b), for its dual y; b is `upper` if y > 0,
                                      and `lower` if y < 0
    a nonseparable form               by  its minorant
    a risk                            by  the Fenchel-Young inequality; see `_add_risk_minorant`

The first is at most 0 where a hard limit holds, and at most a soft limit's penalty if |y| is at
most its priority. The duals are clipped so that this is so, whatever the solver gave.
"""

from collections.abc import Callable
from math import inf, isfinite, sqrt
from typing import Any, NamedTuple

import numpy as np

from service.model import forms
from service.model.arrays import Vector
from service.model.program import HARD_TOLERANCE, Block, Program, Row
from service.model.separable_terms import SeparableTerms
from service.solvers.solution import Candidate, CheckFailedError

# A limit within this many scales of its bound is binding, and may have a dual. It is wider than
# `HARD_TOLERANCE`, so that a hard limit which passes never takes its infinite priority as a dual.
_BINDING_MARGIN = 1e-8
# A soft limit's violation of up to this many scales is rounding error, and has no penalty. A high
# priority would otherwise magnify it into a gap.
_NEGLIGIBLE_VIOLATION = 1e-14


class Lagrangian:
    """The Lagrangian that a candidate's duals give. Building it raises `CheckFailedError` if the
    candidate breaks a hard row or block. Values are at its weights, in the objective's unit.

    separable        each asset's terms in the Lagrangian, without constants and boxes
    gap              the objective less the Lagrangian
    costs            the sum of the objective's terms, the risk aversion's term, and the penalties
                     of the soft rows and blocks
    size_correction  what `costs` would gain if negative terms counted by their absolute values
    minorants        what replaced each nonseparable form, by its number in `Program.terms`
    row_duals, block_duals, budget_dual    the duals that were used, after clipping
    """

    def __init__(self, program: Program, candidate: Candidate) -> None:
        self._form_duals, self._weights = candidate.form_duals, candidate.weights
        self.separable, self.budget_dual = program.separable.copy(), program.cash_return
        self.gap = self.costs = self.size_correction = 0.0
        self.minorants: dict[int, forms.Separable] = {}
        parts = {key: form.parts(self._weights) for key, form in program.risks.items()}
        self._risks = {key: sqrt(part.dot(part)) for key, part in parts.items()}
        self._risk_multipliers = dict.fromkeys(parts, 0.0)

        rows = zip(program.rows, candidate.row_duals.tolist(), strict=True)
        self.row_duals = [self._add_row(j, row, dual) for j, (row, dual) in enumerate(rows)]
        self.block_duals = tuple(
            self._add_block(block, candidate.block_duals[b])
            for b, block in enumerate(program.blocks)
        )
        for index, (term, coefficient) in enumerate(program.objective_terms):
            self._add_objective_term(~index, term, coefficient)
        # Risks come last, once every row and term has added to their multipliers.
        for key, form in program.risks.items():
            aversion = program.risk_aversion if key == program.risk.key else 0.0
            self.costs += aversion * self._risks[key] ** 2
            self.gap += _add_risk_minorant(
                self.separable,
                form,
                parts[key],
                duals=candidate.risk_duals.get(key),
                aversion=aversion,
                multiplier=self._risk_multipliers[key],
            )

    def _add_row(self, number: int, row: Row, given_dual: float) -> float:
        """Adds y (f(w) - b) in place of the row, and returns the dual y that it used."""
        handler = _HANDLERS[row.form]
        value = handler.value(self, row.form)
        penalty, dual = _penalty(row, value), _admissible_dual(row, value, given_dual)
        self.costs += penalty
        self.gap += penalty
        if dual != 0:
            self.gap -= dual * (value - (row.upper if dual > 0 else row.lower))
            handler.add(self, number, row.form, value, dual)
        return dual

    def _add_block(self, block: Block, given_duals: Vector) -> Vector:
        """`_add_row` for all of a block's groups at once. The duals have shape (groups,)."""
        values, violations = block.form.values(self._weights), block.violations(self._weights)
        if not np.isfinite(given_duals).all():
            raise CheckFailedError("not finite")
        penalty = 0.0
        if block.priority != inf:
            penalty = block.priority * violations[violations > _NEGLIGIBLE_VIOLATION].sum()
        elif violations.max() > HARD_TOLERANCE:
            raise CheckFailedError("breaks a hard limit")
        highest = np.where(values >= block.upper - _BINDING_MARGIN, block.priority, 0.0)
        lowest = np.where(values <= block.lower + _BINDING_MARGIN, -block.priority, 0.0)
        if_violated = np.where(values > block.upper, highest, lowest)
        clipped = np.clip(given_duals, lowest, highest)
        duals = np.where(violations > _BINDING_MARGIN, if_violated, clipped) + 0.0  # not -0.0
        bounds = np.where(duals > 0, block.upper, np.where(duals < 0, block.lower, values))
        self.costs += float(penalty)
        self.gap += float(penalty - duals @ (values - bounds))
        block.form.weighted(duals).add_to(self.separable, 1.0)
        return duals

    def _add_objective_term(self, number: int, form: forms.ScalarForm, coefficient: float) -> None:
        handler = _HANDLERS[form]
        value = handler.value(self, form)
        self.costs += coefficient * value
        self.size_correction += coefficient * (abs(value) - value)
        handler.add(self, number, form, value, coefficient)

    def _form_value(self, form: forms.ScalarForm) -> float:
        return form.value(self._weights)

    def _risk_value(self, form: forms.Risk) -> float:
        return self._risks[form.key]

    def _add_separable(self, _: int, form: forms.Separable, __: float, multiplier: float) -> None:
        form.add_to(self.separable, multiplier)

    def _add_linear(self, _: int, form: forms.Linear, __: float, multiplier: float) -> None:
        """Only a linear form can depend on cash, and so move the budget's dual."""
        form.add_to(self.separable, multiplier)
        self.budget_dual -= multiplier * form.cash

    def _add_risk(self, _: int, form: forms.Risk, __: float, multiplier: float) -> None:
        """All uses of one risk share one minorant, so here their multipliers are only summed."""
        self._risk_multipliers[form.key] += multiplier

    def _add_minorant(
        self, number: int, form: forms.Nonseparable, value: float, multiplier: float
    ) -> None:
        duals = self._form_duals.get(number)
        if not isfinite(value if duals is None else value + duals.sum()):
            raise CheckFailedError("not finite")
        minorant = form.minorant(None if duals is None else duals / multiplier, self._weights)
        self.minorants[number] = minorant
        minorant_value = minorant.value(self._weights)
        self.gap += multiplier * (value - minorant_value)
        _HANDLERS[minorant].add(self, number, minorant, minorant_value, multiplier)


class _LagrangianHandler(NamedTuple):
    """How the Lagrangian treats one class of form. `value` evaluates it at the candidate. `add`
    adds a multiple of it, given its number in `Program.terms`, itself, that value and the
    multiplier."""

    value: Callable[[Lagrangian, Any], float]
    add: Callable[[Lagrangian, int, Any, float, float], None]


_HANDLERS: forms.FormTable[_LagrangianHandler] = forms.FormTable(
    {
        forms.Linear: _LagrangianHandler(Lagrangian._form_value, Lagrangian._add_linear),
        forms.Separable: _LagrangianHandler(Lagrangian._form_value, Lagrangian._add_separable),
        forms.Risk: _LagrangianHandler(Lagrangian._risk_value, Lagrangian._add_risk),
        forms.Nonseparable: _LagrangianHandler(Lagrangian._form_value, Lagrangian._add_minorant),
    }
)


def _penalty(row: Row, value: float) -> float:
    """What a soft row costs at this value of its form. A hard row costs nothing, or raises."""
    violation = row.violation(value)
    if row.priority < inf:
        return row.priority * violation if violation > _NEGLIGIBLE_VIOLATION * row.scale else 0.0
    if violation > row.tolerance:
        raise CheckFailedError("breaks a hard limit")
    return 0.0


def _admissible_dual(row: Row, value: float, dual: float) -> float:
    """The nearest dual that satisfies complementary slackness: zero if the row is slack, the
    signed priority if it is violated, and between the two if it is binding."""
    margin = _BINDING_MARGIN * row.scale
    if row.violation(value) > margin:
        return row.priority if value > row.upper else -row.priority
    highest = row.priority if value >= row.upper - margin else 0.0
    lowest = -row.priority if value <= row.lower + margin else 0.0
    return min(max(dual, lowest), highest) + 0.0  # adding zero clears a negative zero


def _add_risk_minorant(
    separable: SeparableTerms,
    form: forms.Risk,
    parts: Vector,
    *,
    duals: Vector | None,
    aversion: float,
    multiplier: float,
) -> float:
    """Adds to `separable` a minorant of h(r) = aversion r^2 + multiplier r, and returns how far it
    lies below h at the candidate. The risk r is the norm of `parts`, p, of shape (rank + n + 1,).

    By the Fenchel-Young inequality, for any `duals` u of that shape,

        h(|p|) >= u'p - h*(|u|),    h*(t) = max(t - multiplier, 0)^2 / (4 aversion)

    Without aversion, h* is infinite past the multiplier, so u is scaled back to that length.
    Without `duals`, u is the gradient of h(|p|) at the candidate, where the two sides then meet.
    """
    risk = sqrt(parts.dot(parts))
    if duals is None:
        duals = parts * (2 * aversion + (multiplier / risk if risk > 0 else 0.0))
    norm = sqrt(duals.dot(duals))
    conjugate = 0.0
    if norm > multiplier and aversion > 0:
        conjugate = (norm - multiplier) ** 2 / (4 * aversion)
    elif norm > multiplier:
        duals = duals * (multiplier / norm)
    model = form.model
    rank = model.root.shape[1]
    # The last part is a sum of absolute values, so a negative dual would make the minorant concave.
    robust = max(float(duals[-1]), 0.0)
    separable.slope[:] += model.root.dot(duals[:rank]) + model.specific_volatility * duals[rank:-1]
    separable.kinks[form.centre] += robust * sqrt(form.uncertainty) * model.volatility
    bound = float(duals[:-1].dot(parts[:-1])) + robust * float(parts[-1]) - conjugate
    return aversion * risk**2 + multiplier * risk - bound
