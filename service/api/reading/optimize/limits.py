"""Limits as the model takes them: named, per period, and with their extra fields resolved."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from math import inf
from typing import Any

import numpy as np

from api_schemas import limits as schemas
from api_schemas import sizes
from service.api.reading.arrays import Universe
from service.api.reading.optimize.quantities import LimitContext, read_quantity
from service.errors import InvalidInputError, TooLargeError, listed
from service.model.arrays import Vector, names_where
from service.model.forms.scenario_risk import TAILS
from service.model.kinds import annual_scale
from service.model.limit import Limit, Quantity
from service.model.limits import Group
from service.model.notice import Notice
from service.model.program import NO_BOUND
from service.model.source import Field, Source


def limit_names(given: Sequence[schemas.Limit]) -> list[str]:
    """A limit without a name takes its kind's, with a number if that would be ambiguous."""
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
        quantity = read_quantity(limit, index, at, context, notices)
        fields = dict(vars(limit))
        if "max" in fields and "max" not in limit.model_fields_set:
            fields["max"] = None  # a schema's default is not the caller's bound
        limits[name] = _limit(fields, quantity, name=name, at=at, context=context, notices=notices)
    _require_minimum_sizes(list(limits.values()), context.universe)
    return tuple(limits.values())


def _require_minimum_sizes(limits: list[Limit], universe: Universe) -> None:
    """A floor on the number of holdings needs a minimum size for each, or positions of any tiny
    size would meet it."""
    for count in (x for x in limits if x.quantity.kind == "holdings_count" and x.lower > 0):
        sizeless = np.ones(len(universe), dtype=bool)
        for limit in limits:
            sizeless &= limit.quantity.kind != "min_holding" or limit.lower <= 0
        if sizeless.any():
            raise InvalidInputError(
                "A least number of holdings needs a min_holding above 0 for every asset, and "
                f"{listed(names_where(universe.names, sizeless))} has none. Add that limit.",
                f"{count.source.pointer}/min",
            )


def _limit(
    fields: dict[str, Any],
    quantity: Quantity,
    name: str,
    at: str,
    context: LimitContext,
    notices: list[Notice],
) -> Limit:
    if isinstance(quantity, Group):  # its bounds are by label, as others' are by asset
        labels = Universe(quantity.labels, context.groups[quantity.by].pointer)
        context = replace(context, universe=labels)
    lower = _bound(fields, "min", at, context, notices)
    upper = _bound(fields, "max", at, context, notices)
    sources = [_field(fields, side, at, context) for side in ("min", "max")]
    if quantity.reciprocal:
        # A floor on the effective number of holdings is a cap on its reciprocal.
        lower, upper = None, 1 / fields["min"] if fields["min"] else None
        sources.reverse()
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
    priority, order = fields.get("priority"), fields.get("relax_order")
    if priority is not None and order is not None:
        detail = "relax_order is for hard limits, and a priority makes this one soft. Remove one."
        raise InvalidInputError(detail, f"{at}/relax_order")
    source = Source(at, fields["name"] is not None, *sources)
    priority = inf if priority is None else priority
    return Limit(name, quantity, lower, upper, priority=priority, source=source, relax_order=order)


def _field(fields: dict[str, Any], side: str, at: str, context: LimitContext) -> Field | None:
    """Where and in what unit the request gave this side's bound, so that advice can change it."""
    if fields.get(f"annual_{side}") is not None:
        scale = annual_scale(fields["kind"], context.periods_per_year)
        return Field(f"{at}/annual_{side}", scale, annual=True)
    given = fields.get(side)
    return None if given is None else Field(f"{at}/{side}", by_id=isinstance(given, dict))


def _bound(
    fields: dict[str, Any], side: str, at: str, context: LimitContext, notices: list[Notice]
) -> float | Vector | None:
    """The bound on one `side`, min or max, per period. It is a number, or has an entry for each
    asset or group; None if it was not given. One so loose that it can bound nothing is infinite."""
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
    if _has_entries(given):
        bound = context.universe.vector(given, pointer, outwards * inf)
        present = bound[np.isfinite(bound)]
        lowest, highest = (present.min(), present.max()) if present.size else (0.0, 0.0)
    signed = "min" in fields and "max" in fields and fields.get("side", "net") == "net"
    if lowest < 0 and not signed and fields.get("measure", kind) not in ("realized_gain", *TAILS):
        what = f"{fields['side']} sum" if kind == "group" else fields.get("measure", kind)
        detail = f"A {what} is never negative, so its {side} cannot be {lowest:.8g}."
        i = int(np.argmax(bound == lowest))
        raise InvalidInputError(detail, context.universe.entry_pointer(given, pointer, i))
    loosest, tightest = (highest, -lowest) if side == "max" else (-lowest, highest)
    huge = sizes.MAGNITUDE if kind in ("linear", "effective_holdings") else NO_BOUND
    if tightest >= huge:
        detail = (
            f"No portfolio reaches a {side} of that size. Check its sign, and divide an amount by "
            "the portfolio's value."
        )
        raise InvalidInputError(detail, pointer)
    if loosest >= huge:
        message = (
            f"A {side} of {outwards * loosest:g} was taken as no bound. Send null for none, and "
            "divide an amount by the portfolio's value."
        )
        notices.append(Notice("huge_bound", message, pointer))
        if not _has_entries(given):
            return outwards * inf
        bound[outwards * bound >= huge] = outwards * inf
    return bound if _has_entries(given) else float(bound)


def _has_entries(value: Any) -> bool:
    return isinstance(value, list | dict)
