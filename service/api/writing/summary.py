"""A portfolio's forecast figures, per period and per year."""

from math import sqrt

import numpy as np

from api_schemas.results import Figures, Summary
from service.api.writing.beyond_variance import write_allocation, write_scenario_figures
from service.model.arrays import Vector
from service.model.evaluation import Evaluation, performance
from service.model.problem import Problem
from service.model.separable_terms import Centre


def write_summary(problem: Problem, weights: Vector, evaluation: Evaluation) -> Summary:
    total = evaluation.performance
    if problem.objective.active:
        total = performance(problem, weights, Centre.ZERO)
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
        scenarios=write_scenario_figures(problem, weights),
        allocation=write_allocation(problem, weights),
        annualized=Figures(**annual, sharpe=None if sharpe is None else sharpe * root),
    )
