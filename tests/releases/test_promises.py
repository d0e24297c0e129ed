"""Programs that were written against a release keep working."""

import importlib
import json

import pytest

from api_schemas.backtests import PolicyForecast
from api_schemas.forecasts import CovarianceRequest
from api_schemas.limits import HoldingsCountLimit
from api_schemas.optimize import Objective
from service.api.http.openapi import openapi_document
from tests.releases import surface
from tests.releases.containment import Comparison
from tests.support.calls import changed

# Defaults that gave wrong results. docs/upgrades.md lists each under its upgrade.
CORRECTIONS = {"Market.delist_after has another default"}
# These are as they were, but no longer published: they do not hold for the newer methods.
DEPENDENT = ["Objective.trade_scale", "PolicyForecast.min_history"]
DEPENDENT += [
    f"{x}.{y}" for x in ("CovarianceRequest", "PolicyForecast") for y in ("window", "factors")
]
CORRECTIONS |= {f"{name} has another default" for name in DEPENDENT}


@pytest.fixture(params=surface.RELEASES, ids=lambda folder: folder.name)
def released(request):
    return lambda name: json.loads((request.param / f"{name}.json").read_text())


def test_its_openapi_document_is_contained_in_todays(released):
    assert set(Comparison(released("openapi"), openapi_document()).breaks()) <= CORRECTIONS


@pytest.mark.parametrize(
    ("pointer", "value"),
    [
        ("/paths/~1frontier", ...),
        ("/paths/~1optimize/post/operationId", "solve"),
        ("/components/schemas/Costs/properties/borrow", ...),
        ("/components/schemas/Costs/properties/borrow/maximum", 1),
        ("/components/schemas/Costs/required", ["borrow"]),
        ("/components/schemas/Objective/properties/hold_scale/default", 2),
        ("/components/schemas/Options/properties/solver/enum", ["auto"]),
        ("/components/schemas/Limit/oneOf/0", ...),
        ("/components/schemas/Order/properties/side/enum", ["buy", "sell", "short"]),
        ("/components/schemas/Order/properties/shares/type", "string"),
        ("/components/schemas/Order/required", ["asset"]),
    ],
)
def test_the_comparison_notices_a_break(pointer, value):
    today = openapi_document()
    assert list(Comparison(today, changed(today, pointer, value)).breaks())


def test_its_commands_and_flags_are_still_there(released):
    today = surface.commands()
    for command, parameters in released("surface")["commands"].items():
        for spelling, then in parameters.items():
            now = today[command][spelling]
            assert set(then["choices"]) <= set(now["choices"]), (command, spelling)
            assert then["flag"] == now["flag"], (command, spelling)
            assert then["many"] <= now["many"], (command, spelling)
        needed = {spelling for spelling, now in today[command].items() if now["required"]}
        assert all(parameters[spelling]["required"] for spelling in needed), command


def test_its_settings_keep_their_names_ranges_and_defaults(released):
    then = released("surface")["settings"]
    assert {name: surface.settings().get(name) for name in then} == then
    assert surface.Settings.model_config["env_prefix"] == "MARKOWITZ_"


def test_its_schemas_are_imported_from_the_same_places(released):
    for module, names in released("surface")["schemas"].items():
        for name, fields in names.items():
            value = getattr(importlib.import_module(module), name)
            if fields:
                assert set(fields) <= set(value.model_fields), name
                needed = {key for key, field in value.model_fields.items() if field.is_required()}
                assert needed <= set(fields), name


def test_its_python_names_are_still_there(released):
    today = surface.python_names()
    then = released("surface").get("python", {})
    assert {name: today[name][: len(parameters)] for name, parameters in then.items()} == then


def test_a_count_that_is_echoed_always_has_a_max():
    echoed = HoldingsCountLimit(kind="holdings_count", min=3).model_dump()
    assert isinstance(echoed["max"], int)


def test_defaults_that_are_no_longer_published_still_hold():
    then = json.loads((surface.RELEASES[0] / "openapi.json").read_text())["components"]["schemas"]
    blanks = Objective(), PolicyForecast(), CovarianceRequest(assets=["A"])
    for name, field in (x.split(".") for x in DEPENDENT):
        (blank,) = (x for x in blanks if type(x).__name__ == name)
        assert getattr(blank, field) == then[name]["properties"][field]["default"]
        assert (
            "default" not in openapi_document()["components"]["schemas"][name]["properties"][field]
        )
