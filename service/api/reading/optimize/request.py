"""Reads an optimize request as a `Problem`.

Throughout this folder, `given` is a section as the caller sent it, and `at` or `pointer` is its
JSON Pointer in the request, for errors. Warnings are appended to the list `notices`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from api_schemas import limits as limit_schemas
from api_schemas import optimize as schemas
from api_schemas import risk_models
from service.api.reading.arrays import Universe
from service.api.reading.optimize.groups import read_groups
from service.api.reading.optimize.limits import read_limits
from service.api.reading.optimize.objective import read_objective, require_convex
from service.api.reading.optimize.portfolio import read_benchmark, read_portfolio
from service.api.reading.optimize.quantities import LimitContext, read_limit_risk_models
from service.api.reading.optimize.rates import read_costs, read_forecast, read_optional_rates
from service.api.reading.optimize.risk_model import ModelLookup, read_risk_model
from service.api.reading.optimize.scenarios import (
    check_tails,
    covariance_of,
    read_scenarios,
    stored_scenarios,
)
from service.api.reading.optimize.tax import read_tax
from service.api.reading.plausibility.problem import check_problem
from service.errors import InvalidInputError
from service.model.account import Account
from service.model.costs import Costs
from service.model.limit import Limit
from service.model.notice import Notice, carried
from service.model.problem import Forecast, Problem
from service.model.risk import RiskModel
from service.model.scenarios import Scenarios


@dataclass(frozen=True)
class Rebalance:
    """A request that has been read. It has an account if it gave enough to make orders."""

    options: schemas.Options
    problem: Problem
    account: Account | None
    notices: list[Notice]


def read_rebalance(request: schemas.OptimizeRequest, lookup: ModelLookup) -> Rebalance:
    with carried([]) as notices:
        reader = ProblemReader(request, lookup, notices)
        forecast, costs = reader.forecast(request.forecast), reader.costs(request.costs)
        limits = reader.limits(request.limits, "/limits", [(request.forecast, request.costs)])
        problem, account = reader.problem(forecast, costs, limits), reader.account
        if problem.objective.kind == "risk_budget":
            fees = reader.fees(request.costs) if problem.has_fees_or_tax else {}
            require_convex("risk_budget", limits, fees | {"/tax": request.tax is not None})
    notices += [*check_problem(problem, account), *reader.check_tails(limits)]
    return Rebalance(request.options, problem, account, notices)


class ProblemReader:
    """Reads the sections that all periods of a plan share when it is made: the portfolio, the
    objective, the risk and the groups. Its methods read those that may differ by period."""

    def __init__(
        self, request: schemas.OptimizeRequest, lookup: ModelLookup, notices: list[Notice]
    ) -> None:
        self._request, self._lookup, self._notices = request, lookup, notices
        self.universe = universe = Universe(request.assets, "/assets")
        self._holdings, self.account = read_portfolio(request.portfolio, universe, notices)
        self._benchmark = read_benchmark(request.benchmark, universe)
        self._objective = read_objective(
            request.objective,
            "/objective",
            universe,
            has_benchmark=self._benchmark is not None,
            frontier=isinstance(request, schemas.FrontierRequest),
        )
        self._risk, self._scenarios = self._read_risk()
        if self._objective.measure is not None and self._scenarios is None:
            detail = f"The measure {self._objective.measure} needs scenarios. Add them."
            raise InvalidInputError(detail, "/scenarios")
        self._groups = read_groups(request.groups, universe, "/groups")

    def _read_risk(self) -> tuple[RiskModel, Scenarios | None]:
        """Either may come from the other: scenarios give a covariance, and a stored model may hold
        scenarios."""
        request, universe, lookup = self._request, self.universe, self._lookup
        model, given, scenarios = request.risk_model, request.scenarios, None
        if given is not None:
            scenarios = read_scenarios(given, universe, lookup, self._notices)
            model = model or (None if given.id is None else risk_models.RiskModel(id=given.id))
        if model is None:
            if scenarios is None:
                raise InvalidInputError("It is required, unless you give scenarios.", "/risk_model")
            return covariance_of(scenarios), scenarios
        repair = request.options.repair_covariance
        risk = read_risk_model(model, universe, lookup, repair=repair, notices=self._notices)
        if scenarios is None and model.id is not None:
            scenarios = stored_scenarios(lookup(model.id), universe)
        return risk, scenarios

    def forecast(self, given: schemas.Forecast) -> Forecast:
        if not _has_mean(given) and self._objective.seeks_return:
            detail = f"Give mean or factor_mean; {self._objective.kind} needs a forecast."
            raise InvalidInputError(detail, "/forecast/mean")
        return read_forecast(given, self.universe, self._risk)

    def costs(self, given: schemas.Costs) -> Costs:
        value = self.account.value if self.account else self._request.portfolio.value
        return read_costs(given, self.universe, self._risk, value)

    def fees(self, given: schemas.Costs) -> dict[str, bool]:
        """For the pointer of each kind of fixed fee, whether any asset has one."""
        rates = read_optional_rates(given, self.universe, "/costs")
        return {f"/costs/{name}": rates[name] is not None for name in ("fixed", "fixed_currency")}

    def limits(
        self,
        given: Sequence[limit_schemas.Limit],
        at: str,
        uses: Sequence[tuple[schemas.Forecast, schemas.Costs]],
    ) -> tuple[Limit, ...]:
        """`uses` has the forecast and the costs of each period to which these limits apply."""
        request, factors = self._request, self._risk.factors
        context = LimitContext(
            universe=self.universe,
            periods_per_year=request.periods_per_year,
            factors=factors.names if factors else None,
            has_benchmark=self._benchmark is not None,
            has_volume=all(costs.volume is not None for _, costs in uses),
            has_mean=all(_has_mean(forecast) for forecast, _ in uses),
            has_tax=request.tax is not None,
            has_scenarios=self._scenarios is not None,
            groups=self._groups,
            limit_risk_models=read_limit_risk_models(
                given,
                at,
                universe=self.universe,
                lookup=self._lookup,
                notices=self._notices,
                main=request.risk_model,
                repair=request.options.repair_covariance,
                periods=request.periods_per_year,
            ),
        )
        return read_limits(given, at, context, self._notices)

    def problem(self, forecast: Forecast, costs: Costs, limits: tuple[Limit, ...]) -> Problem:
        request = self._request
        return Problem(
            assets=request.assets,
            holdings=self._holdings,
            forecast=forecast,
            risk=self._risk,
            costs=costs,
            objective=self._objective,
            limits=limits,
            benchmark=self._benchmark,
            periods_per_year=request.periods_per_year,
            tax=read_tax(
                request.tax, request.portfolio, self.account, self.universe, self._notices
            ),
            scenarios=self._scenarios,
        )

    def check_tails(self, limits: Sequence[Limit]) -> list[Notice]:
        if self._scenarios is None:
            return []
        probabilities, remedy = (
            self._scenarios.probabilities,
            "Give more scenarios, or lower the level.",
        )
        return list(check_tails(self._objective, "/objective", limits, probabilities, remedy))


def _has_mean(given: schemas.Forecast) -> bool:
    return given.mean is not None or given.factor_mean is not None
