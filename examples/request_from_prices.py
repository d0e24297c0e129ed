"""Print a Markowitz++ request for the assets of a file of daily prices, held in equal weights.

The mean is plain momentum, standing in for a forecast of your own. `markowitz rebalance` goes from
the same file to orders, without a script.
"""

import json
import sys

import markowitz

returns = markowitz.read_prices(sys.argv[1]).pct_change().dropna().tail(500)
request = {
    "assets": list(returns.columns),
    "portfolio": {"weights": 1 / returns.shape[1]},
    "forecast": {
        "mean": returns.tail(250).mean().to_dict(),
        "mean_uncertainty_quantile": 0.2,
        "covariance_uncertainty": 0.02,
    },
    "risk_model": {"covariance": returns.cov().to_numpy().tolist()},
    "costs": {"half_spread": 0.00025, "short": 0.0003},
    "limits": [
        {"kind": "weight", "min": -0.05, "max": 0.1},
        {"kind": "cash", "min": -0.05, "max": 1},
        {"kind": "trade", "min": -0.1, "max": 0.1},
        {"kind": "risk", "annual_max": 0.1, "priority": 0.05},
        {"kind": "leverage", "max": 1.6, "priority": 0.0005},
        {"kind": "turnover", "annual_max": 25, "priority": 0.005},
    ],
}
json.dump(request, sys.stdout)
