"""A second simulator of given weights, from the manual alone: one asset and one date at a time."""

from datetime import date

import numpy as np

from tests.support.markets import weekdays

PERIODS = {
    "daily": lambda day: day,
    "weekly": lambda day: day.isocalendar()[:2],
    "monthly": lambda day: (day.year, day.month),
    "quarterly": lambda day: (day.year, (day.month - 1) // 3),
    "yearly": lambda day: day.year,
    "never": lambda day: 0,
}


def ragged_market(seed, dates=140, assets=6):
    """The first asset is whole. The others list late, halt, take holidays and die."""
    rng = np.random.default_rng(seed)
    returns = rng.normal(3e-4, 0.012, (dates, assets)) + rng.normal(0, 0.008, (dates, 1))
    prices = 40 * np.cumprod(1 + returns, axis=0)
    for column in prices.T[1:]:
        column[rng.random(dates) < 0.04] = np.nan
        halt = rng.integers(35, dates - 30)
        column[halt : halt + rng.integers(0, 15)] = np.nan
    prices[: rng.integers(30, 70), 1] = np.nan
    prices[rng.integers(70, dates - 10) :, 2] = np.nan
    return {
        "assets": [f"A{i}" for i in range(assets)],
        "dates": weekdays(dates, "2021-09-01"),
        "prices": np.where(np.isnan(prices), None, prices).tolist(),
        "half_spread": 0.002,
        "cash_rate": 0.03,
        "short_fee": 0.05,
        "delisting_return": -0.4,
    }


def values(request):
    """The portfolio's value on each date."""
    market, wanted = request["market"], request["policy"]["fixed_weights"]
    days, prices = [date.fromisoformat(day) for day in market["dates"]], market["prices"]
    flows = {flow["date"]: flow["amount"] for flow in request["cash_flows"]}
    period, everyone = PERIODS[request["rebalance"]], range(len(wanted))
    cash, shares, last, missed = request["initial_cash"], {}, {}, {}
    dead, waiting, found = set(), set(), []
    for t, (day, row) in enumerate(zip(days, prices, strict=True)):
        if t:
            years = (day - days[t - 1]).days / 360
            short = sum(-count * last[i] for i, count in shares.items() if count < 0)
            cash += years * (cash * market["cash_rate"])
            cash -= years * short * (market["cash_rate"] + market["short_fee"])
        for i in everyone:
            if row[i] is not None:
                last[i], missed[i] = row[i], 0
                dead.discard(i)
            elif i in last:
                missed[i] += 1
                final = all(later[i] is None for later in prices[t:])
                patience = market.get("delist_after") or (5 if final else len(days))
                if missed[i] >= patience:
                    cash += shares.pop(i, 0) * last[i] * (1 + market["delisting_return"])
                    dead.add(i)
        cash += flows.get(str(day), 0)
        value = cash + sum(count * last[i] for i, count in shares.items())
        trading = {i for i in everyone if row[i] is not None}
        if t == 0 or period(day) != period(days[t - 1]) or waiting & trading:
            waiting = last.keys() - trading - dead
            for i in trading:
                amount = wanted[i] * value - shares.get(i, 0) * row[i]
                cash -= amount + market["half_spread"] * abs(amount)
                shares[i] = wanted[i] * value / row[i]
        found.append(cash + sum(count * last[i] for i, count in shares.items()))
    return found
