"""Numbers and dates in their many spellings. What a file does not settle is never guessed."""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Sequence
from math import isfinite, nan
from typing import Literal, TypeAlias

from dateutil import parser

DateOrder: TypeAlias = Literal["dmy", "mdy", "ymd"]
DecimalMark: TypeAlias = Literal[".", ","]

GAPS = frozenset({"", "-", "--", ".", "na", "n/a", "#n/a", "#n/a n/a", "nan", "null", "none"})
_DECORATION = re.compile(r"[\s'\u2019$€£¥]")
_NUMERIC_DATE = re.compile(r"(\d{1,4})[-/. ]+(\d{1,2})[-/. ]+(\d{1,4})\.?(?:[T ,]+\d{1,2}:\d\d.*)?")
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30)
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}}|\d*)(?:{point}\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, point, group in ((".", r"\.", ","), (",", ",", r"\."))
}


class CellError(ValueError):
    """The cell at `index`, of those given, cannot be read."""

    def __init__(self, index: int, reason: str) -> None:
        super().__init__(reason)
        self.index = index


def clean(text: str) -> str:
    """Without padding, invisible marks, or a spreadsheet's wrappers for text."""
    if not text.isascii():
        text = re.sub("[\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFC", text))
        text = text.replace("\u2212", "-").replace("\u2013", "-").replace("\xa0", " ")
    text = text.strip()
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")


def _bare(text: str) -> tuple[str, float]:
    """The digits, and what their decoration multiplies them by."""
    text, scale = _DECORATION.sub("", unicodedata.normalize("NFKC", text)), 1.0
    if text.startswith("(") and text.endswith(")"):
        text, scale = text[1:-1], -1.0
    elif text.endswith("-"):
        text, scale = text[:-1], -1.0
    return (text[:-1], scale / 100) if text.endswith("%") else (text, scale)


def number(text: str, mark: DecimalMark) -> float | None:
    """NaN for a gap, and None for anything that is not a number with this decimal mark."""
    if text.lower() in GAPS:
        return nan
    digits, scale = _bare(text)
    if not _NUMBERS[mark].fullmatch(digits):
        return None
    try:
        value = float(digits.replace("," if mark == "." else ".", "").replace(",", "."))
    except ValueError:
        return None
    return scale * value if isfinite(value) else None


def decimal_mark(cells: Iterable[str], comma_separated: bool) -> DecimalMark:
    """The mark that the first telling cell shows."""
    doubtful = None
    for index, text in enumerate(cells):
        point, comma = number(text, "."), number(text, ",")
        if (point is None) != (comma is None):
            return "," if point is None else "."
        if (
            doubtful is None
            and point != comma
            and point == point
            and not (comma_separated and "," not in text)
        ):
            doubtful = index
    if doubtful is not None:
        raise CellError(
            doubtful, "is ambiguous: its mark may be decimal or for thousands. Pass --decimal"
        )
    return "."


def _date(text: str, order: DateOrder) -> datetime.date | None:
    text = unicodedata.normalize("NFKC", text)
    try:
        if re.fullmatch(r"\d{8}", text):
            return datetime.date.fromisoformat(text)
        if re.fullmatch(r"[2-7]\d{4}([.,]\d+)?", text):
            return _SPREADSHEET_EPOCH + datetime.timedelta(int(text[:5]))
        if match := _NUMERIC_DATE.fullmatch(text):
            parts = dict(zip("ymd" if len(match[1]) == 4 else order, match.groups(), strict=True))
            year = int(parts["y"])
            if len(parts["y"]) == 2:
                year += 2000 if year < 69 else 1900
            return datetime.date(year, int(parts["m"]), int(parts["d"])) if year > 1000 else None
        if re.fullmatch(r"\d{4}-\d\d", text):
            return datetime.date.fromisoformat(f"{text}-01")
        if re.search(r"[A-Za-z]{3}", text):
            # Two defaults show whether the text gives every part itself.
            first, second = (
                parser.parse(
                    text,
                    default=datetime.datetime(2000 + i, i, i),
                    ignoretz=True,
                    dayfirst=text[0].isdigit() and not text[:4].isdigit(),
                )
                for i in (1, 3)
            )
            return first.date() if first == second else None
    except (ValueError, OverflowError):
        return None
    return None


def is_date(text: str) -> bool:
    return any(_date(text, order) for order in ("dmy", "mdy"))


def dates(cells: Sequence[str], order: DateOrder | None) -> list[datetime.date]:
    """The one reading that fits every cell."""
    orders: tuple[DateOrder, ...] = (order,) if order else ("dmy", "mdy", "ymd")
    readings = [[_date(text, candidate) for text in cells] for candidate in orders]
    whole = [[date for date in reading if date] for reading in readings if all(reading)]
    if not whole:
        index = max(reading.index(None) for reading in readings)
        raise CellError(
            index, "is not a date like the others. Write it as 2024-01-31, or remove the row"
        )
    if len(whole) > 1 and whole[0] != whole[-1]:
        # Only two-digit years can be read first; that reading must at least be in order.
        ordered = [
            r for r in whole if r in (sorted(r), sorted(r, reverse=True)) or r != readings[-1]
        ]
        whole = ordered or whole
    for other in whole[1:]:
        for index, (one, two) in enumerate(zip(whole[0], other, strict=True)):
            if one != two:
                raise CellError(index, f"is an ambiguous date: {one} or {two}. Pass --date-order")
    return whole[0]
