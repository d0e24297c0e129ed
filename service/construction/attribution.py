"""Where a portfolio's risk comes from, and which returns would justify it.

The risk r = sqrt(w' Sigma w) is homogeneous of degree one, so by Euler's theorem it is the sum of
w_i (Sigma w)_i / r over the assets. With Sigma = B F B' + D it splits likewise over the factors.
All figures are per period. `limit_shares.py` splits the holdings instead, by limit.
"""

from math import sqrt
from typing import NamedTuple

from service.model.arrays import Vector
from service.model.problem import Problem
from service.model.risk import Factors, RiskModel


class FactorRisk(NamedTuple):
    """The factors' contributions and the idiosyncratic one add up to the risk r."""

    exposures: Vector  # (k,): e = B'w
    betas: Vector  # (k,): (F e)_j / F_jj, from regressing the portfolio on each factor alone
    contributions: Vector  # (k,): e_j (F e)_j / r
    idiosyncratic: float  # w'Dw / r


def risk_contributions(model: RiskModel, weights: Vector) -> tuple[float, Vector]:
    """The risk r, and each asset's contribution w_i (Sigma w)_i / r, of shape (n,)."""
    risk = sqrt(model.variance(weights))
    return risk, weights * model.times(weights) / (risk or 1.0)


def factor_risk(model: RiskModel, factors: Factors, weights: Vector) -> FactorRisk:
    risk = sqrt(model.variance(weights)) or 1.0
    exposures = weights @ factors.loadings
    covariances = factors.covariance @ exposures
    variances = factors.covariance.diagonal()
    betas = covariances / (variances + (variances == 0))  # 0 for a factor without variance
    idiosyncratic = float(model.specific @ weights**2) / risk
    return FactorRisk(exposures, betas, exposures * covariances / risk, idiosyncratic)


def implied_returns(problem: Problem, weights: Vector, risk_aversion: float) -> Vector:
    """The means (n,) at which `weights` maximise return - risk_aversion * worst-case variance, if
    there are no limits or costs."""
    risk = problem.worst_case_risk(problem.objective.centre)
    slope = 2 * risk.value(weights) * risk.gradient(weights)
    return problem.forecast.risk_free + risk_aversion * slope
