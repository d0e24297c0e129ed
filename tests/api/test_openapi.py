import json

from service.api.http.openapi import openapi_document
from tests.support.calls import ROOT


def test_the_committed_document_is_current():
    committed = json.loads((ROOT / "openapi.json").read_text())
    assert committed == openapi_document(), "Run `make openapi`."


def test_every_field_is_described():
    schemas = openapi_document()["components"]["schemas"]
    bare = [
        f"{name}.{field}"
        for name, schema in schemas.items()
        for field, details in schema.get("properties", {}).items()
        if "description" not in details and "const" not in details
    ]
    assert bare == []
    assert "HTTPValidationError" not in schemas
