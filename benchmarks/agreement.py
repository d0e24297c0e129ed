"""Random requests of every convex kind, against the tests' independent formulation.

Give the minutes to run for, and optionally the first seed. Whatever is not agreed is printed.
"""

import sys
import time
from collections import Counter
from functools import partial

from threadpoolctl import threadpool_limits

from benchmarks.common import heading, row
from service.errors import MarkowitzError
from tests.support import instances
from tests.support.differential import compare, compare_at_its_price

KINDS = {
    "The paper's terms": (instances.random_request, compare),
    "Mandates": (instances.mandate_request, compare),
    "Separate risk models": (partial(instances.mandate_request, own_models=True), compare),
    "Scenario risk": (instances.scenario_request, compare),
    "Plans": (instances.plan_request, compare),
    "Sharpe ratio": (instances.sharpe_request, compare_at_its_price),
    "Risk budgets": (instances.budget_request, compare_at_its_price),
}


def outcome(kind, seed):
    make, check = KINDS[kind]
    try:
        return check(make(seed), "auto", seed)
    except (AssertionError, MarkowitzError) as error:
        if "reference solver failed" in str(error):
            return "no reference"
        print(kind, seed, repr(error)[:200], flush=True)
        return "differs" if isinstance(error, AssertionError) else error.code


def main(minutes, seed=0):
    """Each kind gets an equal share of the time."""
    spent, counts = dict.fromkeys(KINDS, 0.0), {kind: Counter() for kind in KINDS}
    while sum(spent.values()) < 60 * minutes:
        kind, started = min(spent, key=spent.get), time.perf_counter()
        counts[kind][outcome(kind, seed + counts[kind].total())] += 1
        spent[kind] += time.perf_counter() - started
    names = [name for name, _ in sum(counts.values(), Counter()).most_common()]
    heading("Kind", "Requests", *names)
    for kind, count in counts.items():
        row(kind, count.total(), *(count[name] for name in names))


if __name__ == "__main__":
    with threadpool_limits(1):
        main(float(sys.argv[1]), *map(int, sys.argv[2:]))
