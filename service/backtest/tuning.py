"""Parameter search by repeated back-tests (the paper's sections 4.4 and 5.4)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from math import inf
from typing import NamedTuple

import numpy as np

from service.backtest.calendar import years_of
from service.backtest.metrics import Metrics, metrics
from service.backtest.record import RunRecord
from service.backtest.simulator import simulate, simulate_trial
from service.backtest.study import Holdings, Parameters, Progress, Study, no_progress
from service.backtest.sweep import SerialSweeper, Sweeper
from service.errors import InvalidInputError

_FEWEST_TRAINING_DATES = 20


class Window(NamedTuple):
    """Rows `first` to `last` are simulated; those before `split` are in sample."""

    first: int
    split: int
    last: int


@dataclass(frozen=True)
class Plan:
    start: Parameters
    window: Window
    steps: tuple[float, float] = (1.25, 0.8)
    score: Mapping[str, float] = field(default_factory=lambda: {"sharpe": 1.0})  # by metric
    turnover: float = 50.0  # this and the next three are the guards
    leverage: float = 2.0
    volatility: float = 0.15
    drawdown: float = inf
    most_trials: int = 200


class Trial(NamedTuple):
    parameters: Parameters
    in_sample: Metrics
    out_of_sample: Metrics | None
    within_guards: bool
    score: float | None  # None if a metric in it has no value
    accepted: bool = False


@dataclass
class Search:
    window: Window
    trials: list[Trial]
    converged: bool = True

    @property
    def best(self) -> Trial:
        return next(trial for trial in reversed(self.trials) if trial.accepted)

    def offer(self, trial: Trial, guards_first: bool = False) -> bool:
        """Accept the first trial, and then any with a higher score within the guards.
        With `guards_first`, keeping the guards also beats any score that breaks them."""
        accepted = not self.trials
        if self.trials and trial.within_guards:
            rescue = guards_first and not self.best.within_guards
            accepted = rescue or _score(trial) > _score(self.best) + 1e-9
        self.trials.append(trial._replace(accepted=accepted))
        return accepted


def _score(trial: Trial) -> float:
    return -inf if trial.score is None else trial.score


def _try(study: Study, task: tuple[Plan, Parameters]) -> Trial | None:
    """None if the parameters are not valid, as when a step takes a min past its max."""
    plan, parameters = task
    try:
        policy = study.make_policy(parameters)
    except InvalidInputError:
        return None
    first, split, last = plan.window
    run = replace(study, first=first, last=last)
    if first != study.first:
        shares, cash = study.holdings
        value = cash + float(shares @ study.market.marks[study.first])
        run = replace(run, holdings=Holdings(0 * shares, value), cash_flows=0 * study.cash_flows)
    ledger = simulate_trial(run, policy)
    inside = metrics(ledger, 0, split - first)
    outside = metrics(ledger, split - first) if len(ledger.dates) > split - first else None
    within = (
        len(ledger.dates) >= split - first
        and inside.annual_turnover <= plan.turnover
        and inside.max_leverage <= plan.leverage
        and inside.annual_volatility <= plan.volatility
        and inside.max_drawdown <= plan.drawdown
    )
    figures = [(getattr(inside, name), weight) for name, weight in plan.score.items()]
    known = all(figure is not None for figure, _ in figures)
    score = sum(figure * weight for figure, weight in figures) if known else None
    return Trial(dict(parameters), inside, outside, within, score)


def one_at_a_time(plan: Plan) -> list[Parameters]:
    start = plan.start
    return [{**start, name: value * step} for name, value in start.items() for step in plan.steps]


def combinations(grid: Mapping[str, Sequence[float]]) -> list[Parameters]:
    return [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]


def compare(
    sweeper: Sweeper, plan: Plan, candidates: list[Parameters], progress: Progress
) -> Search:
    search = Search(plan.window, [])
    tasks = [(plan, parameters) for parameters in (plan.start, *candidates)]
    for done, trial in enumerate(sweeper.map(_try, tasks), 1):
        if trial is not None:
            search.offer(trial, guards_first=True)
        progress(done / len(tasks))
    return search


def cyclic(sweeper: Sweeper, plan: Plan, progress: Progress = no_progress) -> Search:
    """Step each parameter up, or else down, and keep what improves; until a full loop does not."""
    search = compare(sweeper, plan, [], no_progress)
    seen = {_key(plan.start)}
    names, turn, unimproved = list(plan.start), 0, 0
    while unimproved < len(names):
        name, best = names[turn % len(names)], search.best.parameters
        steps = [{**best, name: float(f"{best[name] * step:.12g}")} for step in plan.steps]
        steps = [parameters for parameters in steps if _key(parameters) not in seen]
        turn, unimproved = turn + 1, unimproved + 1
        for parameters, trial in zip(
            steps, sweeper.map(_try, [(plan, p) for p in steps]), strict=True
        ):
            if len(search.trials) >= plan.most_trials:
                search.converged = False
                return search
            seen.add(_key(parameters))
            if trial is not None and search.offer(trial):
                unimproved = 0
                break
        # The end is not known in advance; this approaches it.
        progress(len(search.trials) / (len(search.trials) + 4 * len(names)))
    return search


def _key(parameters: Parameters) -> tuple[str, ...]:
    return tuple(f"{value:.9g}" for value in parameters.values())


def _retune(study: Study, plan: Plan) -> Search:
    return cyclic(SerialSweeper(study), plan)


def training_windows(study: Study, years: int, earliest: int) -> list[Window]:
    """One for the start and for each new year, over the `years` before it, where there is data."""
    dates = study.market.dates
    turns = np.flatnonzero(np.diff(years_of(dates[study.first : study.last + 1]))) + study.first + 1
    windows = []
    for row in (study.first, *turns.tolist()):
        since = dates[row] - np.timedelta64(round(365.25 * years), "D")
        first = max(int(np.searchsorted(dates, since)), earliest)
        if row - first >= _FEWEST_TRAINING_DATES:
            windows.append(Window(first, row, row - 1))
    return windows


def walk_forward(
    study: Study, sweeper: Sweeper, plan: Plan, windows: list[Window], progress: Progress
) -> tuple[list[Search], RunRecord]:
    """Each search starts from the given parameters, so the years can run side by side."""
    searches = []
    for search in sweeper.map(_retune, [replace(plan, window=window) for window in windows]):
        searches.append(search)
        progress(len(searches) / (len(windows) + 1))
    later = {search.window.split: study.make_policy(search.best.parameters) for search in searches}
    ledger = simulate(study, study.make_policy({}), later=later)
    starts = [row - study.first for row in later]
    for search, start, stop in zip(searches, starts, [*starts[1:], None], strict=True):
        if start < len(ledger.dates):
            place = search.trials.index(search.best)
            search.trials[place] = search.best._replace(out_of_sample=metrics(ledger, start, stop))
    return searches, ledger
