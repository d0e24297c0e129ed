"""Limits as the model takes them: named, per period, and with their extra fields resolved."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from api_schemas import limits as schemas
from api_schemas import sizes
from service.api.reading.arrays import Universe
from service.errors import InvalidInputError, TooLargeError
from service.model.arrays import Vector
from service.model.limit import Limit
from service.model.limits import QUANTITIES, annual_scale
from service.model.notice import Notice
from service.model.program import NO_BOUND
from service.model.source import Field, Source

_COMMON_FIELDS = {"kind", "name", "priority", "min", "max", "annual_min", "annual_max"}


@dataclass(frozen=True)
class LimitContext:
    """What the rest of the request offers to its limits."""

    universe: Universe
    periods_per_year: float
    factors: Sequence[str] | None
    has_benchmark: bool
    has_volume: bool
    has_mean: bool


def limit_names(given: Sequence[schemas.Limit]) -> list[str]:
    unnamed = Counter(limit.kind for limit in given if limit.name is None)
    taken = {limit.name for limit in given}
    seen: Counter[str] = Counter()
    names = []
    for limit in given:
        name = limit.name or limit.kind
        if limit.name is None and unnamed[limit.kind] > 1:
            taken.add(limit.kind)
        while limit.name is None and name in taken:
            seen[limit.kind] += 1
            name = f"{limit.kind}_{seen[limit.kind]}"
        names.append(name)
    return names


def read_limits(
    given: Sequence[schemas.Limit], pointer: str, context: LimitContext, notices: list[Notice]
) -> tuple[Limit, ...]:
    if len(given) * len(context.universe) > sizes.ASSETS_TIMES_LIMITS:
        detail = f"Assets times limits may be at most {sizes.ASSETS_TIMES_LIMITS:,}."
        raise TooLargeError(detail, pointer)
    limits: dict[str, Limit] = {}
    for index, (limit, name) in enumerate(zip(given, limit_names(given), strict=True)):
        at = f"{pointer}/{index}"
        if name in limits:
            raise InvalidInputError(f"Another limit is named {name!r}. Rename one.", f"{at}/name")
        # An explicit null means no bound; leaving every bound out is more likely a slip.
        if not any(key.endswith(("min", "max")) for key in limit.model_fields_set):
            bounds = [key for key in vars(limit) if key.endswith(("min", "max"))]
            raise InvalidInputError(f"The limit has no bound. Give {' or '.join(bounds)}.", at)
        limits[name] = _limit(vars(limit), name, at, context, notices)
    return tuple(limits.values())


def _limit(
    fields: dict[str, Any], name: str, at: str, context: LimitContext, notices: list[Notice]
) -> Limit:
    quantity = QUANTITIES[fields["kind"]](**_extra_fields(fields, at, context))
    lower = _bound(fields, "min", at, context, notices)
    upper = _bound(fields, "max", at, context, notices)
    lower, upper = -inf if lower is None else lower, inf if upper is None else upper
    if np.count_nonzero(lower > upper):
        crossed = np.atleast_1d(lower > upper)
        i = int(crossed.argmax())
        low, high = (np.broadcast_to(bound, crossed.shape)[i] for bound in (lower, upper))
        whose = f" for {context.universe.names[i]!r}" if np.ndim(lower) or np.ndim(upper) else ""
        raise InvalidInputError(
            f"The min{whose} ({low:.8g}) is above the max ({high:.8g}). Swap or correct them.",
            context.universe.entry_pointer(fields["min"], f"{at}/min", i),
        )
    priority = fields.get("priority")
    ends = (_field(fields, side, at, context) for side in ("min", "max"))
    source = Source(at, fields["name"] is not None, *ends)
    return Limit(name, quantity, lower, upper, inf if priority is None else priority, source)


def _field(fields: dict[str, Any], side: str, at: str, context: LimitContext) -> Field | None:
    if fields.get(f"annual_{side}") is not None:
        scale = annual_scale(fields["kind"], context.periods_per_year)
        return Field(f"{at}/annual_{side}", scale, annual=True)
    given = fields.get(side)
    return None if given is None else Field(f"{at}/{side}", by_id=isinstance(given, dict))


def _bound(
    fields: dict[str, Any], side: str, at: str, context: LimitContext, notices: list[Notice]
) -> float | Vector | None:
    kind, given, annual = fields["kind"], fields.get(side), fields.get(f"annual_{side}")
    pointer = f"{at}/{side}"
    if annual is not None:
        pointer = f"{at}/annual_{side}"
        if given is not None:
            raise InvalidInputError(f"Give {side} or annual_{side}, not both.", pointer)
        given = annual / annual_scale(kind, context.periods_per_year)
    if given is None:
        return None
    outwards = 1.0 if side == "max" else -1.0
    bound = lowest = highest = given
    if _many(given):
        bound = context.universe.vector(given, pointer, outwards * inf)
        present = bound[np.isfinite(bound)]
        lowest, highest = (present.min(), present.max()) if present.size else (0.0, 0.0)
    if lowest < 0 and not ("min" in fields and "max" in fields):
        detail = f"A {kind} is never negative, so its {side} cannot be {lowest:.8g}."
        i = int(np.argmax(bound == lowest))
        raise InvalidInputError(detail, context.universe.entry_pointer(given, pointer, i))
    loosest, tightest = (highest, -lowest) if side == "max" else (-lowest, highest)
    far = sizes.MAGNITUDE if kind == "linear" else NO_BOUND
    if tightest >= far:
        detail = f"No portfolio reaches a {side} of that size. Check its sign and unit."
        raise InvalidInputError(detail, pointer)
    if loosest >= far:
        message = f"A {side} of {outwards * loosest:g} was taken as no bound. Send null for none."
        notices.append(Notice("huge_bound", message, pointer))
        if not _many(given):
            return outwards * inf
        bound[outwards * bound >= far] = outwards * inf
    return bound if _many(given) else float(bound)


def _many(value: Any) -> bool:
    return isinstance(value, list | dict)


def _extra_fields(fields: dict[str, Any], at: str, context: LimitContext) -> dict[str, Any]:
    """The arguments of the kind's quantity. Fields that need no lookup pass by name."""
    kind = fields["kind"]
    extra = {key: value for key, value in fields.items() if key not in _COMMON_FIELDS}
    if extra.get("active") and not context.has_benchmark:
        raise InvalidInputError("An active limit needs a benchmark. Add one.", f"{at}/active")
    if kind == "participation" and not context.has_volume:
        raise InvalidInputError("A participation limit needs volumes (costs.volume).", at)
    if kind == "expected_return" and not context.has_mean:
        raise InvalidInputError("An expected_return limit needs forecast.mean.", at)
    if "factor" in extra:
        if context.factors is None:
            raise InvalidInputError("A factor limit needs a factor risk model.", f"{at}/factor")
        factors = Universe(context.factors, "/risk_model/factors")
        extra["factor"] = factors.place(extra["factor"], f"{at}/factor")
    if "members" in extra:
        extra["coefficients"] = _coefficients(
            extra["coefficients"], extra.pop("members"), at, context.universe
        )
    return extra


def _coefficients(given: Any, members: list[str] | None, at: str, universe: Universe) -> Vector:
    if (given is None) == (members is None):
        raise InvalidInputError("Give either coefficients or members.", at)
    if members is None:
        return universe.vector(given, f"{at}/coefficients", 0.0)
    coefficients = np.zeros(len(universe))
    for index, member in enumerate(Universe(members, f"{at}/members").names):
        coefficients[universe.place(member, f"{at}/members/{index}")] = 1.0
    return coefficients
