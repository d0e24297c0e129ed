"""The time of a date, and the memory, of back-tests on factor models as the assets grow."""

import time
import tracemalloc
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

from api_schemas.backtests import BacktestRequest
from benchmarks.common import duration, heading, row
from benchmarks.instances import packed
from service.api.operations.warm_up import load_kernels
from service.api.reading.document import validate
from service.api.reading.study.request import read_study
from service.backtest.simulator import simulate
from service.forecasts.covariance import methods

SIZES = (1000, 2000, 5000, 10_000)
WARM_UP, DATES, FACTORS = 250, 128, 10


def request_for(size, source, dates):
    """Markowitz++ each day. With `listings`, a tenth of the assets list during the history."""
    rng, rows = np.random.default_rng(0), WARM_UP + dates
    loadings = rng.normal(0, 0.004, (size, FACTORS)) / np.sqrt(np.arange(1, FACTORS + 1))
    loadings[:, 0], specific = 0.01 * rng.normal(1, 0.3, size), rng.uniform(0.01, 0.025, size)
    returns = rng.normal(size=(rows, FACTORS)) @ loadings.T + rng.normal(0, specific, (rows, size))
    prices, days = 50 * np.cumprod(1 + returns, axis=0), np.busday_offset("2020-01-06", range(rows))
    forecast = {"mean": packed(rng.normal(0, 5e-4, (rows, size))), "method": "pca"}
    if source == "listings":
        prices[:, ::10][np.arange(rows)[:, None] < rng.integers(0, rows, size // 10)] = np.nan
    if source == "supplied":
        model = {"loadings": packed(loadings), "idiosyncratic_variance": (specific**2).tolist()}
        model["factor_covariance"] = packed(np.eye(FACTORS))
        dated = [{"date": str(day), "risk_model": model} for day in days[WARM_UP::21]]
        forecast = {"mean": forecast["mean"], "risk_models": dated}
    limits = [
        {"kind": "weight", "min": -5 / size, "max": 10 / size},
        {"kind": "cash", "min": -0.05, "max": 1},
        {"kind": "risk", "annual_max": 0.06, "priority": 0.05},
        {"kind": "leverage", "max": 1.6, "priority": 0.0005},
        {"kind": "turnover", "annual_max": 25, "priority": 0.005},
    ]
    market = {"assets": [f"A{i}" for i in range(size)], "dates": days.astype(str).tolist()}
    return {
        "market": market | {"prices": packed(prices), "half_spread": 2.5e-4},
        "policy": {"forecast": forecast, "limits": limits},
        "start": str(days[WARM_UP]),
    }


def seconds_a_date(request):
    """After the first, which also warms the estimator."""
    study, stamps = read_study(validate(BacktestRequest, request), None).study, []
    ledger = simulate(study, study.make_policy({}), lambda _: stamps.append(time.perf_counter()))
    assert ledger.failed_days + ledger.infeasible_days == 0
    return float(np.diff(stamps).mean())


def peak_megabytes(request):
    tracemalloc.start()
    seconds_a_date(request)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main():
    load_kernels()
    heading("Risk", *(f"{size:,} assets" for size in SIZES), "Growth")
    at_2000 = {}
    for source in ("pca", "listings", "supplied"):
        times = [seconds_a_date(request_for(size, source, DATES)) for size in SIZES]
        peaks = [peak_megabytes(request_for(size, source, 8)) for size in SIZES]
        growth = [np.polyfit(np.log(SIZES), np.log(values), 1)[0] for values in (times, peaks)]
        cells = (f"{duration(t)}, {peak:.0f} MB" for t, peak in zip(times, peaks, strict=True))
        row(source, *cells, "n^{:.2f}, n^{:.2f}".format(*growth))
        at_2000[source] = times[1]
    with mock.patch.object(methods, "_MOST_EXACT_PCA", 2000):
        dense = seconds_a_date(request_for(2000, "pca", 8))
    print(f"pca through the n x n matrix, at 2,000 assets: {duration(dense)}")
    print(*(f"{source}: {dense / seconds:.0f}x" for source, seconds in at_2000.items()))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
