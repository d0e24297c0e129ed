"""The greatest ratio of net excess return N to worst-case risk r.

Maximising N - gamma r^2 traces a concave frontier of N against r, whose slope is 2 gamma r. The
ratio N / r peaks where it equals that slope, which is a root in gamma. The root is bracketed in
log(gamma) and found by Brent's method, with one convex solve for each trial. N is read from the
program's objective, so this serves every convex limit and cost.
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

# The root is sought where the surplus is this, and not 0. Where a ray of portfolios shares the best
# ratio, the surplus is 0 all along it, and the margin selects the largest of them.
_MARGIN = 1e-9
# A surplus within this of 0 means that the portfolio is on such a ray. It allows for solver error.
_ON_A_RAY = 1e-6
# The search for more risk ends at this leverage, which no real portfolio has.
_LARGEST_LEVERAGE = 1e3
# Or it ends this far below the first log(gamma), where the risk term is lost in a solver's error.
_LOG_AVERSION_RANGE = 25
# The steps in log(gamma) that bracket the root. Longer ones would take fewer solves to get there,
# but leave a wider bracket and a worse warm start.
_STEP_DOWN, _STEP_UP = 1.5, 1.0
# The error in log(gamma) at the root. The ratio is flat there, but the weights are not.
_ROOT_TOLERANCE = 1e-10
# A net return below this fraction of the objective's scale, per unit of leverage, is solver error.
_NO_RETURN = 1e-9
# A risk below this fraction of a typical asset's counts as none, so that the search for less ends.
_NO_RISK = 1e-6
# The least weight that a message names, so that it lists only positions that matter.
_LEAST_NAMED_WEIGHT = 1e-3


class _AversionTrial(NamedTuple):
    """The optimum of N - gamma r^2 for one gamma."""

    program: Program
    solution: Solution
    net: float  # N, per period
    risk: float  # r, per period

    @property
    def aversion(self) -> float:
        return self.program.risk_aversion

    @property
    def surplus(self) -> float:
        """(N / r) / (2 gamma r) - 1, which is positive when less risk would raise the ratio."""
        if self.risk == 0:
            return 1.0 if self.net > 0 else -1.0
        return self.net / (2 * self.aversion * self.risk**2) - 1

    @property
    def leverage(self) -> float:
        return float(np.abs(self.solution.weights - self.program.risk.origin).sum())


class _AversionTrials:
    """Solves each value of log(gamma) once, starting from the solution before."""

    def __init__(
        self, problem: Problem, program: Program, options: SolveOptions, warm: WarmStart | None
    ) -> None:
        self._problem, self._program, self._options, self._warm = problem, program, options, warm
        self._points: dict[float, _AversionTrial] = {}

    def at(self, log_aversion: float) -> _AversionTrial:
        if log_aversion not in self._points:
            program = replace(self._program, risk_aversion=exp(log_aversion))
            solution = solve_or_explain(self._problem, program, self._options, self._warm)
            self._warm = solution.warm_start
            risk = program.risk.value(solution.weights)
            net = solution.objective + program.risk_aversion * risk**2
            net -= riskless_return(self._problem)
            self._points[log_aversion] = _AversionTrial(program, solution, net, risk)
        return self._points[log_aversion]


def solve_sharpe(
    problem: Problem, program: Program, options: SolveOptions, warm: WarmStart | None
) -> Solved:
    """`program` has N as its objective. Raises `NoSolutionFoundError` if no ratio is positive, and
    `UnboundedError` if the ratio has no peak."""
    trials = _AversionTrials(problem, program, options, warm)
    volatility = program.risk.scale()
    baseline = "the benchmark" if problem.objective.active else "cash"
    # At first, a typical asset's variance weighs as much as a typical slope. Gamma is lowered
    # until the portfolio has more risk than the best one, and then raised until it has less.
    start = low = log(program.scale / volatility**2)
    while (point := trials.at(low)).surplus <= _MARGIN:
        if point.leverage > _LARGEST_LEVERAGE or low < start - _LOG_AVERSION_RANGE:
            if point.net <= _NO_RETURN * program.scale * max(point.leverage, 1.0):
                raise NoSolutionFoundError(
                    f"No portfolio within the limits beats {baseline}: the best worst-case return "
                    f"net of costs is {percent(min(point.net, 0.0) * problem.periods_per_year)} a "
                    "year above it, so no ratio is positive. Hold on, or use max_return or "
                    f"min_variance.{_if_held_longer(problem)}"
                )
            return _without_a_peak(trials, point)
        low -= _STEP_DOWN
    high = low
    while (point := trials.at(high)).surplus > _MARGIN:
        if point.risk < _NO_RISK * volatility:
            raise _without_risk(problem, point, baseline)
        low, high = high, high + _STEP_UP
    root = scipy.optimize.brentq(
        lambda at: trials.at(at).surplus - _MARGIN, low, high, xtol=_ROOT_TOLERANCE, disp=False
    )
    return _solved(trials.at(root))


def _if_held_longer(problem: Problem) -> str:
    """A sentence of advice for a message, if trading costs are charged in full."""
    if problem.objective.trade_scale < 1 or not problem.costs.charge_trades:
        return ""
    return (
        " Trading costs are charged in full against one period's return; if positions are held "
        "for N periods, set objective.trade_scale to 1/N."
    )


def _without_risk(problem: Problem, point: _AversionTrial, baseline: str) -> UnboundedError:
    """The error for a ratio that rises as risk falls to zero, with its likeliest cause."""
    sizes = np.abs(point.solution.weights - point.program.risk.origin)
    held = sizes > _LEAST_NAMED_WEIGHT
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
            f"the risk model sees none in a mix of {listed(names)} that beats {baseline}. "
            "Use a covariance of full rank, or set forecast.covariance_uncertainty"
        )
    else:
        cause = (
            f"the portfolio shrinks towards {baseline}. Add a hard limit that forces some risk, "
            f"such as {'' if problem.objective.active else 'a cash max or '}an expected_return min"
        )
    return UnboundedError(f"The ratio keeps rising as risk falls to zero: {cause}.")


def _without_a_peak(trials: _AversionTrials, far: _AversionTrial) -> Solved:
    """For a ratio that has not fallen by the trial `far`, which has the most risk. If the ratio is
    constant along a ray, the answer is the point of it with a leverage of 1, or else `far`."""
    if abs(far.surplus) > _ON_A_RAY:
        raise UnboundedError(
            "The ratio keeps rising with leverage and has no peak. Add a hard risk, leverage or "
            "weight limit."
        )
    # Along a ray, the weights are in inverse proportion to gamma.
    normalised = trials.at(log(far.aversion * far.leverage))
    point = normalised if abs(normalised.surplus) <= _ON_A_RAY else far
    message = (
        "Every multiple of this portfolio has the same ratio; it was scaled to a leverage of "
        f"{point.leverage:.6g}. Add a cash, risk or leverage limit to choose its size."
    )
    return _solved(point, Notice("scale_undetermined", message, "/limits"))


def _solved(point: _AversionTrial, *notices: Notice) -> Solved:
    """Converts the gap and the duals to the ratio's units, by dividing by r. The gap includes the
    root's residual, |N - 2 gamma r^2|."""
    risk = point.risk or inf
    gap = point.solution.gap + abs(point.net - 2 * point.aversion * point.risk**2)
    return Solved(point.program, point.solution, gap / risk, dual_scale=1 / risk, notices=notices)
