"""A benchmark's file: a fund's positions, weights by date, or an index's level."""

from typing import Any

import numpy as np

from service.api.reading.plausibility.units import median
from service.errors import InvalidInputError
from service.files.histories.reading import levels_of
from service.files.histories.table import Table
from service.files.packing import packed
from service.files.positions.holdings import Positions
from service.files.rates import levels_on
from service.model.arrays import with_nulls
from service.model.notice import Notice

_FUND_CASH = 0.05  # up to this share of a fund is taken to be no part of its index


def benchmark_fields(read: Table | Positions, prices: Table) -> tuple[dict[str, Any], list[Notice]]:
    if isinstance(read, Positions):
        return _from_positions(read, prices), []
    if len(read.columns) == 1:
        levels, stale = levels_on(
            levels_of(read) if read.meaning == "return" else read, prices.dates
        )
        return {"benchmark_index": with_nulls(levels)}, stale
    total = median(np.nansum(read.values, axis=1))
    scale = 0.01 if 95 < total < 105 else 1.0
    if not 0.5 < scale * total < 1.05:
        raise InvalidInputError(
            f"{read.source}: a row typically sums to {total:.4g}, so these are not weights. Give "
            "a file of positions, of weights by date, or of one index's level."
        )
    return {"benchmark_weights": packed(scale * read.as_weights(prices.dates, prices.columns))}, []


def _from_positions(read: Positions, prices: Table) -> dict[str, Any]:
    if read.weights is None and read.values is None:
        raise InvalidInputError(f"{read.source} is a benchmark, so it needs weights or values.")
    weights = read.require_weights()
    read.require_among(weights, prices.columns, prices.source)
    total = float(weights.sum())
    return {
        "benchmark": read.by_asset(weights / total if abs(total - 1) <= _FUND_CASH else weights)
    }
