"""Estimators, whose answers paste into an optimize request."""

from typing import Annotated, Literal

from pydantic import Field

from api_schemas import sizes
from api_schemas.common import (
    FAIL_FAST,
    Answer,
    Assets,
    Count,
    History,
    NonNegative,
    Number,
    PerAsset,
    Positive,
    Request,
    Response,
    Seed,
    Whole,
    omitted,
)
from api_schemas.risk_models import RiskModel

HalfLife = Annotated[float, Field(ge=0.5, le=1e6)]
TailShare = Annotated[float, Field(ge=0, lt=0.5)]


class OnAssets(Request):
    assets: Assets
    """Unique ids, whose order all arrays and columns follow."""


class CovarianceOptions(Request):
    method: Literal["ewma", "iterated_ewma", "ledoit_wolf", "pca"] = "ewma"
    """How to estimate the covariance. `pca` gives a factor model of the EWMA estimate."""
    half_life: HalfLife = 125.0
    """In periods; that of the correlations for `iterated_ewma`. Unused by `ledoit_wolf`."""
    volatility_half_life: HalfLife = 63.0
    """For `iterated_ewma`: the half-life of the volatilities, in periods."""
    window: Annotated[int, Field(ge=2, le=sizes.DATES), Whole] = 500
    """For `ledoit_wolf`: how many of the latest periods are used."""
    factors: Annotated[int, Field(ge=1, le=sizes.FACTORS), Whole] = 10
    """For `pca`: how many factors, at most the number of assets."""


class CovarianceRequest(OnAssets, CovarianceOptions):
    """A history of `returns` or `prices`, oldest first."""

    returns: History | None = None
    """Simple returns per period, as fractions."""
    prices: History | None = None
    """Instead of `returns`: adjusted prices in currency."""


class MeanRequest(OnAssets):
    """A mean forecast to map, by rank, onto a Gaussian with the same mean and deviation."""

    mean: PerAsset
    """Expected returns per period."""


class WinsorizeRequest(MeanRequest):
    """A mean forecast to clip."""

    quantile: TailShare = 0.05
    """The share of assets clipped at each end, unless `min` or `max` is given."""
    min: Number | None = None
    """A fixed lowest return per period."""
    max: Number | None = None
    """A fixed highest return per period."""


class CombineRequest(OnAssets):
    """Several mean forecasts, to give one mean and its uncertainty."""

    means: Annotated[list[PerAsset], Field(min_length=2, max_length=sizes.FORECASTS), FAIL_FAST]
    """Expected returns per period, one entry per forecaster."""
    statistic: Literal["mean", "median"] = "mean"
    """How they are combined. The uncertainty is their sample standard deviation."""


class View(Request):
    """A belief about one portfolio's return."""

    weights: PerAsset
    """The portfolio, as fractions. Assets left out have 0."""
    mean: Number
    """Its expected return per period, in excess of the risk-free rate."""
    variance: NonNegative | None = None
    """The variance of the belief's error; 0 for certainty. Defaults to tau times the portfolio's
    variance."""
    variance_scale: Positive = 1.0
    """Multiplies that variance; above 1 is less confident. No unit."""


class BlackLitterman(Request):
    """Market-implied returns, moved towards views."""

    market_weights: PerAsset
    """The market portfolio, as fractions. Assets left out have 0."""
    risk_aversion: Positive = 2.5
    """Delta in implied excess returns = delta x covariance x weights: twice the objective's."""
    tau: Positive = 0.05
    """The uncertainty of the implied returns, as a multiple of the covariance."""
    views: Annotated[list[View], Field(max_length=sizes.VIEWS), FAIL_FAST] = Field(
        default_factory=list
    )
    """Without views the answer is the market-implied returns."""


class BlackLittermanRequest(OnAssets, BlackLitterman):
    """The inputs of Black and Litterman's model."""

    risk_model: RiskModel
    """The covariance of per-period returns."""
    risk_free: Number = 0.0
    """The return on cash per period, added to the excess returns."""


class TrailingOptions(Request):
    window: Count = 5
    """How many of the latest periods the spread and volume forecasts use."""
    statistic: Literal["mean", "median"] = "mean"
    """How those periods are combined."""


class CostsRequest(OnAssets, TrailingOptions):
    """Realised spreads and volumes, oldest first."""

    half_spread: History | None = None
    """Half the bid-ask spread, as a fraction of price."""
    volume: History | None = None
    """The value traded per period, in currency."""
    portfolio_value: Positive | None = None
    """In currency; needed with `volume`."""


class Synthetic(Request):
    """The paper's stand-in for a proprietary forecast. It uses the future."""

    information_coefficient: Annotated[float, Field(ge=1e-6, le=1)] = 0.15
    """The correlation between the forecast and the coming mean return."""
    horizon: Count = 5
    """How many coming periods that mean covers."""
    seed: Seed = 1
    """Seeds the noise."""


class SyntheticRequest(OnAssets, Synthetic):
    """Prices from which to make a forecast that uses the future."""

    prices: History
    """Adjusted prices in currency, oldest first."""


class EstimatedRisk(Response):
    """A `risk_model` for an optimize request, per period."""

    assets: list[str]
    """The row order."""
    covariance: list[list[float]] | None = omitted()
    """For a dense model."""
    loadings: list[list[float]] | None = omitted()
    """For a factor model: unit-length principal components."""
    factor_covariance: list[list[float]] | None = omitted()
    """For a factor model."""
    idiosyncratic_variance: list[float] | None = omitted()
    """For a factor model."""
    factors: list[str] | None = omitted()
    """For a factor model: the names."""


class EstimatedMean(Response):
    """A `forecast` for an optimize request, as returns per period."""

    mean: dict[str, float]
    """By asset."""
    mean_uncertainty: dict[str, float] | None = omitted()
    """By asset, where the estimator gives one."""
    risk_free: float | None = omitted()
    """Where the estimator was given one."""


class EstimatedCosts(Response):
    """`costs` for an optimize request."""

    half_spread: dict[str, float] | None = omitted()
    """By asset, as a fraction of the amount traded."""
    volume: dict[str, float] | None = omitted()
    """By asset, as a multiple of portfolio value."""


class CovarianceResponse(Answer):
    """An estimated risk model."""

    risk_model: EstimatedRisk
    """Paste it into an optimize request."""


class MeanResponse(Answer):
    """An estimated mean."""

    forecast: EstimatedMean
    """Paste it into an optimize request."""


class BlackLittermanResponse(MeanResponse):
    """The posterior mean and covariance."""

    implied_mean: dict[str, float]
    """The market-implied returns per period, before views."""
    risk_model: EstimatedRisk | None = omitted()
    """The covariance plus the posterior uncertainty of the mean; up to the dense size limit."""


class CostsResponse(Answer):
    """Estimated costs."""

    costs: EstimatedCosts
    """Paste it into an optimize request."""


class SyntheticResponse(Answer):
    """A forecast that no one could have had."""

    mean: list[list[float | None]]
    """Returns per period, for `policy.forecast.mean`. Null where the future is not in the data."""
    uses_future: bool
    """Always true."""
