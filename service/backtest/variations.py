"""The paper's variations on a back-test: a retrospective what-if, and performance forecasting."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from service.backtest.ledger import Ledger
from service.backtest.metrics import metrics
from service.backtest.simulator import simulate
from service.backtest.study import Holdings, Parameters, Progress, RiskForecasts, Study
from service.backtest.sweep import Sweeper
from service.errors import InvalidInputError
from service.model.arrays import Indices, Matrix, Vector


def what_if(study: Study, row: int, changes: Parameters, progress: Progress) -> Ledger:
    """The same run up to `row`, and the changed policy from there on."""
    return simulate(study, study.make_policy({}), progress, {row: study.make_policy(changes)})


@dataclass(frozen=True)
class Path:
    holdings: Holdings
    sources: Indices  # for each simulated date, the row whose forecast and next return it takes


class Outlook(NamedTuple):
    """A row per quantile."""

    values: Matrix
    figures: Matrix  # total return, annual volatility, largest drawdown


def resampling_rows(study: Study) -> Indices:
    """The rows of history that have a forecast and a next return for every asset now trading."""
    market, last = study.market, study.last
    live = market.open[last]
    usable = market.open[:last] & ~np.isnan(market.returns[1 : last + 1])
    if study.mean is not None:
        usable &= ~np.isnan(study.mean[:last])
    rows = np.flatnonzero(usable[:, live].all(axis=1))
    if rows.size < 2 or not live.any():
        raise InvalidInputError(
            "There are too few dates on which every asset still trading has a price, a forecast "
            "and a next return. Give more history, or drop the newest assets.",
            "/outlook",
        )
    return rows


def draw_paths(
    study: Study, holdings: Holdings, count: int, periods: int, block: int, seed: int
) -> list[Path]:
    """A circular block bootstrap, which keeps forecasts and costs with the returns they go with."""
    rows = resampling_rows(study)
    block = min(block, periods + 1)
    starts = np.random.default_rng(seed).integers(rows.size, size=(count, periods // block + 1))
    places = (starts[:, :, None] + np.arange(block)).reshape(count, -1)[:, : periods + 1]
    return [Path(holdings, rows[path % rows.size]) for path in places]


def outlook(
    sweeper: Sweeper, paths: list[Path], quantiles: list[float], progress: Progress
) -> Outlook:
    outcomes = []
    for outcome in sweeper.map(_follow, paths):
        outcomes.append(outcome)
        progress(len(outcomes) / len(paths))
    values, figures = (np.quantile(part, quantiles, axis=0) for part in zip(*outcomes, strict=True))
    return Outlook(values, figures)


def _follow(study: Study, path: Path) -> tuple[Vector, Vector]:
    market, last, sources = study.market, study.last, path.sources
    periods = sources.size - 1

    def continued(history: Matrix) -> Matrix:
        return np.concatenate((history[:last], history[sources]))

    growth = np.cumprod(1 + market.returns[sources[:-1] + 1], axis=0)
    start = np.where(market.open[last], market.prices[last], np.nan)
    gaps = np.resize(np.diff(market.dates[: last + 1])[-260:], periods)
    future = replace(
        market,
        dates=np.concatenate((market.dates[: last + 1], market.dates[last] + np.cumsum(gaps))),
        prices=np.concatenate((market.prices[: last + 1], start * growth)),
        half_spread=np.nan_to_num(continued(market.half_spread)),
        volume=None if market.volume is None else continued(market.volume),
        cash_rate=np.append(market.cash_rate[:last], np.full(periods + 1, market.cash_rate[last])),
    )
    ahead = replace(
        study,
        market=future,
        mean=None if study.mean is None else continued(study.mean),
        mean_deviation=None if study.mean_deviation is None else continued(study.mean_deviation),
        first=last,
        last=last + periods,
        holdings=path.holdings,
        cash_flows=np.zeros(last + periods + 1),
        risk=RiskForecasts(),
    )
    ledger = simulate(ahead, study.make_policy({}))
    values = np.zeros(periods + 1)  # a bankrupt path stays at zero
    values[: len(ledger.dates)] = np.maximum(ledger["value"], 0)
    figures = metrics(ledger)
    return values, np.array([figures.total_return, figures.annual_volatility, figures.max_drawdown])
