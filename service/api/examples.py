"""A request for each operation, which the documentation page offers and which runs as it stands."""

from datetime import date, timedelta
from math import sin
from typing import Any

_ASSETS = ["ALDER", "BIRCH", "CEDAR"]
_COVARIANCE = [[1.4e-4, 4e-5, 7e-5], [4e-5, 9e-5, 5e-5], [7e-5, 5e-5, 2.2e-4]]
_MEAN = [0.0012, 0.0005, -0.0009]
_PRICES = [
    [round(50 + 2 * sin(t * pace) + t / 10, 2) for pace in (0.5, 0.9, 1.7)] for t in range(20)
]
_LIMITS = [
    {"kind": "weight", "min": -0.25, "max": 0.55},
    {"kind": "cash", "min": 0, "max": 1},
    {"kind": "risk", "annual_max": 0.1, "priority": 0.05},
    {"kind": "leverage", "max": 1.6, "priority": 0.0005},
    {"kind": "turnover", "annual_max": 25, "priority": 0.005},
]
OPTIMIZE: dict[str, Any] = {
    "assets": _ASSETS,
    "portfolio": {"weights": [0.35, 0.4, 0.1]},
    "forecast": {"mean": _MEAN, "mean_uncertainty_quantile": 0.2, "covariance_uncertainty": 0.02},
    "risk_model": {"covariance": _COVARIANCE},
    "costs": {"half_spread": 0.00025, "short": 0.0003},
    "limits": _LIMITS,
}
_STUDY = {
    "market": {
        "assets": _ASSETS,
        "dates": [str(date(2024, 1, 1) + timedelta(t + t // 5 * 2)) for t in range(20)],
        "prices": _PRICES,
        "half_spread": 0.00025,
        "cash_rate": 0.04,
    },
    "policy": {"forecast": {"synthetic": {"horizon": 2}, "min_history": 8}, "limits": _LIMITS},
}
_ON_ASSETS: dict[str, Any] = {"assets": _ASSETS}

EXAMPLES: dict[str, dict[str, Any]] = {
    "optimize": OPTIMIZE,
    "optimize_batch": {"requests": [OPTIMIZE]},
    "optimize_plan": OPTIMIZE | {"periods": [{}, {"forecast": {"mean": [x / 2 for x in _MEAN]}}]},
    "frontier": OPTIMIZE | {"limits": _LIMITS[:2], "points": 5},
    "rebalance": {
        "market": _STUDY["market"],
        "policy": {"forecast": {"historical": {}, "min_history": 8}, "limits": _LIMITS},
        "portfolio": {"shares": {"ALDER": 1200, "BIRCH": 2500}, "cash": 150_000},
    },
    "store_risk_model": _ON_ASSETS | {"covariance": _COVARIANCE},
    "estimate_covariance": _ON_ASSETS | {"prices": _PRICES, "half_life": 10},
    "estimate_mean": _ON_ASSETS | {"prices": _PRICES, "shrinkage": 0.5},
    "winsorize": _ON_ASSETS | {"mean": _MEAN, "quantile": 0.1},
    "gaussianize": _ON_ASSETS | {"mean": _MEAN},
    "combine_means": _ON_ASSETS | {"means": [_MEAN, [0.0008, 0.0001, -0.0002]]},
    "black_litterman": _ON_ASSETS
    | {
        "risk_model": {"covariance": _COVARIANCE},
        "market_weights": [0.5, 0.3, 0.2],
        "views": [{"weights": {"ALDER": 1, "CEDAR": -1}, "mean": 0.0002}],
    },
    "estimate_costs": _ON_ASSETS | {"half_spread": [[2e-4, 3e-4, 6e-4], [2e-4, 4e-4, 5e-4]]},
    "synthetic_forecast": _ON_ASSETS | {"prices": _PRICES},
    "submit_backtest": _STUDY,
    "submit_calibration": _STUDY,
    "submit_tuning": _STUDY | {"method": "sensitivity", "parameters": ["objective.trade_scale"]},
}
