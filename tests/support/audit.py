"""Orders judged from a request alone, and exact searches for better ones. Nothing here comes
from the service."""

import warnings

import cvxpy as cp
import numpy as np

from tests.support.reference import Reference

_PER_ASSET = ("weight", "trade", "min_holding", "min_trade")
_SIDES = {"net": lambda x: x, "gross": np.abs, "both": lambda z: np.abs(z) / 2}
_SIDES |= dict.fromkeys(("long", "buy"), lambda x: np.maximum(x, 0))
_SIDES |= dict.fromkeys(("short", "sell"), lambda x: np.maximum(-x, 0))
VERDICTS = np.array(["within_limits", "cash_remainder", "breach"])


class Audit:
    """Methods take signed orders in shares: one row of them, or many."""

    def __init__(self, request):
        self.request, portfolio = request, request["portfolio"]
        reference = Reference(request | {"limits": []})
        self.vector, self.covariance = reference.vector, reference.covariance
        self.prices, self.spread = self.vector(portfolio["prices"]), reference.spread
        self.shares = self.vector(portfolio.get("shares"))
        self.lots = self.vector(portfolio.get("lot_size", 1))
        self.cash = portfolio["cash"]
        self.value = self.cash + self.shares @ self.prices
        self.held = self.shares * self.prices / self.value
        self.dearest = (self.lots * self.prices).max() / self.value
        self.limits = [limit for limit in request["limits"] if "priority" not in limit]
        self.labels = reference.labels
        self.buy = self.vector(request.get("costs", {}).get("buy"))

    def orders(self, answer):
        signs = {"buy": 1, "sell": -1}
        return self.vector({o["asset"]: signs[o["side"]] * o["shares"] for o in answer["orders"]})

    def weights(self, orders):
        return (self.shares + orders) * self.prices / self.value

    def costs(self, orders):
        paid = np.abs(orders) * self.spread + np.maximum(orders, 0) * self.buy
        return paid @ self.prices / self.value

    def cash_after(self, orders):
        return (self.cash - orders @ self.prices) / self.value - self.costs(orders)

    def risk(self, x):
        return np.sqrt(np.einsum("...i,ij,...j", x, self.covariance, x))

    def tracking_error(self, orders):
        return self.risk(self.weights(orders) - self.vector(self.request["benchmark"]))

    def bounds(self, limit):
        pair = [limit.get(key) for key in ("min", "max")]
        if limit["kind"] in _PER_ASSET:
            return self.vector(pair[0], -np.inf), self.vector(pair[1], np.inf)
        return -np.inf if pair[0] is None else pair[0], np.inf if pair[1] is None else pair[1]

    def excess(self, limit, orders):
        """How far the limit is missed; by asset, for a per-asset kind."""
        w, z = self.weights(orders), orders * self.prices / self.value
        quantity = {
            "weight": lambda: w,
            "trade": lambda: z,
            "min_holding": lambda: np.where(w == 0, 1e9, np.abs(w)),
            "min_trade": lambda: np.where(z == 0, 1e9, np.abs(z)),
            "cash": lambda: self.cash_after(orders),
            "leverage": lambda: _SIDES[limit.get("side", "gross")](w).sum(-1),
            "turnover": lambda: _SIDES[limit.get("side", "both")](z).sum(-1),
            "group": lambda: _SIDES[limit.get("side", "net")](w) @ self.labels(limit)[1].T,
            "trading_cost": lambda: self.costs(orders),
            "effective_holdings": lambda: 1 / np.maximum((w**2).sum(-1), 1e-99),
            "risk": lambda: self.risk(w),
            "linear": lambda: w @ self.vector(dict.fromkeys(limit["members"], 1)),
            "concentration": lambda: np.sort(np.abs(w))[..., -limit["count"] :].sum(-1),
            "holdings_count": lambda: (w != 0).sum(-1),
            "trades_count": lambda: (z != 0).sum(-1),
        }[limit["kind"]]()
        lower, upper = self.bounds(limit)
        excess = np.maximum(lower - quantity, quantity - upper)
        return excess.max(-1) if limit["kind"] == "group" else excess

    def keeps_own_limits(self, orders):
        own = [self.excess(x, orders) <= 1e-11 for x in self.limits if x["kind"] in _PER_ASSET]
        return np.logical_and.reduce([np.ones(np.shape(orders), bool), *own])

    def verdict(self, orders):
        level = 2 * ~self.keeps_own_limits(orders).all(-1)
        for limit in (limit for limit in self.limits if limit["kind"] not in _PER_ASSET):
            excess, grade = self.excess(limit, orders), 2
            if limit["kind"] == "cash":
                cash = self.cash_after(orders)
                room = np.where(cash > self.bounds(limit)[1], self.dearest, self.costs(orders))
                grade = np.where((cash >= 0) & (excess <= room + 1e-12), 1, 2)
            level = np.maximum(level, grade * (excess > 1e-11))
        return VERDICTS[level]

    def every_long_only_order(self):
        most = np.floor(self.value / self.prices / self.lots).astype(int)
        held = np.zeros((1, 0))
        for i, count in enumerate(most):
            sizes = np.tile(np.arange(count + 1) * self.lots[i], len(held))
            held = np.column_stack((np.repeat(held, count + 1, axis=0), sizes))
            held = held[held @ self.prices[: i + 1] <= self.value]
        return held - self.shares

    def exact_orders(self, target, rounds=500):
        """Orders without a breach, by a mixed-integer program over all whole lots; None if it
        proves that there are none. A risk limit enters by cutting planes."""
        size, each = len(self.prices), self.prices / self.value
        bought, sold = cp.Variable(size, integer=True), cp.Variable(size, integer=True)
        buys, sells, closes, long, short = (cp.Variable(size, boolean=True) for _ in range(5))
        most = np.ceil(3 / (each * self.lots))
        orders = cp.multiply(self.lots, bought - sold) - cp.multiply(self.shares, closes)
        w = self.held + cp.multiply(each, orders)
        traded = cp.multiply(each * self.lots, bought + sold) + cp.multiply(abs(self.held), closes)
        trading = buys + sells + closes
        rules = [bought >= 0, sold >= 0, trading <= 1, w <= 3 * long, w >= -3 * short]
        rules += [bought <= cp.multiply(most, buys), sold <= cp.multiply(most, sells)]
        for limit in self.limits:
            kind, (lower, upper) = limit["kind"], self.bounds(limit)
            if kind == "cash":
                net = 1 - cp.sum(w) - self.spread @ traded
                rules += [1 - cp.sum(w) >= max(lower, -9), net >= min(max(lower, -9), 0)]
                rules += [net <= min(upper, 9) + self.dearest * (1 - 1e-6)]
            elif kind == "min_holding":
                rules += [w >= cp.multiply(lower, long) - 3 * short]
                rules += [w <= 3 * long - cp.multiply(lower, short), long + short <= 1]
            elif kind == "min_trade":
                rules += [traded >= cp.multiply(lower, trading)]
            elif kind in ("weight", "trade", "linear"):
                x = w - self.held * (kind == "trade")
                x = x @ self.vector(dict.fromkeys(limit["members"], 1)) if kind == "linear" else x
                rules += [x >= np.maximum(lower, -9), x <= np.minimum(upper, 9)]
            elif kind != "risk":
                sums = {"leverage": cp.norm1(w), "turnover": cp.sum(traded) / 2}
                sums |= {"holdings_count": cp.sum(long + short), "trades_count": cp.sum(trading)}
                sums["concentration"] = cp.sum_largest(cp.abs(w), limit.get("count", 1))
                rules += [sums[kind] <= upper]
        for _ in range(rounds):
            problem = cp.Problem(cp.Minimize(cp.norm1(w - target)), rules)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                problem.solve("HIGHS", mip_rel_gap=0.9, mip_feasibility_tolerance=1e-10, threads=1)
            if problem.status == "infeasible":
                return None
            lots = np.round(bought.value - sold.value)
            found = np.where(closes.value > 0.5, -self.shares, lots * self.lots)
            caps = [x for x in self.limits if x["kind"] == "risk" and self.excess(x, found) > 0]
            if not caps:
                return found
            at = self.weights(found)
            slope = self.covariance @ at / self.risk(at)
            rules += [slope / cap["max"] @ w <= 1 for cap in caps]
        raise AssertionError("The cutting planes did not settle")
