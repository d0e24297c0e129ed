"""The cache of compiled CVXPY problems."""

import subprocess
import sys

import pytest

from service.solvers.conic import cache
from service.solvers.conic.layout import lay_out
from tests.solving.test_check import program_of
from tests.support.calls import ROOT, changed, example, optimize
from tests.support.instances import random_request


@pytest.fixture(autouse=True)
def _empty_cache():
    cache.clear()


def cached(request):
    return optimize(request, "clarabel")["solver"]["cached"]


def next_day(request):
    request = changed(request, "/forecast/mean/0", 0.0009)
    request = changed(request, "/portfolio/weights/1", 0.3)
    request = changed(request, "/limits/2/annual_max", 0.11)
    return changed(request, "/risk_model/covariance/0/0", 1.5e-4)


def test_every_formulation_follows_the_dpp_rules():
    for seed in range(40):
        formulation, _ = cache.formulate(*lay_out(program_of(random_request(seed))))
        assert formulation.parameters
        assert formulation.problem.is_dpp()


def test_new_numbers_reuse_the_compilation_and_change_nothing():
    request = example("markowitz_plus_plus")
    fresh = optimize(next_day(request), "clarabel")
    cache.clear()
    assert not cached(request)
    reused = optimize(next_day(request), "clarabel")
    assert reused["solver"]["cached"]
    assert reused | {"solver": None} == fresh | {"solver": None}


def test_a_bound_that_disappears_is_another_structure():
    request = changed(example("markowitz_plus_plus"), "/limits/0/max", [0.55] * 5)
    assert not cached(request)
    assert not cached(changed(request, "/limits/0/max/0", None))
    assert cached(request)


def test_the_cache_is_bounded():
    def with_limits(count):
        request = example("long_only")
        return request | {"limits": request["limits"] + [{"kind": "leverage", "max": 3}] * count}

    assert not any(cached(with_limits(count)) for count in range(34))
    assert cached(with_limits(33))
    assert not cached(with_limits(0))


def test_past_the_budget_the_matrix_is_built_in_and_then_everything(monkeypatch):
    request = example("markowitz_plus_plus")
    expected = optimize(request, "clarabel")["weights"]
    structure, numbers = lay_out(program_of(request))
    entries = sum(value.size for value in numbers.values())
    budget = 10 * cache._estimate_variables(structure) * (entries - 1)
    monkeypatch.setattr(cache, "COMPILE_BUDGET_BYTES", budget)
    assert not cached(request)
    assert cached(changed(request, "/forecast/mean/0", 0.0009))
    assert not cached(next_day(request))
    monkeypatch.setattr(cache, "COMPILE_BUDGET_BYTES", 0)
    answer = optimize(request, "clarabel")
    assert not answer["solver"]["cached"]
    assert answer["weights"] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("assets", "factors"), [(300, 50), (700, 50), (2000, 50)])
def test_compiling_stays_under_the_memory_limit(assets, factors):
    code = f"""
import resource
from benchmarks.instances import factor_instance
from tests.support.calls import optimize
answer = optimize(factor_instance({assets}, {factors}, seed=0).request(), "clarabel")
print(answer["solver"]["name"], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
    # A process inherits its parent's peak, so a small shell comes between them.
    command = ["sh", "-c", '"$0" -c "$1"; exit $?', sys.executable, code]
    output = subprocess.check_output(command, cwd=ROOT, text=True)
    name, peak = output.split()
    assert name == "clarabel"
    assert int(peak) * (1 if sys.platform == "darwin" else 1024) < 1.5e9
