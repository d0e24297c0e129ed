"""What each route does, from a validated request to its answer. `catalog` lists them all.

A module here loads when it is first used, so that the catalog can name numerical code without
bringing NumPy into the server.
"""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

__all__ = ["estimates", "forecasts", "optimize", "plans", "rebalance", "risk_models", "studies"]

if TYPE_CHECKING:
    from service.api.operations import (
        estimates,
        forecasts,
        optimize,
        plans,
        rebalance,
        risk_models,
        studies,
    )
else:

    def __getattr__(name: str) -> ModuleType:
        if name not in __all__:
            raise AttributeError(name)
        return import_module(f"{__name__}.{name}")
