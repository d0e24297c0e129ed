"""The package leaves its caller's process as it found it, and is not swayed by it.

What a library does once for a process is tested in a new one.
"""

import copy
import decimal
import pickle
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import markowitz
from service.process_state import ignoring_warnings
from tests.python.test_functions import COVARIANCE, IDS, MEAN, PRICES, RETURNS, optimize
from tests.support.calls import INVESTED, LONG_ONLY, example
from tests.support.server import ROOT, Server, clean_environment

STUDY = {"market": {"prices": PRICES}, "policy": {"equal_weights": True}}
HIGHS = """
import sys, highspy
from service.construction.orders import exact
from tests.support.calls import optimize
from tests.support.coarse_accounts import coarse_account

def own_solve():
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("threads", 3)
    solver.addVar(0, 1)
    assert solver.run() == highspy.HighsStatus.kOk

solves, solve = [], exact._solve
exact._solve = lambda *arguments: solves.append(solve(*arguments))
if sys.argv[1] == "theirs":
    own_solve()
assert optimize(coarse_account(25))["rounded"]["verdict"] != "breach"
assert solves
own_solve()
"""
EVERYTHING = """
import logging, multiprocessing, os, random, signal, sys, threading, warnings
# What these do on import is their own affair.
import cvxpy, matplotlib.figure, numba, numpy, openpyxl, pandas, scipy.stats, sklearn.covariance
from threadpoolctl import threadpool_info

def state():
    return {
        "environment": dict(os.environ),
        "filters": list(warnings.filters),
        "pools": [pool["num_threads"] for pool in threadpool_info()],
        "threads": threading.enumerate(),
        "start method": multiprocessing.get_start_method(allow_none=True),
        "plots": dict(dict.items(matplotlib.rcParams)),
        "random": (random.getstate(), numpy.random.get_state()[1].tolist()),
        "logging": (logging.root.level, list(logging.root.handlers)),
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "path": list(sys.path),
        "numba": {name: x for name, x in vars(numba.config).items() if name.isupper()},
    }

if __name__ == "__main__":
    before = state()
    import markowitz
    prices = markowitz.read_prices("examples/prices.csv")
    for method in ("ledoit_wolf", "pca"):
        factors = {"factors": 2} if method == "pca" else {}
        model = markowitz.estimate_covariance(prices=prices, method=method, **factors)
    least = {"objective": {"kind": "min_variance"}, "limits": [{"kind": "cash", "max": 0}]}
    markowitz.optimize(risk_model=model, **least, options={"solver": "clarabel"}).report()
    grid = {"objective.trade_scale": [1, 2]}
    markowitz.tune(market={"prices": prices}, policy=least, method="grid", grid=grid).report()
    after = state()
    assert not [name for name in before if before[name] != after[name]], [
        name for name in before if before[name] != after[name]
    ]
"""


THREADS_AND_FORKS = """
import json, os, sys, threading
import markowitz
from threadpoolctl import threadpool_info
from service.process_state import one_blas_thread

request = json.load(open("examples/first.json"))
markowitz.optimize(**request)
counts = lambda: [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
before, inside, done = counts(), threading.Event(), threading.Event()

def last_to_leave():
    with one_blas_thread():
        inside.set()
        done.wait()

with one_blas_thread():
    (other := threading.Thread(target=last_to_leave)).start()
    inside.wait()
assert set(counts()) == {1}
done.set(), other.join()
assert counts() == before

def solve_on():
    while done.is_set():
        markowitz.optimize(**request)

sys.setswitchinterval(1e-4)  # so that the forks fall at many points of the other thread's work
(other := threading.Thread(target=solve_on)).start()
try:
    for _ in range(60):
        if not (child := os.fork()):
            threading.Timer(60, os._exit, [2]).start()
            markowitz.optimize(**request)
            os._exit(counts() != before)
        assert os.waitpid(child, 0)[1] == 0
finally:
    done.clear()
"""
FORKED_CLIENT = """
import multiprocessing, sys
import markowitz

client = markowitz.Client(sys.argv[1], retries=0, timeout=60, trust_env=False)

def cap_and_connection(k):
    limits = [{"kind": "weight", "max": k / 100}]
    answer = client.optimize(forecast={"mean": 1}, risk_model={"covariance": [[1]]}, limits=limits)
    return answer.weights.iloc[0], client._http is parents

parents = client._http
assert cap_and_connection(1) == (0.01, True)
with multiprocessing.get_context("fork").Pool(3) as pool:
    assert pool.map(cap_and_connection, range(1, 60), 1) == [(k / 100, False) for k in range(1, 60)]
assert cap_and_connection(2) == (0.02, True)
"""


def run_script(folder, text, *arguments, **settings):
    (folder / "script.py").write_text(text)
    environment = {k: v for k, v in clean_environment(**settings).items() if "THREADS" not in k}
    environment["PYTHONPATH"] = str(ROOT)
    command = [sys.executable, folder / "script.py", *arguments]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("first", ["theirs", "ours"])
def test_highs_serves_both_with_their_own_thread_counts(tmp_path, first):
    run_script(tmp_path, HIGHS, first)


def test_estimates_solves_reports_and_a_parallel_tuning_change_nothing(tmp_path):
    run_script(tmp_path, EVERYTHING, job_workers=2)


def test_overlapping_calls_restore_blas_and_a_fork_among_them_does_not_hang(tmp_path):
    run_script(tmp_path, THREADS_AND_FORKS)


def test_forked_processes_get_their_own_answers_from_a_client(tmp_path):
    with Server(tmp_path) as server:
        run_script(tmp_path, FORKED_CLIENT, server.url)


def test_calls_from_several_threads_restore_blas_and_the_warning_filters():
    def solve(solver):
        return optimize(options={"solver": solver}).weights

    alone = solve("clarabel")
    with threadpool_limits(2):
        before = threadpool_info(), list(warnings.filters)
        with ThreadPoolExecutor(6) as threads:
            answers = list(threads.map(solve, ["clarabel", "structured"] * 30))
        assert (threadpool_info(), warnings.filters) == before
    assert np.array(answers) == pytest.approx(np.tile(alone, (60, 1)), abs=1e-7)


def test_another_threads_warnings_are_not_ignored_meanwhile():
    inside, done = threading.Event(), threading.Event()

    def quiet():
        with ignoring_warnings():
            warnings.warn("ours", stacklevel=1)
            inside.set()
            done.wait(60)

    with ThreadPoolExecutor(1) as thread:
        pending = thread.submit(quiet)
        inside.wait(60)
        try:
            with pytest.raises(UserWarning):  # as the tests' own filter has it
                warnings.warn("theirs", stacklevel=1)
        finally:
            done.set()
        pending.result()


def test_the_callers_plot_settings_do_not_reach_a_report():
    study = markowitz.backtest(**STUDY)
    usual = study.report().html
    theirs = {"text.usetex": True, "axes.facecolor": "black", "savefig.bbox": "tight"}
    theirs |= {
        "timezone": "America/Los_Angeles",
        "date.converter": "concise",
        "xtick.labelsize": 30,
    }
    with matplotlib.rc_context(theirs):
        before = dict(dict.items(matplotlib.rcParams))
        with ThreadPoolExecutor(3) as threads:
            assert set(threads.map(lambda _: study.report().html, range(3))) == {usual}
        assert dict(dict.items(matplotlib.rcParams)) == before


def test_the_callers_arithmetic_settings_do_not_reach_an_answer():
    def lots():
        request = example("nonconvex") | {"options": {}}
        return [markowitz.optimize(**x).raw.orders for x in (example("orders"), request)]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", markowitz.MarkowitzWarning)
        usual = lots()
        with decimal.localcontext(prec=2, traps=[decimal.Inexact]), np.errstate(all="raise"):
            assert lots() == usual


def test_every_function_pickles_even_after_it_has_used_the_database():
    markowitz.store_risk_model(covariance=COVARIANCE)
    for name in set(markowitz.__all__) - {"__version__"}:
        public = getattr(markowitz, name)
        assert pickle.loads(pickle.dumps(public)) == copy.deepcopy(public) == public


def test_a_clients_method_pickles_with_its_settings():
    with markowitz.Client("http://127.0.0.1:1", "secret", retries=0, trust_env=False) as client:
        method = pickle.loads(pickle.dumps(client.list_jobs))
    with method.__self__ as twin:
        assert twin._http.headers["Authorization"] == "Bearer secret"
        assert (twin._address, twin._retries) == ("http://127.0.0.1:1", 0)
    assert method.__name__ == "list_jobs"


def test_a_masked_price_is_a_gap():
    prices, gapped = np.ma.array(PRICES.to_numpy().copy()), PRICES.to_numpy().copy()
    prices[7, 1], gapped[7, 1] = 1e6, np.nan
    prices[7, 1] = np.ma.masked
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", markowitz.MarkowitzWarning)
        masked, expected = (markowitz.estimate_mean(prices=x).raw for x in (prices, gapped))
    assert masked == expected


def test_a_masked_bound_is_none_and_a_masked_label_is_no_group():
    caps = np.ma.array([0.1, 0.0, 0.1], mask=[0, 1, 0])
    sectors = np.ma.array(["wood", "wood", "wood"], mask=[0, 1, 0])
    limits = [INVESTED, {"kind": "weight", "max": caps}, {"kind": "group", "by": "s", "max": 0.2}]
    answer = optimize(limits=limits, groups={"s": sectors})
    assert answer.weights.tolist() == pytest.approx([0.1, 0.8, 0.1])
    limits[1]["max"] = dict(zip(IDS, caps, strict=True))
    assert optimize(limits=limits[:2]).weights.tolist() == pytest.approx([0.1, 0.8, 0.1])


@pytest.mark.parametrize(
    ("fields", "pointer"),
    [
        ({"mean": np.ma.array(MEAN.to_numpy(), mask=[0, 1, 0])}, "/forecast/mean/1"),
        ({"mean": [6e-4, np.ma.masked, 4e-4]}, "/forecast/mean/1"),
        ({"covariance": np.ma.masked_equal(COVARIANCE.to_numpy(), 0)}, "/risk_model/covariance"),
    ],
)
def test_a_masked_number_that_is_needed_is_refused(fields, pointer):
    with pytest.raises(markowitz.InvalidInputError) as caught:
        optimize(**fields, assets=IDS)
    assert caught.value.errors[0].pointer.startswith(pointer)


@pytest.mark.parametrize("kind", [pl.Date, pl.Datetime, pl.String])
def test_scenarios_with_a_column_of_dates_are_put_in_order(kind):
    def least_drawdown(returns, chances):
        scenarios = {"returns": returns} | ({} if chances is None else {"probabilities": chances})
        objective = {"kind": "min_scenario_risk", "measure": "cdar", "level": 0.7}
        limits = [INVESTED, LONG_ONLY]
        return markowitz.optimize(scenarios=scenarios, objective=objective, limits=limits).weights

    order = np.random.default_rng(0).permutation(len(RETURNS))
    shuffled = pl.from_pandas(RETURNS.iloc[order].reset_index(names="day"))
    shuffled = shuffled.with_columns(pl.col("day").cast(pl.Date).cast(kind))
    chances = np.linspace(1, 2, len(RETURNS)) / (1.5 * len(RETURNS))
    for own, given in ((None, None), (chances, pl.Series(chances[order]))):
        expected = least_drawdown(RETURNS, own)
        pd.testing.assert_series_equal(least_drawdown(shuffled, given), expected)
    in_pandas = least_drawdown(shuffled.to_pandas(), pd.Series(chances[order])[::-1])
    pd.testing.assert_series_equal(in_pandas, expected)
