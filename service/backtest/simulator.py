"""Decide on forecasts, pay what was realised.

On each date, in order: interest and short fees accrue, prices move, delisted positions close,
cash flows arrive, and the policy trades at the close.
"""

from collections.abc import Mapping
from math import sqrt
from typing import Any

import numpy as np

from service.backtest.calendar import rebalance_dates
from service.backtest.decision import fixed_problem, problem_at, tradable
from service.backtest.ledger import Event, Ledger, empty_rows
from service.backtest.policy import FixedWeights, Optimizing, Policy
from service.backtest.study import Holdings, Progress, Study, no_progress
from service.construction.account import Account
from service.construction.optimize import optimize
from service.construction.optimum import Solved
from service.construction.orders.rounding import round_to_lots
from service.errors import InfeasibleError, MarkowitzError
from service.model.arrays import Vector
from service.model.problem import Problem
from service.solvers.solution import SolveOptions, WarmStart

_OPTIONS = SolveOptions(explain=False)


def simulate(
    study: Study, policy: Policy, progress: Progress = no_progress, later: Mapping[int, Policy] = {}
) -> Ledger:
    """`later` gives the rows at which other policies, with the same limits, take over."""
    return _Simulation(study, policy).run(progress, later)


class _Simulation:
    def __init__(self, study: Study, policy: Policy) -> None:
        self._study, self._market, self._policy = study, study.market, policy
        self._shares, self._cash = study.holdings.shares.copy(), study.holdings.cash
        self._duals: Vector | None = None
        self._unforecast = np.zeros(self._shares.size, dtype=bool)
        dates = self._market.dates[study.first : study.last + 1]
        self._ledger = Ledger(
            dates=dates,
            limit_names=[limit.name for limit in policy.limits],
            rows=empty_rows(len(dates), self._shares.size, len(policy.limits)),
            events=[],
            final=study.holdings,
            has_benchmark=study.benchmark is not None,
        )

    def run(self, progress: Progress, later: Mapping[int, Policy]) -> Ledger:
        study, ledger = self._study, self._ledger
        rebalances = rebalance_dates(self._market.dates, study.rebalance)
        before = self._value(study.first)
        for t in range(study.first, study.last + 1):
            self._policy = later.get(t, self._policy)
            row = ledger.rows[t - study.first]
            if t > study.first:
                self._accrue(t, row)
            self._follow_listings(t, row)
            grown = self._value(t)
            row["cash_flow"] = study.cash_flows[t]
            self._cash += float(study.cash_flows[t])
            funded = self._value(t)
            solvent = min(grown, funded) > 0
            if solvent and (rebalances[t] or t == study.first):
                self._trade(t, row, funded)
            value = self._value(t)
            row["value"], row["cash"] = value, self._cash
            row["returns"] = max(grown / before * (value / funded if solvent else 1) - 1, -1)
            row["cost_share"] = row["short_cost"] / before + row["trading_cost"] / (funded or 1)
            if not solvent or value <= 0:
                self._note(t, "bankrupt", None, "The value is not positive; the simulation ends.")
                count = t - study.first + 1
                ledger.dates, ledger.rows = ledger.dates[:count], ledger.rows[:count]
                break
            weights = self._shares * self._market.marks[t] / value
            row["weights"], row["leverage"] = weights, np.abs(weights).sum()
            before = value
            progress((t - study.first + 1) / len(ledger.dates))
        ledger.final = Holdings(self._shares, self._cash)
        return ledger

    def _value(self, t: int) -> float:
        return self._cash + float(self._shares @ self._market.marks[t])

    def _note(self, t: int, kind: str, asset: int | None, detail: str) -> None:
        name = None if asset is None else self._market.assets[asset]
        self._ledger.events.append(Event(self._market.dates[t], kind, name, detail))

    def _accrue(self, t: int, row: Any) -> None:
        market = self._market
        rate, years = float(market.cash_rate[t - 1]), float(market.accruals[t])
        shorts = np.maximum(-self._shares, 0) * market.marks[t - 1]
        interest, fees = (
            self._cash * rate * years,
            float(shorts @ (rate + market.short_fee)) * years,
        )
        self._cash += interest - fees
        row["interest"], row["short_cost"], row["cash_returns"] = interest, fees, rate * years
        row["profit"] = self._shares @ (market.marks[t] - market.marks[t - 1])
        if (benchmark := self._study.benchmark) is not None:
            idle = (1 - benchmark.sum()) * rate * years
            row["benchmark_returns"] = benchmark @ np.nan_to_num(market.returns[t]) + idle

    def _follow_listings(self, t: int, row: Any) -> None:
        market = self._market
        if t == 0 or (market.open[t].all() and market.open[t - 1].all()):
            return
        for i in np.flatnonzero(market.open[t] != market.open[t - 1]).tolist():
            if not market.open[t, i]:
                self._note(t, "halted", i, "It cannot trade, and is valued at its last price.")
            elif market.absence[t - 1, i] < 0:
                self._note(t, "listed", i, "It has its first price.")
            else:
                self._note(t, "resumed", i, "It can trade again.")
        gone = market.absence[t] >= market.delist_after
        for i in np.flatnonzero(
            gone & ((self._shares != 0) | (market.absence[t] == market.delist_after))
        ).tolist():
            worth = float(self._shares[i] * market.marks[t, i])
            self._cash += worth * (1 + market.delisting_return)
            row["profit"] += worth * market.delisting_return
            self._shares[i] = 0
            self._note(t, "delisted", i, "Any position was closed at the delisting return.")

    def _trade(self, t: int, row: Any, value: float) -> None:
        study, policy, marks = self._study, self._policy, self._market.marks[t]
        holdings = self._shares * marks / value
        problem: Problem | None = None
        solved = None
        if isinstance(policy, FixedWeights):
            target = np.where(self._market.open[t], policy.weights, holdings)
            if study.whole_shares:
                problem = fixed_problem(study, target, t, holdings, value)
        elif decision := self._optimize(policy, t, row, holdings, value):
            problem, solved = decision
            target = solved.solution.weights
        else:
            return
        if study.whole_shares and problem is not None:
            account = Account(self._shares, self._cash, marks, np.ones(marks.size))
            orders = round_to_lots(problem, account, target, solved, _OPTIONS.deadline)
        else:
            orders = np.where(target == 0, -self._shares, (target - holdings) * value / marks)
        trades = orders * marks / value
        cost = value * self._market.realised_costs(t, value).trading(trades)
        self._shares = self._shares + orders
        self._cash -= float(orders @ marks) + cost
        row["trading_cost"], row["turnover"] = cost, np.abs(trades).sum() / 2

    def _optimize(
        self, policy: Optimizing, t: int, row: Any, holdings: Vector, value: float
    ) -> tuple[Problem, Solved] | None:
        live, unforecast = tradable(self._study, policy, t)
        for i in np.flatnonzero(unforecast & ~self._unforecast).tolist():
            self._note(t, "no_forecast", i, "It does not trade until it has a forecast again.")
        self._unforecast = unforecast
        if not live.any():
            return None
        problem = problem_at(self._study, policy, t, holdings, value, live)
        warm = None if self._duals is None else WarmStart(holdings, self._duals)
        try:
            optimum = optimize(problem, _OPTIONS, warm)
        except MarkowitzError as error:
            self._ledger.infeasible_days += isinstance(error, InfeasibleError)
            self._ledger.failed_days += not isinstance(error, InfeasibleError)
            self._note(t, error.code, None, f"{error} The positions were held.")
            return None
        self._duals = optimum.solved.solution.row_duals
        risk = optimum.evaluation.performance.risk
        if policy.objective.active:
            risk = sqrt(problem.risk.variance(optimum.weights))
        row["forecast_risk"] = risk / sqrt(policy.dates_per_period)
        row["violations"] = [state.violation for state in optimum.evaluation.limits]
        row["duals"] = [dual.dual for dual in optimum.duals]
        return problem, optimum.solved
