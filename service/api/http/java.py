"""The OpenAPI document in a form that OpenAPI Generator makes working Java from.

Its code for a union of numbers, arrays and objects does not compile, so those are left untyped and
become `Object`. It would also send every default, and an empty list for one that was never set.
"""

import json
from copy import deepcopy
from typing import Any

from service.api.http.openapi import openapi_document


def java_document() -> dict[str, Any]:
    document = deepcopy(openapi_document())
    schemas = document["components"]["schemas"]
    loose = {name: schemas.pop(name) for name, schema in list(schemas.items()) if _mixed(schema)}
    for schema in schemas.values():
        for name, field in schema.get("properties", {}).items():
            schema["properties"][name] = field = _loosened(field, loose)
            if (default := field.pop("default", None)) is not None:
                field["description"] += f" Defaults to {json.dumps(default)}."
            if field.get("type") == "array" and name not in schema.get("required", []):
                field["type"] = ["array", "null"]
    return document


def _variants(schema: dict[str, Any]) -> list[dict[str, Any]]:
    variants = schema.get("oneOf") or schema.get("anyOf") or [schema]
    return [variant for variant in variants if variant.get("type") != "null"]


def _mixed(schema: dict[str, Any]) -> bool:
    return len(_variants(schema)) > 1 and "discriminator" not in schema


def _loosened(field: dict[str, Any], loose: dict[str, dict[str, Any]]) -> dict[str, Any]:
    first = _variants(field)[0]
    union = loose.get(first.get("$ref", "").rpartition("/")[2])
    if union or _mixed(field):
        words = (schema.get("description") for schema in (field, union or {}))
        return {"description": " ".join(filter(None, words))}
    for inner in ("items", "additionalProperties"):
        if isinstance(first.get(inner), dict):
            first[inner] = _loosened(first[inner], loose)
    return field
