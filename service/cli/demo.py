"""Generated data, for trying the back-test without downloading any."""

from typing import Any

import numpy as np

from service.cli.paper import markowitz_plus_plus
from service.files.packing import packed

_ASSETS, _DATES = 30, 1300


def demo_market() -> dict[str, Any]:
    """Five years of a market factor whose volatility wanders, five sectors, and noise."""
    rng = np.random.default_rng(70)
    mood = np.convolve(rng.normal(size=_DATES + 119), np.hanning(120) / 6.7, mode="valid")
    market = rng.normal(4e-4, 0.008 * np.exp(0.45 * mood))
    sectors = rng.normal(0, 0.005, (_DATES, 5))[:, np.arange(_ASSETS) % 5]
    noise = rng.standard_t(5, (_DATES, _ASSETS)) * rng.uniform(0.006, 0.013, _ASSETS)
    returns = np.outer(market, rng.normal(1, 0.25, _ASSETS)) + sectors + noise
    return {
        "assets": [f"DEMO{i:02}" for i in range(_ASSETS)],
        "dates": [
            str(date) for date in np.busday_offset(np.datetime64("2020-01-02"), np.arange(_DATES))
        ],
        "prices": packed(100 * np.cumprod(1 + returns, axis=0)),
        "half_spread": 0.00025,
        "cash_rate": 0.02,
        "short_fee": 0.05,
    }


def demo_request() -> dict[str, Any]:
    return {"start": "2021-01-04", "policy": markowitz_plus_plus()}
