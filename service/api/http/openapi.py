"""The OpenAPI document, shaped so that client generators read it well."""

from collections import defaultdict
from functools import cache
from typing import Any

from pydantic import TypeAdapter
from pydantic.json_schema import GenerateJsonSchema

from api_schemas import sizes
from api_schemas.problems import Problem
from service import __version__
from service.api.examples import EXAMPLES
from service.api.http.endpoints import ENDPOINTS, OPEN_PATHS
from service.api.operations.records import Lookup, Operation, Posted, Submission
from service.api.writing.problems import MEDIA_TYPE, STATUSES

TITLE = "markowitz-service"
_DESCRIPTION = (
    "Markowitz++ portfolio construction. Weights, trades, returns and costs are fractions of "
    "portfolio value per trading period, unless a field says otherwise."
)
_IDEMPOTENCY_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "required": False,
    "description": "Makes a retry safe: the same key and body give the same job, while it is kept.",
    "schema": {"type": "string", "minLength": 1, "maxLength": sizes.IDEMPOTENCY_KEY_LENGTH},
}


class _Untitled(GenerateJsonSchema):
    """Generators turn a field's title into a class name, and those collide."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


@cache
def openapi_document() -> dict[str, Any]:
    endpoints = [(tag, endpoint) for tag, group in ENDPOINTS.items() for endpoint in group]
    used = [endpoint.response for _, endpoint in endpoints]
    used += [endpoint.request for _, endpoint in endpoints if isinstance(endpoint, Posted)]
    schemas = dict.fromkeys(s for s in (*used, Problem) if s is not None and not isinstance(s, str))
    # One mode throughout: separate input and output schemas would share their titles.
    _, definitions = TypeAdapter.json_schemas(
        [(schema, "validation", TypeAdapter(schema)) for schema in schemas],
        ref_template="#/components/schemas/{model}",
        schema_generator=_Untitled,
    )
    for schema in definitions["$defs"].values():
        for field in schema.get("properties", {}).values():
            # A default on a union becomes Java that does not compile, so it is said in words.
            if "type" not in field and (default := field.pop("default", None)) is not None:
                field["description"] += f" Defaults to {str(default).removesuffix('.0')}."
    paths: dict[str, dict[str, Any]] = defaultdict(dict)
    for tag, endpoint in endpoints:
        paths[endpoint.path][endpoint.method.lower()] = _operation(tag, endpoint)
    bearer = {"type": "http", "scheme": "bearer", "description": "Needed if the server has keys."}
    return {
        "openapi": "3.1.0",
        "info": {"title": TITLE, "version": __version__, "description": _DESCRIPTION},
        "paths": dict(paths),
        "components": {"schemas": definitions["$defs"], "securitySchemes": {"bearer": bearer}},
    }


def _content(schema: Any, media_type: str = "application/json") -> dict[str, Any]:
    if isinstance(schema, str):
        return {schema: {"schema": {"type": "string"}}}
    return {media_type: {"schema": {"$ref": f"#/components/schemas/{schema.__name__}"}}}


def _parameters(lookup: Lookup[Any]) -> list[dict[str, Any]]:
    fields = lookup.parameters.model_json_schema(schema_generator=_Untitled)["properties"]
    return [
        {
            "name": name,
            "in": "path" if (in_path := f"{{{name}}}" in lookup.path) else "query",
            "required": in_path,
            "description": field.pop("description"),
            "schema": field.get("anyOf", [field])[0],  # a query has no null
        }
        for name, field in fields.items()
    ]


def _operation(tag: str, endpoint: Operation) -> dict[str, Any]:
    success: dict[str, Any] = {"description": "Success"}
    if endpoint.response is not None:
        success["content"] = _content(endpoint.response)
    responses = {str(endpoint.status): success}
    operation = {"tags": [tag], "operationId": endpoint.name, "summary": endpoint.summary}
    details: dict[str, Any] = {"responses": responses}
    failures = {503} if endpoint.path in OPEN_PATHS else set()
    if endpoint.path not in OPEN_PATHS:
        details["security"] = [{"bearer": []}, {}]
        failures |= {401, 500, 503}
    if isinstance(endpoint, Lookup):
        details["parameters"] = _parameters(endpoint)
        if "{id}" not in endpoint.path:
            failures |= {422}
        else:
            failures |= {404} if endpoint.path.endswith("}") else {404, 409}
    if isinstance(endpoint, Submission):
        details["parameters"] = [_IDEMPOTENCY_KEY]
    if isinstance(endpoint, Posted):
        content = _content(endpoint.request)
        content["application/json"]["example"] = EXAMPLES[endpoint.name]
        details["requestBody"] = {"required": True, "content": content}
        failures |= {400, 404, 408, 413, 415, 422, 504}
    for status in sorted(failures):
        codes = ", ".join(code for code, number in STATUSES.items() if number == status)
        responses[str(status)] = {"description": codes, "content": _content(Problem, MEDIA_TYPE)}
    return operation | details
