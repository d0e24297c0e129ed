"""The options that several commands share, and the settings."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from service.errors import InvalidInputError

if TYPE_CHECKING:
    from service.runtime.settings import Settings


def _of_data(text: str) -> Any:
    return Option(help=text, rich_help_panel="Data: CSV, .xlsx or Parquet")


def _of_doubt(text: str) -> Any:
    return Option(help=text, rich_help_panel="What a file may leave in doubt")


Prices = Annotated[list[Path] | None, _of_data("Adjusted closes. Repeat it, or name a folder.")]
Returns = Annotated[list[Path] | None, _of_data("Instead of prices.")]
Means = Annotated[list[Path] | None, _of_data("Return forecasts per date; may be repeated.")]
Benchmark = Annotated[Path | None, _of_data("Positions, weights by date, or an index's level.")]
Groups = Annotated[Path | None, _of_data("A row per asset, and a column per classification.")]
HalfSpreads = Annotated[Path | None, _of_data("Realised, as fractions.")]
Volumes = Annotated[Path | None, _of_data("Value traded, in currency.")]
CashRates = Annotated[Path | None, _of_data("One column of rates.")]

DateOrder = Annotated[Literal["dmy", "mdy", "ymd"] | None, _of_doubt("For 01/02/2024.")]
Decimal = Annotated[Literal[".", ","] | None, _of_doubt("For 1,234.")]
Encoding = Annotated[str | None, _of_doubt("For CSV in a code page, as cp1252.")]
Timezone = Annotated[str | None, _of_doubt("The market's, for times in UTC; as Asia/Tokyo.")]
ReturnUnit = Annotated[
    Literal["fraction", "percent", "gross", "log"] | None,
    _of_doubt("Whether a gain of 1% is 0.01, 1, 1.01 or 0.00995."),
]
RateUnit = Annotated[
    Literal["annual", "annual-percent", "monthly", "monthly-percent", "daily", "daily-percent"]
    | None,
    _of_doubt("Of cash rates. Without -percent, they are fractions."),
]

_FORMAT = Option("--format", help="A table on a terminal, and else JSON, by default.")
Format = Annotated[Literal["table", "json", "csv"] | None, _FORMAT]
TableOrJson = Annotated[Literal["table", "json"] | None, _FORMAT]
Report = Annotated[Path | None, Option(help="Write an HTML report there.")]
Tenant = Annotated[str, Option(help="Whose stored risk models to use.")]


def chosen(form: str | None) -> str:
    return form or ("table" if sys.stdout.isatty() else "json")


def settings(**given: Any) -> "Settings":
    from pydantic import ValidationError

    from service.runtime.settings import Settings

    try:
        return Settings(**{name: value for name, value in given.items() if value is not None})
    except ValidationError as error:
        faults = [f"MARKOWITZ_{str(e['loc'][0]).upper()}: {e['msg']}." for e in error.errors()]
        raise InvalidInputError(" ".join(faults)) from None
