"""What each limit bounds, from the fields that its kind has beside its bounds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from api_schemas import limits as schemas
from api_schemas import risk_models, sizes
from service.api.reading.arrays import Universe
from service.api.reading.optimize.groups import Classification, check_spelling, classification
from service.api.reading.optimize.portfolio import read_benchmark
from service.api.reading.optimize.risk_model import ModelLookup, read_risk_model
from service.api.reading.optimize.scenarios import require_level_applies
from service.api.reading.plausibility import units
from service.errors import InvalidInputError, TooLargeError
from service.model.arrays import Vector
from service.model.kinds import QUANTITIES
from service.model.limit import Quantity
from service.model.notice import Notice
from service.model.risk import RiskModel

_COMMON = {"kind", "name", "priority", "relax_order", "min", "max", "annual_min", "annual_max"}


@dataclass(frozen=True)
class LimitContext:
    """What the rest of the request offers to its limits."""

    universe: Universe
    periods_per_year: float
    factors: Sequence[str] | None
    has_benchmark: bool
    has_volume: bool
    has_mean: bool
    has_tax: bool = False
    has_scenarios: bool = True
    groups: Mapping[str, Classification] = field(default_factory=dict)
    limit_risk_models: Mapping[int, RiskModel] = field(default_factory=dict)  # by the limit's index


def read_limit_risk_models(
    given: Sequence[schemas.Limit],
    pointer: str,
    universe: Universe,
    lookup: ModelLookup,
    notices: list[Notice],
    main: risk_models.RiskModel | None = None,
    repair: bool = False,
    periods: float | None = None,
) -> dict[int, RiskModel]:
    """The risk models that limits give for themselves, by the limit's index. Equal models are read
    once, and one that equals the request's `main` model is left out. `periods` counts those in a
    year, for the check of units."""
    risks = {i: x for i, x in enumerate(given) if isinstance(x, schemas.RiskLimit)}
    separate = sum(x.risk_model is not None or x.benchmark is not None for x in risks.values())
    if separate > sizes.OWN_RISKS:
        detail = (
            f"At most {sizes.OWN_RISKS} limits may have a risk model or a benchmark of their own."
        )
        raise TooLargeError(detail, pointer)
    models: dict[int, RiskModel] = {}
    for index, limit in risks.items():
        if limit.risk_model is None or limit.risk_model == main:
            continue
        if same := [models[i] for i in models if risks[i].risk_model == limit.risk_model]:
            models[index] = same[0]
            continue
        at = f"{pointer}/{index}/risk_model"
        models[index] = read_risk_model(
            limit.risk_model, universe, lookup, repair=repair, notices=notices, at=at
        )
        notices += units.check_volatility(units.median(models[index].volatility), periods, at)
    return models


def read_quantity(
    limit: schemas.Limit, index: int, at: str, context: LimitContext, notices: list[Notice]
) -> Quantity:
    """Checks that the request has what the limit needs, and resolves the names in it. Any other
    field is passed to the quantity's class under its own name."""
    kind, extra = limit.kind, {key: x for key, x in vars(limit).items() if key not in _COMMON}
    if isinstance(limit, schemas.RiskLimit):
        extra |= _risk_limit_fields(
            limit, context.limit_risk_models.get(index), at, context, notices
        )
    if extra.get("active") and not context.has_benchmark and extra.get("benchmark") is None:
        raise InvalidInputError("An active limit needs a benchmark. Add one.", f"{at}/active")
    if kind == "participation" and not context.has_volume:
        raise InvalidInputError("A participation limit needs volumes (costs.volume).", at)
    if kind == "expected_return" and not context.has_mean:
        raise InvalidInputError("An expected_return limit needs forecast.mean.", at)
    if kind == "realized_gain" and not context.has_tax:
        detail = "A realized_gain limit needs tax and portfolio.tax_lots, which back-tests lack."
        raise InvalidInputError(detail, at)
    if isinstance(limit, schemas.ScenarioRiskLimit):
        require_level_applies(limit.measure, limit.level, at)
        if not context.has_scenarios:
            raise InvalidInputError("A scenario_risk limit needs scenarios. Add them.", at)
    if "factor" in extra:
        if context.factors is None:
            raise InvalidInputError("A factor limit needs a factor risk model.", f"{at}/factor")
        factors = Universe(context.factors, "/risk_model/factors")
        extra["factor"] = factors.place(extra["factor"], f"{at}/factor")
    if "members" in extra:
        extra["coefficients"] = _coefficients(
            extra["coefficients"], extra.pop("members"), at, context.universe
        )
    if isinstance(limit, schemas.GroupLimit):
        if limit.side != "net" and limit.min is not None:
            detail = (
                f"A {limit.side} sum takes no min, which would not be convex. Use the side net."
            )
            raise InvalidInputError(detail, f"{at}/min")
        extra["labels"], extra["members"], _ = classification(context.groups, limit.by, at)
    if isinstance(limit, schemas.LargeHoldingsLimit) and limit.by is not None:
        extra["members"] = classification(context.groups, limit.by, at).members
    if extra.get("by"):
        notices += [x for x in check_spelling(context.groups[extra["by"]]) if x not in notices]
    return QUANTITIES[kind](**extra)


def _risk_limit_fields(
    limit: schemas.RiskLimit,
    model: RiskModel | None,
    at: str,
    context: LimitContext,
    notices: list[Notice],
) -> dict[str, Any]:
    if limit.part != "total" and (model.factors if model else context.factors) is None:
        detail = (
            f"The {limit.part} part of risk needs a factor model, and this risk model is dense. "
            "Give loadings, or the method pca in a policy; or limit the total."
        )
        raise InvalidInputError(detail, f"{at}/part")
    if limit.benchmark is None:
        return {"risk_model": model}
    if "active" in limit.model_fields_set and not limit.active:
        detail = "A limit with its own benchmark is active. Remove active, or the benchmark."
        raise InvalidInputError(detail, f"{at}/active")
    benchmark = read_benchmark(limit.benchmark, context.universe, f"{at}/benchmark")
    notices += units.check_benchmark(benchmark, f"{at}/benchmark")
    return {"risk_model": model, "benchmark": benchmark, "active": True}


def _coefficients(given: Any, members: list[str] | None, at: str, universe: Universe) -> Vector:
    if (given is None) == (members is None):
        raise InvalidInputError("Give either coefficients or members.", at)
    if members is None:
        return universe.vector(given, f"{at}/coefficients", 0.0)
    coefficients = np.zeros(len(universe))
    for index, member in enumerate(Universe(members, f"{at}/members").names):
        coefficients[universe.place(member, f"{at}/members/{index}")] = 1.0
    return coefficients
