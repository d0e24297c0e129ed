"""The service against Clarabel and CVXPY on full Markowitz++ problems."""

import numpy as np

from benchmarks.baseline import build_and_solve
from benchmarks.common import Caller, data_folder, duration, heading, real_instances, row, running
from benchmarks.instances import factor_instance


def measure(caller, instance):
    request = caller.request_for(instance)
    answer, solving, trip = caller.timed(request)
    baseline = build_and_solve(instance)
    assert answer["solver"]["name"] == "structured"
    # At its default tolerances the baseline is the less exact of the two.
    assert abs(answer["objective"] - baseline.objective) < 2e-6
    _, _, conic = caller.timed(request | {"options": {"solver": "clarabel"}}, repeats=1)
    ratios = baseline.solve_seconds / solving, baseline.total_seconds / trip
    return solving, baseline.solve_seconds, trip, baseline.total_seconds, conic, *ratios


def main():
    cases = {"74 real, dense": real_instances(data_folder(__doc__), 31)}
    for assets, factors, count in ((500, 50, 9), (2000, 50, 5), (10_000, 100, 3)):
        cases[f"{assets:,} x {factors}"] = [
            factor_instance(assets, factors, s) for s in range(count)
        ]
    build_and_solve(cases["74 real, dense"][0])
    heading(
        *("Problem", "Our solve", "Clarabel's solve", "Ratio"),
        *("Our round trip", "CVXPY, build and solve", "Ratio", "Our CVXPY path, round trip"),
    )
    with running() as server:
        caller = Caller(server)
        for name, instances in cases.items():
            *times, solve_ratio, trip_ratio = np.median(
                [measure(caller, i) for i in instances], axis=0
            )
            times = list(map(duration, times))
            row(
                name, *times[:2], f"{solve_ratio:.1f}x", *times[2:4], f"{trip_ratio:.1f}x", times[4]
            )


if __name__ == "__main__":
    main()
