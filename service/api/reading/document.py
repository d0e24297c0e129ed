"""The one place where JSON is decoded, parsed and validated."""

import json
from typing import Any, TypeVar, cast

import jiter
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from api_schemas import sizes
from api_schemas.common import nearest_hint
from service.errors import Fault, InvalidInputError, MalformedJsonError, TooLargeError, pointer_to

Schema = TypeVar("Schema", bound=BaseModel)
_MOST_FAULTS = 20
_NOT_BY_ASSET = {"assets", "members", "limits", "factors", "factor_mean", "factor_covariance"}
_NOT_BY_ASSET |= {"dates", "cash_rate", "cash_flows", "views", "means", "shape", "quantiles"}
_NOT_BY_ASSET |= {
    "risk_targets",
    "annual_risk_targets",
    "parameters",
    "benchmark_index",
    "risk_models",
}
_ROW_PER_ASSET = {"covariance", "loadings"}


def parse(body: bytes, allow_repeats: bool = False) -> Any:
    """UTF-8, -16 or -32, with or without a byte-order mark. A repeated key is an error, since
    it would silently drop a ticker. NaN gets through, for validation to name its place."""
    if len(body) > sizes.JSON_VALUES and sum(map(body.count, b",[{")) > sizes.JSON_VALUES:
        raise TooLargeError(
            f"The body has more than {sizes.JSON_VALUES:,} JSON values. Send matrices as base64."
        )
    encoding = json.detect_encoding(body)
    try:
        if encoding != "utf-8":
            body = body.decode(encoding).encode()
        return jiter.from_json(body, catch_duplicate_keys=not allow_repeats, cache_mode="keys")
    except UnicodeError as error:
        raise MalformedJsonError(f"The body is not valid {encoding}: {error}.") from None
    except ValueError as error:
        reason = str(error)[:300]
    if reason.startswith("recursion limit"):
        raise TooLargeError(f"The body is nested more than {sizes.JSON_NESTING} levels deep.")
    if reason.startswith("Detected duplicate key"):
        raise InvalidInputError(f"{reason}. Give each key once.")
    remedy = " Save it as UTF-8." if "unicode" in reason else ""
    raise MalformedJsonError(f"The body is not JSON: {reason}.{remedy}")


def validate(schema: type[Schema], document: Any) -> Schema:
    try:
        return schema.model_validate(document)
    except ValidationError as error:
        details = error.errors(include_url=False, include_input=False)[:_MOST_FAULTS]
    first, *more = [_fault(document, detail) for detail in details]
    failure = TooLargeError if details[0]["type"] == "too_long" else InvalidInputError
    raise failure(first.detail, first.pointer, more)


def read(schema: type[Schema], body: bytes) -> Schema:
    return validate(schema, parse(body))


def _fault(document: Any, error: ErrorDetails) -> Fault:
    # Pydantic's location also holds the tags of unions, which are not in the document.
    path: list[str | int] = []
    node: Any = document
    assets = None
    for part in error["loc"]:
        if isinstance(node, dict):
            holder = node["market"] if isinstance(node.get("market"), dict) else node
            assets = holder.get("assets") or assets
        if (isinstance(node, dict) and part in node) or (
            isinstance(node, list) and isinstance(part, int)
        ):
            path.append(part)
            node = cast(Any, node)[part]
    context, message = error.get("ctx", {}), error["msg"].removesuffix(".")
    match error["type"]:
        case "missing":
            path.append(error["loc"][-1])
            message = "This field is required"
        case "unknown_field":
            key = context["key"][: sizes.NAME_LENGTH]
            path.append(key)
            message = f"Unknown field {key!r}.{context['hint']}".removesuffix(".")
            if key in ("priority", "relax_order"):
                message = f"Only convex limits take a {key}; nonconvex ones are always hard"
            elif key in ("min", "max") and "limits" in path:
                message = f"This kind of limit takes no {key}, which would not be convex"
        case "union_tag_invalid":
            path.append("kind")
            kinds = context["expected_tags"].replace("'", "")
            hint = nearest_hint(context["tag"], kinds.split(", "))
            message = f"Unknown kind.{hint} The kinds are {kinds}"
        case "union_tag_not_found":
            path.append("kind")
            message = "A limit needs a kind"
        case "finite_number":
            message = "NaN and infinities are refused. Send a number, or null for no bound"
        case "too_long":
            message = f"The limit is {context['max_length']:,} entries"
        case "model_type" | "model_attributes_type":
            message = "Expected a JSON object"
        case "float_type" | "wrong_type" if isinstance(node, str):
            message += ", without quotes"
    message += "" if message.endswith("?") else "."
    return Fault(pointer_to("", *path), message + _asset_note(path, assets))


def _asset_note(path: list[str | int], assets: Any) -> str:
    """Name the asset that an array position stands for."""
    field = next((part for part in reversed(path) if isinstance(part, str)), None)
    if not path or isinstance(path[-1], str) or field in _NOT_BY_ASSET:
        return ""
    index = path[-2] if field in _ROW_PER_ASSET and isinstance(path[-2], int) else path[-1]
    if isinstance(assets, list) and index < len(assets) and isinstance(assets[index], str):
        return f" The asset is {assets[index][: sizes.NAME_LENGTH]!r}."
    return ""
