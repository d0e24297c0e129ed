"""Orders in whole lots, against exact searches."""

import argparse
import time
from collections import Counter

import numpy as np

from benchmarks.common import duration, heading, row
from service.errors import MarkowitzError
from tests.support.accounts import FLAVOURS, flavour_of, random_account, small_tracker
from tests.support.audit import VERDICTS, Audit
from tests.support.calls import optimize


def verdicts(count):
    """The first `count` accounts that have target weights."""
    tallies, seconds, seed = {name: Counter() for name in FLAVOURS}, [], -1
    refusals = Counter()
    while len(seconds) < count:
        request, tally = random_account(seed := seed + 1), tallies[flavour_of(seed)]
        started = time.perf_counter()
        try:
            answer = optimize(request)
        except MarkowitzError as error:
            refusals[error.code] += 1
            continue
        seconds.append(time.perf_counter() - started - answer["solver"]["seconds"])
        audit, verdict = Audit(request), answer["rounded"]["verdict"]
        assert audit.verdict(audit.orders(answer)) == verdict, seed
        tally[verdict] += 1
        if verdict == "breach" and audit.exact_orders(np.array(answer["weights"])) is not None:
            tally["avoidable"] += 1
            print(f"Account {seed} has orders without a breach.")
    heading("Accounts", *VERDICTS, "Breaches that an exact solve avoids")
    for name, tally in (tallies | {"all": sum(tallies.values(), Counter())}).items():
        row(name, *(tally[key] for key in (*VERDICTS, "avoidable")))
    times = ", ".join(map(duration, np.quantile(seconds, [0.5, 0.99, 1])))
    print(f"\nTime beside the solve (median, 99th percentile, most): {times}")
    print(f"Accounts without target weights: {dict(refusals)}")


def against_enumeration(count):
    ratios = []
    for seed in range(count):
        audit = Audit(request := small_tracker(seed))
        every = audit.every_long_only_order()
        least = audit.tracking_error(every[audit.cash_after(every) >= 0]).min()
        ratios.append(audit.tracking_error(audit.orders(optimize(request))) / least - 1)
    heading("Small accounts", "At the optimum", "Median excess tracking error", "Mean", "Most")
    figures = (f"{figure(ratios):.2%}" for figure in (np.median, np.mean, np.max))
    row(count, sum(ratio < 1e-9 for ratio in ratios), *figures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accounts", type=int, default=2000)
    accounts = parser.parse_args().accounts
    against_enumeration(accounts // 4)
    verdicts(accounts)
