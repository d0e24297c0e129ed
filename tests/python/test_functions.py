"""`import markowitz`, in this process."""

import html
import inspect
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest

import markowitz
from service.api.examples import EXAMPLES
from service.api.operations.catalog import BY_NAME
from service.api.writing.problems import STATUSES
from tests.support.calls import INVESTED, LONG_ONLY, answer

IDS = ["OAK", "YEW", "ASH"]
MEAN = pd.Series([6e-4, 2e-4, 4e-4], IDS)
COVARIANCE = pd.DataFrame(1e-4 * np.array([[4, 1, 0], [1, 2, 0.5], [0, 0.5, 3]]), IDS, IDS)
AVERSE = {"objective": {"risk_aversion": 2}}
BEST = np.linalg.solve(4 * COVARIANCE, MEAN)
DAYS = pd.bdate_range("2024-01-02", periods=40)
RETURNS = pd.DataFrame(np.random.default_rng(2).normal(0, 0.01, (40, 3)), DAYS, IDS)
PRICES = 50 * (1 + RETURNS).cumprod()


def optimize(mean=MEAN, covariance=COVARIANCE, **fields):
    return markowitz.optimize(
        forecast={"mean": mean}, risk_model={"covariance": covariance}, **AVERSE, **fields
    )


def test_every_route_is_a_function_and_a_method():
    for name in BY_NAME:
        assert callable(getattr(markowitz, name))
        assert inspect.signature(getattr(markowitz.Client, name)).parameters
    assert "risk_model: The covariance" in markowitz.optimize.__doc__


def test_importing_it_loads_no_solver():
    code = "import sys, markowitz; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert loaded.isdisjoint(
        {"numba", "cvxpy", "clarabel", "osqp", "highspy", "scipy", "matplotlib"}
    )


@pytest.mark.parametrize(
    ("mean", "covariance"),
    [
        (MEAN, COVARIANCE),
        (MEAN[::-1], COVARIANCE.iloc[[1, 2, 0], [2, 1, 0]]),
        (MEAN.to_dict(), COVARIANCE.astype("Float64")),
        (MEAN.to_numpy(), COVARIANCE),
        (MEAN, COVARIANCE.to_numpy()),
        (pl.from_pandas(MEAN[::-1].reset_index(name="mean")), pl.from_pandas(COVARIANCE)),
        (pl.DataFrame([MEAN.to_dict()]), pl.from_pandas(COVARIANCE[::-1].reset_index())),
        (pl.Series(MEAN.to_numpy()), COVARIANCE),
    ],
    ids=range(8),
)
def test_labels_are_matched_in_any_order(mean, covariance):
    assert optimize(mean, covariance).weights[IDS].to_numpy() == pytest.approx(BEST)


def test_labels_come_back_as_they_were_given():
    numbers = {"OAK": 7203, "YEW": 6758, "ASH": 9984}
    portfolio = {"cash": np.float32(1e6), "prices": pd.Series(10.0, numbers.values())}
    given = optimize(
        MEAN.rename(numbers), COVARIANCE.rename(index=numbers, columns=numbers), portfolio=portfolio
    )
    assert given.weights[6758] == pytest.approx(BEST[1])
    assert list(given.orders.index) == list(given.rounded.shares.index) == list(numbers.values())
    assert list(optimize(MEAN.to_numpy(), COVARIANCE.to_numpy()).weights.index) == [0, 1, 2]


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"mean": MEAN[:2]}, "no value for 'ASH'"),
        ({"covariance": COVARIANCE.iloc[:2, :2]}, "does not cover 'ASH'"),
        ({"covariance": COVARIANCE.iloc[:, :2]}, "no column for 'ASH'"),
        ({"mean": MEAN.where(MEAN > 3e-4)}, "/forecast/mean/YEW: NaN"),
        ({"mean": pd.concat([MEAN, MEAN[:1]])}, "'OAK' appears twice"),
        ({"mean": MEAN[::-1], "benchmark": [1, 0, 0]}, "/benchmark: This has no labels"),
        ({"mean": RETURNS}, "Give a Series"),
        ({"limit": []}, "Did you mean 'limits'"),
        ({"benchmark": {1, 2}}, "A set cannot be sent"),
    ],
    ids=range(9),
)
def test_what_could_be_mixed_up_is_refused(fields, words):
    with pytest.raises(markowitz.InvalidInputError, match=words):
        optimize(**fields)


def test_a_factor_model_by_its_labels():
    loadings = pd.DataFrame([[1, 0.5], [0.8, -1], [1.2, 0]], IDS, ["market", "size"])
    factors = pd.DataFrame(np.diag([2e-5, 1e-4]), ["size", "market"], ["size", "market"])
    specific, premia = pd.Series([1e-4, 2e-4, 3e-4], IDS), pd.Series({"size": 0, "market": 3e-4})
    model = {
        "loadings": loadings,
        "factor_covariance": factors,
        "idiosyncratic_variance": specific[::-1],
    }
    covariance = loadings @ factors @ loadings.T + np.diag(specific)
    best = np.linalg.solve(4 * covariance, loadings @ premia)
    stored = markowitz.store_risk_model(**model)
    for risk in (model, stored, {"id": stored.id}):
        given = markowitz.optimize(forecast={"factor_mean": premia}, risk_model=risk, **AVERSE)
        assert given.weights.to_numpy() == pytest.approx(best)
    assert given.summary.factor_exposures["size"] == pytest.approx(best @ loadings["size"])
    assert [entry.id for entry in markowitz.list_risk_models().risk_models] == [stored.id]
    markowitz.delete_risk_model(stored.id)
    with pytest.raises(markowitz.NotFoundError):
        markowitz.get_risk_model(stored.id)


def test_limits_and_their_duals_are_tables():
    given = optimize(
        limits=[{"kind": "weight", "max": pd.Series([0.1, np.nan], IDS[:2]), "name": "cap"}]
    )
    slope = MEAN - 4 * COVARIANCE @ given.weights
    assert given.limits.loc["cap", "binding"]
    assert given.asset_duals["cap"].to_numpy() == pytest.approx(slope.to_numpy(), abs=1e-10)


def test_errors_carry_the_problem_and_warnings_are_pythons():
    with pytest.raises(markowitz.InfeasibleError) as caught:
        optimize(limits=[{"kind": "weight", "max": 0.2}, INVESTED])
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.code, error.status, error.conflicts) == ("infeasible", 422, ["weight", "cash"])
    assert error.alternatives[0].changes[0].value == pytest.approx(1 / 3, abs=1e-4)
    with pytest.warns(markowitz.MarkowitzWarning, match="annual") as warned:
        optimize(252 * MEAN, limits=[{"kind": "leverage", "max": 1}])
    assert (warned[0].message.code, warned[0].filename) == ("looks_annual", __file__)
    assert set(markowitz.errors._BY_CODE) - {"unreachable"} <= set(STATUSES)


@pytest.mark.parametrize(
    "prices",
    [
        PRICES[::-1],
        PRICES.set_axis(DAYS.strftime("%d %b %Y"))[::-1],
        PRICES.tz_localize("Asia/Tokyo"),
        PRICES.reset_index(drop=True),
        PRICES.set_axis(pd.date_range("2024-01-02", periods=40, freq="h"))[::-1],
        PRICES.stack().rename_axis(["date", "ticker"]).rename("close"),
        pd.concat({"Close": PRICES, "Volume": 9 + 0 * PRICES}, axis=1),
        pl.from_pandas(PRICES[::-1].reset_index(names="day")),
    ],
    ids=range(8),
)
def test_histories_run_forwards_in_any_form(prices):
    mean = markowitz.estimate_mean(prices=prices, window=10).forecast.mean
    pd.testing.assert_series_equal(mean, RETURNS[-10:].mean(), check_names=False)


def test_estimates_paste_into_a_request():
    risk = markowitz.estimate_covariance(returns=RETURNS, method="sample")
    pd.testing.assert_frame_equal(risk.risk_model.covariance, RETURNS.cov())
    mean = markowitz.combine_means(means=pd.DataFrame({"a": MEAN, "b": MEAN}))
    for forecast, model in ((mean, risk), (mean.forecast, risk.risk_model)):
        given = markowitz.optimize(forecast=forecast, risk_model=model, **AVERSE)
        assert given.weights.to_numpy() == pytest.approx(np.linalg.solve(4 * RETURNS.cov(), MEAN))


def test_a_back_test_from_frames():
    targets = pd.DataFrame(
        {"YEW": [1.0, 0.0], "OAK": [0.0, 0.5]}, [DAYS[0], pd.Timestamp("2024-01-13")]
    )
    rates = pd.Series([0.036], [pd.Timestamp("2023-12-29")])
    result = markowitz.backtest(
        market={"prices": PRICES[::-1], "cash_rate": rates},
        policy={"target_weights": targets},
        benchmark_index=PRICES.ASH,
        end=DAYS[10],
    )
    returns = result.series.returns
    assert returns[DAYS[1:10]].to_numpy() == pytest.approx(RETURNS.YEW[DAYS[1:10]].to_numpy())
    assert returns[DAYS[10]] == pytest.approx(0.5 * RETURNS.OAK[DAYS[10]] + 0.5 * 0.036 / 360)
    assert result.series.weights.loc["2024-01-15"].to_dict() == pytest.approx(
        {"OAK": 0.5, "YEW": 0, "ASH": 0}
    )
    assert result.series.benchmark_returns[DAYS[3]] == pytest.approx(RETURNS.ASH[DAYS[3]])
    assert result.years.loc[2024, "total_return"] == result.metrics.total_return
    with pytest.raises(markowitz.InvalidInputError, match="was not oldest first"):
        markowitz.backtest(
            market={"prices": PRICES[::-1]}, policy={"target_weights": np.eye(40, 3)}
        )
    with pytest.raises(markowitz.InvalidInputError, match="look like returns"):
        markowitz.backtest(market={"prices": RETURNS}, policy={"equal_weights": True})


def test_files_to_orders(tmp_path):
    PRICES[::-1].to_csv(tmp_path / "p.csv")
    (tmp_path / "h.csv").write_text("Symbol,Qty\nOAK,100\nCash,0\n")
    prices, held = (
        markowitz.read_prices(tmp_path / "p.csv"),
        markowitz.read_positions(tmp_path / "h.csv"),
    )
    given = markowitz.rebalance(
        market={"prices": prices},
        policy={"forecast": {"mean": -MEAN}, "limits": [LONG_ONLY, {"kind": "cash", "min": 0}]},
        portfolio={"shares": held.shares, "cash": held.cash},
    )
    assert given.orders.loc["OAK", ["side", "shares"]].tolist() == ["sell", 100]
    assert "<td>100</td>" in html.unescape(given._repr_html_())
    with pytest.raises(markowitz.InvalidInputError, match="pass return_unit"):
        markowitz.read_returns(tmp_path / "p.csv")


@pytest.mark.filterwarnings("ignore::markowitz.MarkowitzWarning")
@pytest.mark.parametrize(
    "name",
    [x for x in EXAMPLES if "submit" not in x and x not in ("optimize_batch", "store_risk_model")],
)
def test_each_function_answers_as_its_route(name):
    given, expected = getattr(markowitz, name)(**EXAMPLES[name]), answer(name, EXAMPLES[name])
    fields = given.raw.model_dump(mode="json")
    assert fields | {"solver": None} == expected | {"solver": None}
    for field in fields:
        assert getattr(given, field) is not None
    assert type(given.raw).__name__ in repr(pickle.loads(pickle.dumps(given)))


def test_a_batch_has_each_answer_or_error_in_its_place():
    good = {"forecast": {"mean": MEAN}, "risk_model": {"covariance": COVARIANCE}, **AVERSE}
    first, second, third = markowitz.optimize_batch(
        [good | {"benchmark": {1}}, good, good | {"objective": {}}]
    )
    assert (type(first), type(third)) == (markowitz.InvalidInputError, markowitz.UnboundedError)
    assert second.weights.to_numpy() == pytest.approx(BEST)


def test_a_job_submitted_here_has_ended_and_is_kept():
    job = markowitz.submit_backtest(market={"prices": PRICES}, policy={"fixed_weights": [1, 0, 0]})
    assert (job.state, markowitz.list_jobs().jobs[0].id) == ("succeeded", job.id)
    total = markowitz.get_job_result(job.id).metrics.total_return
    assert total == pytest.approx(PRICES.OAK.iloc[-1] / PRICES.OAK.iloc[0] - 1)
    assert "Monthly returns" in markowitz.get_job_report(job.id).html


def test_estimates_from_monthly_prices_are_annualised_by_the_month():
    months = pd.date_range("2021-01-31", periods=40, freq="ME")
    risk = markowitz.estimate_covariance(prices=PRICES.set_axis(months), method="sample")
    limits = [{"kind": "weight", "min": [1, 0, 0], "max": [1, 0, 0]}]
    given = markowitz.optimize(risk_model=risk, objective={"kind": "min_variance"}, limits=limits)
    assert given.summary.annualized.risk == pytest.approx(RETURNS.OAK[1:].std() * 12**0.5)
    with pytest.raises(markowitz.InvalidInputError, match="different periods"):
        markowitz.optimize(risk_model=risk, forecast=markowitz.estimate_mean(prices=PRICES))


def test_a_weekly_series_among_daily_ones_does_not_pass_unsaid():
    study = {"market": {"prices": PRICES}, "policy": {"equal_weights": True}}
    with pytest.raises(markowitz.InvalidInputError, match="few of the market's dates"):
        markowitz.backtest(**study, benchmark_index=PRICES.OAK[::5])
    with pytest.warns(markowitz.MarkowitzWarning) as warned:
        markowitz.estimate_mean(prices=PRICES.assign(ASH=PRICES.ASH[::5]))
    assert "sparse_history" in [warning.message.code for warning in warned]


def test_groups_go_in_and_come_out_by_label():
    groups = pd.DataFrame({"sector": ["hard", None, "hard"]}, IDS).iloc[::-1]
    caps = pd.Series({"hard": 0.5})
    found = optimize(groups=groups, limits=[{"kind": "group", "by": "sector", "max": caps}])
    assert found.weights[["OAK", "ASH"]].sum() == pytest.approx(0.5)
    assert found.groups["group"].loc["hard", "dual"] == found.limits.loc["group", "dual"] > 0


def test_tax_lots_as_a_frame():
    lots = {"id": [7, 8], "asset": "OAK", "shares": [4, 6], "basis": [60.0, 45.0]}
    lots = pd.DataFrame(lots | {"acquired": pd.to_datetime(["2020-01-06", "2024-01-08"])})
    tax = {"date": pd.Timestamp("2024-06-03"), "short_term_rate": 0.4, "long_term_rate": 0.2}
    portfolio = {"tax_lots": lots, "prices": 50}
    found = optimize(portfolio=portfolio, tax=tax, limits=[{"kind": "weight", "min": 0, "max": 0}])
    assert found.lots.set_index("id").tax.to_dict() == {"7": -8, "8": 12}
    assert list(found.orders.columns) == ["side", "shares", "value"]
