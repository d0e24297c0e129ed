"""Run in SCIP's own environment: each line of input is a request, as `benchmarks.scip` prepares
it, and each line of output its best objective and bound."""

import json
import sys

import numpy as np
from pyscipopt import Model, quicksum


class Formulation:
    def __init__(self, request):
        self.request, self.model = request, (model := Model())
        self.size, self.held = len(request["assets"]), np.array(request["held"])
        self.costs, self.forecast = request.get("costs", {}), request.get("forecast", {})
        self.lower, self.upper = np.array(request["bounds"])
        self.w = [model.addVar(lb=a, ub=b) for a, b in zip(self.lower, self.upper, strict=True)]
        self.unit, self.charges, self._made = request["unit"], [], {}
        objective = request.get("objective", {})
        aversion, x = objective.get("risk_aversion", 0), self.measured(objective)
        if objective.get("kind") == "min_variance":
            aversion = 1
        else:
            self.charges.append(-self.dot(self.forecast["mean"], x))
            if "mean_uncertainty" in self.forecast:
                self.charges.append(self.dot(self.forecast["mean_uncertainty"], self.sizes(x)))
        if aversion:
            self.charges.append(aversion * self.unit**2 * self.variance(x))
        if self.costs and objective.get("trade_scale", 1):
            self.charges.append(objective.get("trade_scale", 1) * self.trading_cost())
        if "tax" in request:
            self.charges.append(objective.get("tax_scale", 1) * self.once(self.sales)[0])
        for limit in request["limits"]:
            self.add(limit)
        model.setObjective(quicksum(self.charges) / request["scale"])

    def once(self, make):
        if make.__name__ not in self._made:
            self._made[make.__name__] = make()
        return self._made[make.__name__]

    def vector(self, value):
        return np.broadcast_to(value, self.size)

    def dot(self, coefficients, terms):
        return quicksum(c * x for c, x in zip(self.vector(coefficients), terms, strict=True) if c)

    def measured(self, options):
        origin = self.vector(self.request["benchmark"] if options.get("active") else 0.0)
        return [w - b for w, b in zip(self.w, origin, strict=True)]

    def above(self, *terms):
        bound = self.model.addVar()
        for term in terms:
            self.model.addCons(bound >= term)
        return bound

    def sizes(self, terms):
        return [self.above(x, -x) for x in terms]

    def traded(self):
        return self.sizes(w - h for w, h in zip(self.w, self.held, strict=True))

    def variance(self, x):
        """Over the unit's square. Each square stands alone, which lets SCIP find perspectives."""
        risk, model, total = self.request["risk"], self.model, []
        for column in np.array(risk["root"]).T / self.unit:
            exposure = model.addVar(lb=None)
            model.addCons(exposure == self.dot(column, x))
            total.append(self.above(self.size * exposure * exposure) / self.size)
        for specific, each in zip(np.array(risk["specific"]) / self.unit**2, x, strict=True):
            total += (
                [specific * self.above((self.size * each) ** 2) / self.size**2] if specific else []
            )
        if uncertainty := self.forecast.get("covariance_uncertainty"):
            robust = self.above(self.dot(np.array(risk["volatility"]) / self.unit, self.sizes(x)))
            total.append(uncertainty * self.above(robust * robust))
        return quicksum(total)

    def switches(self, origin):
        """For each asset, whether it is below `origin`, and whether above."""
        found = []
        for w, at, low, high in zip(self.w, origin, self.lower, self.upper, strict=True):
            down, up = (self.model.addVar(vtype="B", ub=int(way)) for way in (low < at, high > at))
            self.model.addCons(down + up <= 1)
            self.model.addCons(w <= at + max(high - at, 0) * up)
            self.model.addCons(w >= at - max(at - low, 0) * down)
            found.append((down, up))
        return found

    def holding(self):
        return self.switches(np.zeros(self.size))

    def trading(self):
        return self.switches(self.held)

    def trading_cost(self):
        traded = self.once(self.traded)
        cost = self.dot(self.costs.get("half_spread", 0), traded)
        if "impact" in self.costs:
            cost += self.dot(self.costs["impact"], [self.above(z**1.5) for z in traded])
        if "fixed" in self.costs:
            cost += self.dot(self.costs["fixed"], map(quicksum, self.once(self.trading)))
        return cost

    def sales(self):
        """The tax and the gain. A lot is begun only once the one before is sold out."""
        model, tax, gain = self.model, [], []
        for w, held, lots, high in zip(
            self.w, self.held, self.request["lots"], self.upper, strict=True
        ):
            bought, begun, sold = model.addVar(), [model.addVar(vtype="B") for _ in lots], []
            for j, (owed, gained, size) in enumerate(lots):
                sold.append(part := model.addVar())
                model.addCons(part <= size * begun[j])
                model.addCons(
                    part >= size * begun[j + 1]
                    if j + 1 < len(lots)
                    else bought <= high * (1 - begun[0])
                )
                tax, gain = [*tax, owed * part], [*gain, gained * part]
            if lots:
                model.addCons(w == held + bought - quicksum(sold))
        return quicksum(tax), quicksum(gain)

    def group_sums(self, limit):
        labels = self.request["groups"][limit["by"]] if "by" in limit else self.request["assets"]
        return [self.dot(1.0 * (np.array(labels) == x), self.measured(limit)) for x in set(labels)]

    def large(self, limit):
        total = []
        for size in self.sizes(self.group_sums(limit)):
            counts = self.model.addVar(vtype="B")
            self.model.addCons(size <= limit["above"] + 2 * counts)
            total.append(self.above(size - limit["above"] * (1 - counts)))
        return quicksum(total)

    def quantities(self, limit):
        """And the unit in which SCIP should see them."""
        x = self.measured(limit)
        match limit["kind"]:
            case "weight":
                return x, 1
            case "cash":
                return [1 - quicksum(self.w)], 1
            case "turnover":
                return [quicksum(self.once(self.traded)) / 2], 1
            case "trading_cost":
                return [self.trading_cost()], 1e-4
            case "expected_return":
                return [self.dot(self.forecast["mean"], x)], 1e-3
            case "linear":
                return [self.dot(limit["coefficients"], x)], 1
            case "group":
                return self.group_sums(limit), 1
            case "concentration":
                level = self.model.addVar()
                excesses = (self.above(size - level) for size in self.sizes(x))
                return [limit["count"] * level + quicksum(excesses)], 1
            case "risk":
                risk = self.model.addVar()
                self.model.addCons(1e2 * self.variance(x) <= 1e2 * risk * risk)
                return [self.unit * risk], self.unit
            case "holdings_count" | "trades_count":
                pairs = self.once(self.holding if "hold" in limit["kind"] else self.trading)
                return [quicksum(map(quicksum, pairs))], 1
            case "large_holdings":
                return [self.large(limit)], 1
            case "realized_gain":
                return [self.once(self.sales)[1]], 1

    def add(self, limit):
        if limit["kind"] in ("min_holding", "min_trade"):
            holds = limit["kind"] == "min_holding"
            pairs, origins = (
                self.once(self.holding if holds else self.trading),
                self.held * (not holds),
            )
            for i, ((down, up), least) in enumerate(
                zip(pairs, self.vector(limit["min"]), strict=True)
            ):
                x, reach = (
                    self.w[i] - origins[i],
                    max(self.upper[i] - origins[i], origins[i] - self.lower[i]),
                )
                self.model.addCons(x >= least * up - reach * down)
                self.model.addCons(x <= reach * up - least * down)
            return
        quantities, unit = self.quantities(limit)
        for key, side in (("min", -1), ("max", 1)):
            for quantity, bound in zip(
                quantities, np.broadcast_to(limit.get(key), len(quantities)), strict=True
            ):
                if bound is not None and "priority" in limit:
                    excess = self.above(side * (quantity - bound) / unit)
                    self.charges.append(limit["priority"] * unit * excess)
                elif bound is not None:
                    self.model.addCons(side * (quantity - bound) / unit <= 0)


def solve(request):
    model = Formulation(request).model
    model.hideOutput()
    model.setParams({"limits/time": request["seconds"], "numerics/feastol": request["tolerance"]})
    model.optimize()
    best = -model.getObjVal() * request["scale"] if model.getNSols() else None
    return {
        "status": model.getStatus(),
        "best": best,
        "bound": -model.getDualbound() * request["scale"],
    }


if __name__ == "__main__":
    for line in sys.stdin:
        print("\n" + json.dumps(solve(json.loads(line))), flush=True)
