"""Run by peers.py in a peer's environment: prints its weights, and its median seconds."""

import json
import sys
import time

import numpy as np


def with_cvxportfolio(data):
    import cvxportfolio as cvx
    import pandas as pd

    names = [f"A{i}" for i in range(len(data["mean"]))]

    def by_asset(key):
        return pd.Series(data[key], names)

    if "covariance" in data:
        risk = cvx.FullCovariance(pd.DataFrame(data["covariance"], names, names))
    else:
        risk = cvx.FactorModelCovariance(
            F=pd.DataFrame(data["loadings"].T, columns=names), d=by_asset("specific")
        )
    goals = [
        cvx.ReturnsForecast(pd.Series(mean, names))
        - float(data["aversion"]) * risk
        - cvx.TransactionCost(a=by_asset("half_spread"))
        for mean in data.get("means", [data["mean"]])
    ]
    limits = [[cvx.LongOnly(), cvx.MaxWeights(float(data["ceiling"])), cvx.NoCash()] for _ in goals]
    policy = cvx.MultiPeriodOptimization(
        goals, limits, include_cash_return=False, solver="CLARABEL"
    )
    holdings = pd.concat([1e6 * by_asset("held"), pd.Series({"USDOLLAR": 0.0})])
    trades = policy.execute(holdings, market_data=None, t=pd.Timestamp("2024-01-02"))[0]
    return (holdings + trades)[names].to_numpy() / 1e6


def with_skfolio(data):
    from skfolio.optimization import MeanRisk, ObjectiveFunction
    from skfolio.prior import BasePrior, FactorModel, ReturnDistribution

    factors = None
    if "covariance" in data:
        covariance = data["covariance"]
    else:
        loadings, specific = data["loadings"], data["specific"]
        covariance, count = loadings @ loadings.T + np.diag(specific), loadings.shape[1]
        unused = ("factor_families", "exposures", "factor_returns")
        factors = FactorModel(
            observations=np.arange(3).astype(str),
            asset_names=np.arange(specific.size).astype(str),
            factor_names=np.arange(count).astype(str),
            loading_matrix=loadings,
            factor_covariance=np.eye(count),
            factor_mu=np.zeros(count),
            idio_covariance=specific,
            **dict.fromkeys((*unused, "idio_mu", "idio_returns", "idio_variances")),
        )

    class Given(BasePrior):
        def __init__(self):
            pass

        def fit(self, returns, y=None):
            self.return_distribution_ = ReturnDistribution(
                data["mean"], covariance, np.asarray(returns), factor_model=factors
            )
            return self

    model = MeanRisk(
        objective_function=ObjectiveFunction.MAXIMIZE_UTILITY,
        risk_aversion=float(data["aversion"]),
        prior_estimator=Given(),
        max_weights=float(data["ceiling"]),
        transaction_costs=data["half_spread"],
        previous_weights=data["held"],
    )
    return model.fit(np.zeros((3, len(data["mean"])))).weights_


def with_skfolio_measures(data):
    """The least of each. Its semideviation divides by one less than the count, which is undone."""
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk

    returns, least = data["returns"], {}
    names = {name: name for name in ("cvar", "mean_absolute_deviation", "max_drawdown", "cdar")}
    for ours, theirs in (
        names | {"worst_loss": "worst_realization", "semideviation": "semi_deviation"}
    ).items():
        model = MeanRisk(risk_measure=RiskMeasure(theirs), max_weights=float(data["ceiling"]))
        least[ours] = getattr(model.fit_predict(returns), theirs)
    least["semideviation"] *= np.sqrt(1 - 1 / len(returns))
    return np.array(least)


def with_cvqp(data):
    """Scaled so that its numbers are of order one, at its default tolerances."""
    import cvqp
    from scipy import sparse

    size, mean = data["mean"].size, data["mean"]
    sums = sparse.vstack([np.ones(size) / np.sqrt(size), sparse.eye(size)])
    lower, upper = (np.append(np.sqrt(size), np.full(size, size * x)) for x in (0, data["ceiling"]))
    losses = -data["returns"] / (size * data["cap"])
    found = cvqp.solve(
        None,
        -mean / np.abs(mean).mean() / size,
        losses,
        sums,
        lower,
        upper,
        beta=float(data["level"]),
        kappa=1.0,
    )
    return found.x / size


def with_riskparityportfolio(data):
    import riskparityportfolio

    size = len(data["covariance"])
    return riskparityportfolio.vanilla.design(
        data["covariance"], np.full(size, 1 / size), 1e-10, 10_000
    )


if __name__ == "__main__":
    solve, problem, times = globals()[f"with_{sys.argv[1]}"], dict(np.load(sys.argv[2])), []
    while len(times) < 4 and sum(times) < 30:
        started = time.perf_counter()
        weights = solve(problem)
        times.append(time.perf_counter() - started)
    print(
        json.dumps({"weights": weights.tolist(), "seconds": float(np.median(times[1:] or times))})
    )
