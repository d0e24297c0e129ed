"""Warn where a cost that is paid once decides an answer that will be held for many periods.

The objective charges a spread, impact, a fee or tax in full against one period's risk and return.
At daily units, 5 basis points then outweigh a day's variance at 35% of risk a year. The answer is
right as defined, but seldom what was meant. So the problem is solved once more with those costs
spread over a year, and the two answers are compared. The caller's answer never changes.
"""

from collections.abc import Callable
from dataclasses import replace
from math import sqrt
from typing import Any, TypeAlias

import numpy as np

from service.construction.optimum import Optimum
from service.errors import Change, MarkowitzError, UnboundedError
from service.model.evaluation import riskless_return
from service.model.forms.scenario_risk import measure_name
from service.model.notice import Notice
from service.model.problem import Objective, Problem
from service.model.wording import joined, percent

Resolve: TypeAlias = Callable[[Objective], Optimum]  # the same request, under another objective

# Costs decide the answer if it has a quarter more risk than it need have, or if its ratio is a
# fifth lower. Less than that is an ordinary no-trade band about the portfolio that was wanted.
_DECISIVE = 1.25
# The excess must also be this share of a typical asset's risk: about 0.5% a year for stocks.
_NOTABLE_RISK = 0.02
_WORTH_TRADING = 0.02  # as a sum of absolute trades
_COSTS = {"trade_scale": "trading costs", "tax_scale": "tax"}


def one_off_costs(
    optimum: Optimum, resolve: Resolve, periods: int = 1, value: float | None = None
) -> list[Notice]:
    """`periods` is how many the objective adds up, and `value` the portfolio's, in currency."""
    problem = optimum.problem
    # The scale that spreads a cost over a year. It is rounded here, so that the figures in the
    # message are those that pasting it gives.
    yearly = float(f"{periods / problem.periods_per_year:.3g}")
    spread: dict[str, Any] = dict.fromkeys(_unscaled(problem), yearly)
    if yearly < 1 and spread and _risk_may_be_at_stake(optimum):
        try:
            other = resolve(replace(problem.objective, **spread))
        except MarkowitzError:
            pass  # advice that fails is no advice
        else:
            if _decided(optimum, other):
                return [_decision(optimum, other, spread, periods, value)]
    return _frozen(optimum, resolve, yearly) if periods == 1 and _stays_put(optimum) else []


def _unscaled(problem: Problem) -> list[str]:
    """The scales that are 1, their default, and have a cost to multiply."""
    objective = problem.objective
    found = ["trade_scale"] if objective.trade_scale == 1 and problem.costs.charge_trades else []
    return found + ["tax_scale"] * (objective.tax_scale == 1 and problem.tax is not None)


def _risk_may_be_at_stake(optimum: Optimum) -> bool:
    """Whether the second solve is worth its time."""
    problem, figures = optimum.problem, optimum.evaluation.performance
    objective = problem.objective
    if objective.kind == "max_sharpe":
        return True
    if objective.kind == "max_return":
        # To weigh a forecast against its costs is the method's purpose, so only a portfolio whose
        # charge for risk exceeds its forecast gain is suspect. An aversion of at least the periods
        # in a year is taken to charge for a year's variance already.
        charge = objective.risk_aversion * figures.worst_case_risk**2
        gain = max(figures.expected_return - riskless_return(problem), 0.0)
        if charge <= gain or objective.risk_aversion >= problem.periods_per_year:
            return False
    return _risk(optimum) > _NOTABLE_RISK * problem.objective_risk.scale()


def _risk(optimum: Optimum) -> float:
    """The one that the objective weighs, per period."""
    return optimum.problem.objective_risk.value(optimum.weights)


def _ratio(optimum: Optimum) -> float:
    """The Sharpe or information ratio per period, before the one-off costs."""
    evaluation, problem = optimum.evaluation, optimum.problem
    excess = evaluation.performance.worst_case_return - riskless_return(problem)
    return (excess - evaluation.holding_cost) / (evaluation.performance.worst_case_risk or np.inf)


def _decided(optimum: Optimum, other: Optimum) -> bool:
    if optimum.problem.objective.kind == "max_sharpe":
        return _ratio(other) > max(_DECISIVE * _ratio(optimum), 0.0)
    excess = _risk(optimum) - _risk(other)
    least = (
        (_DECISIVE - 1) * abs(_risk(other)),
        _NOTABLE_RISK * optimum.problem.objective_risk.scale(),
    )
    return excess > max(least)


def _paid(optimum: Optimum, scale: str) -> float:
    """What that scale multiplies, as a fraction of value."""
    realised = optimum.evaluation.realised
    if scale == "trade_scale":
        return optimum.evaluation.trading_cost
    return realised.tax if realised else 0.0


def _decision(
    optimum: Optimum, other: Optimum, scales: dict[str, float], periods: int, value: float | None
) -> Notice:
    more = {scale: _paid(other, scale) - _paid(optimum, scale) for scale in scales}
    leading, extra = max(more, key=lambda scale: abs(more[scale])), sum(more.values())
    price = f"{percent(abs(extra))} of the portfolio's value"
    price += "" if value is None else f" ({abs(extra) * value:,.2f})"
    price = "the same" if abs(extra) < 1e-9 else f"{price} {'more' if extra > 0 else 'less'}"
    costs = joined([_COSTS[scale] for scale in scales])
    settings = joined([f"objective.{scale} to {spread:g}" for scale, spread in scales.items()])
    stuck = leading == "trade_scale" and _stays_put(optimum)
    span = "one period's" if periods == 1 else f"{periods} periods'"
    message = (
        f"{'Nothing is traded' if stuck else 'Costs decide this answer'}, because what is paid "
        f"once, in {costs}, is weighed against only {span} risk. It has {_figures(optimum)}. With "
        f"that cost spread over a year it would have {_figures(other)}, and would pay {price}. If "
        f"positions are held for a year, set {settings}; for N periods, to {periods}/N."
    )
    changes = tuple(Change(f"/objective/{scale}", spread) for scale, spread in scales.items())
    code = "costs_prevent_trading" if stuck else "costs_outweigh_risk"
    return Notice(code, message, f"/objective/{leading}", changes)


def _figures(optimum: Optimum) -> str:
    problem = optimum.problem
    objective, root = problem.objective, sqrt(problem.periods_per_year)
    if objective.measure is not None:
        name = "active " * objective.active + measure_name(objective.measure, objective.level)
        return f"a {name} of {percent(_risk(optimum))}"
    tracks = objective.active or problem.target is not None
    text = f"{percent(root * _risk(optimum))} of {'tracking error' if tracks else 'risk'} a year"
    if objective.kind == "max_sharpe":
        text += f" at an annual ratio of {root * _ratio(optimum):.3g} before that cost"
    return text


def _stays_put(optimum: Optimum) -> bool:
    """Whether nothing is traded although trading has a price. That is a normal answer, and does not
    count, where a book's forecasts are weighed against its costs."""
    problem = optimum.problem
    objective = problem.objective
    if objective.kind == "risk_budget" or (objective.seeks_return and problem.holdings.any()):
        return False
    unmoved = not np.count_nonzero(optimum.weights != problem.holdings)
    return unmoved and objective.trade_scale > 0 and problem.costs.charge_trades


def _frozen(optimum: Optimum, resolve: Resolve, yearly: float) -> list[Notice]:
    """Advises the scale for a year if that sets the portfolio moving, and else none at all."""
    objective = optimum.problem.objective
    if objective.trade_scale <= yearly < 1:
        return []  # costs are spread already, so a date without trades is what was asked for
    gain = "return" if objective.seeks_return else "risk" if objective.measure else "variance"
    message = (
        f"Nothing is traded, because its cost outweighs one period's gain in {gain}. If positions "
        "are held for many periods, set objective.trade_scale to 1 over their number"
    )
    pointer = "/objective/trade_scale"
    for scale in (yearly, 0.0) if yearly < objective.trade_scale else (0.0,):
        try:
            other = resolve(replace(objective, trade_scale=scale))
        except UnboundedError:  # it would trade, but needs a limit as well
            return [Notice("costs_prevent_trading", f"{message}.", pointer)]
        except MarkowitzError:
            return []
        if np.abs(other.weights - optimum.weights).sum() >= _WORTH_TRADING:
            message += f": {scale:g} for a year." if scale else ", or to 0 to ignore costs."
            message += f" Its trades would cost {percent(other.evaluation.trading_cost)} of value."
            return [Notice("costs_prevent_trading", message, pointer, (Change(pointer, scale),))]
    return []
