"""Tuning a policy's parameters by repeated back-tests (the paper's sections 4.4 and 5.4).

Each trial is a back-test, scored on its in-sample dates. `compare` tries a fixed list of
parameters, `cyclic` is a coordinate search, and `walk_forward` repeats that search for each year on
the years before it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from math import inf
from typing import NamedTuple

import numpy as np

from service.backtest.calendar import DAYS_PER_YEAR, years_of
from service.backtest.metrics import RunMetrics, metrics
from service.backtest.record import RunRecord
from service.backtest.simulator import simulate, simulate_trial
from service.backtest.study import Parameters, Progress, Study, no_progress
from service.backtest.sweep import SerialSweeper, Sweeper
from service.errors import InvalidInputError

# About a month of daily data. A score over fewer dates is mostly noise, so no search is made.
_FEWEST_TRAINING_DATES = 20
# A parameter without effect may still move the score by rounding, which must not count as a gain.
_LEAST_IMPROVEMENT = 1e-9
# Significant digits kept after a step: enough to change nothing, but to report no binary rounding.
_STEP_DIGITS = 12
# Fewer still are compared, so that a step up and a step back down count as the same parameters.
_KEY_DIGITS = 9
# For progress only: a cyclic search is taken to have two more loops, of two steps, still to go.
_TRIALS_LEFT_PER_PARAMETER = 4


class Window(NamedTuple):
    """Rows `first` to `last` are simulated; those before `split` are in sample."""

    first: int
    split: int
    last: int


@dataclass(frozen=True)
class TuningPlan:
    """What a search starts from and seeks. It maximises the sum of the metrics named in `score`,
    each times its weight. The `max_` fields are the guards: bounds on in-sample metrics that a
    trial must keep to replace the best so far."""

    start: Parameters
    window: Window
    steps: tuple[float, float] = (
        1.25,
        0.8,
    )  # the factors by which a parameter is raised and lowered
    score: Mapping[str, float] = field(default_factory=lambda: {"sharpe": 1.0})
    max_turnover: float = 50.0  # annual
    max_leverage: float = 2.0
    max_volatility: float = 0.15  # annual
    max_drawdown: float = inf
    most_trials: int = 200


class TuningTrial(NamedTuple):
    """One back-test of a search. It is `accepted` if it was the best when it was made."""

    parameters: Parameters
    in_sample: RunMetrics
    out_of_sample: RunMetrics | None
    within_guards: bool
    score: float | None  # None if a metric in it has no value
    accepted: bool = False


@dataclass
class ParameterSearch:
    """The trials of one search, in the order in which they were made."""

    window: Window
    trials: list[TuningTrial]
    converged: bool = True  # it was not stopped by `TuningPlan.most_trials`

    @property
    def best(self) -> TuningTrial:
        return next(trial for trial in reversed(self.trials) if trial.accepted)

    def offer(self, trial: TuningTrial, guards_first: bool = False) -> bool:
        """Accept the first trial, and then any with a higher score within the guards.
        With `guards_first`, keeping the guards also beats any score that breaks them."""
        accepted = not self.trials
        if self.trials and trial.within_guards:
            rescue = guards_first and not self.best.within_guards
            accepted = rescue or _score(trial) > _score(self.best) + _LEAST_IMPROVEMENT
        self.trials.append(trial._replace(accepted=accepted))
        return accepted


def _score(trial: TuningTrial) -> float:
    return -inf if trial.score is None else trial.score


def _run_trial(study: Study, task: tuple[TuningPlan, Parameters]) -> TuningTrial | None:
    """Back-tests the parameters. Gives None if they are not valid, as when a step takes a limit's
    min past its max."""
    plan, parameters = task
    try:
        policy = study.make_policy(parameters)
    except InvalidInputError:
        return None
    first, split, last = plan.window
    record = simulate_trial(_over_rows(study, first, last), policy)
    count = split - first  # of dates in sample; a run that went bankrupt may have fewer
    in_sample = metrics(record, 0, count)
    return TuningTrial(
        parameters=dict(parameters),
        in_sample=in_sample,
        out_of_sample=metrics(record, count) if len(record.dates) > count else None,
        within_guards=len(record.dates) >= count and _within_guards(plan, in_sample),
        score=_weighted_score(plan, in_sample),
    )


def _over_rows(study: Study, first: int, last: int) -> Study:
    """The study's positions and cash flows belong to its own dates. So a run that starts on
    another row has the same starting value all in cash, and no cash flows."""
    if first == study.first:
        return replace(study, last=last)
    start = study.account.at_prices(study.market.marks[first])
    in_cash = replace(start, shares=0 * start.shares, cash=study.account.value)
    return replace(study, first=first, last=last, account=in_cash, cash_flows=0 * study.cash_flows)


def _within_guards(plan: TuningPlan, figures: RunMetrics) -> bool:
    return (
        figures.annual_turnover <= plan.max_turnover
        and figures.max_leverage <= plan.max_leverage
        and figures.annual_volatility <= plan.max_volatility
        and figures.max_drawdown <= plan.max_drawdown
    )


def _weighted_score(plan: TuningPlan, figures: RunMetrics) -> float | None:
    terms = [(getattr(figures, name), weight) for name, weight in plan.score.items()]
    if any(figure is None for figure, _ in terms):
        return None
    score: float = sum(figure * weight for figure, weight in terms)
    return score


def one_at_a_time(plan: TuningPlan) -> list[Parameters]:
    """For a sensitivity analysis: each parameter stepped up and down, with the others unchanged."""
    start = plan.start
    return [{**start, name: value * step} for name, value in start.items() for step in plan.steps]


def combinations(grid: Mapping[str, Sequence[float]]) -> list[Parameters]:
    return [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]


def compare(
    sweeper: Sweeper, plan: TuningPlan, candidates: list[Parameters], progress: Progress
) -> ParameterSearch:
    """Tries the starting parameters, and then each of `candidates`."""
    search = ParameterSearch(plan.window, [])
    tasks = [(plan, parameters) for parameters in (plan.start, *candidates)]
    for done, trial in enumerate(sweeper.map(_run_trial, tasks), 1):
        if trial is not None:
            search.offer(trial, guards_first=True)
        progress(done / len(tasks))
    return search


def cyclic(sweeper: Sweeper, plan: TuningPlan, progress: Progress = no_progress) -> ParameterSearch:
    """Steps each parameter in turn up, or else down, and keeps a step that improves the score. It
    ends when a whole loop over the parameters improves nothing."""
    search = compare(sweeper, plan, [], no_progress)
    seen = {_key(plan.start)}
    names, turn, unimproved = list(plan.start), 0, 0
    while unimproved < len(names):
        name, best = names[turn % len(names)], search.best.parameters
        steps = [
            {**best, name: float(f"{best[name] * step:.{_STEP_DIGITS}g}")} for step in plan.steps
        ]
        steps = [parameters for parameters in steps if _key(parameters) not in seen]
        turn, unimproved = turn + 1, unimproved + 1
        trials = sweeper.map(_run_trial, [(plan, parameters) for parameters in steps])
        for parameters, trial in zip(steps, trials, strict=True):
            if len(search.trials) >= plan.most_trials:
                search.converged = False
                return search
            seen.add(_key(parameters))
            if trial is not None and search.offer(trial):
                unimproved = 0
                break
        done = len(search.trials)
        progress(done / (done + _TRIALS_LEFT_PER_PARAMETER * len(names)))
    return search


def _key(parameters: Parameters) -> tuple[str, ...]:
    return tuple(f"{value:.{_KEY_DIGITS}g}" for value in parameters.values())


def _retune(study: Study, plan: TuningPlan) -> ParameterSearch:
    return cyclic(SerialSweeper(study), plan)


def training_windows(study: Study, years: int, earliest: int) -> list[Window]:
    """A window for the study's start and for each new year in it. Each covers the `years` before
    that date, but nothing before row `earliest`, and is left out if that is too short."""
    dates = study.market.dates
    new_years = (
        np.flatnonzero(np.diff(years_of(dates[study.first : study.last + 1]))) + study.first + 1
    )
    windows = []
    for row in (study.first, *new_years.tolist()):
        since = dates[row] - np.timedelta64(round(DAYS_PER_YEAR * years), "D")
        first = max(int(np.searchsorted(dates, since)), earliest)
        if row - first >= _FEWEST_TRAINING_DATES:
            windows.append(Window(first, row, row - 1))
    return windows


def walk_forward(
    study: Study, sweeper: Sweeper, plan: TuningPlan, windows: list[Window], progress: Progress
) -> tuple[list[ParameterSearch], RunRecord]:
    """Tunes on each window, and then makes one run that takes up each window's best parameters
    where that window ends. Each search starts from the given parameters, so that they can run in
    parallel."""
    searches = []
    for search in sweeper.map(_retune, [replace(plan, window=window) for window in windows]):
        searches.append(search)
        progress(len(searches) / (len(windows) + 1))
    later = {search.window.split: study.make_policy(search.best.parameters) for search in searches}
    record = simulate(study, study.make_policy({}), later=later)
    starts = [row - study.first for row in later]
    for search, start, stop in zip(searches, starts, [*starts[1:], None], strict=True):
        if start < len(record.dates):
            index = search.trials.index(search.best)
            search.trials[index] = search.best._replace(out_of_sample=metrics(record, start, stop))
    return searches, record
