"""Whether one OpenAPI document still holds all that an older one promised.

Today's service must take every request that the old one took, and give only answers that the old
schemas describe, apart from new fields.
"""

_LOWER_BOUNDS = ("minimum", "exclusiveMinimum", "minLength", "minItems", "minProperties")
_UPPER_BOUNDS = ("maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties")
# These come back as they were sent, so only a new request can bring a new kind back.
_ECHOED_KINDS = ("Limit", "Objective.kind")


class Comparison:
    def __init__(self, old, new):
        self._old, self._new, self._seen = old, new, set()

    def breaks(self):
        for path, methods in self._old["paths"].items():
            for method, old in methods.items():
                new = self._new["paths"].get(path, {}).get(method)
                if new is None:
                    yield f"{method} {path} is gone"
                else:
                    yield from self._operation(old, new, f"{method} {path}")
        for name in self._old["components"]["schemas"].keys() - self._new["components"]["schemas"]:
            yield f"the schema {name} is gone"

    def _operation(self, old, new, at):
        if any(old[key] != new[key] for key in ("operationId", "tags")):
            yield f"{at} has another name"
        needed = [p for p in new.get("parameters", []) if p.get("required")]
        if [p["name"] for p in needed] != [
            p["name"] for p in old.get("parameters", []) if p.get("required")
        ]:
            yield f"{at} needs other parameters"
        parts = [(old.get("requestBody", {}), new.get("requestBody", {}), True)]
        for status, response in old["responses"].items():
            if status not in new["responses"]:
                yield f"{at} no longer answers {status}"
            else:
                parts.append((response, new["responses"][status], False))
        for before, after, request in parts:
            for media_type, content in before.get("content", {}).items():
                schema = after.get("content", {}).get(media_type, {}).get("schema", {"not": {}})
                yield from self._schema(content["schema"], schema, request, at)

    def _schema(self, old, new, request, at):
        """In a request the old schema must fit within the new; in an answer, the new in the old."""
        if "$ref" in old and old["$ref"] == new.get("$ref"):
            if (old["$ref"], request) not in self._seen:
                self._seen.add((old["$ref"], request))
                name = old["$ref"].rpartition("/")[2]
                schemas = (
                    document["components"]["schemas"][name] for document in (self._old, self._new)
                )
                yield from self._schema(*schemas, request, name)
            return
        olds, news = _variants(old), _variants(new)
        if len(olds) > 1 or len(news) > 1:
            by_tag = [{_tag(variant): variant for variant in side} for side in (olds, news)]
            inner, outer = by_tag if request else by_tag[::-1]
            if at not in _ECHOED_KINDS or request:
                yield from (f"{at} no longer allows {tag}" for tag in inner.keys() - outer.keys())
            for tag in inner.keys() & outer.keys():
                yield from self._schema(by_tag[0][tag], by_tag[1][tag], request, at)
            return
        if _tag(old) != _tag(new):
            yield f"{at} was {_tag(old)}"
            return
        if at in _ECHOED_KINDS and not request and "enum" in old:
            return
        yield from _values(*((old, new) if request else (_as_answered(new), old)), at)
        if request and old.get("default") is not None and old["default"] != new.get("default"):
            yield f"{at} has another default"
        for name, field in old.get("properties", {}).items():
            if name not in new["properties"]:
                yield f"{at}.{name} is gone"
            else:
                yield from self._schema(field, new["properties"][name], request, f"{at}.{name}")
        for key in ("items", "additionalProperties"):
            if isinstance(old.get(key), dict):
                yield from self._schema(old[key], new[key], request, at)


def _as_answered(schema):
    """An answer writes out every field that has a default."""
    fields = schema.get("properties", {})
    defaulted = [name for name, field in fields.items() if field.get("default") is not None]
    return schema | {"required": [*schema.get("required", []), *defaulted]}


def _variants(schema):
    return schema.get("anyOf") or schema.get("oneOf") or [schema]


def _tag(schema):
    return schema.get("$ref") or schema.get("type")


def _values(inner, outer, at):
    for name in set(outer.get("required", [])) - set(inner.get("required", [])):
        yield f"{at}.{name} has changed in whether it is required"
    choices = [[s["const"]] if "const" in s else s.get("enum") for s in (inner, outer)]
    if choices[1] is not None and (choices[0] is None or set(choices[0]) - set(choices[1])):
        yield f"{at} has other values"
    for keys, sign in ((_LOWER_BOUNDS, -1), (_UPPER_BOUNDS, 1)):
        ends = [
            min(
                ((sign * s[k], "exclusive" not in k) for k in keys if k in s), default=(1e999, True)
            )
            for s in (inner, outer)
        ]
        if ends[0] > ends[1]:
            yield f"{at} has another range"
