"""Compile or load the kernels, and run each solver once."""

import sys
from collections.abc import Callable

import numpy as np

from api_schemas.optimize import OptimizeRequest
from service.api.examples import OPTIMIZE
from service.api.operations.optimize import run_optimize
from service.api.reading.document import validate
from service.deadline import Deadline
from service.errors import NotFoundError
from service.model.risk import NamedRiskModel
from service.solvers.asset_check import least_values
from service.solvers.dual_newton.box_qp import solve_box_qp
from service.solvers.kernel_cache import cache_folder, is_cached

Say = Callable[[str], None]


def _to_stderr(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _no_stored_models(model_id: str) -> NamedRiskModel:
    raise NotFoundError(model_id)


def _solve_example(solver: str) -> None:
    request = validate(OptimizeRequest, OPTIMIZE | {"options": {"solver": solver}})
    run_optimize(request, _no_stored_models, Deadline()).model_dump_json()


def load_kernels(say: Say = _to_stderr) -> None:
    if not is_cached(solve_box_qp):  # the last of them
        say(f"Compiling the solver, which takes up to a minute. It is kept in {cache_folder()}.")
    _solve_example("structured")
    # The nonconvex search calls these two directly.
    least_values(
        np.zeros((6, 1)),
        np.zeros((3, 1)),
        np.zeros((3, 0, 1)),
        np.zeros((2, 1, 1)),
        one := np.ones(1),
    )
    solve_box_qp(np.eye(1), one, -one, one)


def warm_up(say: Say = _to_stderr) -> None:
    load_kernels(say)
    _solve_example("clarabel")
