"""What each line of a positions file is: a position, cash, a total, or only words."""

import re
from collections.abc import Sequence
from typing import Literal, TypeAlias

from service.files import cells
from service.files.headings import CURRENCIES, LABELS, Vocabulary, key
from service.files.positions.listing import id_column
from service.files.sheet import Row

AMOUNTS = Vocabulary(
    {
        "shares": "currentshares currentquantity shares quantity qty sharesheld "
        "numberofshares noofshares units "
        "position pos sharesparvalue sharequantity nominal stück stückzahl anzahl quantité",
        "value": "marketvalue mktval mktvalue currentvalue positionvalue totalvalue value "
        "holdingvalue marktwert kurswert wert",
        "weight": "currentweight currentweight% actualweight weight weight% weights "
        "weighting %weight portfolioweight indexweight "
        "%ofnetassets %netassets %ofnav %offund %offunds %ofportfolio %ofassets "
        "percentofaccount %ofacct %ofaccount percentofnav allocation gewichtung targetweight",
        "price": "price lastprice shareprice closeprice markprice marketprice currentprice last "
        "close closing kurs",
        "class": "assetclass securitytype assettype assetcategory instrumenttype",
        "side": "side longshort ls",
        "detail": "levelofdetail datadiscriminator",
        "multiplier": "mult multiplier",
        "account": "accountnumber account accountid accountname",
    }
)
Kind: TypeAlias = Literal["position", "cash", "total", "words"]
_CODES = "|".join(code.lower() for code in sorted(CURRENCIES))
_CASH = re.compile(
    rf"({_CODES}|net|free|total|available|settled)?cash(and|&)?"
    rf"(cash(investments?|equivalents?|fund.*)|equivalents?|balance|moneymarket|other|sweep)?"
    rf"({_CODES})?|usdollars?|pendingactivity|marginbalance|heldinmoneymarket|barbestand|liquidität"
)
_CASH_CLASS = re.compile(r"cash.*|moneymarket.*|currency")
_TOTAL = re.compile(
    r"(grand|sub|account|portfolio|net|overall|positions?)?totals?"
    r"(value|marketvalue|assets|netassets|portfolio|holdings|account|positions)?|summe|gesamt"
)
_SHORT = {"short", "s", "sell", "sellshort", "shortsell", "ss", "sh"}
_LONG = {"long", "l", "buy", "b", ""}
_SAMPLE = 2000  # lines
_TICKER = re.compile(r"[A-Z0-9][A-Z0-9./^=-]{0,11}")


def has_amounts(headings: Sequence[str]) -> bool:
    return AMOUNTS.find(headings, "shares", "value", "weight") is not None


def _side_column(headings: Sequence[str], rows: Sequence[Row], id_at: int) -> int | None:
    """By its heading; or by its words, under a heading such as Type or Position."""
    for j in (j for j in range(len(headings)) if j != id_at):
        words = {key(row.at(j)) for row in rows[:_SAMPLE] if len(row.filled) > 1}
        if words <= _SHORT | _LONG and words & (_SHORT | {"long"}) and words - {"", "s", "sh"}:
            return j
    return AMOUNTS.find(headings, "side")


class Lines:
    """Knows the columns of one file."""

    def __init__(self, headings: Sequence[str], rows: Sequence[Row] = ()) -> None:
        self.id, self.name = id_column(headings) or 0, LABELS.find(headings, "name")
        self.currency, self.date = (LABELS.find(headings, what) for what in ("currency", "date"))
        self.side = _side_column(headings, rows, self.id)
        others = ["" if j == self.side else heading for j, heading in enumerate(headings)]
        self.shares, self.value, self.weight, self.price = (
            AMOUNTS.find(others, what) for what in ("shares", "value", "weight", "price")
        )
        self.asset_class, self.detail, self.multiplier, self.account = (
            AMOUNTS.find(others, what) for what in ("class", "detail", "multiplier", "account")
        )

    def is_short(self, row: Row) -> bool | None:
        """None if its side is not understood."""
        word = key(row.at(self.side))
        return word in _SHORT if word in _SHORT | _LONG else None

    def label(self, row: Row) -> str:
        """Its id; or, where it has none, its name or whatever it begins with."""
        for text in (row.at(self.id), row.at(self.name), row.at(0)):
            # NA is a ticker too.
            if any(map(str.isalnum, text)) and text.lower() not in ("n/a", "#n/a", "nan"):
                return str(text)
        return ""

    def amounts(self, row: Row) -> list[str]:
        texts = (row.at(j) for j in (self.shares, self.value, self.weight))
        return [text for text in texts if not cells.is_gap(text)]

    def kind(self, row: Row) -> Kind:
        label, price = self.label(row), row.at(self.price)
        amounts = self.amounts(row)
        if not any(map(cells.is_number, amounts)) and not _TICKER.fullmatch(row.at(self.id)):
            sparse = len(row.filled) <= 2 or not (amounts and any(c.isdigit() for c in amounts[0]))
            return "words" if sparse and not self._is_priced(price) else "position"
        if _CASH_CLASS.fullmatch(key(row.at(self.asset_class))):
            return "cash"
        if self._is_priced(price):
            return "position"  # CASH and TOTAL are tickers too
        named = [key(label), key(row.at(self.name))]
        swept = re.fullmatch(r"\w+\*\*", label) and cells.is_gap(row.at(self.shares))
        if any(map(_CASH.fullmatch, named)) or swept or label in CURRENCIES:
            return "cash" if amounts else "words"
        if _TOTAL.fullmatch(key(label)) or not label:
            return "total"
        at_par = not cells.is_gap(price) and "moneymarket" in named[1]
        return "cash" if at_par else "position"

    @staticmethod
    def _is_priced(price: str) -> bool:
        """At anything but the 1 that cash has."""
        readings = [cells.number(price, mark) for mark in (".", ",")]
        return any(x is not None and x > 0 for x in readings) and 1.0 not in readings
