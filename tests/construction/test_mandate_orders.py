"""Orders under groups, sides and sided costs, judged from the request alone."""

from collections import Counter

import numpy as np
import pytest

from benchmarks.mandate_requests import mandate
from service.errors import InfeasibleError, NoSolutionFoundError
from tests.support.accounts import random_account
from tests.support.audit import Audit
from tests.support.calls import INVESTED, LONG_ONLY, optimize, plain


def with_a_mandate(seed, sizes):
    request, rng = random_account(seed, sizes), np.random.default_rng(seed)
    size = len(request["assets"])
    menu = [
        {"kind": "group", "by": "sector", "max": rng.uniform(0.36, 0.5)},
        {"kind": "group", "by": "issuer", "side": "gross", "max": 3.2 / size},
        {"kind": "turnover", "side": "buy", "max": rng.uniform(0.3, 0.6)},
        {"kind": "trading_cost", "max": 3e-3},
        {"kind": "effective_holdings", "min": 0.55 * size},
    ]
    request["limits"] += [limit for limit in menu if rng.random() < 0.5]
    request["costs"]["buy"] = 0.005
    groups = {"sector": np.arange(size) % 3, "issuer": np.arange(size) // 2}
    return request | {"groups": {by: labels.astype(str).tolist() for by, labels in groups.items()}}


def test_the_verdict_and_the_cash_are_those_of_the_orders():
    verdicts = Counter()
    for seed in range(60):
        request = with_a_mandate(seed, (5, 12, 70))
        try:
            answer = optimize(request)
        except (InfeasibleError, NoSolutionFoundError):
            continue
        audit = Audit(request)
        orders, verdict = audit.orders(answer), answer["rounded"]["verdict"]
        assert verdict == audit.verdict(orders), seed
        assert answer["rounded"]["cash"] == pytest.approx(audit.cash_after(orders), abs=1e-12)
        verdicts[verdict] += 1
    assert verdicts.total() > 35
    assert verdicts["breach"] <= 3


@pytest.mark.parametrize("seed", range(8))
def test_no_breach_that_enumeration_avoids(seed):
    rng = np.random.default_rng(seed)
    limits = [INVESTED, LONG_ONLY, {"kind": "group", "by": "sector", "min": 0.46, "max": 0.53}]
    request = plain(rng.normal(5e-4, 3e-4, 4), 1e-4 * np.eye(4), limits, costs={"buy": 0.005})
    request |= {
        "objective": {"risk_aversion": 3, "trade_scale": 0},
        "groups": {"sector": ["a", "b", "a", "b"]},
        "portfolio": {"cash": 1000, "prices": rng.uniform(50, 130, 4).round()},
    }
    audit, answer = Audit(request), optimize(request)
    avoidable = (audit.verdict(audit.every_long_only_order()) != "breach").any()
    assert (audit.verdict(audit.orders(answer)) != "breach") == avoidable


def test_orders_keep_hundreds_of_issuers_within_their_bands():
    request, rng = mandate("issuers", 0, 600), np.random.default_rng(0)
    prices = rng.uniform(10, 200, 600).round(2)
    request["portfolio"] |= {"prices": prices, "value": 2e7, "lot_size": 10}
    rounded = optimize(request)["rounded"]
    _, issuers = np.unique(request["groups"]["issuer"], return_inverse=True)
    active = np.bincount(issuers, np.array(rounded["shares"]) * prices / 2e7 - request["benchmark"])
    assert 0.00199 < np.abs(active).max() <= 0.002 + 1e-12
    assert rounded["verdict"] == "within_limits"
