"""What a release offers to programs. To record one, run this module in a checkout of it:

python -m tests.releases.surface tests/releases/<version>
"""

import importlib
import inspect
import json
import pkgutil
import sys
from pathlib import Path

import typer
from pydantic import BaseModel

import api_schemas
import markowitz
from service.api.http.openapi import openapi_document
from service.cli.main import app
from service.runtime.settings import Settings

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))


def commands():
    root = typer.main.get_command(app)
    return {
        name: {
            spelling: {
                "required": parameter.required,
                "choices": list(getattr(parameter.type, "choices", [])),
                "flag": getattr(parameter, "is_flag", False),
                "many": parameter.multiple,
            }
            for place, parameter in enumerate(command.params)
            for spelling in (
                [*parameter.opts, *parameter.secondary_opts]
                if parameter.param_type_name == "option"
                else [f"argument {place}"]
            )
        }
        for name, command in {"": root, **root.commands}.items()
    }


def schema_names():
    """By module, each name that it defines; with its fields, if it is a model."""
    modules = {}
    for entry in pkgutil.iter_modules(api_schemas.__path__, "api_schemas."):
        module = importlib.import_module(entry.name)
        source = inspect.getsource(module)
        modules[entry.name] = {
            name: list(value.model_fields) if is_model(value) else []
            for name, value in vars(module).items()
            if not name.startswith("_")
            and any(
                f"\n{start}" in source for start in (f"class {name}(", f"def {name}(", f"{name} = ")
            )
        }
    return modules


def python_names():
    """Each public function, class and method of the package, with the names of its parameters."""
    found = {name: getattr(markowitz, name) for name in markowitz.__all__}
    for name, kind in list(found.items()):
        if isinstance(kind, type) and not issubclass(kind, BaseException):
            own = (x for x in dir(kind) if not x.startswith("_"))
            found |= {f"{name}.{x}": getattr(kind, x) for x in own}
    found["Client"] = markowitz.Client.__init__
    return {
        name: list(inspect.signature(x).parameters) if _is_python_function(x) else []
        for name, x in found.items()
    }


def _is_python_function(value):
    return inspect.isfunction(value) or inspect.ismethod(value)


def is_model(value):
    return isinstance(value, type) and issubclass(value, BaseModel)


def settings():
    return Settings.model_json_schema()["properties"]


def without_prose(node, keyed_by_name=False):
    if isinstance(node, list):
        return [without_prose(entry) for entry in node]
    if not isinstance(node, dict):
        return node
    prose = () if keyed_by_name or "content" in node else ("description", "summary")
    return {
        key: value if key == "example" else without_prose(value, key in ("properties", "responses"))
        for key, value in node.items()
        if key not in prose or list(node) == ["description"]
    }


if __name__ == "__main__":
    surface = {"commands": commands(), "schemas": schema_names(), "settings": settings()}
    surface["python"] = python_names()
    for name, content in (("surface", surface), ("openapi", without_prose(openapi_document()))):
        text = json.dumps(content, separators=(",", ":"))
        (Path(sys.argv[1]) / f"{name}.json").write_text(text + "\n")
