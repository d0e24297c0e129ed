"""Whatever our own parsers are given, they answer or say clearly why not.

The examples are the same in each run. `--hypothesis-profile long` tries many new ones.
"""

import base64
import csv
import datetime
import io
import json
import math

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import parquet

from service.errors import InvalidInputError, MalformedJsonError, TooLargeError
from service.files import cells
from service.files.dates import is_date, read_dates
from service.files.groups import read_classifications
from service.files.histories.reading import Stated
from service.files.histories.table import Table
from service.files.inspection import described, read_any, read_benchmark, with_suspect_prices
from service.files.sheet import Spelling
from tests.files import test_exports, test_layouts, test_positions
from tests.support.calls import answer, optimize, plain
from tests.support.files import written
from tests.support.server import ROOT

HISTORIES = [x for _, x in test_layouts.LAYOUTS.values() if isinstance(x, str)]
HISTORIES.append("Date,A,B\n2024-01-31,0.01,-0.02\n2024-02-29,-0.03,0.01\n2024-03-28,0.02,0\n")
HISTORIES.append("date,close,dividend,split\n2024-01-02,9,0,1\n2024-01-03,4,0.5,2\n")
HISTORIES.append("Name,2022,2023\nOAK,1.5,1.6\nYEW,2.5,2.6\n")
POSITIONS = [x for name, x in vars(test_positions).items() if name.isupper() and isinstance(x, str)]
POSITIONS += [*test_exports.WITH_LOTS.values(), *test_exports.OTHERS.values()]
POSITIONS += [(ROOT / "examples" / name).read_text() for name in ("lots.csv", "index.csv")]
ODD = [
    *("", " ", "-", "--", "0", "-0", "-1", "1e308", "-1e308", "1e999", "1e-320", "nan", "inf"),
    *("1,234", "1.234,5", "(5)", "5%", "$", "()", "%", "#N/A", "#REF!", "²", "٣", "9" * 400),
    *("2024-02-30", "0001-01-01", "9999-12-31", "01/02/03", "202403", "2024", "Mar 2024", "45000"),
    *("2024-03-14T23:00:00Z", "0001-01-01T00:00+14:00", "9999-12-31T23:59-12:00", "1710374400"),
    *("Date", "Symbol", "Ticker", "Close", "Volume", "Price", "Shares", "Weight", "Value"),
    *("Currency", "Cost", "Acquired", "Cash", "Total", "USD", "EUR", "OAK", "\0", '"', "\n"),
]
texts = st.sampled_from(ODD) | st.text(max_size=8)
typed = texts | st.floats() | st.integers() | st.booleans() | st.dates() | st.datetimes()
stated = st.builds(
    Stated,
    date_order=st.sampled_from([None, None, "dmy", "ymd"]),
    decimal=st.sampled_from([None, None, None, ".", ","]),
    timezone=st.sampled_from([None, "Asia/Tokyo"]),
    return_unit=st.sampled_from([None] * 6 + ["percent", "gross", "log"]),
    rate_unit=st.sampled_from([None] * 9 + ["daily", "monthly-percent"]),
)
roles = st.sampled_from([None, None, None, "prices", "returns", "rates"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


@st.composite
def spoilt(draw, sources, values=texts):
    """The rows of a good file, after a few edits."""
    rows = list(csv.reader(io.StringIO(draw(st.sampled_from(sources)))))
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(rows) - 1))
        column = draw(st.integers(0, max(len(rows[at]) - 1, 0)))
        match draw(
            st.sampled_from(["cell", "cell", "cell", "fill", "copy", "drop", "narrow", "end"])
        ):
            case "cell":
                rows[at][column : column + 1] = [draw(values)]
            case "fill":
                value = draw(values)
                rows[at:] = [[*row[:column], value, *row[column + 1 :]] for row in rows[at:]]
            case "copy":
                rows.insert(draw(st.integers(0, len(rows))), list(rows[at]))
            case "drop":
                rows = rows[:at] + rows[at + 1 :] or [[]]
            case "narrow":
                rows = [row[:column] + row[column + 1 :] for row in rows]
            case "end":
                rows = rows[: at + 1]
    return rows


def as_csv(rows, delimiter=","):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(rows)
    return text.getvalue()


def as_workbook(rows):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append([x if str(x).isprintable() else None for x in row])
    book.save(data)
    return data.getvalue()


def as_parquet(columns, names):
    data = io.BytesIO()
    parquet.write_table(pa.table(columns, names), data)
    return data.getvalue()


def read_every_way(path, role, options):
    for reader in (
        lambda: read_any(path, role, options),
        lambda: read_benchmark(path, options),
        lambda: read_classifications(path, options) and None,
    ):
        try:
            read = reader()
        except InvalidInputError as error:
            read = str(error)
        if isinstance(read, str):
            assert path.name in read
            continue
        if isinstance(read, Table):
            assert read.values.shape == (len(read.dates), len(set(read.columns)))
            assert read.dates == sorted(set(read.dates))
            read = with_suspect_prices(read)
        if read is not None:
            json.dumps([str(read), described(read)], allow_nan=False)


@pytest.mark.parametrize("sources", [HISTORIES, POSITIONS], ids=["histories", "positions"])
@given(data=st.data(), delimiter=st.sampled_from(",,;\t|"), role=roles, options=stated)
def test_spoilt_tables(folder, sources, data, delimiter, role, options):
    text = as_csv(data.draw(spoilt(sources)), delimiter)
    encoding = data.draw(st.sampled_from(["utf-8", "utf-8", "utf-16", "cp1252"]))
    read_every_way(written(folder, text.encode(encoding, "replace")), role, options)


@given(rows=spoilt(HISTORIES + POSITIONS, typed), role=roles)
def test_workbooks_with_cells_of_any_type(folder, rows, role):
    read_every_way(written(folder, as_workbook(rows), "book.xlsx"), role, Stated())


KINDS = [st.floats(), st.integers(-(2**63), 2**63 - 1), st.dates(), st.datetimes(), st.booleans()]
KINDS += [st.sampled_from(ODD), st.binary(max_size=3), st.lists(st.floats(), max_size=1)]
KINDS += [st.floats(1, 2), st.dates(datetime.date(2024, 1, 1), datetime.date(2024, 3, 1))] * 3
columns = st.sampled_from(KINDS).flatmap(lambda x: st.lists(x | st.none(), min_size=3, max_size=3))
names = st.sampled_from(["Date", "Symbol", "Shares", "Close", "Weight", "A", "B", ""])


@given(named=st.lists(st.tuples(columns, names), min_size=1, max_size=4), role=roles)
def test_parquet_with_columns_of_any_type(folder, named, role):
    content = as_parquet(*map(list, zip(*named, strict=True)))
    read_every_way(written(folder, content, "table.parquet"), role, Stated())


GOOD = [["Date", "A"], ["2024-03-14", 1.5], ["2024-03-15", 1.6]]
FILES = [
    ("a.csv", as_csv(GOOD).encode()),
    ("a.xlsx", as_workbook(GOOD)),
    ("a.parquet", as_parquet([list(x) for x in zip(*GOOD[1:], strict=True)], GOOD[0])),
]


@given(st.sampled_from(FILES), st.floats(0, 1), st.binary(max_size=6), st.integers(0, 9))
def test_damaged_bytes(folder, file, where, new, lost):
    name, content = file
    at = int(where * len(content))
    read_every_way(written(folder, content[:at] + new + content[at + lost :], name), None, Stated())


@given(texts | st.text("0123456789.,-+eE()%$ /:TZ'", max_size=22), st.sampled_from(".,"))
def test_a_cell_is_a_finite_number_or_a_gap_or_neither(text, mark):
    value = cells.number(text := cells.clean(text), mark)
    assert value is None or math.isfinite(value) or cells.is_gap(text)
    if value is not None and not value.is_integer() and abs(value) < 1:
        assert not is_date(text)


@given(
    st.dates(datetime.date(1900, 1, 1), datetime.date(2099, 12, 31)),
    st.sampled_from(["%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%d.%m.%Y", "%d %b %Y", "%b %d, %Y"]),
)
def test_a_date_comes_back_as_it_was_written(day, form):
    text = day.strftime(form)
    assert is_date(text)
    assert read_dates([text], Spelling(date_order="dmy" if form[1] == "d" else None)) == [day]


@given(st.decimals(-1e12, 1e12, places=2), st.sampled_from(["{}", "${}", "{} €"]), st.booleans())
def test_an_amount_comes_back_as_it_was_written(amount, form, european):
    text = form.format(f"{abs(amount):,}")
    text = text.translate(str.maketrans(",.", ".,")) if european else text
    text = f"({text})" if amount < 0 else text
    assert cells.number(text, "," if european else ".") == float(amount)


@st.composite
def packed_matrices(draw):
    shape = draw(st.sampled_from([[2, 2]] * 4 + [[4, 2]] * 4) | st.lists(st.integers(), max_size=3))
    count = draw(st.sampled_from([4, 4, 8, 8, 0, 3]))
    values = draw(st.lists(st.floats(0.01, 2) | st.floats(), min_size=count, max_size=count))
    text = base64.b64encode(np.array(values, "<f8").tobytes()).decode()
    if draw(st.integers(0, 3)) == 0:
        at = draw(st.integers(0, len(text)))
        text = text[:at] + draw(st.text(max_size=3)) + text[at + draw(st.integers(0, 3)) :]
    return {"shape": shape, "base64": text}


@given(packed_matrices(), st.sampled_from(["covariance", "scenarios", "prices"]))
def test_packed_matrices(matrix, use):
    request = plain([0.001, 0.002], np.eye(2), [{"kind": "leverage", "max": 1}])
    try:
        if use == "prices":
            given = answer("estimate_covariance", {"assets": ["A", "B"], "prices": matrix})
        elif use == "scenarios":
            given = optimize(request | {"scenarios": {"returns": matrix}})
        else:
            given = optimize(request | {"risk_model": {"covariance": matrix}})
    except (InvalidInputError, MalformedJsonError, TooLargeError):
        return
    numbers = given["risk_model"]["covariance"] if use == "prices" else given["weights"]
    assert np.isfinite(np.array(numbers, float)).all()
