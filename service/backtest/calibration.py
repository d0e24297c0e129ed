"""Priorities from the duals of a back-test with hard limits (the paper's section 4.2)."""

from collections.abc import Mapping
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from service.backtest.policy import Optimizing
from service.backtest.record import RunRecord
from service.backtest.simulator import simulate
from service.backtest.study import Progress, Study
from service.errors import InfeasibleError, NoSolutionFoundError


class Rule(NamedTuple):
    """The priority is `multiple` times this `quantile` of the duals' sizes."""

    quantile: float
    multiple: float = 1.0


PAPER_RULES = {"risk": Rule(0.7), "turnover": Rule(0.7), "leverage": Rule(1.0, 0.25)}


class Calibrated(NamedTuple):
    name: str
    priority: float | None
    max_dual: float
    binding_share: float


def calibrate(
    study: Study, rules: Mapping[str, Rule], progress: Progress
) -> tuple[RunRecord, list[Calibrated]]:
    policy = study.make_policy({})
    assert isinstance(policy, Optimizing)
    hard = [
        replace(limit, priority=inf, relax_order=None) if limit.name in rules else limit
        for limit in policy.limits
    ]
    ledger = simulate(study, replace(policy, limits=tuple(hard)), progress)
    # Limits that gave way leave no room, so the duals of such a date mean nothing.
    relaxed = np.array(
        [e.date for e in ledger.events if e.kind == "limits_relaxed"], "datetime64[D]"
    )
    solved = ~np.isnan(ledger["forecast_risk"]) & ~np.isin(ledger.dates, relaxed)
    duals = np.abs(ledger["duals"][solved])
    if not len(duals):
        failure = InfeasibleError if ledger.infeasible_days else NoSolutionFoundError
        cause = ledger.events[-1].detail if ledger.events else "No asset could trade."
        raise failure(
            f"With the limits hard, no date could be solved, so there are no duals. {cause}"
        )
    results = []
    for name, sizes in zip(ledger.limit_names, duals.T, strict=True):
        if name in rules:
            priority = rules[name].multiple * float(np.quantile(sizes, rules[name].quantile))
            share = float((sizes > 0).mean())
            results.append(Calibrated(name, priority or None, float(sizes.max()), share))
    return ledger, results
