"""Generated mandates of an index-relative equity fund, on a fundamental risk model."""

import numpy as np

INDUSTRIES, COUNTRIES, STYLES = 60, 20, 10
_FACTORS = 1 + INDUSTRIES + COUNTRIES + STYLES
CONVEX = (
    *("plain", "bands", "grouped_bands", "two_risks", "risk_parts", "top_ten", "issuers"),
    *("costs", "neutral", "sharpe"),
)


class Fund:
    """Market, industry, country and style factors; index weights that are very uneven."""

    def __init__(self, seed, size=3000):
        self.rng = rng = np.random.default_rng([seed, size])
        popularity = 1 / np.arange(1, COUNTRIES + 1)
        self.labels = {
            "industry": rng.integers(INDUSTRIES, size=size),
            "country": rng.choice(COUNTRIES, size, p=popularity / popularity.sum()),
            "issuer": rng.integers(size * 4 // 15, size=size),
        }
        self.labels["sector"] = self.labels["industry"] // 6
        self.loadings = np.zeros((size, _FACTORS))
        for columns in (0, 1 + self.labels["industry"], 1 + INDUSTRIES + self.labels["country"]):
            self.loadings[np.arange(size), columns] = 1
        self.loadings[:, -STYLES:] = rng.normal(size=(size, STYLES))
        volatility = rng.uniform(0.002, 0.006, _FACTORS)
        volatility[0], volatility[-STYLES:] = 0.01, volatility[-STYLES:] / 2
        correlation = np.corrcoef(rng.normal(size=(_FACTORS, 3 * _FACTORS)))
        self.covariance = correlation * np.outer(volatility, volatility)
        self.specific = 0.016 * np.exp(0.35 * rng.normal(size=size))
        self.caps = np.exp(1.5 * rng.normal(size=size))
        self.index = self.caps / self.caps.sum()
        held = self.index * np.exp(0.4 * rng.normal(size=size)) * (rng.random(size) > 0.2)
        self.held = held / held.sum()
        self.mean = 3e-4 + 0.03 * self.specific * rng.normal(size=size)

    def request(self, limits, **fields):
        return {
            "assets": [f"A{i}" for i in range(self.index.size)],
            "portfolio": {"weights": self.held},
            "benchmark": self.index,
            "groups": {by: [f"{by} {g}" for g in labels] for by, labels in self.labels.items()},
            "forecast": {"mean": self.mean},
            "risk_model": {
                "loadings": self.loadings,
                "factor_covariance": self.covariance,
                "idiosyncratic_variance": self.specific**2,
            },
            "costs": self.costs(),
            "objective": {"active": True, "trade_scale": 0.3},
            "limits": limits,
        } | fields

    def costs(self, **more):
        spreads = np.clip(4e-4 * self.caps**-0.3, 5e-5, 3e-3)
        return {"half_spread": spreads, "volume": 0.2 * self.caps} | more

    def index_risk(self):
        exposures = self.index @ self.loadings
        return np.sqrt(exposures @ self.covariance @ exposures + self.specific**2 @ self.index**2)

    def one_by_one(self, by, width, active=True):
        band = {"kind": "linear", "min": -width, "max": width, "active": active}
        labels = self.labels[by]
        return [band | {"coefficients": 1.0 * (labels == g)} for g in np.unique(labels)]


def grouped(by, width):
    return [{"kind": "group", "by": by, "min": -width, "max": width, "active": True}]


def styles(width, active=True):
    band = {"kind": "factor_exposure", "min": -width, "max": width, "active": active}
    return [band | {"factor": f"factor_{_FACTORS - j}"} for j in range(STYLES)]


def mandate(name, seed, size=3000):
    fund = Fund(seed, size)
    plain = [
        {"kind": "weight", "min": 0},
        {"kind": "cash", "min": 0, "max": 0.002},
        {"kind": "weight", "min": -0.005, "max": 0.005, "active": True},
        {"kind": "risk", "annual_max": 0.015, "active": True},
        {"kind": "turnover", "max": 0.25},
    ]
    widths = {"sector": 0.01, "industry": 0.004, "country": 0.005}
    bands = plain + [x for by in widths for x in fund.one_by_one(by, widths[by])] + styles(0.05)
    top_ten = {"kind": "concentration", "count": 10, "max": 0.95 * np.sort(fund.index)[-10:].sum()}
    extras = {
        "bands": [],
        "two_risks": [{"kind": "risk", "max": 0.99 * fund.index_risk()}],
        "risk_parts": [{"kind": "risk", "part": "factor", "annual_max": 0.002, "active": True}],
        "top_ten": [top_ten],
        "tickets": [
            {"kind": "min_trade", "min": 5e-4},
            {"kind": "trades_count", "max": size // 10},
        ],
    }
    match name:
        case "plain":
            return fund.request(plain)
        case "issuers":
            return fund.request(plain + grouped("issuer", 0.002))
        case "grouped_bands":
            groups = [x for by in widths for x in grouped(by, widths[by])]
            return fund.request(plain + groups + styles(0.05))
        case "costs":
            caps = [
                {"kind": "trading_cost", "max": 4e-4 * (3000 / size) ** 0.5},
                {"kind": "turnover", "side": "sell", "max": 0.2},
            ]
            caps.append({"kind": "effective_holdings", "min": 1.1 / (fund.index @ fund.index)})
            return fund.request(plain + caps, costs=fund.costs(buy=0.001, quadratic=0.05))
        case "sharpe":
            return fund.request(
                bands, objective={"kind": "max_sharpe", "active": True, "trade_scale": 0.3}
            )
        case "neutral":
            return _neutral(fund)
    return fund.request(bands + extras[name])


def _neutral(fund):
    held, cap = fund.rng.normal(size=fund.index.size), 30 / fund.index.size
    limits = [
        {"kind": "weight", "min": -cap, "max": cap},
        {"kind": "cash", "min": 1, "max": 1},
        {"kind": "leverage", "max": 4},
        {"kind": "risk", "annual_max": 0.05},
        {"kind": "participation", "max": 0.05 * (3000 / fund.index.size) ** 2},
        *fund.one_by_one("industry", 0, active=False),
        *fund.one_by_one("country", 0.002, active=False),
        *styles(0, active=False),
    ]
    return fund.request(
        limits,
        portfolio={"weights": 3 * held / np.abs(held).sum()},
        costs=fund.costs(impact_scale=0.5, short=2e-5),
        objective={"trade_scale": 0.3},
    )


def sampled(names, seed, size=3000):
    """Track the index with a few of its names, from its present holdings at no cost."""
    fund = Fund(seed, size)
    limits = [{"kind": "weight", "min": 0}, {"kind": "cash", "min": 0, "max": 0.002}]
    limits += fund.one_by_one("sector", 0.01)
    limits += [{"kind": "holdings_count", "max": names}, {"kind": "min_holding", "min": 5e-4}]
    return fund.request(
        limits, objective={"kind": "min_variance", "active": True, "trade_scale": 0}
    )
