"""The layouts that vendors and libraries write all give the same table."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from service.errors import InvalidInputError
from service.files.histories.reading import Stated, read_history
from tests.support.files import codes, read, written

DATES = ["2024-03-14", "2024-03-15", "2024-03-18"]
PRICES = [[10.5, 200], [10.25, 202], [11, 199.5]]
FRAME = pd.DataFrame(PRICES, pd.DatetimeIndex(DATES, name="Date"), ["OAK", "LOW"])


def rows(form, head):
    return (
        head
        + "\n"
        + "".join(form.format(d, a, b) + "\n" for d, (a, b) in zip(DATES, PRICES, strict=True))
    )


def fields(*names):
    """As yfinance gives them. Only the last has the prices."""
    parts = {name: FRAME * (1 if name == names[-1] else 3) for name in names}
    return pd.concat(parts, axis=1, names=["Price", "Ticker"])


def flattened(form):
    frame = fields("Close", "Volume", "Adj Close")
    return frame.set_axis([form.format(*pair) for pair in frame.columns], axis=1)


LONG = FRAME.stack().rename_axis(["date", "ticker"]).rename("px").reset_index()
LAYOUTS = {
    "long": ("long", LONG.to_csv(index=False)),
    "long by asset, with row numbers": (
        "long",
        LONG.sort_values("ticker", ascending=False, kind="stable")[
            ["ticker", "px", "date"]
        ].to_csv(),
    ),
    "long with fields": (
        "long",
        LONG.assign(open=1, close=LONG.px, volume=9, sector="x")
        .drop(columns="px")
        .to_csv(index=False),
    ),
    "long under any headings": (
        "long",
        LONG.set_axis(["when", "what", "level"], axis=1).to_csv(index=False),
    ),
    "long parquet": ("long", LONG.to_parquet()),
    "yfinance": ("yfinance", fields("Close", "Volume", "Adj Close").to_csv()),
    "yfinance with one field": ("yfinance", fields("Close").to_csv()),
    "yfinance by ticker": ("yfinance", fields("Open", "Close").swaplevel(axis=1).to_csv()),
    "yfinance without names": (
        "yfinance",
        fields("Open", "Close").rename_axis([None, None], axis=1).to_csv(),
    ),
    "yfinance parquet": ("ohlcv", fields("Open", "Close").to_parquet()),
    "ticker, then field": ("ohlcv", flattened("{1}.{0}").to_csv()),
    "field, then ticker": ("ohlcv", flattened("{0}_{1}").to_csv()),
    "bloomberg": (
        "bloomberg",
        rows(
            "{},{},{}",
            "Start Date,3/14/2024\n,OAK,LOW\n,Last Price,Last Price\nDates,PX_LAST,PX_LAST",
        ),
    ),
    "bloomberg, merged": (
        "bloomberg",
        rows("{},7,{},8,{}", ",OAK,,LOW,\nDates,PX_VOLUME,PX_LAST,PX_VOLUME,PX_LAST"),
    ),
    "datastream": (
        "datastream",
        rows("{},{},{}", "Name,Oak plc,Low Inc\nCode,OAK(RI),LOW(RI)\nCURRENCY,U$,U$"),
    ),
    "datastream without codes": ("datastream", rows("{},{},{}", "Name,OAK,LOW\nCURRENCY,USD,USD")),
    "fred": ("fred", rows("{},{},{}", "observation_date,OAK,LOW") + "2024-03-19,.,.\n"),
    "dates twice": ("paired_dates", rows("{0},{1},,{0},{2}", "Date,OAK,,Date,LOW")),
    "row numbers": ("wide", FRAME.reset_index().to_csv(index_label="obs")),
    "a filtered frame's index": (
        "wide",
        FRAME.reset_index().set_axis([4, 9, 30]).to_csv(index_label="Unnamed: 0"),
    ),
    "parts of the date": ("wide", rows("{},2024,3,Thu,{},{}", "Date,Year,Month,Weekday,OAK,LOW")),
}


def assert_clean(table):
    assert (table.columns, list(map(str, table.dates))) == (["OAK", "LOW"], DATES)
    assert (table.values.tolist(), codes(table)) == (PRICES, [])


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_of_one_table(tmp_path, name):
    layout, content = LAYOUTS[name]
    assert_clean(table := read(tmp_path, content, "prices"))
    assert table.layout == layout


@pytest.mark.parametrize(
    ("head", "form"),
    [
        ("Date,Open,High,Low,Close,Adj Close,Volume", "{0},9,12,8,{2},{1},1500000"),
        ("Date,Close/Last,Volume,Open,High,Low", "{},${},1500000,$9,$12,$8"),
        ("Date,Price,Open,Vol.,Change %", "{},{},9,1.5M,-0.3%"),
        ("date,1. open,4. close,5. adjusted close,8. split coefficient", "{0},9,{2},{1},1"),
        ("Datum,Eröffnung,Hoch,Tief,Schluss,Volumen", "{},9,12,8,{},1500000"),
        ("<DATE>,<TIME>,<OPEN>,<CLOSE>,<VOL>", "{},000000,9,{},1500000"),
        ("DATE,OPEN,HIGH,LOW,LAST", "{},9,12,8,{}"),
    ],
)
def test_one_tickers_fields_are_one_asset_named_after_the_file(tmp_path, head, form):
    table = read(tmp_path, rows(form, head), "prices", "BRK.B Historical Data.csv")
    assert (table.layout, table.columns, codes(table)) == ("ohlcv", ["BRK.B"], [])
    assert table.values[:, 0].tolist() == [10.5, 10.25, 11]


@pytest.mark.parametrize("names", ["LOW,OPEN", "USD,EUR", "Value,Growth", "NAV,LOW", "7203,6758"])
def test_assets_may_be_spelt_like_fields(tmp_path, names):
    table = read(tmp_path, rows("{},{},{}", f"Date,{names}"), "prices")
    assert (table.columns, table.values.tolist()) == (names.split(","), PRICES)


def test_a_volume_beside_assets_is_left_out_aloud(tmp_path):
    table = read(tmp_path, rows("{},{},{},1500000", "Date,OAK,LOW,Volume"), "prices")
    assert (table.columns, codes(table)) == (["OAK", "LOW"], ["columns_left_out"])


def test_bars_under_unknown_headings_are_not_four_assets(tmp_path):
    rng = np.random.default_rng(0)
    path = 100 * np.cumprod(1 + rng.normal(0, 0.01, 41))
    bars = pd.DataFrame({"o": path[:-1], "c": path[1:]}, pd.bdate_range("2024-01-02", periods=40))
    bars = bars.assign(h=1.003 * bars.max(axis=1), l=0.997 * bars.min(axis=1))
    with pytest.raises(InvalidInputError, match="one asset's open, high, low and close"):
        read(tmp_path, bars.to_csv(), "prices")


def test_independent_assets_are_never_taken_for_bars_or_returns(tmp_path):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        walks = np.cumprod(1 + rng.normal(0, 0.01, (12 + seed, 4 + seed % 6)), axis=0)
        frame = pd.DataFrame(walks, pd.bdate_range("2024-01-02", periods=len(walks)))
        assert read(tmp_path, frame.add_prefix("A").to_csv(), "prices").values.shape == walks.shape


def test_files_of_a_folder_are_put_on_all_their_dates(tmp_path):
    written(tmp_path, "Date,Close,Adj Close\n2024-03-15,21,20\n2024-03-14,11,10\n", "OAK.csv")
    written(tmp_path, "Date,Close\n2024-03-15,5\n2024-03-18,6\n", "YEW.csv")
    written(tmp_path, "not a table", "notes.md")
    table = read_history([tmp_path], "prices", Stated())
    assert table.columns == ["OAK", "YEW"]
    np.testing.assert_array_equal(table.values, [[10, np.nan], [20, 5], [np.nan, 6]])
    np.testing.assert_array_equal(table.closes, [[11, np.nan], [21, 5], [np.nan, 6]])
    with pytest.raises(InvalidInputError, match="'OAK' is in both"):
        read_history([tmp_path, tmp_path / "OAK.csv"], "prices", Stated())


def test_each_column_goes_by_its_own_dates(tmp_path):
    text = "OAK US Equity,,,YEW LN Equity,\nDate,PX_LAST,,Date,PX_LAST\n"
    text += "45365,10,,45366,5\n45366,11,,45369,6\n45369,12,,,\n"
    table = read(tmp_path, text, "prices")
    assert (table.columns, list(map(str, table.dates))) == (
        ["OAK US Equity", "YEW LN Equity"],
        DATES,
    )
    np.testing.assert_array_equal(table.values, [[10, np.nan], [11, 5], [12, 6]])


def test_crsp(tmp_path):
    text = "PERMNO,date,TICKER,PRC,RET,CFACPR\n"
    text += (
        "21001,20240314,OLD,-40,C,2\n21001,20240315,NEW,21,0.05,1\n21001,20240315,NEW,21,0.05,1\n"
    )
    text += "21002,20240314,YEW,7,0.01,1\n21002,20240315,YEW,0,-99,1\n"
    prices, returns = read(tmp_path, text, "prices"), read(tmp_path, text, "returns")
    assert (prices.columns, codes(prices)) == (["21001", "21002"], ["unadjusted_prices"])
    np.testing.assert_array_equal(prices.values, [[20, 7], [21, np.nan]])
    np.testing.assert_array_equal(returns.values, [[np.nan, 0.01], [0.05, np.nan]])
    with pytest.raises(InvalidInputError, match="line 3: '21001' has another 'PRC' on 2024-03-15"):
        read(tmp_path, text.replace("NEW,21,", "NEW,22,", 1), "prices")


def test_volumes_beside_closes_become_value_traded(tmp_path):
    table = read(tmp_path, rows("{},{},1,{}", "Date,Close,Adj Close,Volume"), "volumes")
    assert table.values[:, 0].tolist() == [2100, 2070.5, 2194.5]


def test_currencies_that_differ_are_named(tmp_path):
    table = read(tmp_path, rows("{},{},{}", "Name,OAK,LOW\nCURRENCY,USD,EUR"), "prices")
    assert "'LOW' is in EUR" in table.warnings[0].message


def test_kenneth_frenchs_files(tmp_path):
    text = "This file was created using a database.\nGaps are -99.99 or -999.\n\n  Monthly\n"
    text += ",Oaks ,Yews\n192607,  0.56, -99.99\n192608, -2.50,   1.00\n\n  Annual\n,Oaks,Yews\n"
    text += "1926, 9.00, 9.00\n\nCopyright\n"
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as opened:
        opened.writestr("portfolios.CSV", text)
    table = read(tmp_path, archive.getvalue(), "returns")
    assert (table.layout, list(map(str, table.dates))) == ("french", ["1926-07-31", "1926-08-31"])
    np.testing.assert_allclose(table.values, [[0.0056, np.nan], [-0.025, 0.01]])
    with pytest.raises(InvalidInputError, match=r"look like returns.*--returns"):
        read(tmp_path, text, "prices")


def workbook(**sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, lines in sheets.items():
        page = book.create_sheet(title)
        for line in lines:
            page.append(line)
    book.save(saved)
    return saved.getvalue()


def test_workbooks(tmp_path):
    days = map(datetime.datetime.fromisoformat, DATES)
    table = [
        ["Closes"],
        [],
        ["Date", "OAK", "LOW"],
        *([d, *p] for d, p in zip(days, PRICES, strict=True)),
    ]
    assert_clean(read(tmp_path, workbook(About=[["Made for us"]], Data=table), "prices"))
    typed = [["Date", 7203, "B"], [DATES[0], 1.234, 2.5], [DATES[1], 1.24]]
    book = written(tmp_path, workbook(Data=table, Tokyo=typed), "book.xlsx")
    with pytest.raises(InvalidInputError, match=r"'Data', 'Tokyo'.*book\.xlsx#Data"):
        read_history([book], "prices", Stated())
    tokyo = read_history([tmp_path / "book.xlsx#Tokyo"], "prices", Stated())
    assert tokyo.columns == ["7203", "B"]
    np.testing.assert_array_equal(tokyo.values, [[1.234, 2.5], [1.24, np.nan]])
    with pytest.raises(InvalidInputError, match="line 2, column 'A': '#REF!'"):
        read(tmp_path, workbook(Data=[["Date", "A", "B"], [DATES[0], "#REF!", 1]]))


@pytest.mark.parametrize("form", ["%m/%d/%y", "%d-%b-%y"])
def test_two_digit_years_are_in_the_past(tmp_path, form):
    days = pd.to_datetime(["1968-12-30", "1968-12-31", "1969-01-02"])
    table = read(tmp_path, FRAME.set_axis(days).to_csv(date_format=form), date_order="mdy")
    assert (table.dates, codes(table)) == (list(days.date), ["doubtful_dates"])


@pytest.mark.parametrize("save", [pd.DataFrame.to_csv, pd.DataFrame.to_parquet])
def test_times_in_utc(tmp_path, save):
    tokyo = save(FRAME.tz_localize("Asia/Tokyo").tz_convert("UTC"))
    assert "--timezone" in read(tmp_path, tokyo).warnings[0].message
    assert_clean(read(tmp_path, tokyo, timezone="Asia/Tokyo"))
    new_york = FRAME.shift(16, "h").tz_localize("America/New_York").tz_convert("UTC")
    assert_clean(read(tmp_path, save(new_york)))


def test_a_delisting_return_is_compounded_in(tmp_path):
    text = "PERMNO,date,RET,DLRET\n21001,20240314,0.01,\n21001,20240315,-0.02,-0.9\n"
    assert read(tmp_path, text, "returns", return_unit="fraction").values[:, 0] == pytest.approx(
        [0.01, -0.902]
    )


@pytest.mark.parametrize(("more", "pad"), [("", ""), (",PX_VOLUME", ",")])
def test_one_security_from_bloomberg(tmp_path, more, pad):
    query = ["Security,OAK US Equity", "Start Date,3/14/2024", "Period,D", "Currency,USD", ","]
    head = "".join(f"{line}{pad}\n" for line in query) + f"Date,PX_LAST{more}"
    table = read(tmp_path, rows("{},{}" + pad, head), "prices")
    assert (table.columns, table.values[:, 0].tolist()) == (["OAK US Equity"], [10.5, 10.25, 11])


def test_a_misspelt_id_is_pointed_out(tmp_path):
    text = LONG.to_csv(index=False).replace("OAK", "Oak", 1)
    assert codes(read(tmp_path, text, "prices")) == ["similar_ids"]
