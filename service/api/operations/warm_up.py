"""Compile or load the kernels, and run each solver once."""

from api_schemas.optimize import OptimizeRequest
from service.api.examples import OPTIMIZE
from service.api.operations.optimize import run_optimize
from service.api.reading.document import validate
from service.deadline import Deadline
from service.errors import NotFoundError
from service.model.risk import NamedRiskModel


def _no_stored_models(model_id: str) -> NamedRiskModel:
    raise NotFoundError(model_id)


def _solve_example(solver: str) -> None:
    request = validate(OptimizeRequest, OPTIMIZE | {"options": {"solver": solver}})
    run_optimize(request, _no_stored_models, Deadline()).model_dump_json()


def load_kernels() -> None:
    _solve_example("structured")


def warm_up() -> None:
    load_kernels()
    _solve_example("clarabel")
