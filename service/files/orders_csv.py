"""An answer as CSV, for a broker or a spreadsheet."""

import csv
import io
import re
from decimal import Decimal

from api_schemas.results import OptimizeResponse

# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_TEXT = re.compile(
    r"[^a-z]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/. ]*\d",
    re.IGNORECASE,
)


class _Digits(Decimal):
    """Written without an exponent, which order systems refuse."""

    def __str__(self) -> str:
        return format(self.normalize(), "f")


def orders_csv(answer: OptimizeResponse) -> str:
    """The orders if there are any to be had, and else every asset's weight and trade. With tax,
    a sale has a line for each lot."""
    output = io.StringIO()
    writer = csv.writer(output, quoting=csv.QUOTE_NONNUMERIC)
    if answer.orders is None:
        writer.writerow(("asset", "weight", "trade"))
        writer.writerows(zip(map(_text, answer.assets), answer.weights, answer.trades, strict=True))
    elif answer.summary.tax is not None:
        writer.writerow(("asset", "side", "shares", "value", "lot"))
        for order in answer.orders:
            parts = [(_text(lot.id), lot.shares) for lot in order.lots or ()]
            for lot, count in parts or [("", order.shares)]:
                value = round(order.value * count / order.shares, 8)
                writer.writerow((_text(order.asset), order.side, _Digits(repr(count)), value, lot))
    else:
        writer.writerow(("asset", "side", "shares", "value"))
        for order in answer.orders:
            shares = _Digits(repr(order.shares))
            writer.writerow((_text(order.asset), order.side, shares, round(order.value, 8)))
    content = output.getvalue()
    return content if content.isascii() else f"\ufeff{content}"  # or Excel assumes a code page


def _text(asset: str) -> str:
    return f"'{asset}" if _NOT_TEXT.match(asset) else asset
