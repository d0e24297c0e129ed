"""General solvers, through parametrised CVXPY problems that are cached by structure.

A module here loads when it is first used: CVXPY is slow to import, and most requests need none.
"""

from typing import TYPE_CHECKING

from service.lazy import modules_on_use

__all__ = ["solver", "widening"]

if TYPE_CHECKING:
    from service.solvers.conic import solver, widening
else:
    __getattr__ = modules_on_use(__name__, __all__)
