"""Where a portfolio's risk comes from, and which returns would justify it."""

from math import sqrt
from typing import NamedTuple

from service.model.arrays import Vector
from service.model.problem import Problem
from service.model.risk import Factors, RiskModel


class FactorRisk(NamedTuple):
    exposures: Vector
    betas: Vector
    contributions: Vector
    idiosyncratic: float


def risk_contributions(model: RiskModel, weights: Vector) -> tuple[float, Vector]:
    """The risk, and Euler's split of it: w_i times the risk's slope in w_i."""
    risk = sqrt(model.variance(weights))
    return risk, weights * model.times(weights) / (risk or 1.0)


def factor_risk(model: RiskModel, factors: Factors, weights: Vector) -> FactorRisk:
    risk = sqrt(model.variance(weights)) or 1.0
    exposures = weights @ factors.loadings
    covariances = factors.covariance @ exposures
    variances = factors.covariance.diagonal()
    betas = covariances / (variances + (variances == 0))
    idiosyncratic = float(model.specific @ weights**2) / risk
    return FactorRisk(exposures, betas, exposures * covariances / risk, idiosyncratic)


def implied_returns(problem: Problem, weights: Vector, risk_aversion: float) -> Vector:
    """The means at which `weights` maximise return - risk_aversion * worst-case variance."""
    risk = problem.worst_case_risk(problem.objective.centre)
    slope = 2 * risk.value(weights) * risk.gradient(weights)
    return problem.forecast.risk_free + risk_aversion * slope
