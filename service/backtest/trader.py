"""When a policy trades, and what."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from math import sqrt
from typing import Any, Literal

import numpy as np

from service.backtest import execution
from service.backtest.calendar import rebalance_dates
from service.backtest.decision import fixed_problem, problem_at, tradable
from service.backtest.index import padded_account, padded_costs
from service.backtest.policy import Optimizing, Policy
from service.backtest.record import RunRecord
from service.backtest.study import Study
from service.backtest.weights import GivenWeights, trade_to
from service.construction.optimize import optimize
from service.construction.optimum import Optimum
from service.construction.orders.notices import lot_notices
from service.construction.surprises import evident_surprises, surprises_by_comparison
from service.errors import InfeasibleError, MarkowitzError
from service.model.account import Account
from service.model.arrays import Mask, Matrix, Vector
from service.model.costs import Costs
from service.model.evaluation import evaluate
from service.model.limits import Turnover
from service.model.problem import Problem
from service.model.program import HARD_TOLERANCE
from service.model.rules import FROZEN
from service.model.wording import figure, label
from service.solvers.advice import ConflictError, gave_way
from service.solvers.solution import SolveOptions, WarmStart

_QUIET, _EXPLAINING = SolveOptions(explain=False), SolveOptions(advise=False)
_NOTABLE_LOAN = 0.01  # of the portfolio's value
Note = Callable[[int, str, int | None, str], None]  # the row, the kind, the asset and the detail


class Trader:
    def __init__(
        self, study: Study, ledger: RunRecord, benchmark: Matrix | None, note: Note
    ) -> None:
        """`benchmark` has a row of weights for each date simulated."""
        self._study, self._market, self._ledger = study, study.market, ledger
        self._benchmark, self._note = benchmark, note
        self._rebalances = rebalance_dates(self._market.dates, study.rebalance)
        nobody = np.zeros(len(self._market.assets), dtype=bool)
        self._waiting = nobody  # closed at the last rebalance
        self._lacking = {"no_forecast": nobody, "no_risk_model": nobody}
        self._warm: WarmStart | None = None
        self._bought = self._sold = 0.0  # since the last scheduled rebalance

    def orders(
        self, policy: Policy, t: int, account: Account, costs: Costs, row: Any
    ) -> Vector | None:
        """`account` is after the date's cash flow, and `costs` are what trades will really cost.
        What is decided goes into the ledger's `row`."""
        if (reason := self._reason(policy, t, account)) is None:
            return None
        if isinstance(policy, GivenWeights):
            return self._follow(policy, t, account)
        if reason == "scheduled":
            self._bought = self._sold = 0.0
        elif reason == "late":
            policy = _after_turnover(policy, self._bought, self._sold)
        if (orders := self._optimize(policy, t, account, costs, row)) is not None:
            gross, net = np.abs(orders).dot(account.prices), orders.dot(account.prices)
            self._bought += float(gross + net) / 2 / account.value
            self._sold += float(gross - net) / 2 / account.value
        return orders

    def _reason(
        self, policy: Policy, t: int, account: Account
    ) -> Literal["scheduled", "withdrawal", "late"] | None:
        scheduled = self._rebalances[t] and (isinstance(policy, Optimizing) or policy.given_on(t))
        if scheduled or (t == self._study.first and self._study.trades_at_start):
            return "scheduled"
        flow = float(self._study.cash_flows[t])
        if flow < 0 and isinstance(policy, Optimizing) and self._breaches(policy, t, account, flow):
            self._note(t, "withdrawal", None, "It would breach a hard limit, so the policy trades.")
            return "withdrawal"
        if (opened := np.flatnonzero(self._waiting & self._market.open[t])).size:
            detail = "It was closed on the rebalance date, so the policy trades now."
            self._note(t, "late_rebalance", int(opened[0]), detail)
            return "late"
        if flow < 0 and account.cash < 0:
            detail = f"It is paid on credit: cash is {account.cash:,.2f} until the next rebalance."
            self._note(t, "withdrawal", None, detail)
        return None

    def _breaches(self, policy: Optimizing, t: int, account: Account, flow: float) -> bool:
        """Whether a hard limit is missed by more than it would be without the flow."""
        live, _ = tradable(self._study, policy, t)
        if not live.any():
            return False
        problem = self._problem(policy, t, account, live)
        without = problem.holdings * account.value / (account.value - flow)
        now, before = (evaluate(problem, w).limits for w in (problem.holdings, without))
        return any(
            not limit.soft and state.violation > other.violation + HARD_TOLERANCE
            for limit, state, other in zip(problem.limits, now, before, strict=True)
        )

    def _follow(self, policy: GivenWeights, t: int, account: Account) -> Vector | None:
        if (wanted := policy.target(self._market, t)) is None:
            return None
        target, self._waiting = trade_to(wanted, account.weights, self._market, t)
        if target.sum() > max(wanted.sum(), 1) + _NOTABLE_LOAN:
            detail = f"Until it can be sold, the weights sum to {target.sum():.1%}."
            self._note(t, "borrowed", int((target - wanted).argmax()), detail)
        if self._study.lot_sizes is None:
            return execution.orders_for(account, target)
        problem = fixed_problem(self._study, target, t, account.weights, account.value)
        done = execution.in_lots(problem, account, target, None, problem.costs)
        if self._ledger.findings is not None and done.fill is not None:
            notices = lot_notices(problem, account, target, done.fill, None)
            self._ledger.findings.add(self._market.dates[t], notices)
        return done.orders

    def _optimize(
        self, policy: Optimizing, t: int, account: Account, costs: Costs, row: Any
    ) -> Vector | None:
        market, assets = self._market, account.shares.size
        live, lacking = tradable(self._study, policy, t)
        if np.count_nonzero(live) < assets:
            for kind, lack in lacking.items():
                for i in np.flatnonzero(lack & ~self._lacking[kind]).tolist():
                    self._note(t, kind, i, "It does not trade until it has one.")
            closed = market.members[t] & ~market.open[t]
            self._waiting = closed & (~policy.excluded | (account.shares != 0))
        else:
            self._waiting = ~live
        self._lacking = lacking
        if not np.count_nonzero(live):
            return None
        problem = self._problem(policy, t, account, live)
        realised = padded_costs(costs, problem.size)
        account = padded_account(account, problem.size)
        try:
            optimum, cause = self._solve_around_frozen(problem)
        except MarkowitzError as error:
            self._ledger.infeasible_days += isinstance(error, InfeasibleError)
            self._ledger.failed_days += not isinstance(error, InfeasibleError)
            self._note(t, error.code, None, f"{error} The positions were held.")
            row["violations"] = execution.held(
                problem, account, problem.holdings, realised
            ).violations
            return None
        given, problem = problem, optimum.problem
        if self._study.lot_sizes is None:
            done = execution.in_fractions(problem, account, optimum, realised, self._solve)
        else:
            done = execution.in_lots(problem, account, optimum.weights, optimum.solved, realised)
        self._record(problem, optimum, done, t, row)
        self._gather_warnings(t, optimum, account, done)
        if optimum.relaxed:
            asset = None if cause is None else int(cause.conflict.rules[FROZEN].argmax())
            detail = gave_way(given, optimum.relaxed, None if cause is None else str(cause))
            self._note(t, "limits_relaxed", asset if asset != assets else None, detail)
            weights = problem.holdings + done.orders * account.prices / account.value
            row["violations"] = execution.held(given, account, weights, realised).violations
        row["forecast_risk"] /= sqrt(policy.dates_per_period)
        return done.orders[:assets]

    def _problem(self, policy: Optimizing, t: int, account: Account, live: Mask) -> Problem:
        benchmark = None if self._benchmark is None else self._benchmark[t - self._study.first]
        return problem_at(self._study, policy, t, account.weights, account.value, live, benchmark)

    def _solve(self, problem: Problem, explain: bool = False) -> Optimum:
        warm = WarmStart(problem.holdings, *self._warm[1:]) if self._warm else None
        optimum = optimize(problem, _EXPLAINING if explain else _QUIET, warm)
        self._warm = optimum.solved.solution.warm_start
        return optimum

    def _solve_around_frozen(self, problem: Problem) -> tuple[Optimum, ConflictError | None]:
        """An asset that cannot trade must not stop the others. Where it takes part in a conflict,
        limits give way, and that conflict comes with the optimum."""
        tradable_assets = len(self._market.assets)  # an index, which comes after them, never is
        frozen = problem.frozen is not None and bool(problem.frozen[:tradable_assets].any())
        try:
            return self._solve(problem, frozen or self._ledger.findings is not None), None
        except ConflictError as error:
            if error.conflict.rules.get(FROZEN, np.zeros(0))[:tradable_assets].any():
                with suppress(MarkowitzError):
                    return self._solve(_yielding(problem)), error
            raise

    def _gather_warnings(
        self, t: int, optimum: Optimum, account: Account, done: execution.Execution
    ) -> None:
        if (findings := self._ledger.findings) is None:
            return
        date = self._market.dates[t]
        findings.add(date, evident_surprises(optimum))
        if done.fill is not None:
            problem, weights = optimum.problem, optimum.weights
            findings.add(
                date, lot_notices(problem, account, weights, done.fill, optimum.evaluation)
            )
        if findings.take_turn():
            compared = surprises_by_comparison(optimum, _QUIET, account.value)
            findings.add(date, compared, sampled=True)

    def _record(
        self, problem: Problem, optimum: Optimum, done: execution.Execution, t: int, row: Any
    ) -> None:
        risk = optimum.evaluation.performance.risk
        if problem.objective.active:
            risk = sqrt(problem.risk.variance(optimum.weights))
        row["forecast_risk"], row["violations"] = risk, done.violations
        row["duals"] = [dual.dual for dual in optimum.duals]
        for index in done.breaches:
            limit = problem.limits[index]
            miss = figure(limit, 1, done.violations[index])
            detail = f"After lots and costs, {label(problem, limit)} is missed by {miss}."
            self._note(t, "breach", None, detail)


def _yielding(problem: Problem) -> Problem:
    """The limits that holding on would break anyway give way, after those that the policy lets.
    Targets go first, then cash, and each asset's own bounds last. The other limits stay hard."""
    states = evaluate(problem, problem.holdings).limits
    given = max(limit.relax_order or 0 for limit in problem.limits)
    limits = []
    for limit, state in zip(problem.limits, states, strict=True):
        quantity = limit.quantity
        if state.violation and quantity.convex and not limit.soft and limit.relax_order is None:
            rank = 3 if quantity.per_asset else 2 if quantity.kind == "cash" else 1
            limit = replace(limit, relax_order=given + rank)
        limits.append(limit)
    return replace(problem, limits=tuple(limits))


def _after_turnover(policy: Optimizing, bought: float, sold: float) -> Optimizing:
    """A late trade belongs to its period, and has only what is left of that period's turnover."""
    used = {"both": (bought + sold) / 2, "buy": bought, "sell": sold}
    limits = (
        replace(limit, upper=max(float(limit.upper) - used[limit.quantity.side], 0.0))
        if isinstance(limit.quantity, Turnover)
        else limit
        for limit in policy.limits
    )
    return replace(policy, limits=tuple(limits))
