"""Each limit's entry in an answer: its bounds, value, violation and dual."""

from math import inf
from typing import Any

import numpy as np

from api_schemas import results, sizes
from service.construction.optimum import LimitDual
from service.model.arrays import Vector
from service.model.evaluation import LimitState
from service.model.limit import Limit
from service.model.limits import Group


def write_limit(limit: Limit, state: LimitState, dual: LimitDual) -> results.LimitResult:
    fields = _fields(limit, state, dual.group_duals)
    return results.LimitResult(**fields, dual=dual.dual + 0.0, asset_duals=_list(dual.asset_duals))


def write_value(limit: Limit, state: LimitState) -> results.LimitValue:
    """A limit's entry after rounding to orders, which has no dual."""
    return results.LimitValue(**_fields(limit, state, None))


def _fields(limit: Limit, state: LimitState, group_duals: Vector | None) -> dict[str, Any]:
    fields = {
        "name": limit.name,
        "kind": limit.quantity.kind,
        "soft": limit.soft,
        "min": _bound(limit.lower),
        "max": _bound(limit.upper),
        "value": state.value + 0.0,
        "violation": state.violation,
        "binding": state.binding,
        "asset_violations": _list(state.asset_violations),
    }
    if limit.quantity.reciprocal:
        # The model caps the reciprocal of what the caller gave a floor. Fifteen digits undo the
        # rounding error of inverting twice.
        least = float(f"{1 / limit.upper:.15g}") or None
        fields |= {
            "min": least,
            "max": None,
            "value": 1 / max(state.value, 1 / sizes.MAGNITUDE),
        }
    if isinstance(limit.quantity, Group):
        fields["groups"] = _groups(limit, limit.quantity.labels, state, group_duals)
        fields |= {side: None for side in ("min", "max") if isinstance(fields[side], list)}
    return fields


def _groups(
    limit: Limit, labels: tuple[str, ...], state: LimitState, duals: Vector | None
) -> dict[str, dict[str, Any]]:
    assert state.group_values is not None
    columns = {
        "value": _list(state.group_values + 0.0),
        "violation": _list(state.group_violations),
        "dual": _list(duals),
        "min": _bound(limit.lower),
        "max": _bound(limit.upper),
    }
    given = {name: column for name, column in columns.items() if isinstance(column, list)}
    rows = zip(labels, *given.values(), strict=True)
    return {label: dict(zip(given, row, strict=True)) for label, *row in rows}


def _bound(bound: float | Vector) -> float | list[float | None] | None:
    if isinstance(bound, np.ndarray):
        return [entry if abs(entry) < inf else None for entry in bound.tolist()]
    return bound if abs(bound) < inf else None


def _list(values: Vector | None) -> list[float] | None:
    return None if values is None else values.tolist()
