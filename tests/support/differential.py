"""Compare the service with the reference on random requests.

`python -m tests.support.differential 5000` runs more of them than the test suite does.
"""

import sys
from collections import Counter

import numpy as np

from service.errors import InfeasibleError, UnboundedError
from tests.support.calls import optimize
from tests.support.instances import mandate_request
from tests.support.reference import PlanReference, Reference


def compare(request, solver, seed):
    """Asserts agreement, and returns who answered or why no one did."""
    planned = "periods" in request
    reference = (PlanReference if planned else Reference)(request)
    best = reference.solve()
    try:
        answer = optimize(request, solver)
    except InfeasibleError:
        assert best == -np.inf, seed
        return "infeasible"
    except UnboundedError:
        assert best == np.inf or np.abs(reference.w.value).max() > 1e4, seed
        return "unbounded"
    weights = [period["weights"] for period in answer["periods"]] if planned else answer["weights"]
    value, excess = reference.at(weights)
    assert excess <= 1e-9, seed
    # 1e-8 at daily units, and in proportion at smaller ones.
    tolerance = 1e-8 * min(reference.unit / 0.02, max(1.0, abs(best) / 1e-2, reference.unit))
    assert abs(value - best) <= tolerance, (seed, value, best)
    assert abs(answer["objective"] - value) <= 1e-4 * tolerance + 1e-12 * abs(value), seed
    return answer["solver"]["name"]


if __name__ == "__main__":
    print(Counter(compare(mandate_request(seed), "auto", seed) for seed in range(int(sys.argv[1]))))
