"""The `summary` of an answer: a portfolio's forecast figures, per period and per year."""

from math import sqrt

import numpy as np

from api_schemas.results import Allocation, Figures, ScenarioFigures, Summary
from service.model.arrays import Vector
from service.model.evaluation import Evaluation, performance
from service.model.forms.scenario_risk import DEVIATIONS, DRAWDOWNS, TAILS
from service.model.problem import Problem
from service.model.separable_terms import Centre


def write_summary(problem: Problem, weights: Vector, evaluation: Evaluation) -> Summary:
    total = evaluation.performance
    if problem.objective.active:
        total = performance(problem, weights, Centre.ZERO)
    # Flows are annualised by the periods in a year, and risks by the square root of that.
    flows = {
        "expected_return": total.expected_return,
        "worst_case_return": total.worst_case_return,
        "turnover": float(np.abs(weights - problem.holdings).sum()) / 2,
        "holding_cost": evaluation.holding_cost,
        "trading_cost": evaluation.trading_cost,
    }
    risks = {"risk": total.risk, "worst_case_risk": total.worst_case_risk}
    if problem.benchmark is not None:
        active = performance(problem, weights, Centre.BENCHMARK)
        flows["active_return"] = active.expected_return
        flows["worst_case_active_return"] = active.worst_case_return
        risks |= {"active_risk": active.risk, "worst_case_active_risk": active.worst_case_risk}
    exposures = None
    if factors := problem.risk.factors:
        specific = float(problem.risk.specific @ weights**2)
        risks["factor_risk"] = sqrt(max(total.risk**2 - specific, 0.0))
        risks["idiosyncratic_risk"] = sqrt(specific)
        exposures = dict(zip(factors.names, (weights @ factors.loadings).tolist(), strict=True))
    excess = total.expected_return - evaluation.holding_cost - evaluation.trading_cost
    excess -= problem.forecast.risk_free
    sharpe = excess / total.risk if total.risk > 1e-9 * problem.risk.volatility.max() else None
    root, realised = sqrt(problem.periods_per_year), evaluation.realised
    annual = {name: figure * problem.periods_per_year for name, figure in flows.items()}
    annual |= {name: figure * root for name, figure in risks.items()}
    return Summary(
        **(flows | risks),
        sharpe=sharpe,
        leverage=float(np.abs(weights).sum()),
        penalty=evaluation.penalty,
        factor_exposures=exposures,
        tax=realised and realised.tax + 0.0,
        realized_gain=realised and realised.gain + 0.0,
        scenarios=_scenario_figures(problem, weights),
        allocation=_allocation(problem, weights),
        annualized=Figures(**annual, sharpe=None if sharpe is None else sharpe * root),
    )


def _scenario_figures(problem: Problem, weights: Vector) -> ScenarioFigures | None:
    if problem.scenarios is None:
        return None
    level, active = problem.objective.level, problem.objective.active
    measures = {
        x: problem.scenario_risk(x, level, active) for x in (*TAILS, *DEVIATIONS, *DRAWDOWNS)
    }
    return ScenarioFigures(
        level=level,
        active=active,
        value_at_risk=measures["cvar"].value_at_risk(weights) + 0.0,
        **{name: form.value(weights) + 0.0 for name, form in measures.items()},
    )


def _allocation(problem: Problem, weights: Vector) -> Allocation | None:
    """Each asset's share of the risk, beside the risk budgets or hierarchical weights, if any."""
    budgets, target = problem.objective.budgets, problem.target
    if budgets is None and target is None:
        return None
    risk = problem.worst_case_risk(Centre.ZERO)
    shares = weights * risk.gradient(weights) / (risk.value(weights) or 1.0) + 0.0
    if target is not None:
        tracking = float(np.sqrt(problem.risk.variance(weights - target)))
        return Allocation(
            risk_shares=shares.tolist(),
            hierarchical_weights=target.tolist(),
            tracking_error=tracking,
        )
    assert budgets is not None
    barrier_weight = problem.objective.barrier_weight
    return Allocation(
        risk_shares=shares.tolist(), budgets=budgets.tolist(), budget_price=barrier_weight
    )
