"""100 names out of 2,000, against one Clarabel solve of the relaxation."""

from dataclasses import replace

import numpy as np

from benchmarks.baseline import build_and_solve
from benchmarks.common import Caller, duration, heading, row, running
from benchmarks.instances import factor_instance, sparse_instance

CASES = {
    "From cash": sparse_instance,
    "From a book of 2,000": lambda seed: replace(factor_instance(2000, 50, seed), most_names=100),
}


def main():
    heading("Start", "Our search", "Clarabel on the relaxation", "Share of its time")
    with running() as server:
        caller = Caller(server)
        for name, make in CASES.items():
            times = []
            for instance in map(make, range(5)):
                answer, seconds, _ = caller.timed(caller.request_for(instance), repeats=1)
                assert np.count_nonzero(answer["weights"]) <= 100
                relaxed = build_and_solve(instance).solve_seconds
                times.append((seconds, relaxed, seconds / relaxed))
            ours, theirs, share = np.median(times, axis=0)
            row(name, duration(ours), duration(theirs), f"{share:.2f}")


if __name__ == "__main__":
    main()
