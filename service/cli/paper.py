"""The back-test table of "Markowitz Portfolio Construction at Seventy", run again."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from service.errors import InvalidInputError
from service.files.histories.reading import Stated
from service.files.packing import packed
from service.files.rates import held_on
from service.files.study import DataFiles, Reader, market_of
from service.model.arrays import with_nulls

FLAT_HALF_SPREAD = 0.00025
_SKIPPED_ROWS, _WARM_UP_ROWS = 1250, 500
_WEIGHTS = [{"kind": "weight", "min": -0.05, "max": 0.1}, {"kind": "cash", "min": -0.05, "max": 1}]
_RISK = {"kind": "risk", "annual_max": 0.1}
_LEVERAGE = {"kind": "leverage", "max": 1.6}
_TURNOVER = {"kind": "turnover", "annual_max": 25}
_ROBUST = {"mean_uncertainty_quantile": 0.2, "covariance_uncertainty": 0.02}

# Return, volatility, Sharpe ratio, turnover, leverage and drawdown, from the paper's table 1.
PUBLISHED = {
    "Equal weight": (0.141, 0.201, 0.66, 1.2, 1.0, 0.505),
    "Basic Markowitz": (0.037, 0.145, 0.19, 1145.2, 9.3, 0.789),
    "Weight-limited": (0.202, 0.115, 1.69, 638.4, 5.1, 0.300),
    "Leverage-limited": (0.229, 0.119, 1.86, 383.6, 1.6, 0.149),
    "Turnover-limited": (0.190, 0.118, 1.54, 26.1, 6.5, 0.250),
    "Robust": (0.157, 0.090, 1.64, 458.8, 3.2, 0.247),
    "Markowitz++": (0.386, 0.087, 4.32, 28.0, 1.8, 0.070),
    "Tuned Markowitz++": (0.418, 0.088, 4.65, 38.6, 1.6, 0.064),
}


def markowitz_plus_plus() -> dict[str, Any]:
    return {
        "forecast": {"synthetic": {}, **_ROBUST},
        "costs": {"short": 0.0003, "borrow": "cash_rate"},
        "limits": [
            *_WEIGHTS,
            {"kind": "trade", "min": -0.1, "max": 0.1},
            _RISK | {"priority": 5e-2},
            _LEVERAGE | {"priority": 5e-4},
            # The paper prints half this, which does not give its table; its code uses this.
            _TURNOVER | {"priority": 5e-3},
        ],
    }


def _basic(*limits: dict[str, Any], **forecast: float) -> dict[str, Any]:
    """Blind to costs and to interest, with hard limits."""
    return {
        "periods_per_year": 261,  # the data's own count, which the authors' figures show here
        "forecast": {"synthetic": {}, "risk_free": 0, **forecast},
        "costs": {"half_spread": 0},
        "limits": [_RISK, *limits],
    }


def paper_reader() -> Reader:
    return Reader(DataFiles(), Stated(rate_unit="daily"))


def paper_requests(
    folder: Path, reader: Reader | None = None
) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Each row's name, kind of job and request."""
    reader = reader or paper_reader()
    prices = reader.history([folder / "prices.csv"], "prices")
    if len(prices.dates) < _SKIPPED_ROWS + _WARM_UP_ROWS + 30:
        raise InvalidInputError(f"{prices.source} is too short to be the authors' file.")
    prices = replace(
        prices, dates=prices.dates[_SKIPPED_ROWS:], values=prices.values[_SKIPPED_ROWS:]
    )
    rates = held_on(reader.history([folder / "rf.csv"], "rates"), prices.dates)
    market = market_of(prices) | {"cash_rate": with_nulls(rates), "short_fee": 0.05}
    market["half_spread"] = FLAT_HALF_SPREAD
    if (folder / "spreads.csv").exists():
        spreads = reader.history([folder / "spreads.csv"], "numbers")
        market["half_spread"] = packed(spreads.aligned(prices.dates, prices.columns) / 2)
    common = {
        "market": market,
        "start": str(prices.dates[_WARM_UP_ROWS]),
        "end": str(prices.dates[-6]),
    }
    policies = [
        {"fixed_weights": 1 / (len(prices.columns) + 1)},
        _basic(),
        _basic(*_WEIGHTS),
        _basic(_LEVERAGE),
        _basic({"kind": "turnover", "max": 25 / 252}),
        _basic(**_ROBUST),
        markowitz_plus_plus(),
    ]
    *untuned, tuned = PUBLISHED
    for name, policy in zip(untuned, policies, strict=True):
        yield name, "backtest", common | {"policy": policy}
    yield tuned, "tuning", common | {"policy": markowitz_plus_plus(), "method": "walk_forward"}
