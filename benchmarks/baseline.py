"""Markowitz++ typed into CVXPY as the paper advises, and built anew for every solve."""

import time
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from benchmarks.instances import BORROW, PERIODS, PRIORITIES, RISK_FREE, SHORT


class Outcome(NamedTuple):
    weights: np.ndarray
    objective: float
    solve_seconds: float
    total_seconds: float


def build_and_solve(instance, risk_free=RISK_FREE, borrow=BORROW):
    started = time.perf_counter()
    w, gain, limits = period(instance, instance.held, risk_free, borrow)
    problem = cp.Problem(cp.Maximize(gain), limits)
    solving = by_clarabel(problem)
    return Outcome(w.value, problem.value, solving, time.perf_counter() - started)


def by_clarabel(problem, **settings):
    """Its own reported seconds."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve("CLARABEL", max_threads=1, warm_start=False, **settings)
    return problem.solver_stats.solve_time


def period(instance, held, risk_free=RISK_FREE, borrow=BORROW):
    """The weights, the objective and the constraints."""
    w, cash = cp.Variable(len(instance.mean)), cp.Variable()
    z = w - held
    if instance.covariance is not None:
        volatility = np.sqrt(np.diag(instance.covariance))
        risk = cp.norm2(np.linalg.cholesky(instance.covariance).T @ w)
    else:
        volatility = np.sqrt((instance.loadings**2).sum(axis=1) + instance.specific)
        own = cp.multiply(np.sqrt(instance.specific), w)
        risk = cp.norm2(cp.hstack([instance.loadings.T @ w, own]))
    size, traded = cp.abs(w), cp.abs(z)
    worst_risk = cp.norm2(cp.hstack([risk, instance.varrho**0.5 * volatility @ size]))
    gain = instance.mean @ w + risk_free * cash
    gain -= np.quantile(np.abs(instance.mean), 0.2) * cp.sum(size)
    gain -= SHORT * cp.sum(cp.neg(w)) + borrow * cp.neg(cash) + instance.half_spread @ traded
    if instance.impact is not None:
        gain -= instance.impact @ cp.power(traded, 1.5)
    gain -= PRIORITIES["risk"] * cp.pos(worst_risk - instance.annual_risk / PERIODS**0.5)
    gain -= PRIORITIES["leverage"] * cp.pos(cp.sum(size) - 1.6)
    gain -= PRIORITIES["turnover"] * cp.pos(cp.sum(traded) / 2 - instance.annual_turnover / PERIODS)
    limits = [cp.sum(w) + cash == 1, cash >= -0.05, cash <= 1, z >= -0.1, z <= 0.1]
    return w, gain, [*limits, w >= instance.floor, w <= instance.ceiling]
