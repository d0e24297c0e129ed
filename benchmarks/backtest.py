"""The paper's 4,436-day Markowitz++ run, against the same loop building and solving in CVXPY."""

import time
from types import SimpleNamespace
from unittest import mock

from benchmarks.baseline import build_and_solve
from benchmarks.common import as_instance, data_folder, heading, paper_study, row
from service.api.operations.warm_up import load_kernels
from service.backtest import simulator, trader
from service.backtest.metrics import metrics


def through_cvxpy(problem, options, warm):
    """As much of an optimum as the simulator reads."""
    outcome = build_and_solve(
        as_instance(problem), problem.forecast.risk_free, problem.costs.borrow, "ECOS"
    )
    blanks = [SimpleNamespace(violation=0.0, dual=0.0)] * len(problem.limits)
    return SimpleNamespace(
        problem=problem,
        relaxed=(),
        weights=outcome.weights,
        duals=blanks,
        solved=SimpleNamespace(solution=SimpleNamespace(warm_start=None)),
        evaluation=SimpleNamespace(limits=blanks, performance=SimpleNamespace(risk=0.0)),
    )


def main():
    folder = data_folder(__doc__)
    load_kernels()
    heading("Loop", "Seconds", "Sharpe", "Turnover")
    seconds = []
    for name, solver in (("Service", trader.optimize), ("CVXPY each day", through_cvxpy)):
        study = paper_study(folder)
        with mock.patch.object(trader, "optimize", solver):
            started = time.perf_counter()
            figures = metrics(simulator.simulate(study, study.make_policy({})))
        seconds.append(time.perf_counter() - started)
        row(name, f"{seconds[-1]:.2f}", f"{figures.sharpe:.3f}", f"{figures.annual_turnover:.2f}")
    print(f"Ratio: {seconds[1] / seconds[0]:.1f}x")


if __name__ == "__main__":
    main()
