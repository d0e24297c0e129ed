import csv
import io
import json
import re

import numpy as np
import pandas as pd
import pytest

from tests.support.calls import ROOT, changed, encode, example, optimize, plain
from tests.support.markets import run, study_request


def test_optimize_prints_json_off_a_terminal_and_a_table_when_asked(markowitz):
    path = ROOT / "examples/orders.json"
    assert (
        json.loads(markowitz("optimize", path).out)["orders"]
        == optimize(example("orders"))["orders"]
    )
    table = markowitz("optimize", path, "--format", "table").out
    assert re.search(r"FIR +sell +1,837 +34,388.64 +6.79% +0.00%", table)
    assert re.search(r"risk +binding +max 13% a year +13%", table)
    assert "The orders keep every hard limit." in table


@pytest.mark.parametrize("form", ["table", "csv", "json"])
def test_a_breach_is_plain_in_every_format(markowitz, tmp_path, form):
    limits = [{"kind": "weight", "min": 0.9, "name": "core"}, {"kind": "cash", "min": 0}]
    request = plain([1e-3], [[1e-4]], limits, portfolio={"cash": 1000, "prices": 350})
    request["limits"][0]["max"] = 1
    (tmp_path / "request.json").write_bytes(encode(request))
    output = markowitz("optimize", "request.json", "--format", form)
    assert "These orders breach 'core'" in output.err
    if form == "table":
        assert "BREACH" in output.out
        assert re.search(r"core +missed +min 90%, max 100% +holds +1 outside", output.out)


def test_shares_in_csv_are_plain_decimals(markowitz, tmp_path):
    portfolio = {"cash": 3, "prices": [1e7, 10, 0.001], "lot_size": [1e-7, 0.1, 100]}
    limits = [{"kind": "weight", "min": 0, "max": 1}]
    request = plain(1e-3, 1e-4 * np.eye(3), limits, portfolio=portfolio)
    (tmp_path / "request.json").write_bytes(encode(request))
    lines = markowitz("optimize", "request.json", "--format", "csv").out.splitlines()
    assert [line.split(",")[2] for line in lines[1:]] == ["0.0000003", "0.3", "3000"]


def test_an_error_is_followed_by_its_warnings(markowitz, tmp_path):
    target = {"kind": "expected_return", "min": 0.08}
    (tmp_path / "request.json").write_bytes(
        encode(changed(example("long_only"), "/limits/2", target))
    )
    assert "goes in annual_min" in markowitz("optimize", "request.json", status=1).err


def test_tickers_stay_text(markowitz, tmp_path):
    names = ["=SUM(A1)", "0700", "MAR1", "[red]x\x1b[2J", "MARA"]
    (tmp_path / "request.json").write_bytes(encode(changed(example("long_only"), "/assets", names)))
    rows = list(
        csv.reader(io.StringIO(markowitz("optimize", "request.json", "--format", "csv").out))
    )
    assert [row[0] for row in rows] == ["asset", *(f"'{name}" for name in names[:4]), "MARA"]
    assert [float(row[1]) for row in rows[1:]] == optimize(example("long_only"))["weights"]
    assert r"[red]x\x1b[2J" in markowitz("optimize", "request.json", "--format", "table").out


def test_errors_are_one_line_and_a_failing_status(markowitz, tmp_path, monkeypatch):
    (tmp_path / "bad.json").write_bytes(encode(changed(example("long_only"), "/limits/0/min", 0.9)))
    output = markowitz("optimize", "bad.json", status=1)
    assert json.loads(output.out)["code"] == "invalid_input"
    assert output.err.startswith("Error at /limits/0/min")
    assert "Cannot read" in markowitz("optimize", "absent.json", status=1).err
    assert "--prices" in markowitz("backtest", status=1).err
    assert "Cannot write" in markowitz("backtest", "--demo", "--report", "no/r.html", status=1).err
    assert (
        "one of the inputs" in markowitz("tune", "bad.json", "--output", "bad.json", status=1).err
    )
    monkeypatch.setenv("MARKOWITZ_WORKERS", "many")
    assert "MARKOWITZ_WORKERS" in markowitz("serve", status=1).err


@pytest.mark.parametrize(
    ("command", "kind", "extra"),
    [
        ("backtest", "backtest", {"outlook": {"paths": 3, "periods": 5}}),
        ("calibrate", "calibration", {}),
        ("tune", "tuning", {"max_trials": 4}),
    ],
)
def test_files_give_what_the_api_gives(markowitz, tmp_path, command, kind, extra):
    request = study_request() | extra
    market, policy = request["market"], changed(request["policy"], "/forecast/mean", ...)

    def frame(rows, columns=market["assets"]):
        return pd.DataFrame(rows, pd.to_datetime(market["dates"]), columns)

    frame(market["prices"])[::-1].to_csv(
        "p.csv", sep=";", decimal=",", date_format="%d.%m.%Y", encoding="utf-16"
    )
    frame(request["policy"]["forecast"]["mean"]).iloc[:, ::-1].to_parquet("m.parquet")
    frame(market["half_spread"]).to_csv("s.csv")
    frame(market["cash_rate"], ["rate"]).to_csv("r.csv")
    (tmp_path / "policy.json").write_bytes(
        encode({"policy": policy, "market": {"short_fee": 0.02}} | extra)
    )
    files = [
        "--prices",
        "p.csv",
        "--means",
        "m.parquet",
        "--half-spreads",
        "s.csv",
        "--cash-rates",
        "r.csv",
    ]
    printed = markowitz(command, "policy.json", *files, "--output", "result.json").out
    expected = run(request, kind)
    assert json.loads((tmp_path / "result.json").read_text()) == expected
    assert f"{expected['metrics']['sharpe']:.2f}" in printed
    if kind != "backtest":
        pasted = json.loads("{" + printed[printed.index('"limits"') :] + "}")
        assert [limit.get("priority") for limit in pasted["limits"]] == [
            limit["priority"] for limit in expected["limits"]
        ]
    report = (tmp_path / "report.html").read_text()
    titles = [
        "Value of 100",
        "Drawdown",
        "Leverage",
        "Turnover",
        "forecast against realised",
        "Dual of",
        "By year",
    ]
    assert all(title in report for title in titles)
    assert ("Tuning path" in report) == (kind == "tuning")
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)"', report))
