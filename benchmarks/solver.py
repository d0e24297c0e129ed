"""The service against the fastest general solver, on full Markowitz++ problems."""

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.baseline import SOLVERS, build_and_solve
from benchmarks.common import (
    Caller,
    beside,
    data_folder,
    duration,
    heading,
    real_instances,
    row,
    running,
)
from benchmarks.instances import factor_instance


def measure(caller, instance):
    """Our solve and round trip, that of our CVXPY path, and each solver's two times."""
    request = caller.request_for(instance)
    answer, solving, trip = caller.timed(request)
    assert answer["solver"]["name"] == "structured"
    theirs = [build_and_solve(instance, solver=solver) for solver in SOLVERS]
    assert all(abs(answer["objective"] - x.objective) < 2e-6 for x in theirs)
    _, _, conic = caller.timed(request | {"options": {"solver": "clarabel"}}, repeats=1)
    return [
        solving,
        trip,
        conic,
        *(x.solve_seconds for x in theirs),
        *(x.total_seconds for x in theirs),
    ]


def main():
    cases = {"74 real, dense": real_instances(data_folder(__doc__), 31)}
    for assets, factors, count in ((500, 50, 9), (2000, 50, 5), (10_000, 100, 1)):
        instances = [factor_instance(assets, factors, seed) for seed in range(count)]
        cases[f"{assets:,} x {factors}"] = instances
    build_and_solve(cases["74 real, dense"][0])
    heading(
        "Problem",
        "Our solve",
        *SOLVERS,
        "Our round trip",
        "CVXPY and the fastest",
        "Our CVXPY path",
    )
    with running() as server:
        caller = Caller(server)
        for name, instances in cases.items():
            solving, trip, conic, *theirs = np.array([measure(caller, x) for x in instances]).T
            solves, totals = theirs[: len(SOLVERS)], theirs[len(SOLVERS) :]
            row(
                *(name, duration(np.median(solving)), *(beside(x, solving) for x in solves)),
                *(duration(np.median(trip)), beside(min(totals, key=np.median), trip)),
                duration(np.median(conic)),
            )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
