"""Seeded random requests, as JSON."""

import numpy as np

FLAVOURS = ("plain", "scaled", "tied", "no_forecast", "all_cash", "outside", "fixed", "singular")


def random_request(seed, covered=False):
    """A mix of the paper's terms and limits. `covered` keeps to one risk, and no concentration."""
    rng = np.random.default_rng(seed)
    flavour = FLAVOURS[seed % len(FLAVOURS)]
    size = int(rng.choice([2, 3, 5, 8, 13, 25, 40, 70]))
    unit = 10 ** rng.uniform(-4, 2) if flavour == "scaled" else 1.0

    def sometimes(chance=0.5):
        return bool(rng.random() < chance)

    risk_model, volatility = _risk_model(rng, size, unit, flavour)
    mean = rng.normal(0.02, 0.07, size) * volatility
    if flavour == "tied":
        mean = rng.choice([-5e-4, 0, 5e-4, 1e-3], size)
    elif flavour == "no_forecast":
        mean[:] = 0
    held = rng.dirichlet(np.ones(size)) * rng.choice([1, 1, 1, -0.5, 0], size)
    held *= {"all_cash": 0, "outside": 3}.get(flavour, 1)
    forecast = {"mean": mean.tolist(), "risk_free": 1e-4 * unit * sometimes()}
    forecast["covariance_uncertainty"] = rng.uniform(0, 0.1) * sometimes()
    if sometimes():
        forecast["mean_uncertainty_quantile"] = 0.2
    costs = {"volume": rng.lognormal(1, 1, size).tolist(), "borrow": 2e-4 * unit * sometimes()}
    for name, highest in (("half_spread", 8e-4), ("short", 5e-4)):
        if sometimes(0.7):
            costs[name] = (rng.uniform(0, highest, size) * unit).tolist()
    if sometimes(0.3):
        costs["impact_scale"] = rng.uniform(0.05, 1)
    active = sometimes(0.3)
    objective = {"active": active, "hold_scale": rng.uniform(0.5, 2), "trade_scale": 1}
    if sometimes(0.15):
        objective["kind"] = "min_variance"
    elif sometimes(0.4):
        objective["risk_aversion"] = 10 ** rng.uniform(-0.5, 1.5) / unit
    request = {
        "assets": [f"A{i}" for i in range(size)],
        "portfolio": {"weights": held.tolist()},
        "benchmark": rng.dirichlet(np.ones(size) * 3).tolist(),
        "forecast": forecast,
        "risk_model": risk_model,
        "costs": costs,
        "objective": objective,
        "limits": _limits(rng, size, unit, "loadings" in risk_model, active, covered),
    }
    if flavour == "fixed":
        pinned = {f"A{i}": 0.0 for i in range(0, size, 3)}
        kind = "trade" if sometimes() else "weight"
        request["limits"].append({"kind": kind, "min": pinned, "max": pinned})
    return request


def _risk_model(rng, size, unit, flavour):
    count = int(rng.integers(1, 6))
    loadings = rng.normal(0, 1, (size, count))
    loadings[:, 0] = rng.normal(1, 0.3, size)
    mixing = rng.normal(0, 0.003, (count, count)) + np.diag([0.01] + [0.002] * (count - 1))
    factor_covariance = mixing @ mixing.T * unit**2
    specific = (rng.uniform(0.005, 0.025, size) * unit) ** 2
    if flavour == "scaled":
        spread = 10 ** rng.uniform(-1.5, 0.7, size)
        loadings, specific = loadings * spread[:, None], specific * spread**2
    if flavour == "singular":
        specific *= rng.random(size) < rng.choice([0, 0.5])
        loadings[-1] *= rng.random() < 0.5
    covariance = loadings @ factor_covariance @ loadings.T + np.diag(specific)
    volatility = np.sqrt(np.diag(covariance))
    if rng.random() < 0.5:
        return {"covariance": covariance.tolist()}, volatility
    model = {
        "loadings": loadings.tolist(),
        "factor_covariance": factor_covariance.tolist(),
        "idiosyncratic_variance": specific.tolist(),
    }
    return model, volatility


def _limits(rng, size, unit, has_factors, active, covered):
    def between(low, high):
        return float(rng.uniform(low, high))

    def either():
        return bool(rng.random() < 0.3)

    def risk():
        measure = active if covered else either()
        return {"kind": "risk", "max": between(0.003, 0.015) * unit, "active": measure}

    cap = between(1.2, 5) / size
    invested = {"min": 0, "max": 0} if rng.random() < 0.4 else {"min": -0.05, "max": 1}
    members = [f"A{i}" for i in rng.choice(size, max(1, size // 3), replace=False)]
    # Each with its chance of appearing, and the size of a fitting priority.
    menu = [
        (0.7, 1e-3, {"kind": "weight", "min": -cap * between(0, 1) * either(), "max": cap}),
        (0.2, 1e-3, {"kind": "weight", "min": -cap / 2, "max": cap / 2, "active": True}),
        (0.3, 1e-3, {"kind": "trade", "min": -cap, "max": rng.uniform(0, 2 * cap, size).tolist()}),
        (0.2, 1e-3, {"kind": "participation", "max": between(0.03, 0.3)}),
        (0.7, 1e-3, {"kind": "cash", **invested}),
        (0.6, 1e-3, {"kind": "leverage", "max": between(1, 2.5), "active": either()}),
        (0.4, 2e-3, {"kind": "turnover", "max": between(0.05, 1.2)}),
        (0.6, 0.1 / unit, risk()),
        (0.15, 0.1 / unit, risk()),
        (0.15, 1 / unit, {"kind": "expected_return", "min": between(0, 4e-4) * unit}),
        (0.15, 1 / unit, {"kind": "liquidation_cost", "max": between(2e-4, 8e-4) * unit}),
        (0.3, 1e-3, {"kind": "linear", "members": members, "min": 0.1, "max": between(0.1, 0.5)}),
        (0.2, 1e-3, {"kind": "linear", "coefficients": rng.normal(size=size).tolist(), "max": 0}),
    ]
    if has_factors:
        factor = {"factor": "factor_1", "active": either()}
        menu.append((0.3, 1e-3, {"kind": "factor_exposure", "min": -0.2, "max": 0.9, **factor}))
        menu.append((0.2, 1e-3, {"kind": "factor_beta", "min": 0, "max": 0, **factor}))
    if not covered:
        limit = {"kind": "concentration", "count": max(1, size // 4), "max": between(0.4, 0.9)}
        menu.append((0.3, 1e-3, limit))
    limits = [{"kind": "leverage", "max": 4}] if rng.random() < 0.8 else []
    for chance, priority, limit in menu:
        if rng.random() < chance:
            soft = {"priority": priority * unit * 10 ** between(-1, 1)}
            limits.append(limit | soft if rng.random() < 0.5 else limit)
    return limits


def fenced_request(seed):
    """A random request whose limits have names, and whose weights are bounded."""
    request = random_request(seed)
    named = [limit | {"name": f"L{i}"} for i, limit in enumerate(request["limits"])]
    return request | {
        "limits": [*named, {"kind": "weight", "min": -50, "max": 50, "name": "fence"}]
    }


def mandate_request(seed, own_models=False):
    """A random request with groups, sides, sided costs and several risks as well."""
    request, rng = random_request(seed), np.random.default_rng([13, seed])
    size, model = len(request["assets"]), request["risk_model"]
    if "covariance" in model:
        unit = np.sqrt(np.mean(np.diag(model["covariance"]))) / 0.02
    else:
        factor = np.array(model["loadings"]) @ np.linalg.cholesky(model["factor_covariance"])
        unit = np.sqrt(np.mean((factor**2).sum(axis=1) + model["idiosyncratic_variance"])) / 0.02

    def between(low, high):
        return float(rng.uniform(low, high))

    def one_of(*options):
        return options[rng.integers(len(options))]

    def labels(count):
        drawn = [f"G{g}" if g >= 0 else None for g in rng.integers(-1, count, size)]
        return ["G0", *drawn[1:]]

    def group(by, width):
        side, active = one_of("net", "net", "long", "short", "gross"), one_of(True, False)
        floor = {"min": -width * between(0, 1)} if side == "net" and one_of(True, False) else {}
        cap = width * between(0.3, 1.5)
        cap = one_of(cap, cap, {"G0": cap})
        return {"kind": "group", "by": by, "side": side, "active": active, "max": cap, **floor}

    def risk(**fields):
        return {"kind": "risk", "max": between(0.002, 0.012) * unit, **fields}

    for name, highest in (("buy", 2e-3), ("sell", 1e-3), ("quadratic", 0.02)):
        if rng.random() < 0.35:
            request["costs"][name] = (rng.uniform(0, highest, size) * unit).tolist()
    request["groups"] = {"sector": labels(3), "issuer": labels(size)}
    other = rng.dirichlet(np.ones(size)).tolist()
    menu = [
        (0.4, 1e-3, group("sector", 0.5)),
        (0.5, 1e-3, group("issuer", 4 / size)),
        (0.2, 1e-3, group("issuer", 4 / size)),
        (
            0.3,
            1e-3,
            {"kind": "leverage", "side": one_of("long", "short"), "max": between(0.2, 1.3)},
        ),
        (0.2, 2e-3, {"kind": "turnover", "side": one_of("buy", "sell"), "max": between(0.1, 1.2)}),
        (0.25, 1 / unit, {"kind": "trading_cost", "max": between(1e-4, 2e-3) * unit}),
        (0.25, 1e-2, {"kind": "effective_holdings", "min": between(0.2, 0.8) * size}),
        (0.25, 0.1 / unit, risk(benchmark=other)),
        (0.25, 0.1 / unit, risk(active=one_of(True, False))),
    ]
    if "loadings" in model:
        parts = [risk(part=x, active=one_of(True, False)) for x in ("factor", "idiosyncratic")]
        menu += [(0.3, 0.1 / unit, limit) for limit in parts]
    if own_models:
        menu.append((0.7, 0.1 / unit, risk(risk_model=_risk_model(rng, size, unit, "plain")[0])))
    for chance, priority, limit in menu:
        if rng.random() < chance:
            soft = {"priority": priority * unit * 10 ** between(-1, 1)}
            request["limits"].append(limit | soft if rng.random() < 0.5 else limit)
    return request


MEASURES = (
    "cvar",
    "worst_loss",
    "mean_absolute_deviation",
    "semideviation",
    "max_drawdown",
    "cdar",
)


def scenario_request(seed):
    """A random mandate with scenario risk in its limits, its objective, or both."""
    request, rng = mandate_request(seed), np.random.default_rng([15, seed])
    model, size = request["risk_model"], len(request["assets"])
    covariance = np.array(model.get("covariance", 0))
    if "loadings" in model:
        loadings = np.array(model["loadings"])
        covariance = loadings @ np.array(model["factor_covariance"]) @ loadings.T
        covariance += np.diag(model["idiosyncratic_variance"])
    unit, count = np.sqrt(np.diag(covariance).mean()), int(rng.choice([12, 25, 40]))
    normal = rng.multivariate_normal(np.zeros(size), covariance / unit**2, count)
    request["scenarios"] = {"returns": (unit * normal * rng.lognormal(0, 0.4, (count, 1))).tolist()}
    if rng.random() < 0.4:
        copies = np.append(1, rng.integers(0, 4, count - 1))
        request["scenarios"]["probabilities"] = (copies / copies.sum()).tolist()

    def measure():
        name = str(rng.choice(MEASURES, p=[0.35, 0.15, 0.2, 0.1, 0.1, 0.1]))
        level = {"level": float(rng.choice([0.6, 0.8, 0.93]))} if name in ("cvar", "cdar") else {}
        return {"measure": name, "active": bool(rng.random() < 0.3), **level}

    if aimed := rng.random() < 0.35:
        request["objective"] = {"kind": "min_scenario_risk", **measure()}
    for _ in range(rng.integers(2) + (not aimed)):
        limit = {"kind": "scenario_risk", **measure(), "max": unit * rng.uniform(0.15, 1.5)}
        soft = {"priority": 10 ** rng.uniform(-2, 0)} if rng.random() < 0.4 else {}
        request["limits"].append(limit | soft)
    return request


def plan_request(seed):
    """A random mandate over a few periods, whose means, costs and limits change."""
    rng = np.random.default_rng([16, seed])
    request = scenario_request(seed) if rng.random() < 0.15 else mandate_request(seed)
    mean, periods = np.array(request["forecast"]["mean"]), []
    for t in range(rng.integers(2, 5)):
        period = {"forecast": {"mean": (rng.permutation(mean) / 2 + 0.7**t * mean).tolist()}}
        if rng.random() < 0.3:
            period["costs"] = {"half_spread": rng.uniform(0, 1) * np.abs(mean).mean()}
        if rng.random() < 0.25:
            period["limits"] = [
                x for i, x in enumerate(request["limits"]) if not i or rng.random() < 0.7
            ]
        periods.append(period)
    ending = {"terminal_weights": request["benchmark"]} if rng.random() < 0.15 else {}
    return request | {"periods": periods} | ending


def sharpe_request(seed):
    request = mandate_request(seed)
    request["limits"].append({"kind": "weight", "min": -2, "max": 2})
    request["forecast"]["mean"] = [5 * mean for mean in request["forecast"]["mean"]]
    return request | {"objective": {"kind": "max_sharpe", "active": request["objective"]["active"]}}


def budget_request(seed):
    request, rng = mandate_request(seed), np.random.default_rng([16, seed])
    budgets = rng.uniform(0.2, 1, len(request["assets"])).tolist()
    return request | {
        "objective": {"kind": "risk_budget", "budgets": budgets, "trade_scale": seed % 2}
    }
