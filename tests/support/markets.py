"""Generated markets, and running studies in this process."""

import contextlib
import json

import numpy as np

from service.backtest.study import no_progress
from service.backtest.sweep import SerialSweeper
from tests.support.calls import call

LIMITS = [
    {"kind": "weight", "min": -0.2, "max": 0.4},
    {"kind": "cash", "min": -0.05, "max": 1},
    {"kind": "risk", "annual_max": 0.1, "priority": 0.05},
    {"kind": "leverage", "max": 1.3, "priority": 0.0005},
    {"kind": "turnover", "annual_max": 25, "priority": 0.005},
]


def weekdays(count, first="2021-01-04"):
    return [str(date) for date in np.busday_offset(first, np.arange(count))]


def study_request(dates=120, assets=6, seed=0):
    rng = np.random.default_rng(seed)
    returns = rng.normal(3e-4, 0.012, (dates, assets)) + rng.normal(0, 0.006, (dates, 1))
    mean = 0.05 * (np.roll(returns, -1, axis=0) + rng.normal(0, 0.04, returns.shape))
    market = {
        "assets": [f"A{i}" for i in range(assets)],
        "dates": weekdays(dates),
        "prices": (50 * np.cumprod(1 + returns, axis=0)).tolist(),
        "half_spread": rng.uniform(1e-4, 5e-4, returns.shape).tolist(),
        "cash_rate": rng.uniform(0.01, 0.05, dates).tolist(),
        "short_fee": 0.02,
    }
    forecast = {"mean": mean.tolist(), "half_life": 30, "covariance_uncertainty": 0.02}
    policy = {
        "forecast": forecast,
        "costs": {"short": 1e-4},
        "limits": json.loads(json.dumps(LIMITS)),
    }
    return {"market": market, "policy": policy}


def fixed_request(prices, weights, **market):
    assets = [f"A{i}" for i in range(len(prices[0]))]
    market = {"assets": assets, "dates": weekdays(len(prices)), "prices": prices} | market
    return {"market": market, "policy": {"fixed_weights": weights}, "initial_cash": 1000}


def serial(study):
    return contextlib.nullcontext(SerialSweeper(study))


def run(request, kind="backtest", open_sweeper=serial, progress=no_progress):
    return json.loads(call(f"submit_{kind}", request)(open_sweeper, progress).model_dump_json())
