"""The objective and every limit at given weights, straight from their definitions.

This never looks at a program or at a solver's output, so the last check and the verdict on orders
can rely on it. Figures are fractions of value per period.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, sqrt
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from service.model import forms
from service.model.account import cash_weight
from service.model.arrays import Vector
from service.model.limit import Limit
from service.model.problem import Problem
from service.model.program import HARD_TOLERANCE
from service.model.separable_terms import Centre

SingleValued: TypeAlias = (
    forms.ScalarForm | forms.NonzeroCount | forms.LotSum | forms.LargeHoldingsSum
)
# Sums of float64 weights miss a bound by about this much, relative to the quantity's size.
ROUNDING = 1e-12
_AT_BOUND = 1e-8  # in scales: ten times the hard tolerance, so that a solved limit shows as binding


class LimitState(NamedTuple):
    """A limit's quantity, and how far past its bounds that is. For a limit on each asset or group,
    `value` is that of the one with the least room, and `violation` is the sum over them all."""

    value: float
    violation: float
    binding: bool
    asset_violations: Vector | None = None
    group_values: Vector | None = None
    group_violations: Vector | None = None


class Performance(NamedTuple):
    expected_return: float
    worst_case_return: float
    risk: float
    worst_case_risk: float


class Realised(NamedTuple):
    """The tax on the trades and the gain that they realise, as fractions of value."""

    tax: float
    gain: float


@dataclass(frozen=True)
class Evaluation:
    performance: Performance  # total or active, as the objective is
    holding_cost: float
    trading_cost: float
    penalty: float
    limits: list[LimitState]
    objective: float
    realised: Realised | None = None

    @property
    def one_off_costs(self) -> dict[str, float]:
        """What is paid once, as fractions of value, by the objective's field that scales it."""
        tax = self.realised.tax if self.realised else 0.0
        return {"trade_scale": self.trading_cost, "tax_scale": tax}


def cash_of(problem: Problem, weights: Vector) -> float:
    """1 - sum(w), placed exactly on zero or on a cash bound that it misses only by rounding."""
    cash = cash_weight(weights)
    bounds = [float(bound) for x in problem.cash_limits.values() for bound in (x.lower, x.upper)]
    return next((bound for bound in (0.0, *bounds) if abs(cash - bound) <= ROUNDING), cash)


def trades_of(problem: Problem, weights: Vector) -> Vector:
    """weights - holdings, placed exactly on a trade's bound that it misses only by rounding."""
    trades = weights - problem.holdings
    for limit in problem.limits:
        if limit.quantity.kind in ("trade", "min_trade"):
            other = limit.upper if limit.quantity.convex else -limit.lower
            for bound in (limit.lower, other):
                np.copyto(trades, bound, where=(np.abs(trades - bound) < 1e-15) & (trades != 0))
    return trades


def performance(problem: Problem, weights: Vector, centre: Centre) -> Performance:
    """The return and the risk of the weights less a centre, which makes them total or active."""
    x = weights - problem.centres[centre]
    size = np.abs(x)
    forecast = problem.forecast
    # Cash, the benchmark's included, earns the risk-free rate.
    mean = float(forecast.mean.dot(x)) - forecast.risk_free * float(x.sum())
    mean += problem.riskless_return(centre)
    variance = problem.risk.variance(x)
    robust = forecast.covariance_uncertainty * float(problem.risk.volatility.dot(size)) ** 2
    worst_mean = mean - float(forecast.mean_uncertainty.dot(size))
    return Performance(mean, worst_mean, sqrt(variance), sqrt(variance + robust))


def riskless_return(problem: Problem) -> float:
    """What the objective's return is at zero risk."""
    return problem.riskless_return(problem.objective.centre)


def evaluate(
    problem: Problem, weights: Vector, cash: float | None = None, realised: Realised | None = None
) -> Evaluation:
    """`cash` and `realised` default to what the weights imply; pass them for real orders."""
    cash = cash_of(problem, weights) if cash is None else cash
    objective = problem.objective
    figures = performance(problem, weights, objective.centre)
    trading_cost = problem.costs.trading(weights - problem.holdings)
    known = {"cash": cash, "trading_cost": trading_cost}
    if problem.tax is not None:
        sums = problem.tax.tax, problem.tax.gain
        realised = realised or Realised(*(form.value(weights) for form in sums))
        known["realized_gain"] = realised.gain
    portfolio = _Portfolio(problem, weights, known, figures.worst_case_risk)
    states = [
        _STATES[form](portfolio, limit, form)
        for limit, form in zip(problem.limits, problem.limit_forms, strict=True)
    ]
    penalty = sum(
        limit.priority * state.violation
        for limit, state in zip(problem.limits, states, strict=True)
        if limit.soft
    )
    holding_cost = problem.costs.holding(weights, cash)
    deductions = (
        objective.hold_scale * holding_cost + objective.trade_scale * trading_cost + penalty
    )
    deductions += objective.tax_scale * realised.tax if realised else 0.0
    return Evaluation(
        performance=figures,
        holding_cost=holding_cost,
        trading_cost=trading_cost,
        penalty=float(penalty),
        limits=states,
        objective=_objective_value(problem, weights, figures, deductions),
        realised=realised,
    )


def _objective_value(
    problem: Problem, weights: Vector, figures: Performance, deductions: float
) -> float:
    """What is maximised. `deductions` is the sum of the scaled costs and tax, and of the
    penalties."""
    objective = problem.objective
    net, risk = figures.worst_case_return - deductions, figures.worst_case_risk
    match objective.kind:
        case "max_return":
            value = net - objective.risk_aversion * risk**2
        case "min_variance":
            value = -(risk**2) - deductions
        case "max_sharpe":
            value = (net - riskless_return(problem)) / risk if risk > 0 else 0.0
        case "min_scenario_risk":
            value = -problem.objective_risk.value(weights) - deductions
        # Until it is solved a hierarchy has no target, and only its limits' values mean anything.
        case "hierarchical" if objective.distance == "relative" and problem.target is not None:
            value = -problem.relative_distance.value(weights) - deductions
        case "hierarchical":
            value = -(problem.objective_risk.value(weights) ** 2) - deductions
        case "risk_budget":
            assert objective.budgets is not None
            # Orders may leave an asset out, and their objective must still be a number.
            logs = forms.LogBarrier(objective.budgets).value(np.maximum(weights, ROUNDING))
            value = -risk - objective.barrier_weight * logs - deductions
    return value


def broken_nonconvex(problem: Problem, evaluation: Evaluation) -> dict[int, LimitState]:
    """By index, the hard nonconvex limits that are missed. A minimum size has no tolerance, since
    any position short of it is a different pattern."""
    hard = (i for i, x in enumerate(problem.limits) if not x.quantity.convex and not x.soft)
    states = {index: evaluation.limits[index] for index in hard}
    return {
        index: state
        for index, state in states.items()
        if state.violation > HARD_TOLERANCE
        or (state.violation and state.asset_violations is not None)
    }


class _Portfolio(NamedTuple):
    """What the state of any limit is worked out from."""

    problem: Problem
    weights: Vector
    known: dict[str, float]  # by kind, quantities that real orders make differ from their forms
    risk: float  # the objective's worst-case risk


def _risk_state(at: _Portfolio, limit: Limit, form: forms.Risk) -> LimitState:
    same = form.key == (id(at.problem.risk), at.problem.objective.centre)
    return _state_at(at.risk if same else form.value(at.weights), limit, form)


def _single_state(at: _Portfolio, limit: Limit, form: SingleValued) -> LimitState:
    kind = limit.quantity.kind
    return _state_at(at.known[kind] if kind in at.known else form.value(at.weights), limit, form)


def _state_at(value: float, limit: Limit, form: SingleValued) -> LimitState:
    scale = form.scale()
    excess = max(value - float(limit.upper), float(limit.lower) - value)
    violation = excess if excess > ROUNDING * max(scale, abs(value)) else 0.0
    return LimitState(value, violation, excess >= -_AT_BOUND * scale)


def _group_state(at: _Portfolio, limit: Limit, form: forms.GroupSums) -> LimitState:
    values = form.values(at.weights)
    excess = np.maximum(values - limit.upper, limit.lower - values)
    violations = np.where(excess > ROUNDING * np.maximum(1.0, np.abs(values)), excess, 0.0)
    value, binding = float(values[excess.argmax()]), bool(excess.max() >= -_AT_BOUND)
    return LimitState(value, float(violations.sum()), binding, None, values, violations)


def _elementwise_state(at: _Portfolio, limit: Limit, form: forms.Elementwise) -> LimitState:
    values = form.values(at.weights)
    excess = np.maximum(values - limit.upper, limit.lower - values)
    return _per_asset_state(at.problem, values, excess, form.size)


def _minimum_size_state(at: _Portfolio, limit: Limit, form: forms.NonzeroSize) -> LimitState:
    values = form.values(at.weights)
    excess = np.maximum(values - limit.upper, limit.lower - values)
    return _per_asset_state(at.problem, values, np.where(values == 0, -inf, excess), None)


def _per_asset_state(
    problem: Problem, values: Vector, excess: Vector, divisors: Vector | None
) -> LimitState:
    """`excess` is how far each value is past its bound. A value that was divided by a small
    volume has its rounding error enlarged with it."""
    if problem.frozen is not None:
        excess[problem.frozen] = -inf
    tightest = int(excess.argmax())
    noise = ROUNDING if divisors is None else ROUNDING / min(1.0, float(divisors[tightest]))
    value, worst = float(values[tightest]), float(excess[tightest])
    if worst <= noise:
        return LimitState(value, 0.0, worst >= -noise, np.zeros(values.size))
    violations = np.where(excess > noise, excess, 0.0)
    return LimitState(value, float(violations.sum()), True, violations)


_STATES: forms.FormTable[Callable[[_Portfolio, Limit, Any], LimitState]] = forms.FormTable(
    {
        forms.Elementwise: _elementwise_state,
        forms.NonzeroSize: _minimum_size_state,
        forms.GroupSums: _group_state,
        forms.Risk: _risk_state,
        forms.Form: _single_state,
    }
)
