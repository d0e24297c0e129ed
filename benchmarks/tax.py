"""Taxable accounts of 1,000 assets with 10 lots each, on 100 factors: alone, and in batches."""

import json
import time

import numpy as np

from benchmarks.common import Caller, duration, running
from benchmarks.tax_accounts import Index
from tests.support.calls import encode

ALONE, ACCOUNTS, PER_BATCH = 15, 1000, 100  # a request holds at most 12 million values


def main():
    index = Index()
    with running() as server:
        caller = Caller(server)
        stored, _ = caller.post("/risk-models", encode(index.model | {"assets": index.assets}))
        model, figures = {"id": stored["id"]}, []
        for seed in range(ALONE):
            requests = (
                json.loads(encode(index.account(seed, model=model, taxed=x))) for x in (1, 0)
            )
            (answer, taxed, trip), (_, free, _) = (caller.timed(x, repeats=3) for x in requests)
            figures.append((1e4 * answer["solver"]["gap"], taxed, free, taxed / free, trip))
        gap, taxed, free, ratio, trip = np.median(figures, axis=0)
        print(f"Median gap {gap:.2f} bp; the widest {max(figures)[0]:.2f} bp.")
        print(f"Solve {duration(taxed)}, {ratio:.1f} times the tax-free {duration(free)}.")
        print(f"Round trip, with orders and their lots: {duration(trip)}.")
        seconds = 0.0
        for first in range(0, ACCOUNTS, PER_BATCH):
            requests = [
                index.account(seed, model=model) for seed in range(first, first + PER_BATCH)
            ]
            body, started = encode({"requests": requests}), time.perf_counter()
            batch, _ = caller.post("/optimize/batch", body)
            seconds += time.perf_counter() - started
            assert all(
                item["result"]["rounded"]["verdict"] != "breach" for item in batch["results"]
            )
        print(
            f"{ACCOUNTS:,} accounts in batches of {PER_BATCH}: {ACCOUNTS / seconds:.1f} a second."
        )


if __name__ == "__main__":
    main()
