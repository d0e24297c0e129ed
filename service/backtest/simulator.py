"""Decide on forecasts, pay what was realised.

On each date, in order: interest and short fees accrue, prices move, delisted positions close,
cash flows arrive, and the policy trades at the close.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from service.backtest.benchmark import follow
from service.backtest.findings import Findings
from service.backtest.policy import Policy
from service.backtest.record import Event, RunRecord, empty_rows
from service.backtest.study import Holdings, Progress, Study, no_progress
from service.backtest.trader import Trader
from service.model.account import Account


def simulate(
    study: Study, policy: Policy, progress: Progress = no_progress, later: Mapping[int, Policy] = {}
) -> RunRecord:
    """`later` gives the rows at which other policies, with the same limits, take over."""
    return _Simulation(study, policy, Findings()).run(progress, later)


def simulate_trial(study: Study, policy: Policy) -> RunRecord:
    """The same trades, without the warnings, for a run of which only the figures are wanted."""
    return _Simulation(study, policy, None).run(no_progress, {})


class _Simulation:
    def __init__(self, study: Study, policy: Policy, findings: Findings | None) -> None:
        self._study, self._market, self._policy = study, study.market, policy
        self._shares, self._cash = study.holdings.shares.copy(), study.holdings.cash
        self._lots = np.ones(self._shares.size) if study.lot_sizes is None else study.lot_sizes
        dates = self._market.dates[study.first : study.last + 1]
        self._ledger = RunRecord(
            dates=dates,
            limit_names=[limit.name for limit in policy.limits],
            rows=empty_rows(len(dates), self._shares.size, len(policy.limits)),
            events=[],
            final=study.holdings,
            has_benchmark=study.benchmark is not None,
            asset_profits=np.zeros(self._shares.size),
            findings=findings,
        )
        weights = None
        if study.benchmark is not None:
            returns, weights = follow(study.benchmark, self._market, study.first, study.last)
            self._ledger.rows["benchmark_returns"] = returns
        self._trader = Trader(study, self._ledger, weights, self._note)

    def run(self, progress: Progress, later: Mapping[int, Policy]) -> RunRecord:
        study, ledger = self._study, self._ledger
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
            funded = self._value(t) if study.cash_flows[t] else grown
            solvent = min(grown, funded) > 0
            if solvent:
                self._trade(t, row)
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
        return self._cash + float(self._shares.dot(self._market.marks[t]))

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
        moves = market.marks[t] - market.marks[t - 1]
        row["profit"] = self._shares @ moves
        self._ledger.asset_profits += self._shares * moves

    def _follow_listings(self, t: int, row: Any) -> None:
        market = self._market
        if t == 0 or (market.all_open[t] and market.all_open[t - 1]):
            return
        for i in np.flatnonzero(market.open[t] != market.open[t - 1]).tolist():
            if not market.open[t, i]:
                self._note(t, "halted", i, "It cannot trade, and is valued at its last price.")
            elif market.absence[t - 1, i] < 0:
                self._note(t, "listed", i, "It has its first price.")
            else:
                self._note(t, "resumed", i, "It can trade again.")
        gone = ~market.members[t] & (market.members[t - 1] | (self._shares != 0))
        for i in np.flatnonzero(gone).tolist():
            worth = float(self._shares[i] * market.marks[t, i])
            self._cash += worth * (1 + market.delisting_return)
            row["profit"] += worth * market.delisting_return
            self._ledger.asset_profits[i] += worth * market.delisting_return
            self._shares[i] = 0
            self._note(t, "delisted", i, "Any position was closed at the delisting return.")

    def _trade(self, t: int, row: Any) -> None:
        marks, lots = self._market.marks[t], self._lots
        account = Account(self._shares, self._cash, marks, lots)
        costs = self._market.realised_costs(t, account.value)
        if (orders := self._trader.orders(self._policy, t, account, costs, row)) is None:
            return
        trades = orders * marks / account.value
        cost = account.value * costs.trading(trades)
        self._shares = self._shares + orders
        self._cash -= float(orders.dot(marks)) + cost
        row["trading_cost"], row["turnover"] = cost, np.abs(trades).sum() / 2
