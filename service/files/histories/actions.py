"""Closes adjusted by the dividends and splits that stand beside them.

Vendors differ on whether such a close is adjusted already, under the same headings. So the prices
are asked: a close that is not adjusted falls by the split's ratio, and by the dividend.
"""

import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from service.api.reading.plausibility.units import median
from service.backtest.calendar import DAYS_PER_YEAR
from service.errors import InvalidInputError
from service.files.currencies import differ, major_unit, named_in
from service.files.headings import key
from service.files.histories.grid import Grid
from service.files.histories.table import Table
from service.files.sheet import Typed
from service.forecasts.history import last_known, simple_returns
from service.model.arrays import Mask, Matrix

_DIVIDENDS = re.compile(
    r"(cash|ex)?(div|dividend|dividende|dividendo|distribution)s?(amount|amt|cash|pershare)?"
    r"|capitalgains|dps"
)
_SPLITS = re.compile(r"(stock)?splits?(ratio|factor|coefficient)?")
_YFINANCE_SPLITS = "stocksplits"  # beside a close that is adjusted, unless the caller opted out
_RATIO = re.compile(r"(\d{1,6}(?:\.\d+)?)(?: ?[:/] ?|[- ]for[- ])([1-9]\d{0,5}(?:\.\d+)?)")
_SIGNIFICANT = 3.0  # standard errors
_DAILY_NOISE = 0.02  # a stock's daily volatility, for a history too short to show its own
_MOST_GROWTH = 40.0  # in logarithms, so that no ratio of prices overflows
_FEWEST_ROWS = 8  # for a column to show that it is filled on every date
_MOST_YIELD = 0.12  # a year. A dividend on every row that comes to more is an annual figure


def _word(heading: str) -> str:
    return key(heading.partition("(")[0])


def is_action(heading: str) -> bool:
    return bool(_DIVIDENDS.fullmatch(_word(heading)) or _SPLITS.fullmatch(_word(heading)))


def with_ratios_as_numbers(grid: Grid) -> Grid:
    """A split of 4:1, 4/1 or 4-for-1 is 4."""
    columns = list(grid.columns)
    for j in (j for j, heading in enumerate(grid.headings) if "split" in key(heading)):
        labels, codes = grid.coded(j)
        if any(ratios := [_RATIO.fullmatch(text) for text in labels]):
            pairs = zip(labels, ratios, strict=True)
            texts = [Typed.of(float(x[1]) / float(x[2])) if x else text for text, x in pairs]
            columns[j] = [texts[code] for code in codes.tolist()]
    return grid if all(map(operator.is_, columns, grid.columns)) else replace(grid, columns=columns)


def with_actions(
    closes: Table, close: str, names: Sequence[str], read: Callable[[str], Table]
) -> Table:
    """`close` is the heading of the closes, and `read` gives the table of another field."""
    paid = [name for name in names if _DIVIDENDS.fullmatch(_word(name))]
    split = [name for name in names if _SPLITS.fullmatch(_word(name))][:1]
    if not (paid or split) or (closes.values <= 0).any():
        return closes
    # An adjustment runs through time, and many vendors write the newest row first. The rows go
    # back as they were, so that the user is still told of their order.
    by_date = np.argsort(closes.days, kind="stable")
    adjusted = _with_actions_by_date(closes.rows(by_date), close, paid, split, read)
    return adjusted.rows(np.argsort(by_date))


def _with_actions_by_date(
    closes: Table, close: str, paid: list[str], split: list[str], read: Callable[[str], Table]
) -> Table:
    log_yields, log_ratios = np.zeros((2, *closes.values.shape))
    for name in (*paid, *split):
        try:
            if name in split:
                log_ratios = _log_ratios(closes, read(name))
            else:
                log_yields += _log_yields(closes, read(name), _in_units_of(close, name))
        except InvalidInputError as error:
            reason = str(error).removeprefix(closes.source).lstrip(":, ")
            closes = closes.warning("unadjusted_prices", f"{name!r} could not be used: {reason}")
    if not (log_yields.any() or log_ratios.any()):
        return closes
    yfinance = bool(split) and key(split[0]) == _YFINANCE_SPLITS
    return _adjusted(closes, log_yields, log_ratios, yfinance)


def _adjusted(closes: Table, log_yields: Matrix, log_ratios: Matrix, yfinance: bool) -> Table:
    moves = np.log1p(simple_returns(closes.values))
    quiet = moves[(log_yields == 0) & (log_ratios == 0) & ~np.isnan(moves)]
    days = median(np.diff(closes.days).astype(float)) or 1.0
    noise = np.sqrt(np.mean(quiet**2)) if quiet.size > 2 else _DAILY_NOISE * days**0.5
    # The power is -1 where ratios are written as old shares per new.
    power = _fall(moves + log_yields * (not yfinance), log_ratios, noise, (0, 1, -1))
    if power is None and log_ratios.any() and not yfinance:
        message = (
            "the closes do not show whether they are adjusted for splits, and are taken not to be."
        )
        closes, power = closes.warning("adjustment_in_doubt", message), 1
    growth = (power or 0) * log_ratios
    falls = _fall(moves + growth, log_yields, noise, (0, 1))
    if falls is None and log_yields.any() and yfinance and not power:
        message = (
            "the closes are taken as adjusted for dividends, as yfinance's are when it writes no "
            "'Adj Close'. If they are not, rename 'Stock Splits' to 'split'."
        )
        return closes.warning("unadjusted_prices", message)
    if paid := falls != 0 and log_yields.any():
        growth = growth + log_yields
        if _on_most_dates(closes, log_yields).any():
            message = "there is a dividend on most rows. Each is taken as paid in that period."
            closes = closes.warning("adjustment_in_doubt", message)
    if not growth.any():
        return closes.noting(
            "The closes do not fall by the dividends or splits: they are adjusted."
        )
    total = np.cumsum(growth, axis=0)
    adjusted = closes.values * np.exp(np.clip(total - total[-1], -_MOST_GROWTH, _MOST_GROWTH))
    used = " and ".join(["dividends"] * bool(paid) + ["splits"] * bool(power))
    table = replace(closes, values=adjusted, closes=closes.values, meaning="adjusted")
    return table.noting(f"They are adjusted for the {used} beside them.")


def _in_units_of(close: str, dividend: str) -> float:
    """London's closes are in pence, and its dividends often in pounds."""
    units = named_in(close), named_in(dividend)
    if differ(*units):
        raise InvalidInputError(f"it is in {units[1]}, and the closes are in {units[0]}.")
    return major_unit(units[1])[1] / major_unit(units[0])[1] if all(units) else 1.0


def _log_yields(closes: Table, column: Table, scale: float) -> Matrix:
    dividends = scale * _at_next_close(closes, _events(closes, column))
    log_yields: Matrix = np.log1p(np.nan_to_num(dividends / closes.values))
    years = max(np.ptp(closes.days).astype(float), 1.0) / DAYS_PER_YEAR
    too_much = log_yields.sum(axis=0) > _MOST_YIELD * years
    _refuse(closes, _on_most_dates(closes, log_yields) & too_much, "on most dates, as a yield is")
    return log_yields


def _log_ratios(closes: Table, column: Table) -> Matrix:
    """A date without a split may have 1, 0 or a gap."""
    ratios = _events(closes, column)
    log_ratios = _at_next_close(closes, np.log(np.where(ratios == 0, 1, ratios)))
    _refuse(closes, _on_most_dates(closes, log_ratios), "on most dates, as a running factor is")
    return log_ratios


def _events(closes: Table, column: Table) -> Matrix:
    values = np.nan_to_num(column.aligned(closes.dates, closes.columns))
    _refuse(closes, np.asarray((values < 0).any(axis=0)), "negative")
    return values


def _at_next_close(closes: Table, events: Matrix) -> Matrix:
    """What happens on a date without a close shows in the next one."""
    priced = ~np.isnan(closes.values)
    if not events[~priced].any():
        return events
    so_far = last_known(np.where(priced, np.cumsum(events, axis=0), np.nan))
    return np.diff(np.nan_to_num(so_far), axis=0, prepend=0)


def _on_most_dates(closes: Table, events: Matrix) -> Mask:
    priced = np.count_nonzero(~np.isnan(closes.values), axis=0)
    dense: Mask = (2 * np.count_nonzero(events, axis=0) > priced) & (priced >= _FEWEST_ROWS)
    return dense


def _refuse(closes: Table, assets: Mask, fault: str) -> None:
    if assets.any():
        name = closes.columns[int(assets.argmax())]
        raise InvalidInputError(f"for {name!r} it is {fault}. Give adjusted closes.")


def _fall(moves: Matrix, events: Matrix, noise: float, multiples: Sequence[int]) -> int | None:
    """By which of the `multiples` of the events the closes fall, in a regression. None if the
    `noise` of one move leaves another as likely."""
    known = ~np.isnan(moves)
    if not (size := np.sqrt((events[known] ** 2).sum())):
        return None
    slope = -(moves[known] * events[known]).sum() / size**2
    nearest, other = sorted(multiples, key=lambda multiple: abs(slope - multiple))[:2]
    return nearest if abs(slope - other) > _SIGNIFICANT * noise / size else None
