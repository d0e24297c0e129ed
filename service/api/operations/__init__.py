"""What each route does, from a validated request to its answer. `catalog` lists them all.

A module here loads when it is first used, so that the catalog can name numerical code without
bringing NumPy into the server.
"""

from typing import TYPE_CHECKING

from service.lazy import modules_on_use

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
    __getattr__ = modules_on_use(__name__, __all__)
