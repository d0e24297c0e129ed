"""Seeded nonconvex requests, and their optimum by trying every choice. The tax here is worked out
from the manual alone."""

import datetime
import itertools

import numpy as np

from service.errors import InfeasibleError, NoSolutionFoundError
from tests.support.calls import INVESTED, optimize, plain
from tests.support.reference import NONCONVEX, Reference

TODAY, VALUE = datetime.date(2024, 6, 28), 1e5
_FIRM = 30.0
FEATURES = (
    *("min_holding", "min_trade", "holdings_count", "trades_count", "fewest"),
    *("fees", "capped_fees", "large_holdings", "tax", "realized_gain"),
)


def nonconvex_request(seed, size=4, most_lots=2, ratios=True):
    rng = np.random.default_rng([14, seed, size])
    chosen = {FEATURES[seed % len(FEATURES)], *rng.choice(FEATURES, rng.integers(3))}
    taxed, typical = bool(chosen & {"tax", "realized_gain"}), 1 / size

    def sometimes(chance):
        return rng.random() < chance

    loadings = rng.normal([1, 0], 0.5, (size, 2)) * 0.008
    specific = rng.uniform(0.005, 0.016, size) ** 2
    covariance = loadings @ loadings.T + np.diag(specific)
    held = rng.dirichlet(np.ones(size)) * (rng.random(size) < 0.8)
    floor = -typical if sometimes(0.3) else 0.0
    limits = [{"kind": "weight", "min": floor, "max": min(rng.uniform(2, 4) * typical, 0.9)}]
    limits.append(INVESTED if sometimes(0.6) else {"kind": "cash", "min": 0})
    request = plain(rng.normal(6e-4, 6e-4, size), covariance, limits, costs={"half_spread": 1e-4})
    request |= {"benchmark": rng.dirichlet(np.full(size, 3.0)), "portfolio": {"weights": held}}
    request["groups"] = {"issuer": [f"I{i}" for i in rng.integers(size - 1, size=size)]}
    if sometimes(0.5):
        model = {"loadings": loadings, "factor_covariance": np.eye(2)}
        request["risk_model"] = model | {"idiosyncratic_variance": specific}
    if sometimes(0.2):
        request["costs"]["impact"] = 5e-4
    if sometimes(0.2):
        request["forecast"] |= {"covariance_uncertainty": 0.03, "mean_uncertainty": 5e-5}
    risk = {"kind": "risk", "max": rng.uniform(0.008, 0.011)}
    request["objective"], *more = [
        [{"risk_aversion": 3}],
        [{"risk_aversion": 10, "active": True}],
        [{"kind": "min_variance", "active": True, "trade_scale": 0.05}],
        [{}, risk],
        [{}, risk | {"priority": rng.uniform(0.02, 0.3)}],
        [{}],
        [{"kind": "max_sharpe"}],
    ][rng.integers(7 if ratios and not chosen & {"fees", "capped_fees"} and not taxed else 6)]
    menu = [
        {"kind": "turnover", "max": rng.uniform(0.2, 0.6)},
        {"kind": "turnover", "max": 0.1, "priority": 4e-4},
        {"kind": "group", "by": "issuer", "max": rng.uniform(2.5, 4) * typical},
        {"kind": "concentration", "count": 2, "max": rng.uniform(3, 5) * typical},
        {"kind": "weight", "max": typical, "priority": 3e-4},
    ]
    request["limits"] += more + [limit for limit in menu if sometimes(0.15)]
    request["limits"] += _nonconvex_limits(rng, chosen, size)
    if chosen & {"fees", "capped_fees"}:
        request["costs"]["fixed"] = rng.uniform(0, 3e-4, size) * typical
    if taxed:
        _add_tax(rng, request, most_lots)
    return request


def _nonconvex_limits(rng, chosen, size):
    counts = {"max": int(rng.integers(size // 3 + 1, size))} if "holdings_count" in chosen else {}
    if "fewest" in chosen:
        counts["min"] = (
            int(rng.integers(size // 2, counts.get("max", size) + 1))
            if counts.get("max", size) >= size // 2
            else 1
        )
    large = {"above": rng.uniform(0.8, 1.3) / size, "max": rng.uniform(0.3, 0.6)}
    large |= {"by": "issuer", "above": 1.4 * large["above"]} if rng.random() < 0.5 else {}
    gain = {"max": rng.uniform(-0.01, 0.02)} | ({"priority": 0.002} if rng.random() < 0.3 else {})
    limits = {
        "min_holding": chosen & {"min_holding", "fewest"} and {"min": rng.uniform(0.3, 1) / size},
        "min_trade": "min_trade" in chosen and {"min": rng.uniform(0.2, 0.8) / size},
        "holdings_count": counts,
        "trades_count": "trades_count" in chosen
        and {"max": int(rng.integers(size // 3 + 1, size))},
        "trading_cost": "capped_fees" in chosen and {"max": rng.uniform(1e-4, 2e-4)},
        "large_holdings": "large_holdings" in chosen and large,
        "realized_gain": "realized_gain" in chosen and gain,
    }
    return [{"kind": kind} | fields for kind, fields in limits.items() if fields]


def _add_tax(rng, request, most_lots):
    held, assets = request["portfolio"]["weights"], request["assets"]
    prices, lots = rng.uniform(20, 200, held.size).round(2), []
    for asset, weight, price in zip(assets, held, prices, strict=True):
        for j, share in enumerate(rng.dirichlet(np.ones(rng.integers(1, most_lots + 1)))):
            age = datetime.timedelta(int(rng.choice([10, 30, 31, 200, 365, 366, 900])))
            lot = {"id": f"L{j}", "asset": asset, "shares": round(share * weight * VALUE / price)}
            lot |= {"basis": round(price * rng.lognormal(0, 0.2), 2), "acquired": str(TODAY - age)}
            lots += [lot] * (lot["shares"] > 0)
    worth = sum(lot["shares"] * prices[assets.index(lot["asset"])] for lot in lots)
    request["portfolio"] = {"tax_lots": lots, "prices": prices, "cash": VALUE - worth}
    request["tax"] = {"date": str(TODAY), "short_term_rate": 0.37, "long_term_rate": 0.2}
    request["tax"]["loss_sales"] = {
        assets[0]: str(TODAY - datetime.timedelta(int(rng.choice([30, 31, 99]))))
    }
    request["objective"]["tax_scale"] = float(rng.choice([0.003, 0.02, 1]))


class Ledger:
    """Each asset's lots in their order of sale, as weights with their tax and gain per unit."""

    def __init__(self, request):
        portfolio, tax, assets = request["portfolio"], request.get("tax"), request["assets"]
        self.lots, self.barred = [[] for _ in assets], [False] * len(assets)
        if tax is None:
            self.held = np.array(portfolio["weights"])
            return

        def age(date):
            return (
                datetime.date.fromisoformat(tax["date"]) - datetime.date.fromisoformat(date)
            ).days

        prices = dict(zip(assets, portfolio["prices"], strict=True))
        value = portfolio["cash"] + sum(
            x["shares"] * prices[x["asset"]] for x in portfolio["tax_lots"]
        )
        for i, (asset, price) in enumerate(prices.items()):
            own = [lot for lot in portfolio["tax_lots"] if lot["asset"] == asset]
            for lot in own:
                gain = 1 - lot["basis"] / price
                if gain < 0 and any(age(x["acquired"]) <= 30 for x in own if x is not lot):
                    gain = 0.0
                rate = tax["long_term_rate" if age(lot["acquired"]) > 365 else "short_term_rate"]
                self.lots[i].append((rate * gain, gain, lot["shares"] * price / value))
            self.lots[i].sort()
            self.barred[i] = age(tax.get("loss_sales", {}).get(asset, "1900-01-01")) <= 30
        self.held = np.array([sum(lot[2] for lot in lots) for lots in self.lots], dtype=float)

    def realised(self, i, weight):
        """The tax and the gain."""
        left, total = max(self.held[i] - weight, 0), np.zeros(2)
        for *rates, size in self.lots[i]:
            total, left = total + min(left, size) * np.array(rates), max(left - size, 0)
        return total

    def edges(self, i):
        return self.held[i] - np.cumsum([0, *(lot[2] for lot in self.lots[i])])[:-1]


def without_nonconvex_terms(request):
    held = Ledger(request).held
    bare = {key: value for key, value in request.items() if key != "tax"}
    bare["limits"] = [limit for limit in request["limits"] if limit["kind"] not in NONCONVEX]
    bare["costs"] = {key: rate for key, rate in request["costs"].items() if key != "fixed"}
    return bare | {"portfolio": {"weights": held}}


def audited(request, weights):
    """The objective at these weights, which must keep every hard limit."""
    ledger, weights, objective = Ledger(request), np.array(weights), request["objective"]
    trades = np.where(np.abs(weights - ledger.held) < 1e-14, 0, weights - ledger.held)
    fees = np.sum(request["costs"].get("fixed", 0) * (trades != 0))
    tax, gain = sum(map(ledger.realised, range(weights.size), weights))
    bare = without_nonconvex_terms(request)
    bare["limits"] = [
        x | {"max": x["max"] - fees} if x["kind"] == "trading_cost" else x for x in bare["limits"]
    ]
    value, miss = Reference(bare).at(weights)
    assert miss <= 1e-9
    assert (trades[ledger.barred] <= 0).all()
    assert all(weight >= 0 for weight, lots in zip(weights, ledger.lots, strict=True) if lots)
    for limit in (limit for limit in request["limits"] if limit["kind"] in NONCONVEX):
        sizes = np.abs(weights if "holding" in limit["kind"] else trades)
        if limit["kind"].startswith("min_"):
            assert ((sizes == 0) | (sizes >= np.array(limit["min"]) - 1e-12)).all()
        elif limit["kind"].endswith("_count"):
            assert limit.get("min", 0) <= np.count_nonzero(sizes) <= limit.get("max", np.inf)
        elif limit["kind"] == "large_holdings":
            sums = np.abs(_members(request, limit) @ weights)
            assert sums[sums > limit["above"] + 1e-9].sum() <= limit["max"] + 1e-9
        elif "priority" in limit:
            value -= limit["priority"] * max(gain - limit["max"], 0)
        else:
            assert gain <= limit["max"] + 1e-9
    return value - objective.get("trade_scale", 1) * fees - objective.get("tax_scale", 1) * tax


def _members(request, limit):
    labels = np.array(request["groups"][limit["by"]] if "by" in limit else request["assets"])
    return 1.0 * (np.unique(labels)[:, None] == labels)


def places(request):
    """For each asset, every point or interval on which nothing nonconvex changes."""
    ledger, given = Ledger(request), {x["kind"]: x for x in request["limits"][::-1]}
    holding, trade = (given.get(kind, {}).get("min", 0) for kind in ("min_holding", "min_trade"))
    for i, held in enumerate(ledger.held):
        floor = 0.0 if ledger.lots[i] else given["weight"]["min"]
        ceiling = min(given["weight"]["max"], held if ledger.barred[i] else 9)
        ends = [floor, ceiling, *ledger.edges(i)]
        ends += [-holding, holding] * bool(holding) + [held - trade, held + trade] * bool(trade)
        ends = sorted({end for end in ends if floor <= end <= ceiling})
        spans = [*itertools.pairwise(ends), *((x, x) for x in {0.0, held} if floor <= x <= ceiling)]
        yield [
            (a, b)
            for a, b in spans
            if (a == b == 0 or abs(a + b) / 2 >= holding)
            and (a == b == held or abs((a + b) / 2 - held) >= trade)
        ]


def enumerated(request):
    """The best of all choices, each solved as a convex request."""
    ledger, bare, best = Ledger(request), without_nonconvex_terms(request), -np.inf
    given = {limit["kind"]: limit for limit in request["limits"]}
    for pattern in itertools.product(*places(request)):
        lower, upper = np.array(pattern).T
        holds, trades = ((lower != x) | (upper != x) for x in (0, ledger.held))
        counts = (("holdings_count", holds.sum()), ("trades_count", trades.sum()))
        allowed = all(
            given.get(kind, {}).get("min", 0) <= count <= given.get(kind, {}).get("max", 99)
            for kind, count in counts
        )
        if (
            allowed
            and lower.sum() <= 1 + 1e-9
            and (upper.sum() >= 1 - 1e-9 or "max" not in given["cash"])
        ):
            for large in _ways_to_be_large(request, given.get("large_holdings"), lower, upper):
                best = max(best, _best_within(request, bare, ledger, lower, upper, trades, large))
    return best


def _ways_to_be_large(request, limit, lower, upper):
    if limit is None:
        yield []
        return
    rows, above = _members(request, limit), limit["above"]
    options = [[0] + [1] * bool(x @ upper > above) + [-1] * bool(x @ lower < -above) for x in rows]
    for signs in itertools.product(*options):
        if np.count_nonzero(signs) * above < limit["max"]:
            ends = {0: {"min": -above, "max": above}, 1: {"min": 0}, -1: {"max": 0}}
            each = [{"coefficients": x} | ends[sign] for x, sign in zip(rows, signs, strict=True)]
            total = {"coefficients": np.array(signs) @ rows, "max": limit["max"]}
            yield [{"kind": "linear"} | fields for fields in (*each, total)]


def _best_within(request, bare, ledger, lower, upper, trades, large):
    ends = np.array([[ledger.realised(i, w) for i, w in enumerate(x)] for x in (lower, upper)])
    slopes = (ends[1] - ends[0]) / np.maximum(upper - lower, 1e-99)[:, None]
    constants = ends[0].sum(axis=0) - lower @ slopes
    fees, objective = np.sum(request["costs"].get("fixed", 0) * trades), request["objective"]
    limits = [
        x | {"max": x["max"] - fees} if x["kind"] == "trading_cost" else x for x in bare["limits"]
    ]
    for limit in request["limits"]:
        if limit["kind"] == "realized_gain":
            limits.append(
                limit
                | {
                    "kind": "linear",
                    "coefficients": slopes[:, 1],
                    "max": limit["max"] - constants[1],
                }
            )
    if any(limit["kind"] == "trading_cost" and limit["max"] < 0 for limit in limits):
        return -np.inf
    tax_scale, forecast = objective.get("tax_scale", 1), bare["forecast"]
    if objective.get("kind") == "min_variance":
        objective = objective | {"kind": "max_return", "risk_aversion": 1}
        forecast = forecast | {"mean": 0.0, "mean_uncertainty": 0}
    forecast = forecast | {"mean": forecast["mean"] - tax_scale * slopes[:, 0]}
    # A priority far above any dual spares the diagnosis of hopeless choices.
    firm = [
        x
        if "priority" in x or x["kind"] == "weight"
        else x | {"priority": _FIRM * (30 if x["kind"] == "trading_cost" else 1)}
        for x in (*limits, *large)
    ]
    firm.append({"kind": "weight", "min": lower, "max": upper})
    try:
        answer = optimize(bare | {"limits": firm, "objective": objective, "forecast": forecast})
    except (InfeasibleError, NoSolutionFoundError):
        return -np.inf
    if any(
        x.get("priority", 0) >= _FIRM and row["violation"] > 1e-11
        for x, row in zip(firm, answer["limits"], strict=True)
    ):
        return -np.inf
    tax = constants[0] + slopes[:, 0] @ request["benchmark"] * objective.get("active", False)
    return answer["objective"] - objective.get("trade_scale", 1) * fees - tax_scale * tax
