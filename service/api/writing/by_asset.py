"""Takes an asset out of every array of an answer: a benchmark index, which is solved for as one
more asset but is not one of the caller's."""

from typing import Any, TypeVar

from pydantic import BaseModel

from api_schemas.axes import UNKNOWN, Layout, fields_of

Schema = TypeVar("Schema", bound=BaseModel)


def without_last_asset(answer: Schema) -> Schema:
    """A copy in which each array along the axis of assets, at any depth, is one entry shorter."""
    fields = fields_of(type(answer)).items()
    return answer.model_copy(
        update={name: _shortened(getattr(answer, name), layout) for name, layout in fields}
    )


def _shortened(value: Any, layout: Layout) -> Any:
    if isinstance(value, BaseModel):
        return without_last_asset(value)
    entry = layout.entry or UNKNOWN
    if isinstance(value, dict):
        return {key: _shortened(x, entry) for key, x in value.items()}
    if isinstance(value, list):
        kept = value[:-1] if layout.axes[:1] == ("asset",) else value
        return [_shortened(x, entry) for x in kept] if entry.axes or entry.models else kept
    return value
