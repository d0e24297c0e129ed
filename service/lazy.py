"""Modules that are loaded, and attributes that are computed, when they are first used."""

from collections.abc import Callable, Container
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from functools import cached_property
else:

    class cached_property:  # noqa: N801
        """As in `functools`, without the lock that Python 3.11's holds while it computes. That lock
        is shared by all instances, so threads wait for each other, and a child that is forked
        meanwhile inherits it locked and hangs."""

        def __init__(self, compute: Callable[[Any], Any]) -> None:
            self._compute, self.__doc__ = compute, compute.__doc__

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            value = instance.__dict__[self._compute.__name__] = self._compute(instance)
            return value


__all__ = ["cached_property", "modules_on_use"]


def modules_on_use(package: str, names: Container[str]) -> Callable[[str], ModuleType]:
    """The package's `__getattr__`."""

    def load(name: str) -> ModuleType:
        if name not in names:
            raise AttributeError(name)
        return import_module(f"{package}.{name}")

    return load
