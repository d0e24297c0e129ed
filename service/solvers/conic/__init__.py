"""General solvers, through parametrised CVXPY problems that are cached by structure.

    solver       runs Clarabel or OSQP, and reads the answer as candidates
    cache        keeps compiled problems, within a budget of memory
    layout       splits a program into its structure and its numbers
    formulation  states a structure in CVXPY
    form_shapes  the table of forms: how each is laid out, stated and read back
    widening     the least widening of limits that conflict

A module here loads when it is first used: CVXPY is slow to import, and most requests need none.
"""

from typing import TYPE_CHECKING

from service.lazy import modules_on_use

__all__ = ["solver", "widening"]

if TYPE_CHECKING:
    from service.solvers.conic import solver, widening
else:
    __getattr__ = modules_on_use(__name__, __all__)
