"""Telling the totals of a positions file by their sums."""

import re

import numpy as np

from service.errors import InvalidInputError
from service.files.positions.amounts import Amounts
from service.files.sheet import Row
from service.model.arrays import Vector

_TOTAL_TOLERANCE = 0.002  # of the total, for rounding


def mark_subtotals(kinds: np.ndarray, labels: list[str], amounts: Amounts) -> None:
    """`Tech Total` is one if it has the sum of the lines just above it."""
    for row, label in enumerate(labels):
        if re.search(r"\b(sub)?total\b", label, re.IGNORECASE) and np.isnan(amounts.prices[row]):
            sums = [(x[row], np.nancumsum(x[:row][::-1])) for x in amounts[:3]]
            if any(np.isclose(above, own, _TOTAL_TOLERANCE, 0).any() for own, above in sums):
                kinds[row] = "total"


def require_ids(
    source: str, rows: list[Row], labels: list[str], kinds: np.ndarray, amounts: Amounts
) -> None:
    """A line without an id passes for a total only if it is one."""
    for row in (i for i, label in enumerate(labels) if not label):
        if kinds[row] != "total" or not any(adds_up(x, row, kinds) for x in amounts[:3]):
            raise InvalidInputError(
                f"{source}, line {rows[row].line}: there is an amount without an id, and it is no "
                "total. Name the asset, or write Cash."
            )


def adds_up(vector: Vector, row: int, kinds: np.ndarray) -> bool:
    """Whether that row has the sum of all, of the positions, or of those since the last total."""
    counted, total = kinds != "total", vector[row]
    section = np.cumsum(~counted)
    since = counted & (section == section[row] - 1)
    parts = (counted, kinds == "position", kinds == "cash", since)
    return any(abs(total - np.nansum(vector[x])) <= _TOTAL_TOLERANCE * abs(total) for x in parts)
