"""/rebalance: a back-test's decision on one date, answered as /optimize answers."""

from dataclasses import replace

import numpy as np

from api_schemas import sizes
from api_schemas.rebalance import RebalanceRequest, RebalanceResponse
from api_schemas.results import OptimizeResponse, Summary
from service.api.operations.optimize import answer_rebalance
from service.api.reading.optimize.request import Rebalance
from service.api.reading.optimize.risk_model import ModelLookup
from service.api.reading.study.rebalance import Decision, read_decision
from service.api.writing.by_asset import without_last_asset
from service.api.writing.summary import write_summary
from service.backtest.calendar import Clock
from service.backtest.decision import problem_at, scaled_to_period, tracking_problem
from service.backtest.findings import in_policy
from service.backtest.index import padded_account, padded_tax
from service.backtest.policy import OptimizingPolicy
from service.backtest.weights import GivenWeights, trade_to
from service.deadline import Deadline
from service.errors import InvalidInputError
from service.forecasts.covariance.estimator import CovarianceSpec
from service.model.arrays import Vector
from service.model.evaluation import evaluate
from service.model.notice import Notice
from service.model.problem import Objective


def run_rebalance(
    request: RebalanceRequest, lookup: ModelLookup, deadline: Deadline
) -> RebalanceResponse:
    decision = read_decision(request, lookup)
    policy, study = decision.policy, decision.study
    if isinstance(policy, OptimizingPolicy):
        answer = _optimized(request, decision, policy, deadline)
    else:
        answer = _to_given_weights(request, decision, policy, deadline)
    return RebalanceResponse(**vars(answer), date=study.market.dates[study.last].item())


def _value(decision: Decision) -> float:
    """The portfolio's value in currency. Without an account any value will do, since it scales only
    volumes and fees, and those are then refused."""
    return decision.account.value if decision.account else 1.0


def _optimized(
    request: RebalanceRequest, decision: Decision, policy: OptimizingPolicy, deadline: Deadline
) -> OptimizeResponse:
    study, account = decision.study, decision.account
    problem = problem_at(
        study,
        policy,
        study.last,
        holdings=decision.holdings,
        value=_value(decision),
        tradable=decision.tradable,
        benchmark=decision.benchmark,
    )
    account = padded_account(account, problem.size) if account else None
    if decision.tax is not None:
        problem = replace(problem, tax=padded_tax(decision.tax, problem.size))
    answer = answer_rebalance(
        Rebalance(request.options, problem, account, decision.notices),
        deadline,
        placed=in_policy if request.policy else _in_default_policy,
    )
    if not study.tracks_index:
        return answer
    if (parts := answer.attribution) and problem.objective.active:
        parts.index_risk_contribution = parts.asset_risk_contributions[-1]
    answer = without_last_asset(answer)  # the index, which the problem has as one more asset
    rounded = answer.rounded.summary if answer.rounded else None
    for summary in filter(None, (answer.summary, rounded)):
        for figures in (summary, summary.annualized):  # an index has no forecast
            figures.active_return = figures.worst_case_active_return = None
    return answer


def _in_default_policy(notice: Notice) -> Notice:
    """A change cannot be pasted into a policy that the request does not have."""
    return in_policy(notice)._replace(changes=())


def _to_given_weights(
    request: RebalanceRequest, decision: Decision, policy: GivenWeights, deadline: Deadline
) -> OptimizeResponse:
    """The orders that reach a policy's given weights. The problem that rounds them has no real risk
    model, so the answer's summaries are made again with an estimated one."""
    study, market, t = decision.study, decision.study.market, decision.study.last
    if (wanted := policy.target(market, t)) is None:
        detail = f"There are no weights by {market.dates[t]}. Add some."
        raise InvalidInputError(detail, "/policy/target_weights")
    target, _ = trade_to(wanted, decision.holdings, market, t)
    clock = Clock.of(market.dates, t, request.rebalance)
    problem = tracking_problem(study, target, t, decision.holdings, _value(decision))
    problem = replace(problem, periods_per_year=clock.rebalances_per_year)
    if decision.tax is not None:
        detail = "Given weights take no account of tax. Use a policy that optimises, or no tax."
        raise InvalidInputError(detail, "/tax")
    if request.options.attribution:
        message = "Given weights are not optimised, so they have no attribution. Remove it."
        decision.notices.append(Notice("unused_option", message, "/options/attribution"))
    options = request.options.model_copy(update={"attribution": False})
    answer = answer_rebalance(
        Rebalance(options, problem, decision.account, decision.notices),
        deadline,
        target,
        _in_default_policy,
    )
    spec = CovarianceSpec("ewma" if problem.size <= sizes.DENSE_ASSETS else "pca")
    risk = scaled_to_period(study.estimates.risk(market.returns, spec, t), clock.dates_per_period)
    described = replace(problem, risk=risk, benchmark=decision.benchmark, objective=Objective())

    def summary_at(weights: Vector) -> Summary:
        return write_summary(described, weights, evaluate(described, weights))

    answer.summary = summary_at(np.array(answer.weights))
    if answer.rounded:
        answer.rounded.summary = summary_at(np.array(answer.rounded.weights))
    return answer
