"""Priorities for soft limits, from the duals of a back-test with those limits hard.

A soft limit is violated only on dates when its dual as a hard limit would exceed its priority. So a
priority at the q-quantile of those duals keeps the limit on about a share q of dates. This is the
paper's section 4.2.
"""

from collections.abc import Mapping
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from service.backtest.policy import OptimizingPolicy
from service.backtest.record import RunRecord
from service.backtest.simulator import simulate
from service.backtest.study import Progress, Study
from service.errors import InfeasibleError, NoSolutionFoundError


class CalibrationRule(NamedTuple):
    """The priority is `multiple` times this `quantile` of the duals' sizes."""

    quantile: float
    multiple: float = 1.0


# The paper's own choices, by kind of limit.
PAPER_RULES = {
    "risk": CalibrationRule(0.7),
    "turnover": CalibrationRule(0.7),
    "leverage": CalibrationRule(1.0, 0.25),
}


class Calibrated(NamedTuple):
    """What was found for the limit of this name."""

    name: str
    priority: float | None  # None if the rule gives zero
    max_dual: float
    binding_share: float  # of the dates solved, those on which the dual is not zero


def calibrate(
    study: Study, rules: Mapping[str, CalibrationRule], progress: Progress
) -> tuple[RunRecord, list[Calibrated]]:
    """Runs the policy with the limits named in `rules` made hard, and gives that run and their
    priorities."""
    policy = study.make_policy({})
    assert isinstance(policy, OptimizingPolicy)
    hard = [
        replace(limit, priority=inf, relax_order=None) if limit.name in rules else limit
        for limit in policy.limits
    ]
    record = simulate(study, replace(policy, limits=tuple(hard)), progress)
    # Limits that were widened leave no room, so the duals of such a date mean nothing.
    relaxed = np.array(
        [e.date for e in record.events if e.kind == "limits_relaxed"], "datetime64[D]"
    )
    solved = ~np.isnan(record["forecast_risk"]) & ~np.isin(record.dates, relaxed)
    duals = np.abs(record["duals"][solved])
    if not len(duals):
        failure = InfeasibleError if record.infeasible_days else NoSolutionFoundError
        cause = record.events[-1].detail if record.events else "No asset could trade."
        raise failure(
            f"With the limits hard, no date could be solved, so there are no duals. {cause}"
        )
    results = []
    for name, sizes in zip(record.limit_names, duals.T, strict=True):
        if name in rules:
            priority = rules[name].multiple * float(np.quantile(sizes, rules[name].quantile))
            share = float((sizes > 0).mean())
            results.append(Calibrated(name, priority or None, float(sizes.max()), share))
    return record, results
