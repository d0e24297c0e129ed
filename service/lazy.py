"""Packages whose modules load when they are first used."""

from collections.abc import Callable, Container
from importlib import import_module
from types import ModuleType


def modules_on_use(package: str, names: Container[str]) -> Callable[[str], ModuleType]:
    """The package's `__getattr__`."""

    def load(name: str) -> ModuleType:
        if name not in names:
            raise AttributeError(name)
        return import_module(f"{package}.{name}")

    return load
