"""A mandate typed into CVXPY in factor form, and scaled for Clarabel."""

import warnings

import cvxpy as cp
import numpy as np
from scipy import sparse

FACTORISATIONS = ("qdldl", "faer")


class Baseline:
    """A Sharpe ratio is one solve, in which every constant is multiplied by a free `scale`.

    Unless `keep_sparse`, the factors are made uncorrelated, which fills in the loadings.
    """

    def __init__(self, request, keep_sparse):
        self.request, model, costs = request, request["risk_model"], request["costs"]
        self.size = size = len(request["assets"])
        self.sharpe = request["objective"].get("kind") == "max_sharpe"
        self.scale = cp.Variable(nonneg=True) if self.sharpe else 1.0
        self.w, self.f = cp.Variable(size) / size, cp.Variable(len(model["factor_covariance"]))
        self.z = self.w - self.scale * request["portfolio"]["weights"]
        self.traded = cp.Variable(size) / size
        root, loadings = np.linalg.cholesky(model["factor_covariance"]), model["loadings"]
        self.loadings = sparse.csr_array(loadings if keep_sparse else loadings @ root)
        self.root = root if keep_sparse else sparse.eye_array(len(root))
        self.rules = [self.f == self.loadings.T @ self.w]
        self.rules += [size * self.traded >= sign * size * self.z for sign in (-1, 1)]
        self.cost = self._trading_cost()
        active = request["objective"].get("active", False)
        gain = request["forecast"]["mean"] @ self.measured(active)
        gain -= request["objective"]["trade_scale"] * self.cost
        if "short" in costs:
            gain -= costs["short"] * cp.sum(cp.neg(self.w))
        for limit in request["limits"]:
            self._add(limit)
        if self.sharpe:
            self.rules.append(1e3 * self._risk(active, "total") <= 1)
        self.problem = cp.Problem(cp.Maximize(1e3 * gain), self.rules)

    def solve(self, factorisation):
        """The objective, and Clarabel's own time at its default tolerances."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self.problem.solve(
                "CLARABEL", warm_start=False, max_threads=1, direct_solve_method=factorisation
            )
        return self.problem.value / (
            1 if self.sharpe else 1e3
        ), self.problem.solver_stats.solve_time

    def measured(self, active):
        return self.w - self.scale * self.request["benchmark"] if active else self.w

    def _exposures(self, active):
        index = self.loadings.T @ self.request["benchmark"]
        return self.f - self.scale * index if active else self.f

    def _trading_cost(self):
        costs, model, size = self.request["costs"], self.request["risk_model"], self.size
        cost = costs["half_spread"] @ self.traded
        if "buy" in costs:
            cost += costs["buy"] * cp.sum(self.traded + self.z) / 2
            cost += costs["quadratic"] * cp.sum_squares(size * self.z) / size**2
        if "impact_scale" in costs:
            common = (model["loadings"] @ model["factor_covariance"] * model["loadings"]).sum(
                axis=1
            )
            impact = np.sqrt((common + model["idiosyncratic_variance"]) / costs["volume"])
            cost += costs["impact_scale"] * impact / size**1.5 @ cp.power(size * self.traded, 1.5)
        return cost

    def _risk(self, active, part):
        model = self.request["risk_model"]
        parts = [self.root.T @ self._exposures(active)]
        if part == "total":
            parts.append(cp.multiply(model["idiosyncratic_variance"] ** 0.5, self.measured(active)))
        return cp.norm2(1e3 * cp.hstack(parts)) / 1e3

    def _quantity(self, limit):
        """And a factor that brings it near one."""
        x = self.measured(active := limit.get("active", False))
        match limit["kind"]:
            case "weight":
                return x, self.size
            case "participation":
                return self.traded / self.request["costs"]["volume"], 1
            case "cash":
                return self.scale - cp.sum(self.w), 1
            case "leverage":
                return cp.norm1(self.size * x) / self.size, 1
            case "turnover":
                return cp.sum(self.traded - self.z if "side" in limit else self.traded) / 2, 1
            case "trading_cost":
                return self.cost, 1e3
            case "effective_holdings":
                return cp.norm2(x), 10
            case "risk":
                return self._risk(active, limit.get("part", "total")), 1e3
            case "concentration":  # of a long-only fund
                return cp.sum_largest(self.size * x, limit["count"]) / self.size, 1
            case "linear":
                return sparse.csr_array(limit["coefficients"][None]) @ x, 1
            case "factor_exposure":
                factor = int(limit["factor"].split("_")[1]) - 1
                if sparse.issparse(self.root):
                    return self.request["risk_model"]["loadings"][:, factor] @ x, 1
                return self._exposures(active)[factor], 1
            case "group":
                _, groups = np.unique(self.request["groups"][limit["by"]], return_inverse=True)
                return sparse.csr_array((np.ones(self.size), (groups, range(self.size)))) @ x, 1

    def _add(self, limit):
        quantity, factor = self._quantity(limit)
        lower, upper = limit.get("min"), limit.get("max")
        if "annual_max" in limit:
            upper = limit["annual_max"] / 252**0.5
        if limit["kind"] == "effective_holdings":
            lower, upper = None, lower**-0.5
        if lower == upper:
            self.rules.append(factor * quantity == factor * lower * self.scale)
            return
        if lower is not None:
            self.rules.append(factor * quantity >= factor * lower * self.scale)
        if upper is not None:
            self.rules.append(factor * quantity <= factor * upper * self.scale)
