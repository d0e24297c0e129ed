"""A back-test's policy, as given or with some of its parameters changed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from api_schemas import backtests as schemas
from api_schemas import sizes
from api_schemas.common import nearest_hint
from service.api.reading.arrays import Universe
from service.api.reading.document import validate
from service.api.reading.forecasts.estimators import (
    read_black_litterman,
    read_covariance_spec,
    read_historical,
    unused_options,
)
from service.api.reading.optimize.groups import Classification
from service.api.reading.optimize.limits import limit_names, read_limits
from service.api.reading.optimize.objective import read_objective, require_convex
from service.api.reading.optimize.periods import require_additive
from service.api.reading.optimize.portfolio import require_fractions
from service.api.reading.optimize.quantities import LimitContext
from service.api.reading.optimize.rates import (
    read_impact,
    read_mean_uncertainty,
    read_optional_rates,
)
from service.api.reading.optimize.risk_model import require_dense_size
from service.api.reading.study.policy_rules import weights_source
from service.backtest.calendar import Clock
from service.backtest.policy import CostRule, ForecastRule, OptimizingPolicy, Policy
from service.backtest.study import Parameters
from service.backtest.weights import GivenWeights
from service.errors import InvalidInputError, TooLargeError
from service.forecasts.covariance.estimator import Characteristics, CovarianceSpec
from service.model.notice import Notice
from service.model.problem import Horizon
from service.model.risk import RiskModel


@dataclass(frozen=True)
class PolicyMaker:
    """Makes the request's policy with some parameters changed, for tuning and what-if runs. Changed
    parameters pass through the same validation as given ones.

    A parameter is named by its path: `objective.trade_scale`, `limits.<name>.priority`.
    """

    given: schemas.Policy  # without its forecast histories, which the study holds
    universe: Universe
    clock: Clock
    min_history: int  # unless the policy sets it
    has_mean: bool
    has_benchmark: bool
    has_volume: bool
    has_tax: bool
    targets: GivenWeights | None
    characteristics: Characteristics | None
    supplied_factors: tuple[str, ...] | None  # with supplied risk models, those that all have
    groups: dict[str, Classification]
    limit_risk_models: dict[int, RiskModel]  # by the limit's index, for the trading period
    market_rates: Mapping[str, Any]  # the market's optional cost rates

    @property
    def optimizes(self) -> bool:
        return self.targets is None and weights_source(self.given) is None

    def __call__(self, changes: Parameters, notices: list[Notice] | None = None) -> Policy:
        policy = self.changed(changes)
        if self.optimizes:
            return self._optimizing(policy, [] if notices is None else notices)
        if policy.fixed_weights is None:
            equal = np.full((1, len(self.universe)), 1 / len(self.universe))
            return self.targets or GivenWeights(equal, renormalise=True)
        weights = self.universe.vector(policy.fixed_weights, "/policy/fixed_weights", 0.0)
        require_fractions(weights, self.universe, "/policy/fixed_weights")
        return GivenWeights(weights[None])

    def changed(self, changes: Parameters) -> schemas.Policy:
        if not changes:
            return self.given
        document = self.given.model_dump(exclude_unset=True)
        for name, value in changes.items():
            holder, key = self._locate(document, name)
            holder[key] = value
        return validate(schemas.Policy, document)

    def numbers(self) -> dict[str, Any]:
        """The current value of everything that could be tuned, by name."""
        document = self.given.model_dump()
        sections = {section: document[section] for section in ("objective", "forecast", "costs")}
        sections["forecast.historical"] = document["forecast"]["historical"] or {}
        names = (f"limits.{name}" for name in limit_names(self.given.limits))
        sections |= dict(zip(names, document["limits"], strict=True))
        return {"horizon": self.given.horizon} | {
            f"{section}.{key}": value
            for section, fields in sections.items()
            for key, value in fields.items()
            if type(value) in (float, int) and key != "relax_order"
        }

    def require_known(self, name: str, pointer: str) -> None:
        if name not in (known := list(self.numbers())):
            hint = nearest_hint(name, known) or " Give it a value in the policy first."
            raise InvalidInputError(f"The policy has no number named {name!r}.{hint}", pointer)

    def _locate(self, document: dict[str, Any], name: str) -> tuple[dict[str, Any], str]:
        """The dictionary within `document` that holds the named parameter, and its key there."""
        section, _, key = name.rpartition(".")
        if section.startswith("limits."):
            index = limit_names(self.given.limits).index(section.removeprefix("limits."))
            return document["limits"][index], key
        for part in filter(None, section.split(".")):
            document = document.setdefault(part, {})
        return document, key

    def _optimizing(self, policy: schemas.Policy, notices: list[Notice]) -> OptimizingPolicy:
        universe, forecast = self.universe, policy.forecast
        spec = read_covariance_spec(
            forecast, len(universe), self.characteristics, "/policy/forecast"
        )
        notices += unused_options(forecast, "/policy/forecast")
        factors = spec.factor_names if self.supplied_factors is None else self.supplied_factors
        if factors is None:
            require_dense_size(len(universe), "/market/assets")
        periods = policy.periods_per_year or self.clock.rebalances_per_year
        context = LimitContext(
            universe=universe,
            periods_per_year=periods,
            factors=factors or None,
            has_benchmark=self.has_benchmark,
            has_volume=self.has_volume,
            has_mean=self.has_mean,
            has_tax=self.has_tax,
            has_scenarios=True,
            groups=self.groups,
            limit_risk_models=self.limit_risk_models,
        )
        made = OptimizingPolicy(
            forecast=self._forecast_rule(forecast, spec),
            costs=self._cost_rule(policy.costs),
            objective=read_objective(
                policy.objective, "/policy/objective", universe, self.has_benchmark
            ),
            limits=read_limits(policy.limits, "/policy/limits", context, notices),
            periods_per_year=periods,
            dates_per_period=self.clock.dates_per_period,
            horizon=Horizon(policy.horizon, forecast.mean_decay) if policy.horizon > 1 else None,
        )
        self._require_compatible_parts(policy, made)
        return made

    def _forecast_rule(self, given: schemas.PolicyForecast, spec: CovarianceSpec) -> ForecastRule:
        at, views, historical = "/policy/forecast", None, None
        if given.black_litterman:
            views = read_black_litterman(
                given.black_litterman, self.universe, f"{at}/black_litterman"
            )
        if given.historical:
            historical = read_historical(given.historical, f"{at}/historical")
        states_history = "min_history" in given.model_fields_set
        return ForecastRule(
            covariance=spec,
            black_litterman=views,
            historical=historical,
            winsorize=given.winsorize,
            gaussianize=given.gaussianize,
            mean_uncertainty=read_mean_uncertainty(given, self.universe, at),
            mean_uncertainty_quantile=given.mean_uncertainty_quantile,
            covariance_uncertainty=given.covariance_uncertainty,
            risk_free=given.risk_free,
            min_history=given.min_history if states_history else self.min_history,
            scenario_window=given.scenario_window,
        )

    def _cost_rule(self, given: schemas.PolicyCosts) -> CostRule:
        at, universe, spread = "/policy/costs", self.universe, None
        if given.half_spread is not None:
            spread = universe.nonnegative(given.half_spread, f"{at}/half_spread")
        return CostRule(
            half_spread=spread,
            impact=read_impact(given, universe, at, self.has_volume),
            impact_scale=given.impact_scale,
            short=universe.nonnegative(given.short, f"{at}/short"),
            optional_rates=read_optional_rates(given, universe, at),
            borrow=given.borrow,
            window=given.window,
            statistic=given.statistic,
        )

    def _require_compatible_parts(self, policy: schemas.Policy, made: OptimizingPolicy) -> None:
        defaults, at = schemas.PolicyForecast(), "/policy/forecast"
        if (
            policy.forecast.mean_decay != defaults.mean_decay
            and "horizon" not in policy.model_fields_set
        ):
            raise InvalidInputError(
                "mean_decay needs a policy.horizon. Add one.", f"{at}/mean_decay"
            )
        if policy.forecast.scenario_window != defaults.scenario_window and not made.uses_scenarios:
            detail = (
                "Nothing in the policy uses scenarios. Add a scenario_risk limit, or remove this."
            )
            raise InvalidInputError(detail, f"{at}/scenario_window")
        if made.horizon is not None:
            require_additive(made.objective.kind, "policy.horizon", "/policy/objective/kind")
            if policy.horizon * len(self.universe) > sizes.PLAN_WEIGHTS:
                detail = f"The horizon times the assets may be at most {sizes.PLAN_WEIGHTS:,}."
                raise TooLargeError(detail, "/policy/horizon")
        if made.horizon is not None or made.objective.kind == "risk_budget":
            what = "policy.horizon" if made.horizon else "risk_budget"
            require_convex(
                what, made.limits, self._fixed_fees(policy, made) | {"/tax": self.has_tax}
            )

    def _fixed_fees(self, policy: schemas.Policy, made: OptimizingPolicy) -> dict[str, bool]:
        """By the pointer of each kind of fixed fee, whether it enters the policy's problems."""
        policy_rates = made.costs.optional_rates
        rates = {**self.market_rates, **policy_rates}
        capped = any(limit.kind == "trading_cost" for limit in policy.limits)
        costs_count = capped or made.objective.trade_scale > 0
        fees = {}
        for name in ("fixed", "fixed_currency"):
            section = "/policy/costs" if name in policy_rates else "/market"
            fees[f"{section}/{name}"] = rates.get(name) is not None and costs_count
        return fees
