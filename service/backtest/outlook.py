"""Performance forecasting: the policy is run on from the last date, over resampled history.

Each path extends the market with blocks of past dates, drawn by a circular block bootstrap. A drawn
date brings its forecasts, its costs and the return that followed it, so that forecasts keep the
skill that they had.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from service.backtest.metrics import metrics
from service.backtest.risk_sources import Estimates
from service.backtest.simulator import simulate_trial
from service.backtest.study import Progress, Study
from service.backtest.sweep import Sweeper
from service.errors import InvalidInputError
from service.forecasts.history import last_known, trailing
from service.model.account import Account
from service.model.arrays import Indices, Matrix, Vector

# Future dates repeat the spacing of this many of the last ones: 52 weeks of weekdays, so that the
# pattern of weekends and holidays carries on.
_CALENDAR_DATES = 260


@dataclass(frozen=True)
class ResampledPath:
    """One possible future, and the account that enters it at the prices of the study's last
    date."""

    account: Account
    sources: Indices  # for each simulated date, the row whose forecast and next return it takes


class OutlookSummary(NamedTuple):
    """Quantiles over the paths, with a row for each quantile. Each entry is taken by itself, so a
    row is not the path of any one run."""

    values: Matrix  # in currency, with a column for each future date and one for the start
    figures: Matrix  # total return, annual volatility, largest drawdown


def resampling_rows(study: Study) -> Indices:
    """The rows that may be drawn: those by which some asset that is still listed at the end has had
    a price, and a forecast if the study has any."""
    market, last = study.market, study.last
    usable = market.absence[:last] >= 0
    if study.mean is not None:
        usable &= ~np.isnan(last_known(study.mean[:last]))
    rows = np.flatnonzero(usable[:, market.members[last]].any(axis=1))
    if rows.size < 2:
        raise InvalidInputError(
            "There are too few dates on which an asset that is still listed has a price and a "
            "forecast. Give more history.",
            "/outlook",
        )
    return rows


def draw_paths(
    study: Study, account: Account, count: int, periods: int, block: int, seed: int
) -> list[ResampledPath]:
    """Draws `count` paths of `periods` returns, in blocks of `block` consecutive rows that wrap
    around the end of the history."""
    rows = resampling_rows(study)
    block = min(block, periods + 1)
    starts = np.random.default_rng(seed).integers(rows.size, size=(count, periods // block + 1))
    positions = (starts[:, :, None] + np.arange(block)).reshape(count, -1)[:, : periods + 1]
    return [ResampledPath(account, rows[path % rows.size]) for path in positions]


def outlook(
    sweeper: Sweeper, paths: list[ResampledPath], quantiles: list[float], progress: Progress
) -> OutlookSummary:
    outcomes = []
    for outcome in sweeper.map(_simulate_path, paths):
        outcomes.append(outcome)
        progress(len(outcomes) / len(paths))
    values, figures = (np.quantile(part, quantiles, axis=0) for part in zip(*outcomes, strict=True))
    return OutlookSummary(values, figures)


def _simulate_path(study: Study, path: ResampledPath) -> tuple[Vector, Vector]:
    """The value on each date, and the figures of `OutlookSummary`."""
    record = simulate_trial(_future_study(study, path), study.make_policy({}))
    values = np.zeros(path.sources.size)  # a bankrupt path stays at zero
    values[: len(record.dates)] = np.maximum(record["value"], 0)
    figures = metrics(record)
    return values, np.array([figures.total_return, figures.annual_volatility, figures.max_drawdown])


def _future_study(study: Study, path: ResampledPath) -> Study:
    """The study with the path's dates appended to its market, and set to simulate only those."""
    market, last, sources = study.market, study.last, path.sources
    periods, unlisted = sources.size - 1, market.absence[sources] < 0

    def costs(history: Matrix) -> Matrix:
        """Spreads or volumes. On a drawn date when it was closed, an asset has its own mean."""
        usable = np.where(market.open, history, np.nan)
        drawn = np.where(market.open[sources], history[sources], trailing(usable, "mean"))
        return np.concatenate((history[:last], np.nan_to_num(drawn)))

    def forecasts(history: Matrix | None) -> Matrix | None:
        """Before its listing, an asset has the average forecast."""
        if history is None:
            return None
        drawn = history[sources]
        drawn = np.where(unlisted, trailing(drawn.T, "mean")[:, None], drawn)
        return np.concatenate((history[:last], drawn))

    def returns(history: Matrix) -> Matrix:
        """The returns that follow the drawn rows. Those from before the start have not been
        stressed yet, so they are here."""
        drawn, early = history[sources[:-1] + 1], sources[:-1] < study.first
        if study.stress:
            drawn[early] = study.stress.applied_to(drawn[early])
        return drawn

    # Spreads from before the start have not been stressed, and may be drawn.
    spread = market.half_spread.copy()
    spread[: study.first] *= study.stress.cost_scale if study.stress else 1.0
    growth = np.cumprod(1 + returns(market.backfilled_returns), axis=0)
    start = np.where(market.members[last], market.marks[last], np.nan)
    gaps = np.resize(np.diff(market.dates)[-_CALENDAR_DATES:], periods)
    future = replace(
        market,
        dates=np.concatenate((market.dates, market.dates[last] + np.cumsum(gaps))),
        prices=np.concatenate((market.prices, start * growth)),
        half_spread=costs(spread),
        volume=None if market.volume is None else costs(market.volume),
        cash_rate=np.append(market.cash_rate, np.full(periods, market.cash_rate[last])),
    )
    benchmark = study.benchmark
    if isinstance(benchmark, np.ndarray):
        benchmark = np.append(benchmark, returns(benchmark))
    return replace(
        study,
        market=future,
        mean=forecasts(study.mean),
        mean_deviation=forecasts(study.mean_deviation),
        first=last,
        last=last + periods,
        account=path.account,
        cash_flows=np.zeros(last + periods + 1),
        benchmark=benchmark,
        estimates=Estimates(),
    )
