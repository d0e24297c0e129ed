"""Decide whether a solver's claim is true, without trusting anything that it says.

Limits and the objective are recomputed from the weights. The claimed multipliers give a
Lagrangian bound on the optimum, valid whatever they are; its distance from the objective
is the gap. An asset without bounds could make that bound infinite through a rounding error in
its price, so each weight is confined to max(1, largest |weight|) around the answer.
"""

from math import inf, isfinite, sqrt

import numpy as np

from service.model import forms
from service.model.arrays import Matrix, Vector
from service.model.forms import Centre
from service.model.program import Program, Row
from service.solvers.asset_check import PricedAssets, check_assets
from service.solvers.solution import Candidate, Solution

# Of the size of the objective's terms.
GAP_TOLERANCE = 1e-7
# Weights beyond this many times the portfolio's value count as unbounded.
LARGEST_WEIGHT = 1e5


class CheckFailedError(Exception):
    """The claim is wrong or unproven. Messages name no weights, since they may be logged."""


class LooksUnsolvableError(CheckFailedError):
    """The solver takes the program for infeasible or unbounded, which is not proof."""


def check(program: Program, candidate: Candidate, solver: str) -> Solution:
    weights = candidate.weights
    largest = abs(float(weights[np.abs(weights).argmax()]))
    if not largest <= LARGEST_WEIGHT or not isfinite(sum(candidate.row_duals.tolist())):
        raise CheckFailedError("not finite")
    lower, upper = program.hard_bounds
    if np.count_nonzero((weights < lower) | (weights > upper)):
        raise CheckFailedError("breaks a per-asset limit")

    price, kinks = program.cost.copy(), program.kinks.copy()
    parts = {centre: form.parts(weights) for centre, form in program.risks.items()}
    risks = {centre: sqrt(part.dot(part)) for centre, part in parts.items()}
    risk_duals = dict.fromkeys(parts, 0.0)
    duals = []
    gap = penalty = 0.0
    budget_dual = program.cash_return
    claimed = candidate.row_duals.tolist()
    for index, row in enumerate(program.rows):
        form = row.form
        value = risks[form.centre] if isinstance(form, forms.Risk) else form.value(weights)
        charge = _penalty(row, value)
        dual = _admissible(row, value, claimed[index])
        duals.append(dual)
        penalty += charge
        gap += charge
        if dual == 0:
            continue
        gap -= dual * (value - (row.upper if dual > 0 else row.lower))
        match form:
            case forms.Linear():
                price += dual * form.coefficients
                budget_dual -= dual * form.cash
            case forms.AbsSum():
                kinks[form.centre] += dual * form.coefficients
            case forms.Risk():
                risk_duals[form.centre] += dual
            case forms.LargestSum():
                shares = np.clip(candidate.concentration_prices[index], 0, dual)
                shares *= dual * form.count / max(float(shares.sum()), dual * form.count)
                kinks[Centre.ZERO] += shares
                gap += dual * value - float(shares @ np.abs(weights))
    for centre, form in program.risks.items():
        aversion = program.risk_aversion if centre == program.risk.centre else 0.0
        penalty += aversion * risks[centre] ** 2
        prices = candidate.risk_prices.get(centre)
        gap += _price_risk(form, parts[centre], prices, aversion, risk_duals[centre], price, kinks)

    assets = PricedAssets(price, kinks, program.centres, program.impact, *_stacked_boxes(program))
    gain, box_penalty, box_duals = check_assets(assets, weights, max(1.0, largest))
    gap += gain
    distances = np.abs(weights - program.centres)
    charges = penalty + box_penalty + float(program.kinks.ravel().dot(distances.ravel()))
    if program.has_impact:
        traded = distances[Centre.HOLDINGS]
        charges += float(program.impact.dot(traded * np.sqrt(traded)))
    size = charges + float(np.abs(program.cost).dot(distances[Centre.ZERO]))
    if not abs(gap) <= GAP_TOLERANCE * max(size, 0.01 * program.unit):
        raise CheckFailedError(f"relative gap {gap / max(size, 0.01 * program.unit):.1e}")
    return Solution(
        weights=weights,
        objective=program.constant - float(program.cost.dot(weights)) - charges,
        gap=max(gap, 0.0),
        row_duals=np.array(duals),
        box_duals=box_duals,
        budget_dual=budget_dual,
        prices=assets,
        solver=solver,
        iterations=candidate.iterations,
        cached=candidate.cached,
    )


def _penalty(row: Row, value: float) -> float:
    violation = row.violation(value)
    if row.priority < inf:
        return row.priority * violation if violation > 1e-14 * row.unit else 0.0
    if violation > row.tolerance:
        raise CheckFailedError("breaks a hard limit")
    return 0.0


def _admissible(row: Row, value: float, dual: float) -> float:
    """Zero when slack, the priority when violated, and otherwise of the right sign and size."""
    margin = 1e-8 * row.unit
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
    price: Vector,
    kinks: Matrix,
) -> float:
    """Bound h(r) = aversion r^2 + dual r below by prices'parts - h*(|prices|).

    Adds that bound's slopes to `price` and `kinks`, and returns its slack at these weights.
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
    price += model.root.dot(prices[:rank]) + np.sqrt(model.specific) * prices[rank:-1]
    kinks[form.centre] += robust * sqrt(form.uncertainty) * model.volatility
    bound = float(prices[:-1].dot(parts[:-1])) + robust * float(parts[-1]) - conjugate
    return aversion * risk**2 + dual * risk - bound


def _stacked_boxes(program: Program) -> tuple[Matrix, Matrix, Matrix]:
    stack = np.empty((3, len(program.boxes), program.size))
    for index, box in enumerate(program.boxes):
        stack[0, index], stack[1, index] = box.lower, box.upper
        stack[2, index] = box.priority / box.size
    return stack[0], stack[1], stack[2]
