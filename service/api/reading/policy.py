"""A back-test's policy, as given or with some of its parameters changed."""

from dataclasses import dataclass
from typing import Any

from api_schemas import backtests as schemas
from api_schemas.common import nearest_hint
from service.api.reading.arrays import Universe
from service.api.reading.document import validate
from service.api.reading.estimators import read_black_litterman, read_covariance_spec
from service.api.reading.limits import LimitContext, limit_names, read_limits
from service.api.reading.portfolio import require_fractions
from service.api.reading.problem import read_impact, read_mean_uncertainty, read_objective
from service.api.reading.risk import require_dense_size
from service.backtest.policy import CostRule, FixedWeights, ForecastRule, Optimizing, Policy
from service.backtest.study import Parameters
from service.errors import InvalidInputError
from service.model.notice import Notice
from service.model.risk import default_factor_names

_MEAN_SOURCES = ("mean", "means", "synthetic", "black_litterman")


@dataclass(frozen=True)
class PolicyMaker:
    """Changed parameters pass through the same validation as given ones.

    A parameter is named by its path: `objective.trade_scale`, `limits.<name>.priority`.
    """

    given: schemas.Policy  # without its forecast histories, which the study holds
    universe: Universe
    has_mean: bool
    has_benchmark: bool
    has_volume: bool
    rebalances_per_year: float
    dates_per_year: float

    def __call__(self, changes: Parameters, notices: list[Notice] | None = None) -> Policy:
        policy = self.changed(changes)
        if policy.fixed_weights is None:
            return self._optimizing(policy, [] if notices is None else notices)
        weights = self.universe.vector(policy.fixed_weights, "/policy/fixed_weights", 0.0)
        require_fractions(weights, self.universe, "/policy/fixed_weights")
        return FixedWeights(weights)

    def changed(self, changes: Parameters) -> schemas.Policy:
        if not changes:
            return self.given
        document = self.given.model_dump(exclude_unset=True)
        for name, value in changes.items():
            holder, key = self._place(document, name)
            holder[key] = value
        return validate(schemas.Policy, document)

    def numbers(self) -> dict[str, Any]:
        """The current value of everything that could be tuned, by name."""
        document = self.given.model_dump()
        sections = {section: document[section] for section in ("objective", "forecast", "costs")}
        names = (f"limits.{name}" for name in limit_names(self.given.limits))
        sections |= dict(zip(names, document["limits"], strict=True))
        return {
            f"{section}.{key}": value
            for section, fields in sections.items()
            for key, value in fields.items()
            if type(value) in (float, int)
        }

    def require_known(self, name: str, pointer: str) -> None:
        if name not in (known := list(self.numbers())):
            hint = nearest_hint(name, known) or " Give it a value in the policy first."
            raise InvalidInputError(f"The policy has no number named {name!r}.{hint}", pointer)

    def _place(self, document: dict[str, Any], name: str) -> tuple[dict[str, Any], str]:
        section, _, key = name.rpartition(".")
        if section.startswith("limits."):
            index = limit_names(self.given.limits).index(section.removeprefix("limits."))
            return document["limits"][index], key
        return document.setdefault(section, {}), key

    def _optimizing(self, policy: schemas.Policy, notices: list[Notice]) -> Optimizing:
        universe, forecast, costs = self.universe, policy.forecast, policy.costs
        require_dense_size(len(universe), "/market/assets")
        spec = read_covariance_spec(forecast, len(universe), "/policy/forecast")
        periods = policy.periods_per_year or self.rebalances_per_year
        factors = default_factor_names(spec.factors) if spec.method == "pca" else None
        context = LimitContext(
            universe, periods, factors, self.has_benchmark, self.has_volume, self.has_mean
        )
        views, spread = forecast.black_litterman, costs.half_spread
        return Optimizing(
            forecast=ForecastRule(
                covariance=spec,
                black_litterman=(
                    read_black_litterman(views, universe, "/policy/forecast/black_litterman")
                    if views
                    else None
                ),
                winsorize=forecast.winsorize,
                gaussianize=forecast.gaussianize,
                mean_uncertainty=read_mean_uncertainty(forecast, universe, "/policy/forecast"),
                mean_uncertainty_quantile=forecast.mean_uncertainty_quantile,
                covariance_uncertainty=forecast.covariance_uncertainty,
                risk_free=forecast.risk_free,
                min_history=forecast.min_history,
            ),
            costs=CostRule(
                half_spread=(
                    None
                    if spread is None
                    else universe.nonnegative(spread, "/policy/costs/half_spread")
                ),
                impact=read_impact(costs, universe, "/policy/costs", self.has_volume),
                impact_scale=costs.impact_scale,
                short=universe.nonnegative(costs.short, "/policy/costs/short"),
                borrow=costs.borrow,
                window=costs.window,
                statistic=costs.statistic,
            ),
            objective=read_objective(policy.objective, "/policy/objective", self.has_benchmark),
            limits=read_limits(policy.limits, "/policy/limits", context, notices),
            periods_per_year=periods,
            dates_per_period=self.dates_per_year / self.rebalances_per_year,
        )


def mean_source(policy: schemas.Policy) -> str | None:
    """Which field gives the mean, once the policy's parts are found to fit together."""
    if policy.fixed_weights is not None:
        blank = schemas.Policy()
        for field in ("forecast", "costs", "objective", "limits"):
            if getattr(policy, field) != getattr(blank, field):
                detail = (
                    "A policy of fixed weights takes nothing else. Remove this, or the weights."
                )
                raise InvalidInputError(detail, f"/policy/{field}")
        return None
    sources = [name for name in _MEAN_SOURCES if getattr(policy.forecast, name) is not None]
    if len(sources) > 1 or (not sources and policy.objective.kind != "min_variance"):
        raise InvalidInputError(f"Give one of {', '.join(_MEAN_SOURCES)}.", "/policy/forecast")
    return sources[0] if sources else None
