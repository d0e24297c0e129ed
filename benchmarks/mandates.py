"""Convex mandates at 3,000 assets and 91 factors, beside Clarabel's faster factorisation."""

import sys

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import duration, heading, row
from benchmarks.mandate_baseline import FACTORISATIONS, Baseline
from benchmarks.mandate_requests import CONVEX, mandate
from tests.support.calls import call, encode

SEEDS = range(3)
BESIDE = {"issuers": "plain", "two_risks": "bands", "risk_parts": "bands", "top_ten": "bands"}


def solved(request):
    body = encode(request)
    answers = [call("optimize", body) for _ in range(3)]
    assert answers[0].solver.name == "structured"
    return answers[0].objective, np.median([answer.solver.seconds for answer in answers])


def clarabel(request, objective, keep_sparse):
    values, times = zip(*map(Baseline(request, keep_sparse).solve, FACTORISATIONS), strict=True)
    np.testing.assert_allclose(values, objective, rtol=1e-4)
    return min(times)


def measure(name, seed):
    objective, ours = solved(request := mandate(name, seed))
    _, simpler = solved(mandate(BESIDE[name], seed)) if name in BESIDE else (None, ours)
    # Dense loadings take so long that only the first instance has them.
    theirs = [clarabel(request, objective, False) if not seed else np.nan]
    theirs.append(clarabel(request, objective, True))
    return ours, ours / simpler, *(figure for time in theirs for figure in (time, time / ours))


def main():
    heading("Mandate", "Our solve", "Beside", "Clarabel", "Ratio", "With sparse loadings", "Ratio")
    for name in sys.argv[1:] or CONVEX:
        ours, beside, *theirs = np.nanmedian([measure(name, seed) for seed in SEEDS], axis=0)
        simpler = f"{beside:.1f} x `{BESIDE[name]}`" if name in BESIDE else ""
        cells = (f"{x:.0f}x" if j % 2 else duration(x) for j, x in enumerate(theirs))
        row(f"`{name}`", duration(ours), simpler, *cells)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
