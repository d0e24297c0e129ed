"""Units are stated, or evident, or asked for."""

import numpy as np
import pandas as pd
import pytest

from service.errors import InvalidInputError
from service.files.histories.reading import levels_of
from service.files.rates import rates_on
from tests.support.files import read

DAYS = pd.bdate_range("2024-01-08", periods=30)
RETURNS = pd.DataFrame(
    np.random.default_rng(1).normal(0, 0.012, (30, 2)).round(4), DAYS, ["A", "B"]
)


@pytest.mark.parametrize(
    ("frame", "stated"),
    [
        (RETURNS, None),
        (100 * RETURNS, None),
        (1 + RETURNS, None),
        (RETURNS.map("{:.2%}".format), None),
        (RETURNS.map("{:.2%}".format), "percent"),
        (np.log1p(RETURNS), "log"),
    ],
)
def test_returns(tmp_path, frame, stated):
    table = read(tmp_path, frame.to_csv(), "returns", return_unit=stated)
    np.testing.assert_allclose(table.values, RETURNS, atol=1e-14)
    with pytest.raises(InvalidInputError, match="Give the file as --returns"):
        read(tmp_path, frame.to_csv(), "prices")


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (15 * RETURNS, "Pass --return-unit"),
        (50 * (1 + RETURNS).cumprod(), "look like prices"),
        ((1 + RETURNS).cumprod(), "look like prices"),
    ],
)
def test_returns_in_doubt(tmp_path, frame, words):
    with pytest.raises(InvalidInputError, match=words):
        read(tmp_path, frame.to_csv(), "returns")


@pytest.mark.parametrize(
    ("dates", "before"),
    [
        (["2024-01-08", "2024-01-09", "2024-01-10"], "2024-01-05"),
        (["2024-01-12", "2024-01-19", "2024-01-26"], "2024-01-05"),
        (["2024-03-28", "2024-04-30", "2024-05-31"], "2024-02-29"),
        (["2024-04-01", "2024-07-01", "2024-10-01"], "2024-01-01"),
    ],
)
def test_no_return_is_lost_in_the_levels(tmp_path, dates, before):
    frame = pd.DataFrame({"A": [0.01, -0.02, 0.03], "B": [None, None, -0.01]}, dates)
    levels = levels_of(read(tmp_path, frame.to_csv(), "returns"))
    assert list(map(str, levels.dates)) == [before, *dates]
    expected = [[100, np.nan], [101, np.nan], [98.98, 100], [101.9494, 99]]
    np.testing.assert_allclose(levels.values, expected)


def test_an_empty_first_row_dates_the_start(tmp_path):
    table = read(tmp_path, "d,A\n2023-12-29,\n2024-01-02,-0.01\n2024-01-03,0.01\n", "returns")
    assert str(levels_of(table).dates[0]) == "2023-12-29"


def rates(tmp_path, values, head="Date,Rate", **stated):
    lines = (f"{day.date()},{value}" for day, value in zip(DAYS, values, strict=False))
    return read(tmp_path, "\n".join((head, *lines)), "rates", **stated)


@pytest.mark.parametrize(
    ("values", "stated", "annual"),
    [
        ([0.054, 0.036], None, [0.054, 0.036]),
        ([5.4, 0.36], None, [0.054, 0.0036]),
        (["0.3%", "0.4%"], None, [0.003, 0.004]),
        ([0.3, 0.4], "annual-percent", [0.003, 0.004]),
        ([0.3, 0.4], "annual", [0.3, 0.4]),
        ([0.00015, 0.0001], "daily", [0.054, 0.036]),
        ([0.45, 0.3], "monthly-percent", [0.054, 0.036]),
    ],
)
def test_rates(tmp_path, values, stated, annual):
    assert rates(tmp_path, values, rate_unit=stated).values[:, 0] == pytest.approx(annual)


@pytest.mark.parametrize(
    ("values", "head"),
    [
        ([0.3, 0.4], "d,r"),
        ([-0.08, -0.08], "d,r"),
        ([0.0477, 0.0493], "d,IUDSOIA"),
        ([0.00015, 0.0001], "d,r"),
        ([0.05, 0.03], "observation_date,DTB3"),
    ],
)
def test_rates_in_doubt_are_asked_for(tmp_path, values, head):
    with pytest.raises(InvalidInputError, match="--rate-unit"):
        rates(tmp_path, values, head)


def test_frenchs_rate_pays_what_it_says(tmp_path):
    months = "".join(f"2023{month:02},1.0,0.40\n" for month in range(1, 13))
    table = read(tmp_path, f",Mkt-RF,RF\n202212,1.0,0.10\n{months}", "rates")
    assert table.values.mean() * 365 / 360 == pytest.approx(12 * 0.004)


def test_rates_hold_until_the_next_and_not_for_ever_unsaid(tmp_path):
    table = rates(tmp_path, [0.05, "", 0.04])
    days = list(pd.to_datetime(["2024-01-05", "2024-01-09", "2024-01-31", "2025-01-01"]).date)
    held, notices = rates_on(table, days[:3])
    np.testing.assert_array_equal(held, [np.nan, 0.05, 0.04])
    assert notices == []
    assert [notice.code for notice in rates_on(table, days)[1]] == ["stale_rates"]
