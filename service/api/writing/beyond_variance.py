"""What an answer says of scenarios, and of how risk is shared out."""

import numpy as np

from api_schemas.results import Allocation, ScenarioFigures
from service.model.arrays import Vector
from service.model.forms.scenario_risk import DEVIATIONS, DRAWDOWNS, TAILS
from service.model.problem import Problem
from service.model.separable_terms import Centre


def write_scenario_figures(problem: Problem, weights: Vector) -> ScenarioFigures | None:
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


def write_allocation(problem: Problem, weights: Vector) -> Allocation | None:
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
    price = problem.objective.barrier_weight
    return Allocation(risk_shares=shares.tolist(), budgets=budgets.tolist(), budget_price=price)
