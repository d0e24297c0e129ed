"""Every size of the paper's scaling table over HTTP, and growth in the number of assets.

Writes docs/images/scaling.png. Linux only, since it reads peak memory from /proc.
"""

import re
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.baseline import build_and_solve
from benchmarks.common import Caller, duration, heading, row, running
from benchmarks.instances import factor_instance
from tests.support.server import ROOT

# MOSEK's seconds in the paper's table 2: other hardware, other instances, no impact.
PAPER = {
    (100, 10): 0.01,
    (500, 20): 0.07,
    (500, 50): 0.10,
    (2000, 50): 0.23,
    (2000, 100): 0.22,
    (10_000, 50): 0.65,
    (10_000, 100): 0.89,
    (50_000, 200): 9.00,
    (50_000, 500): 17.77,
}
GROWTH = (2000, 5000, 10_000, 20_000, 50_000, 100_000)


def peak_megabytes(server):
    status = Path(f"/proc/{server.workers()[0].pid}/status").read_text()
    return int(re.search(r"VmHWM:\s+(\d+)", status)[1]) * 1024 / 1e6


def measure(assets, factors, seeds):
    """On a fresh worker: median round trips without and with impact, and its peak memory before
    and after, uploads included."""
    with running() as server:
        caller, idle, trips = Caller(server), peak_megabytes(server), []
        for seed in range(seeds):
            for impact in (False, True):
                instance = factor_instance(assets, factors, seed, impact)
                answer, _, trip = caller.timed(caller.request_for(instance), repeats=3)
                assert answer["solver"]["name"] == "structured"
                trips.append(trip)
        return *np.median(np.reshape(trips, (-1, 2)), axis=0), idle, peak_megabytes(server)


def conic_peak(assets, factors):
    with running() as server:
        caller = Caller(server)
        request = caller.request_for(factor_instance(assets, factors, 0))
        answer, _ = caller.post("/optimize", request | {"options": {"solver": "clarabel"}})
        assert answer["solver"]["name"] == "clarabel"
        return peak_megabytes(server)


def plot(growth, baseline):
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    time, memory = figure.subplots(1, 2)
    time.loglog(
        list(baseline), list(baseline.values()), "s-", color="#888", label="CVXPY and Clarabel"
    )
    time.loglog(GROWTH, growth[:, 1], "o-", color="#d9782d", label="Service, with impact")
    time.loglog(GROWTH, growth[:, 0], "o-", color="#1f5fa8", label="Service")
    time.set(xlabel="Assets, at 100 factors", ylabel="Seconds per request")
    figure.legend(frameon=False, loc="outside upper left", ncols=3)
    memory.plot(GROWTH, growth[:, 3], "o-", color="#1f5fa8")
    memory.set(xlabel="Assets, at 100 factors", ylabel="Worker's peak memory, MB", ylim=0)
    for axes in (time, memory):
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#e8e8e8")
    figure.savefig(ROOT / "docs/images/scaling.png", dpi=110)


def main():
    heading("Assets x factors", "Round trip", "With impact", "Worker's peak", "Paper, MOSEK")
    for (assets, factors), published in PAPER.items():
        plain, impact, _, peak = measure(assets, factors, seeds=3)
        row(
            f"{assets:,} x {factors}",
            duration(plain),
            duration(impact),
            f"{peak:.0f} MB",
            f"{published:.2f} s",
        )
    growth = np.array([measure(assets, 100, seeds=3) for assets in GROWTH])
    figures = {"time": growth[:, 0], "time with impact": growth[:, 1]}
    figures["memory above an idle worker's"] = growth[:, 3] - growth[:, 2]
    for name, values in figures.items():
        print(f"Exponent of {name} in n: {np.polyfit(np.log(GROWTH), np.log(values), 1)[0]:.2f}")
    plot(growth, {n: build_and_solve(factor_instance(n, 100, 0)).total_seconds for n in GROWTH[:4]})
    for size in ((2000, 50), (10_000, 100)):
        print(f"Worker's peak on the CVXPY path at {size}: {conic_peak(*size):.0f} MB")


if __name__ == "__main__":
    main()
