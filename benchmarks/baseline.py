"""Markowitz++ typed into CVXPY with care, and built anew for every solve.

It is in factor form, scaled, with one cone and one variable for each absolute value.
"""

import time
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from benchmarks.instances import BORROW, PERIODS, PRIORITIES, RISK_FREE, SHORT

SCALE = 1e3  # of the objective and of the risk
SOLVERS = {
    "Clarabel, QDLDL": ("CLARABEL", {"direct_solve_method": "qdldl", "max_threads": 1}),
    "Clarabel, faer": ("CLARABEL", {"direct_solve_method": "faer", "max_threads": 1}),
    "ECOS": ("ECOS", {}),
}


class Outcome(NamedTuple):
    weights: np.ndarray
    objective: float
    solve_seconds: float
    total_seconds: float


def build_and_solve(instance, risk_free=RISK_FREE, borrow=BORROW, solver="Clarabel, QDLDL"):
    started = time.perf_counter()
    w, gain, limits = period(instance, instance.held, risk_free, borrow)
    problem = cp.Problem(cp.Maximize(SCALE * gain), limits)
    solving = solve(problem, solver)
    return Outcome(w.value, problem.value / SCALE, solving, time.perf_counter() - started)


def solve(problem, solver):
    """Its own reported seconds, at its default tolerances."""
    name, settings = SOLVERS[solver]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(name, warm_start=False, **settings)
    return problem.solver_stats.solve_time + (problem.solver_stats.setup_time or 0)


def period(instance, held, risk_free=RISK_FREE, borrow=BORROW):
    """The weights, the objective and the constraints."""
    count = len(instance.mean)
    w, size, traded = (cp.Variable(count) / count**0.5 for _ in range(3))
    cash, z = cp.Variable(), w - held
    if instance.covariance is not None:
        volatility = np.sqrt(np.diag(instance.covariance))
        parts = [np.linalg.cholesky(instance.covariance).T @ w]
    else:
        volatility = np.sqrt((instance.loadings**2).sum(axis=1) + instance.specific)
        parts = [instance.loadings.T @ w, cp.multiply(np.sqrt(instance.specific), w)]
    parts.append(instance.varrho**0.5 * volatility[None] @ size)
    worst_risk = cp.norm2(SCALE * cp.hstack(parts)) / SCALE
    gain = instance.mean @ w + risk_free * cash
    gain -= np.quantile(np.abs(instance.mean), 0.2) * cp.sum(size)
    gain -= SHORT * cp.sum(size - w) / 2 + borrow * cp.neg(cash) + instance.half_spread @ traded
    if instance.impact is not None:
        gain -= instance.impact @ cp.power(traded, 1.5)
    gain -= PRIORITIES["risk"] * cp.pos(worst_risk - instance.annual_risk / PERIODS**0.5)
    gain -= PRIORITIES["leverage"] * cp.pos(cp.sum(size) - 1.6)
    gain -= PRIORITIES["turnover"] * cp.pos(cp.sum(traded) / 2 - instance.annual_turnover / PERIODS)
    limits = [cp.sum(w) + cash == 1, cash >= -0.05, cash <= 1, traded <= 0.1]
    slacks = size - w, size + w, traded - z, traded + z, w - instance.floor, instance.ceiling - w
    return w, gain, [*limits, *(count**0.5 * slack >= 0 for slack in slacks)]
