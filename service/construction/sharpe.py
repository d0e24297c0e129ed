"""The greatest ratio of net excess return N to worst-case risk r.

Maximising N - gamma r^2 traces a concave frontier whose slope is 2 gamma r. The ratio peaks
where the slope equals it, which is a root in gamma. This serves every convex limit and cost.
"""

from dataclasses import replace
from math import exp, inf, log
from typing import NamedTuple

import numpy as np
import scipy

from service.construction.optimum import Solved
from service.errors import NoSolutionFoundError, UnboundedError, listed
from service.model.arrays import names_where
from service.model.evaluation import riskless_return
from service.model.notice import Notice
from service.model.problem import Problem
from service.model.program import Program
from service.model.wording import percent
from service.solvers.diagnosis import solve_or_explain
from service.solvers.solution import Solution, SolveOptions, WarmStart

# Where a ray of portfolios shares the best ratio, this margin selects the largest of them.
_MARGIN = 1e-9
_ON_A_RAY = 1e-6
_LARGEST_LEVERAGE = 1e3
_NO_RISK = 1e-6  # of a typical asset's
_POSITION = 1e-3  # the least weight that a message names


class _Point(NamedTuple):
    program: Program
    solution: Solution
    net: float
    risk: float

    @property
    def aversion(self) -> float:
        return self.program.risk_aversion

    @property
    def surplus(self) -> float:
        """The ratio over the slope, less one: positive when less risk would raise the ratio."""
        if self.risk == 0:
            return 1.0 if self.net > 0 else -1.0
        return self.net / (2 * self.aversion * self.risk**2) - 1

    @property
    def leverage(self) -> float:
        return float(np.abs(self.solution.weights - self.program.risk.origin).sum())


class _Frontier:
    def __init__(
        self, problem: Problem, program: Program, options: SolveOptions, warm: WarmStart | None
    ) -> None:
        self._problem, self._program, self._options, self._warm = problem, program, options, warm
        self._points: dict[float, _Point] = {}

    def at(self, log_aversion: float) -> _Point:
        if log_aversion not in self._points:
            program = replace(self._program, risk_aversion=exp(log_aversion))
            solution = solve_or_explain(self._problem, program, self._options, self._warm)
            self._warm = solution.warm_start
            risk = program.risk.value(solution.weights)
            net = solution.objective + program.risk_aversion * risk**2
            net -= riskless_return(self._problem)
            self._points[log_aversion] = _Point(program, solution, net, risk)
        return self._points[log_aversion]


def solve_sharpe(
    problem: Problem, program: Program, options: SolveOptions, warm: WarmStart | None
) -> Solved:
    frontier = _Frontier(problem, program, options, warm)
    volatility = program.risk.scale()
    rival = "the benchmark" if problem.objective.active else "cash"
    start = low = log(program.scale / volatility**2)
    while (point := frontier.at(low)).surplus <= _MARGIN:
        if point.leverage > _LARGEST_LEVERAGE or low < start - 25:
            if point.net <= 1e-9 * program.scale * max(point.leverage, 1.0):
                raise NoSolutionFoundError(
                    f"No portfolio within the limits beats {rival}: the best worst-case return "
                    f"net of costs is {percent(min(point.net, 0.0) * problem.periods_per_year)} a "
                    "year above it, so no ratio is positive. Hold on, or use max_return or "
                    f"min_variance.{_if_held_longer(problem)}"
                )
            return _without_a_peak(frontier, point)
        low -= 1.5
    high = low
    while (point := frontier.at(high)).surplus > _MARGIN:
        if point.risk < _NO_RISK * volatility:
            raise _without_risk(problem, point, rival)
        low, high = high, high + 1.0
    root = scipy.optimize.brentq(
        lambda at: frontier.at(at).surplus - _MARGIN, low, high, xtol=1e-10, disp=False
    )
    return _solved(frontier.at(root))


def _if_held_longer(problem: Problem) -> str:
    if problem.objective.trade_scale < 1 or not problem.costs.charge_trades:
        return ""
    return (
        " Trading costs are charged in full against one period's return; if positions are held "
        "for N periods, set objective.trade_scale to 1/N."
    )


def _without_risk(problem: Problem, point: _Point, rival: str) -> UnboundedError:
    sizes = np.abs(point.solution.weights - point.program.risk.origin)
    held = sizes > _POSITION
    riskless = held & (problem.risk.volatility <= _NO_RISK * point.program.risk.scale())
    if names := names_where(
        problem.assets, riskless & (problem.forecast.mean > problem.forecast.risk_free)
    ):
        cause = (
            f"the risk model gives {listed(names)} no variance, and the forecast a mean above "
            "risk_free. If that is your cash, leave it out and set forecast.risk_free to its "
            "mean; or give it its variance"
        )
    elif names := names_where(problem.assets, held):
        cause = (
            f"the risk model sees none in a mix of {listed(names)} that beats {rival}. Use a "
            "covariance of full rank, or set forecast.covariance_uncertainty"
        )
    else:
        cause = (
            f"the portfolio shrinks towards {rival}. Add a hard limit that forces some risk, such "
            f"as {'' if problem.objective.active else 'a cash max or '}an expected_return min"
        )
    return UnboundedError(f"The ratio keeps rising as risk falls to zero: {cause}.")


def _without_a_peak(frontier: _Frontier, far: _Point) -> Solved:
    if abs(far.surplus) > _ON_A_RAY:
        raise UnboundedError(
            "The ratio keeps rising with leverage and has no peak. Add a hard risk, leverage or "
            "weight limit."
        )
    unit = frontier.at(log(far.aversion * far.leverage))
    point = unit if abs(unit.surplus) <= _ON_A_RAY else far
    message = (
        "Every multiple of this portfolio has the same ratio; it was scaled to a leverage of "
        f"{point.leverage:.6g}. Add a cash, risk or leverage limit to choose its size."
    )
    return _solved(point, Notice("scale_undetermined", message, "/limits"))


def _solved(point: _Point, *notices: Notice) -> Solved:
    risk = point.risk or inf
    gap = point.solution.gap + abs(point.net - 2 * point.aversion * point.risk**2)
    return Solved(point.program, point.solution, gap / risk, 1 / risk, notices)
