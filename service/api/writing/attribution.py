"""The `attribution` section of an answer."""

import numpy as np

from api_schemas import sizes
from api_schemas.results import Attribution, FactorAttribution, Share
from service.construction.attribution import factor_risk, implied_returns, risk_contributions
from service.construction.limit_shares import PortfolioShare, limit_shares
from service.construction.optimum import Optimum, effective_risk_aversion


def write_attribution(optimum: Optimum, among: int = 1) -> Attribution:
    """`among` counts the attributions in the answer, as a frontier has one for each point. They
    share one limit on size, past which the limits' shares leave out their arrays."""
    problem = optimum.problem
    weights, volume = optimum.weights, problem.costs.volume
    relative_weights = weights - problem.centres[problem.objective.centre]
    trades = weights - problem.holdings
    risk, contributions = risk_contributions(problem.risk, relative_weights)
    aversion = effective_risk_aversion(optimum.solved.program, optimum.solved.solution) or 1.0
    attribution = Attribution(
        risk=risk,
        asset_risk_contributions=contributions.tolist(),
        trade_costs=problem.costs.per_trade(trades).tolist(),
        participation=None if volume is None else (np.abs(trades) / volume).tolist(),
        implied_returns=implied_returns(problem, problem.holdings, aversion).tolist(),
        target_implied_returns=implied_returns(problem, weights, aversion).tolist(),
        implied_risk_aversion=aversion,
    )
    shares = limit_shares(problem, optimum.solved)
    with_arrays = among * problem.size * len(problem.limits) <= sizes.ATTRIBUTED_ENTRIES
    attribution.unconstrained = _share("unconstrained", shares.unconstrained, with_arrays=True)
    attribution.costs = _share("costs", shares.costs, with_arrays=True)
    named = zip(problem.limits, shares.limits, strict=True)
    attribution.limits = [_share(limit.name, share, with_arrays) for limit, share in named]
    attribution.transfer_coefficient = shares.transfer_coefficient
    if factors := problem.risk.factors:
        split = factor_risk(problem.risk, factors, relative_weights)
        attribution.idiosyncratic_risk_contribution = split.idiosyncratic
        attribution.factors = [
            FactorAttribution(name=name, exposure=exposure, beta=beta, risk_contribution=part)
            for name, exposure, beta, part in zip(
                factors.names, split.exposures, split.betas, split.contributions, strict=True
            )
        ]
    return attribution


def _share(name: str, share: PortfolioShare, with_arrays: bool) -> Share:
    returns, holdings = share.implied_returns, share.holdings
    return Share(
        name=name,
        implied_returns=returns.tolist() if with_arrays else None,
        holdings=holdings.tolist() if with_arrays and holdings is not None else None,
        expected_return=share.expected_return,
    )
