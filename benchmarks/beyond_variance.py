"""A cap on CVaR, risk parity and plans, beside Clarabel and the libraries made for each.

Name some of `measures`, `parity`, `plans`, `scenarios` and `cvar` to run only those.
"""

import sys
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.baseline import SOLVERS, period, solve
from benchmarks.common import Caller, beside, duration, heading, row, running
from benchmarks.instances import factor_instance, packed
from benchmarks.peers import AVERSION, long_only, run_peer
from benchmarks.scenario_instances import LEVEL, tail_instance
from tests.support.calls import call, encode

PERIODS, DECAY = 5, 0.7


def solved(name, request, repeats=3):
    body = encode(request)
    answers = [call(name, body) for _ in range(repeats + 1)][1:]
    assert (answers[0].solver.name, answers[0].solver.fallbacks) == ("structured", 0)
    return answers[0], float(np.median([answer.solver.seconds for answer in answers]))


def cvar():
    instance = tail_instance(400, 10_000, 0)
    answer, ours = solved("optimize", instance.request())
    w, level, above = cp.Variable(400), cp.Variable(), cp.Variable(10_000, nonneg=True)
    tail = [
        -instance.returns / instance.cap @ w <= level + above,
        level + cp.mean(above) / (1 - LEVEL) <= 1,
    ]
    scale = np.abs(instance.mean).mean()
    limits = [w >= 0, w <= instance.ceiling, cp.sum(w) == 1, *tail]
    problem = cp.Problem(cp.Maximize(instance.mean / scale @ w), limits)
    clarabel = solve(problem, "Clarabel, faer")  # QDLDL takes twice as long
    np.testing.assert_allclose(problem.value * scale, answer.objective, rtol=1e-5)
    peer = run_peer("cvqp", "cvqp", vars(instance) | {"level": LEVEL})
    weights = np.array(peer["weights"])
    heading(
        "CVaR cap", "Our solve", "Clarabel", "cvqp", "Its CVaR over the cap", "Its lowest weight"
    )
    excess = f"{instance.cvar(weights) / instance.cap - 1:+.2%}"
    row(
        "400 x 10,000",
        duration(ours),
        beside(clarabel, ours),
        beside(peer["seconds"], ours),
        excess,
        f"{weights.min():.1e}",
    )


def scenarios():
    heading("Scenarios of 400 assets", "Solve", "Round trip, stored", "Worker's peak")
    for count in (10_000, 30_000, 100_000):
        with running() as server:
            caller, figures = Caller(server), []
            for seed in range(3):
                request = tail_instance(400, count, seed).request()
                stored, _ = caller.post(
                    "/risk-models", {x: request[x] for x in ("assets", "scenarios")}
                )
                figures.append(
                    caller.timed(request | {"scenarios": {"id": stored["id"]}}, repeats=1)[1:]
                )
            (worker,) = server.workers()
            status = Path(f"/proc/{worker.pid}/status").read_text().split()
            peak = int(status[status.index("VmHWM:") + 1])
        row(
            f"{count:,}", *map(duration, np.median(figures, axis=0)), f"{peak * 1024 / 1e6:,.0f} MB"
        )


def parity():
    heading(
        "Risk parity",
        "Our solve",
        "Its error",
        "riskparityportfolio",
        "Its error",
        "Ours under a cap",
    )
    for assets, factors in ((1000, 50), (10_000, 100)):
        instance = factor_instance(assets, factors, 0)
        loadings, specific, model, theirs = (
            instance.loadings,
            instance.specific,
            instance.risk_model(),
            ["", ""],
        )

        def error(weights, loadings=loadings, specific=specific):
            shares = weights * (loadings @ (weights @ loadings) + specific * weights)
            return f"{np.abs(shares / shares.mean() - 1).max():.0e}"

        if dense := assets == 1000:
            model = {"covariance": packed(covariance := loadings @ loadings.T + np.diag(specific))}
        request = {
            "assets": instance.assets,
            "risk_model": model,
            "objective": {"kind": "risk_budget"},
        }
        answer, ours = solved("optimize", request, 9)
        _, capped = solved(
            "optimize", request | {"limits": [{"kind": "weight", "max": 1.5 / assets}]}, 1
        )
        if dense:
            peer = run_peer(
                "riskparityportfolio", "riskparityportfolio", {"covariance": covariance}
            )
            theirs = beside(peer["seconds"], ours), error(np.array(peer["weights"]))
        name = f"{assets:,} dense" if dense else f"{assets:,} x {factors}"
        row(name, duration(ours), error(np.array(answer.weights)), *theirs, duration(capped))


def plans():
    heading("Five periods", "Our solve", *SOLVERS, "Long-only: ours", "cvxportfolio")
    for assets in (500, 2000):
        instance, held, gains, limits = factor_instance(assets, 50, 0), None, 0, []
        means = instance.mean * DECAY ** np.arange(PERIODS)[:, None]
        periods = {"periods": [{"forecast": {"mean": mean}} for mean in means]}
        answer, ours = solved("optimize_plan", instance.request() | periods)
        for mean in means:
            held, gain, own = period(
                replace(instance, mean=mean), instance.held if held is None else held
            )
            gains, limits = gains + gain, limits + own
        problem = cp.Problem(cp.Maximize(1e3 * gains), limits)
        others = []
        for solver in SOLVERS:
            others.append(beside(solve(problem, solver), ours))
            np.testing.assert_allclose(problem.value / 1e3, answer.objective, rtol=1e-5)
        instance = replace(instance, held=np.full(assets, 1 / assets))
        answer, simpler = solved("optimize_plan", long_only(instance.request(), instance) | periods)
        peer = run_peer(
            "cvxportfolio", "cvxportfolio", vars(instance) | {"aversion": AVERSION, "means": means}
        )
        distance = np.abs(np.array(peer["weights"]) - answer.periods[0].weights).sum()
        theirs = f"{beside(peer['seconds'], simpler)}; weights {distance:.0e} apart"
        row(f"{assets:,} x 50", duration(ours), *others, duration(simpler), theirs)


def measures():
    """Each measure's least value, by us and by skfolio."""
    instance = tail_instance(30, 500, 0)
    request = instance.request()
    heading("Least, 30 x 500", "Ours", "skfolio's own figure")
    peer = run_peer("skfolio", "skfolio_measures", vars(instance))
    for measure, theirs in peer["weights"].items():
        objective = {"kind": "min_scenario_risk", "measure": measure}
        answer = call(
            "optimize", request | {"limits": request["limits"][:2], "objective": objective}
        )
        row(f"`{measure}`", f"{-answer.objective:.8f}", f"{theirs:.8f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        for name in sys.argv[1:] or ("measures", "parity", "plans", "scenarios", "cvar"):
            globals()[name]()
