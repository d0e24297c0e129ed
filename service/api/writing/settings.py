"""A study's request without its data, so that its result can say what ran."""

from typing import Any

from pydantic import BaseModel

from api_schemas.backtests import Simulation
from api_schemas.common import PackedMatrix

_MOST_ENTRIES = 40
_DATA = ("assets", "dates", "prices")
_HISTORIES = (
    *("mean", "means", "risk_models", "target_weights", "benchmark_weights", "benchmark_index"),
    "exposure_histories",
)


def write_settings(request: Simulation) -> dict[str, Any]:
    fields = _given(request)
    market = {
        name: value if isinstance(value, int | float | dict) else "(by date or asset)"
        for name, value in fields.pop("market").items()
        if name not in _DATA
    }
    return fields | ({"market": market} if market else {})


def _given(model: BaseModel) -> dict[str, Any]:
    names = [name for name in type(model).model_fields if name in model.model_fields_set]
    values = {name: getattr(model, name) for name in sorted(names, key=lambda x: x != "kind")}
    return {
        name: "(a risk model)"
        if name == "risk_model"
        else "(by date)"
        if name in _HISTORIES and not isinstance(value, float)
        else _brief(value)
        for name, value in values.items()
        if value is not None
    }


def _brief(value: Any) -> Any:
    if isinstance(value, PackedMatrix):
        return "(a matrix)"
    if isinstance(value, BaseModel):
        return _given(value)
    if not isinstance(value, list | dict):
        return value if value is None or isinstance(value, int | float | str) else str(value)
    if len(value) > _MOST_ENTRIES and not hasattr(next(iter(value)), "kind"):
        return f"({len(value):,} entries)"
    if isinstance(value, dict):
        return {name: _brief(entry) for name, entry in value.items()}
    return [_brief(entry) for entry in value]
