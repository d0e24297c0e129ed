"""Generated taxable accounts that track one index."""

import datetime

import numpy as np

TODAY = datetime.date(2025, 6, 30)


class Index:
    def __init__(self, size=1000, factors=100):
        rng = np.random.default_rng([size, factors])
        self.assets = [f"A{i}" for i in range(size)]
        loadings = rng.normal(size=(size, factors)) * 0.004 / np.sqrt(np.arange(1, factors + 1))
        loadings[:, 0] = 0.01 * rng.normal(1, 0.3, size)
        self.specific = rng.uniform(0.01, 0.025, size)
        self.model = {"loadings": loadings, "factor_covariance": np.eye(factors)}
        self.model["idiosyncratic_variance"] = self.specific**2
        self.weights = rng.dirichlet(np.full(size, 1.5))
        self.prices = rng.lognormal(4, 0.7, size).round(2)

    def account(self, seed, lots=10, model=None, taxed=True):
        """Lots were bought over five years, at prices that have wandered since."""
        rng, size = np.random.default_rng(seed), len(self.assets)
        ages = np.sort(rng.integers(5, 1800, (lots, size)), axis=0)
        steps = np.diff(ages, axis=0, prepend=0) * 252 / 365
        moves = rng.normal(2e-4 * steps, 1.1 * self.specific * np.sqrt(steps)).cumsum(axis=0)
        basis = (self.prices * np.exp(-moves)).round(2)
        amounts = (
            2e7 * self.weights * rng.lognormal(0, 0.3, size) * rng.dirichlet(np.ones(lots), size).T
        )
        shares = np.ceil(amounts / self.prices)
        request = {
            "assets": self.assets,
            "portfolio": {"shares": shares.sum(axis=0), "cash": 1e5, "prices": self.prices},
            "benchmark": self.weights,
            "forecast": {"mean": 0},
            "risk_model": model or self.model,
            "costs": {"half_spread": 5e-4},
            # A risk aversion of 200 on the year's variance.
            "objective": {"active": True, "risk_aversion": 200 * 252},
            "limits": [{"kind": "weight", "min": 0}, {"kind": "cash", "min": 0.002, "max": 0.005}],
        }
        if not taxed:
            return request
        request["portfolio"]["tax_lots"] = [
            {"id": str(j), "asset": asset, "shares": shares[j, i], "basis": basis[j, i]}
            | {"acquired": str(TODAY - datetime.timedelta(int(ages[j, i])))}
            for i, asset in enumerate(self.assets)
            for j in range(lots)
        ]
        return request | {
            "tax": {"date": str(TODAY), "short_term_rate": 0.408, "long_term_rate": 0.238}
        }
