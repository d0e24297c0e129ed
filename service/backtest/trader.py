"""When a policy trades in a back-test, and what orders it gives.

It trades on its scheduled dates, after a withdrawal that would breach a hard limit, and when an
asset opens that was closed at the last rebalance. On a date without a solution it keeps its
positions.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from math import sqrt
from typing import Literal

import numpy as np

from service.backtest import execution
from service.backtest.calendar import rebalance_dates
from service.backtest.decision import problem_at, tracking_problem, tradable_assets
from service.backtest.index import padded_account, padded_costs
from service.backtest.policy import OptimizingPolicy, Policy
from service.backtest.record import DateRow, RunRecord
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
from service.solvers.advice import ConflictError, describe_widenings
from service.solvers.solution import SolveOptions, WarmStart

# Finding the conflict behind an infeasible date takes further solves, and advice takes more still.
_QUIET = SolveOptions(explain=False)
_EXPLAINING = SolveOptions(advise=False)
# As a fraction of value. A closed asset nearly always drifts a little from its given weight, so a
# lower threshold would report most halts as loans.
_NOTABLE_LOAN = 0.01
# The order in which hard limits are widened around a frozen asset, lowest first.
_PORTFOLIO_RANK, _CASH_RANK, _PER_ASSET_RANK = 1, 2, 3
Note = Callable[[int, str, int | None, str], None]  # the row, the kind, the asset and the detail


class Trader:
    """The decisions of one run. It remembers what carries over from one rebalance to the next."""

    def __init__(
        self, study: Study, record: RunRecord, benchmark: Matrix | None, note: Note
    ) -> None:
        """`benchmark` has a row of weights for each date simulated."""
        self._study, self._market, self._record = study, study.market, record
        self._benchmark, self._note = benchmark, note
        self._rebalances = rebalance_dates(self._market.dates, study.rebalance)
        nobody = np.zeros(len(self._market.assets), dtype=bool)
        self._waiting = nobody  # the assets that were closed at the last rebalance
        self._lacking = {"no_forecast": nobody, "no_risk_model": nobody}  # at the last rebalance
        self._warm: WarmStart | None = None
        self._bought = self._sold = 0.0  # as weights, since the last scheduled rebalance

    def orders(
        self, policy: Policy, t: int, account: Account, costs: Costs, row: DateRow
    ) -> Vector | None:
        """The orders in shares for row t, or None if there are none. `account` is after the date's
        cash flow, and `costs` are what trades will really cost. The forecast risk, violations and
        duals are written in `row`."""
        if (reason := self._reason_to_trade(policy, t, account)) is None:
            return None
        if isinstance(policy, GivenWeights):
            return self._trade_to_given(policy, t, account)
        if reason == "scheduled":
            self._bought = self._sold = 0.0
        elif reason == "late":
            policy = _with_remaining_turnover(policy, self._bought, self._sold)
        if (orders := self._optimize(policy, t, account, costs, row)) is not None:
            gross, net = account.cost_of(np.abs(orders)), account.cost_of(orders)
            self._bought += (gross + net) / 2 / account.value
            self._sold += (gross - net) / 2 / account.value
        return orders

    def _reason_to_trade(
        self, policy: Policy, t: int, account: Account
    ) -> Literal["scheduled", "withdrawal", "late"] | None:
        scheduled = self._rebalances[t] and (
            isinstance(policy, OptimizingPolicy) or policy.given_on(t)
        )
        if scheduled or (t == self._study.first and self._study.trades_at_start):
            return "scheduled"
        flow = float(self._study.cash_flows[t])
        if (
            flow < 0
            and isinstance(policy, OptimizingPolicy)
            and self._withdrawal_breaches(policy, t, account, flow)
        ):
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

    def _withdrawal_breaches(
        self, policy: OptimizingPolicy, t: int, account: Account, flow: float
    ) -> bool:
        """Whether a hard limit is missed by more than it would be without the cash `flow`."""
        tradable, _ = tradable_assets(self._study, policy, t)
        if not tradable.any():
            return False
        problem = self._problem(policy, t, account, tradable)
        without = problem.holdings * account.value / (account.value - flow)
        now, before = (evaluate(problem, w).limits for w in (problem.holdings, without))
        return any(
            not limit.soft and state.violation > other.violation + HARD_TOLERANCE
            for limit, state, other in zip(problem.limits, now, before, strict=True)
        )

    def _trade_to_given(self, policy: GivenWeights, t: int, account: Account) -> Vector | None:
        if (wanted := policy.target(self._market, t)) is None:
            return None
        target, self._waiting = trade_to(wanted, account.weights, self._market, t)
        if target.sum() > max(wanted.sum(), 1) + _NOTABLE_LOAN:
            detail = f"Until it can be sold, the weights sum to {target.sum():.1%}."
            self._note(t, "borrowed", int((target - wanted).argmax()), detail)
        if not self._study.whole_lots:
            return execution.orders_for(account, target)
        problem = tracking_problem(self._study, target, t, account.weights, account.value)
        executed = execution.in_lots(problem, account, target, None, problem.costs)
        if self._record.findings is not None and executed.fill is not None:
            notices = lot_notices(problem, account, target, executed.fill, None)
            self._record.findings.add(self._market.dates[t], notices)
        return executed.orders

    def _optimize(
        self, policy: OptimizingPolicy, t: int, account: Account, costs: Costs, row: DateRow
    ) -> Vector | None:
        """Solves the date's problem, turns its target into orders, and records both."""
        assets = account.shares.size
        tradable = self._update_tradable(policy, t, account)
        if not np.count_nonzero(tradable):
            return None
        problem = self._problem(policy, t, account, tradable)
        realised = padded_costs(costs, problem.size)
        account = padded_account(account, problem.size)
        try:
            optimum, conflict = self._solve_around_frozen(problem)
        except MarkowitzError as error:
            self._note_failure(t, error)
            held = execution.at_weights(problem, account, problem.holdings, realised)
            row["violations"] = held.violations
            return None
        given, problem = problem, optimum.problem  # they differ if limits were widened
        if not self._study.whole_lots:
            executed = execution.in_fractions(problem, account, optimum, realised, self._solve)
        else:
            executed = execution.in_lots(
                problem, account, optimum.weights, optimum.solved, realised
            )
        self._write_row(problem, optimum, executed, t, row)
        self._gather_warnings(t, optimum, account, executed)
        if optimum.relaxed:
            asset = None if conflict is None else int(conflict.conflict.rules[FROZEN].argmax())
            detail = describe_widenings(
                given, optimum.relaxed, None if conflict is None else str(conflict)
            )
            self._note(t, "limits_relaxed", asset if asset != assets else None, detail)
            weights = problem.holdings + account.weights_of(executed.orders)
            row["violations"] = execution.at_weights(given, account, weights, realised).violations
        row["forecast_risk"] /= sqrt(policy.dates_per_period)
        return executed.orders[:assets]

    def _update_tradable(self, policy: OptimizingPolicy, t: int, account: Account) -> Mask:
        """The assets that may trade on row t. Notes those that have begun to lack an input, and
        remembers the closed ones that should trade as soon as they open."""
        market = self._market
        tradable, lacking = tradable_assets(self._study, policy, t)
        if np.count_nonzero(tradable) < tradable.size:
            for kind, lack in lacking.items():
                for i in np.flatnonzero(lack & ~self._lacking[kind]).tolist():
                    self._note(t, kind, i, "It does not trade until it has one.")
            closed = market.members[t] & ~market.open[t]
            self._waiting = closed & (~policy.excluded | (account.shares != 0))
        else:
            self._waiting = ~tradable
        self._lacking = lacking
        return tradable

    def _note_failure(self, t: int, error: MarkowitzError) -> None:
        if isinstance(error, InfeasibleError):
            self._record.infeasible_days += 1
        else:
            self._record.failed_days += 1
        self._note(t, error.code, None, f"{error} The positions were held.")

    def _problem(
        self, policy: OptimizingPolicy, t: int, account: Account, tradable: Mask
    ) -> Problem:
        benchmark = None if self._benchmark is None else self._benchmark[t - self._study.first]
        return problem_at(
            self._study,
            policy,
            t,
            holdings=account.weights,
            value=account.value,
            tradable=tradable,
            benchmark=benchmark,
        )

    def _solve(self, problem: Problem, explain: bool = False) -> Optimum:
        """Starts from the holdings, and from the duals of the solve before."""
        warm = self._warm._replace(weights=problem.holdings) if self._warm else None
        optimum = optimize(problem, _EXPLAINING if explain else _QUIET, warm)
        self._warm = optimum.solved.solution.warm_start
        return optimum

    def _solve_around_frozen(self, problem: Problem) -> tuple[Optimum, ConflictError | None]:
        """An asset that cannot trade must not stop the others. If it takes part in a conflict, hard
        limits are widened, and that conflict is returned with the optimum."""
        assets = len(self._market.assets)  # a tracked index comes after them, and is always frozen
        frozen = problem.frozen is not None and bool(problem.frozen[:assets].any())
        try:
            return self._solve(problem, frozen or self._record.findings is not None), None
        except ConflictError as error:
            if error.conflict.rules.get(FROZEN, np.zeros(0))[:assets].any():
                with suppress(MarkowitzError):
                    return self._solve(_with_widenable_limits(problem)), error
            raise

    def _gather_warnings(
        self, t: int, optimum: Optimum, account: Account, executed: execution.Execution
    ) -> None:
        if (findings := self._record.findings) is None:
            return
        date = self._market.dates[t]
        findings.add(date, evident_surprises(optimum))
        if executed.fill is not None:
            problem, weights = optimum.problem, optimum.weights
            findings.add(
                date, lot_notices(problem, account, weights, executed.fill, optimum.evaluation)
            )
        if findings.count_rebalance():
            compared = surprises_by_comparison(optimum, _QUIET, account.value)
            findings.add(date, compared, sampled=True)

    def _write_row(
        self,
        problem: Problem,
        optimum: Optimum,
        executed: execution.Execution,
        t: int,
        row: DateRow,
    ) -> None:
        risk = optimum.evaluation.performance.risk
        if problem.objective.active:
            risk = sqrt(problem.risk.variance(optimum.weights))
        row["forecast_risk"], row["violations"] = risk, executed.violations
        row["duals"] = [dual.dual for dual in optimum.duals]
        for index in executed.breaches:
            limit = problem.limits[index]
            miss = figure(limit, 1, executed.violations[index])
            detail = f"After lots and costs, {label(problem, limit)} is missed by {miss}."
            self._note(t, "breach", None, detail)


def _with_widenable_limits(problem: Problem) -> Problem:
    """Lets the convex hard limits be widened that the holdings break already, since not trading
    would break them too. They come after those that the policy itself lets be widened: first limits
    on the whole portfolio, then on cash, and last on each asset. Other limits stay hard."""
    states = evaluate(problem, problem.holdings).limits
    last_stated = max(limit.relax_order or 0 for limit in problem.limits)
    limits = []
    for index, (limit, state) in enumerate(zip(problem.limits, states, strict=True)):
        quantity = limit.quantity
        if state.violation and quantity.convex and not limit.soft and limit.relax_order is None:
            if quantity.per_asset:
                rank = _PER_ASSET_RANK
            else:
                rank = _CASH_RANK if index in problem.cash_limits else _PORTFOLIO_RANK
            limit = replace(limit, relax_order=last_stated + rank)
        limits.append(limit)
    return replace(problem, limits=tuple(limits))


def _with_remaining_turnover(
    policy: OptimizingPolicy, bought: float, sold: float
) -> OptimizingPolicy:
    """A late trade belongs to its period, and has only what is left of that period's turnover."""
    used = {"both": (bought + sold) / 2, "buy": bought, "sell": sold}
    limits = (
        replace(limit, upper=max(float(limit.upper) - used[limit.quantity.side], 0.0))
        if isinstance(limit.quantity, Turnover)
        else limit
        for limit in policy.limits
    )
    return replace(policy, limits=tuple(limits))
