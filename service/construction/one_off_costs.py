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
# The excess risk must also be this fraction of a typical asset's: about 0.5% a year for stocks.
# Otherwise a near-perfect tracker would be warned of a large ratio between two tiny risks.
_NOTABLE_RISK = 0.02
# A lower trade_scale is advised only if it trades this much, as a sum of absolute weights. Less
# would not be worth a warning.
_WORTH_TRADING = 0.02
# Two costs that differ by less, as fractions of value, differ only by solver error.
_SAME_COST = 1e-9
# What each scale of the objective multiplies, in a message's words.
_COST_NAMES = {"trade_scale": "trading costs", "tax_scale": "tax"}


def one_off_costs(
    optimum: Optimum, resolve: Resolve, periods: int = 1, value: float | None = None
) -> list[Notice]:
    """At most one notice. `periods` is how many the objective adds up, and `value` is the
    portfolio's, in currency."""
    problem = optimum.problem
    # The scale that spreads a cost over a year. It is rounded here, so that the figures in the
    # message are those that pasting it gives.
    yearly_scale = float(f"{periods / problem.periods_per_year:.3g}")
    amortised: dict[str, Any] = dict.fromkeys(_scales_at_default(problem), yearly_scale)
    if yearly_scale < 1 and amortised and _risk_may_be_at_stake(optimum):
        try:
            other = resolve(replace(problem.objective, **amortised))
        except MarkowitzError:
            pass  # a setting that fails is not advised
        else:
            if _costs_decide(optimum, other):
                return [_costs_decide_notice(optimum, other, amortised, periods, value)]
    if periods == 1 and _costs_may_prevent_trading(optimum):
        return _no_trade_notices(optimum, resolve, yearly_scale)
    return []


def _scales_at_default(problem: Problem) -> list[str]:
    """The names of the objective's scales that are 1, their default, and have a cost to
    multiply."""
    objective = problem.objective
    found = ["trade_scale"] if objective.trade_scale == 1 and problem.costs.charge_trades else []
    if objective.tax_scale == 1 and problem.tax is not None:
        found.append("tax_scale")
    return found


def _risk_may_be_at_stake(optimum: Optimum) -> bool:
    """Whether the second solve is worth its time."""
    problem, figures = optimum.problem, optimum.evaluation.performance
    objective = problem.objective
    if objective.kind == "max_sharpe":
        return True
    if objective.kind == "max_return":
        # To weigh a forecast against its costs is the method's purpose, so only a portfolio whose
        # penalty on risk exceeds its forecast gain is suspect. An aversion of at least the periods
        # in a year is taken to charge for a year's variance already.
        risk_penalty = objective.risk_aversion * figures.worst_case_risk**2
        gain = max(figures.expected_return - riskless_return(problem), 0.0)
        if risk_penalty <= gain or objective.risk_aversion >= problem.periods_per_year:
            return False
    return _risk(optimum) > _NOTABLE_RISK * problem.objective_risk.scale()


def _risk(optimum: Optimum) -> float:
    """The risk that the objective weighs, per period."""
    return optimum.problem.objective_risk.value(optimum.weights)


def _ratio(optimum: Optimum) -> float:
    """The Sharpe or information ratio per period, before the one-off costs."""
    evaluation, problem = optimum.evaluation, optimum.problem
    excess = evaluation.performance.worst_case_return - riskless_return(problem)
    return (excess - evaluation.holding_cost) / (evaluation.performance.worst_case_risk or np.inf)


def _costs_decide(optimum: Optimum, other: Optimum) -> bool:
    """Whether `other`, the optimum with costs spread over a year, is decisively better before
    costs."""
    if optimum.problem.objective.kind == "max_sharpe":
        return _ratio(other) > max(_DECISIVE * _ratio(optimum), 0.0)
    excess = _risk(optimum) - _risk(other)
    decisive = (_DECISIVE - 1) * abs(_risk(other))
    notable = _NOTABLE_RISK * optimum.problem.objective_risk.scale()
    return excess > max(decisive, notable)


def _costs_decide_notice(
    optimum: Optimum, other: Optimum, scales: dict[str, float], periods: int, value: float | None
) -> Notice:
    """`other` is the optimum under `scales`, which has the advised value of each field."""
    more = {
        scale: other.evaluation.one_off_costs[scale] - optimum.evaluation.one_off_costs[scale]
        for scale in scales
    }
    leading, extra = max(more, key=lambda scale: abs(more[scale])), sum(more.values())
    amount = f"{percent(abs(extra))} of the portfolio's value"
    amount += "" if value is None else f" ({abs(extra) * value:,.2f})"
    payment = f"{amount} {'more' if extra > 0 else 'less'}"
    if abs(extra) < _SAME_COST:
        payment = "the same"
    costs = joined([_COST_NAMES[scale] for scale in scales])
    settings = joined([f"objective.{scale} to {x:g}" for scale, x in scales.items()])
    no_trades = leading == "trade_scale" and _costs_may_prevent_trading(optimum)
    span = "one period's" if periods == 1 else f"{periods} periods'"
    opening = "Nothing is traded" if no_trades else "Costs decide this answer"
    message = (
        f"{opening}, because what is paid once, in {costs}, is weighed against only {span} risk. "
        f"It has {_risk_in_words(optimum)}. With that cost spread over a year it would have "
        f"{_risk_in_words(other)}, and would pay {payment}. If positions are held for a year, set "
        f"{settings}; for N periods, to {periods}/N."
    )
    changes = tuple(Change(f"/objective/{scale}", x) for scale, x in scales.items())
    code = "costs_prevent_trading" if no_trades else "costs_outweigh_risk"
    return Notice(code, message, f"/objective/{leading}", changes)


def _risk_in_words(optimum: Optimum) -> str:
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


def _costs_may_prevent_trading(optimum: Optimum) -> bool:
    """Whether nothing is traded, and trading has a cost. It is False where existing holdings'
    forecasts are weighed against costs, since no trade is a normal answer there."""
    problem = optimum.problem
    objective = problem.objective
    if objective.kind == "risk_budget" or (objective.seeks_return and problem.holdings.any()):
        return False
    unmoved = not np.count_nonzero(optimum.weights != problem.holdings)
    return unmoved and objective.trade_scale > 0 and problem.costs.charge_trades


def _no_trade_notices(optimum: Optimum, resolve: Resolve, yearly_scale: float) -> list[Notice]:
    """Advises the trade_scale for a year if the portfolio then trades, or else a scale of 0 if it
    trades at that. If neither makes it trade, costs are not the cause, and there is no notice."""
    objective = optimum.problem.objective
    if objective.trade_scale <= yearly_scale < 1:
        return []  # costs are spread already, so a date without trades is what was asked for
    gain = "return" if objective.seeks_return else "risk" if objective.measure else "variance"
    message = (
        f"Nothing is traded, because its cost outweighs one period's gain in {gain}. If positions "
        "are held for many periods, set objective.trade_scale to 1 over their number"
    )
    pointer = "/objective/trade_scale"
    for scale in (yearly_scale, 0.0) if yearly_scale < objective.trade_scale else (0.0,):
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
