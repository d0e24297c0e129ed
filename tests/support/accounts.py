"""Seeded accounts as desks have them: requests for orders."""

import numpy as np

FLAVOURS = (
    *("liquidation", "deposit", "withdrawal", "odd_lots", "shorts"),
    *("locked", "dear_shares", "fractional_lots", "counts", "minimum_sizes"),
)


def flavour_of(seed):
    return FLAVOURS[seed % len(FLAVOURS)]


def random_account(seed, sizes=(3, 5, 8, 12, 20, 40)):
    rng, flavour = np.random.default_rng([9, seed]), flavour_of(seed)
    size = int(rng.choice(sizes))
    assets = [f"A{i}" for i in range(size)]
    prices = np.round(rng.lognormal(4.3, 0.8, size), 2)
    lot = float(rng.choice([0.1, 0.25, 0.001] if flavour == "fractional_lots" else [1, 10, 100]))
    value = lot * np.median(prices) * size * 10 ** rng.uniform(0, 3)
    if flavour == "dear_shares":
        prices[0] = round(value / lot * rng.uniform(0.05, 1.5), 2)
    held = rng.dirichlet(np.full(size, 2.0)) * (rng.random(size) < 0.8)
    held *= {"deposit": 0.5, "withdrawal": 1.3}.get(flavour, 0.98) / max(held.sum(), 0.5)
    if flavour == "shorts":
        held[: size // 3] *= -0.5
    step = min(lot, 1.0) if flavour == "odd_lots" or rng.random() < 0.3 else lot
    shares = np.round(np.trunc(held * value / prices / step) * step, 6)
    portfolio = {"shares": shares, "cash": round(value - shares @ prices, 2), "prices": prices}
    market = rng.normal(1, 0.3, size) * 0.01
    covariance = np.outer(market, market) + np.cov(rng.normal(0, 0.014, (size, 4 * size)))
    benchmark = rng.dirichlet(np.full(size, 4.0))
    objective = [
        {"kind": "min_variance", "active": True, "trade_scale": 0.002},
        {"risk_aversion": 3, "trade_scale": 0.2},
        {"trade_scale": 0.2},
        {"kind": "max_sharpe", "trade_scale": 0.05},
    ][0 if flavour == "liquidation" else rng.choice(4, p=[0.4, 0.3, 0.2, 0.1])]
    return {
        "assets": assets,
        "portfolio": portfolio | {"lot_size": lot},
        "benchmark": benchmark,
        "forecast": {"mean": rng.normal(6e-4, 4e-4, size)},
        "risk_model": {"covariance": covariance},
        "costs": {"half_spread": float(rng.choice([0, 2e-4, 1e-3]))},
        "objective": objective,
        "limits": _limits(rng, flavour, assets, np.sqrt(benchmark @ covariance @ benchmark)),
    }


def _limits(rng, flavour, assets, risk):
    size = len(assets)
    floor = -1 / size if flavour == "shorts" else 0
    limits = [{"kind": "weight", "min": floor, "max": rng.uniform(2.2, 4) / size}]
    if flavour == "liquidation":
        return [*limits, {"kind": "cash", "min": float(rng.choice([1, 1, 0.9, 0.5]))}]
    bands = [(0, 0), (0, None), (0.01, 0.03), (0.02, 0.02), (0, 0.005)]
    least, most = bands[rng.integers(len(bands))]
    limits.append({"kind": "cash", "min": least, "max": most})
    locked = dict.fromkeys(assets[: max(1, size // 4)], 0)
    limits += {
        "shorts": [{"kind": "leverage", "max": 1.4}],
        "locked": [{"kind": "trade", "min": locked, "max": locked}],
        "counts": [
            {"kind": str(rng.choice(["holdings_count", "trades_count"])), "max": size // 2 + 1}
        ],
        "minimum_sizes": [
            {"kind": "min_holding", "min": 0.5 / size},
            {"kind": "min_trade", "min": 0.2 / size},
        ],
    }.get(flavour, [])
    if flavour == "deposit" and rng.random() < 0.4:
        limits[0]["min"] = 0.3 / size
    top, centre = max(1, size // 4), rng.uniform(0.2, 0.45)
    menu = [
        {"kind": "linear", "members": assets[::3], "min": centre - 0.02, "max": centre + 0.02},
        {"kind": "turnover", "max": rng.uniform(0.25, 0.5)},
        {"kind": "risk", "max": risk * rng.uniform(0.95, 1.1)},
        {"kind": "concentration", "count": top, "max": rng.uniform(1.3, 2) * top / size},
    ]
    if flavour in ("counts", "minimum_sizes") and size > 5:
        menu.pop()  # the search for the target would take seconds
    return limits + [limit for limit in menu if rng.random() < 0.3]


def small_tracker(seed):
    """Few enough lots of few enough assets to try every combination."""
    rng = np.random.default_rng([10, seed])
    request = random_account(seed, sizes=(3, 4, 5, 6))
    size, portfolio = len(request["assets"]), request["portfolio"]
    prices = np.round(rng.lognormal(4.3, 0.6, size), 2)
    value = round(np.median(prices) * size * rng.uniform(0.8, 3), 2)
    shares = np.floor(rng.dirichlet(np.ones(size)) * value * rng.random() / prices)
    portfolio |= {
        "prices": prices,
        "shares": shares,
        "cash": value - shares @ prices,
        "lot_size": 1,
    }
    return request | {
        "objective": {"kind": "min_variance", "active": True, "trade_scale": 0},
        "limits": [{"kind": "weight", "min": 0}, {"kind": "cash", "min": 0}],
    }
