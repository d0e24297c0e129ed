"""The back-test's loop: a policy decides on forecasts, and its account pays realised costs.

On each date, in order: interest and short fees accrue, prices move, delisted positions close,
cash flows arrive, and the policy trades at the close. The date's return is time-weighted, so that
a cash flow is neither a gain nor a loss:

    1 + return = (value before the flow / the last date's value)
                 * (value after trading / value after the flow)
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from service.backtest.benchmark import benchmark_path
from service.backtest.findings import Findings
from service.backtest.policy import Policy
from service.backtest.record import DateRow, RunEvent, RunRecord, empty_rows
from service.backtest.study import Progress, Study, no_progress
from service.backtest.trader import Trader


def simulate(
    study: Study, policy: Policy, progress: Progress = no_progress, later: Mapping[int, Policy] = {}
) -> RunRecord:
    """Runs `policy` over the study's dates. `later` gives the rows of the market at which other
    policies, with the same limits, take over."""
    return _Simulation(study, policy, Findings()).run(progress, later)


def simulate_trial(study: Study, policy: Policy) -> RunRecord:
    """Makes the same trades as `simulate` but gathers no warnings, for a run of which only the
    metrics are wanted."""
    return _Simulation(study, policy, None).run(no_progress, {})


class _Simulation:
    """One run. Each step of a date moves the account, and writes what it did in the date's row."""

    def __init__(self, study: Study, policy: Policy, findings: Findings | None) -> None:
        self._study, self._market, self._policy = study, study.market, policy
        self._account = study.account.at_prices(self._market.marks[study.first])
        assets = len(self._market.assets)
        dates = self._market.dates[study.first : study.last + 1]
        self._record = RunRecord(
            dates=dates,
            limit_names=[limit.name for limit in policy.limits],
            rows=empty_rows(len(dates), assets, len(policy.limits)),
            events=[],
            final=self._account,
            has_benchmark=study.benchmark is not None,
            asset_profits=np.zeros(assets),
            findings=findings,
        )
        benchmark_weights = None
        if study.benchmark is not None:
            path = benchmark_path(study.benchmark, self._market, study.first, study.last)
            self._record.rows["benchmark_returns"] = path.returns
            benchmark_weights = path.weights
        self._trader = Trader(study, self._record, benchmark_weights, self._note)

    def run(self, progress: Progress, later: Mapping[int, Policy]) -> RunRecord:
        study, record = self._study, self._record
        previous = self._account.value
        for t in range(study.first, study.last + 1):
            self._policy = later.get(t, self._policy)
            row, dates_done = record.rows[t - study.first], t - study.first + 1
            if t > study.first:
                self._accrue_interest(t, row)
                self._mark_to_market(t, row)
            self._follow_listings(t, row)
            before_flow = self._account.value
            self._receive_cash_flow(t, row)
            after_flow = self._account.value
            solvent = min(before_flow, after_flow) > 0
            if solvent:
                self._trade(t, row)
            value = self._account.value
            row["value"], row["cash"] = value, self._account.cash
            growth = before_flow / previous * (value / after_flow if solvent else 1)
            row["returns"] = max(growth - 1, -1)
            trading_share = row["trading_cost"] / (after_flow or 1)
            row["cost_share"] = row["short_cost"] / previous + trading_share
            if not solvent or value <= 0:
                self._note(t, "bankrupt", None, "The value is not positive; the simulation ends.")
                record.dates, record.rows = record.dates[:dates_done], record.rows[:dates_done]
                break
            weights = self._account.weights
            row["weights"], row["leverage"] = weights, np.abs(weights).sum()
            previous = value
            progress(dates_done / len(record.dates))
        record.final = self._account
        return record

    def _note(self, t: int, kind: str, asset: int | None, detail: str) -> None:
        name = None if asset is None else self._market.assets[asset]
        self._record.events.append(RunEvent(self._market.dates[t], kind, name, detail))

    def _accrue_interest(self, t: int, row: DateRow) -> None:
        """From the date before, at its rate and prices. Cash earns the cash rate, or pays it if
        negative. A short position pays that rate and its fee, so its proceeds earn nothing."""
        market, account = self._market, self._account
        rate, years = float(market.cash_rate[t - 1]), float(market.year_fractions[t])
        shorts = account.exposures(np.maximum(-account.shares, 0))
        interest = account.cash * rate * years
        fees = float(shorts @ (rate + market.short_fee)) * years
        self._account = account.credited(interest - fees)
        row["interest"], row["short_cost"], row["cash_returns"] = interest, fees, rate * years

    def _mark_to_market(self, t: int, row: DateRow) -> None:
        account, prices = self._account, self._market.marks[t]
        # Exposure is linear in price, so a profit is the exposure at the change in price. That
        # keeps digits which the difference of two exposures would lose.
        change = account.at_prices(prices - account.prices)
        row["profit"] = change.cost_of(account.shares)
        self._record.asset_profits += change.exposures(account.shares)
        self._account = account.at_prices(prices)

    def _follow_listings(self, t: int, row: DateRow) -> None:
        """Notes each asset that opens or closes for trading, and settles each that is delisted."""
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
        gone = ~market.members[t] & (market.members[t - 1] | (self._account.shares != 0))
        for i in np.flatnonzero(gone).tolist():
            self._settle_delisting(i, row)
            self._note(t, "delisted", i, "Any position was closed at the delisting return.")

    def _settle_delisting(self, asset: int, row: DateRow) -> None:
        """No order is filled: the shares are cancelled, and their last value is paid in cash with
        the delisting return on top."""
        account, delisting_return = self._account, self._market.delisting_return
        exposure = float(account.exposures(account.shares)[asset])
        shares = account.shares.copy()
        shares[asset] = 0
        self._account = replace(account, shares=shares).credited(exposure * (1 + delisting_return))
        row["profit"] += exposure * delisting_return
        self._record.asset_profits[asset] += exposure * delisting_return

    def _receive_cash_flow(self, t: int, row: DateRow) -> None:
        row["cash_flow"] = flow = float(self._study.cash_flows[t])
        if flow:
            self._account = self._account.credited(flow)

    def _trade(self, t: int, row: DateRow) -> None:
        account = self._account
        realised = self._market.realised_costs(t, account.value)
        if (orders := self._trader.orders(self._policy, t, account, realised, row)) is None:
            return
        trades = account.weights_of(orders)
        cost = account.value * realised.trading(trades)
        self._account = account.filled(orders, cost)
        row["trading_cost"], row["turnover"] = cost, np.abs(trades).sum() / 2
