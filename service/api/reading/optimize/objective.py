"""An objective, and which of its fields go with which kind."""

from dataclasses import replace

import numpy as np

from api_schemas import optimize as schemas
from api_schemas import sizes
from service.api.reading.arrays import Universe
from service.api.reading.optimize.scenarios import require_level_applies
from service.errors import InvalidInputError, TooLargeError
from service.model.arrays import Vector
from service.model.limit import Limit
from service.model.problem import Objective

# For each field that only one kind of objective takes: that kind, and how an error begins.
_OF_ONE_KIND = {
    "risk_aversion": ("max_return", "Risk aversion has"),
    "budgets": ("risk_budget", "A set of budgets has"),
    "measure": ("min_scenario_risk", "A measure has"),
    "distance": ("hierarchical", "A distance has"),
}
# A smaller share of the budgets is lost in the solvers' tolerances.
_LEAST_BUDGET = 1e-9


def read_objective(
    given: schemas.Objective,
    at: str,
    universe: Universe,
    has_benchmark: bool,
    frontier: bool = False,
) -> Objective:
    """A `frontier` always maximises return, and takes a measure as the risk that it caps."""
    kind = given.kind
    if given.active and kind in schemas.ALLOCATIONS:
        detail = f"The objective {kind} shares out total risk, and cannot be active. Remove one."
        raise InvalidInputError(detail, f"{at}/active")
    if given.active and not has_benchmark:
        raise InvalidInputError("An active objective needs a benchmark. Add one.", f"{at}/active")
    for field, (owner, words) in _OF_ONE_KIND.items():
        stated = getattr(given, field) != schemas.Objective.model_fields[field].default
        if stated and kind != owner and not (frontier and field == "measure"):
            detail = f"{words} no part in {kind}. Remove it, or use {owner}."
            raise InvalidInputError(detail, f"{at}/{field}")
    if kind == "hierarchical" and len(universe) > sizes.DENSE_ASSETS:
        detail = f"Clustering takes at most {sizes.DENSE_ASSETS:,} assets. Use risk_budget."
        raise TooLargeError(detail, f"{at}/kind")
    measure = given.measure or ("cvar" if kind == "min_scenario_risk" else None)
    require_level_applies(measure or kind, given.level, at)
    budgets = _budgets(given, f"{at}/budgets", universe) if kind == "risk_budget" else None
    kind = "max_return" if frontier else kind
    return replace(Objective(**vars(given)), kind=kind, measure=measure, budgets=budgets)


def _budgets(given: schemas.Objective, pointer: str, universe: Universe) -> Vector:
    budgets = universe.nonnegative(1.0 if given.budgets is None else given.budgets, pointer, None)
    if not budgets.any():
        raise InvalidInputError("Every budget is 0. Give some asset a share of the risk.", pointer)
    tiny = (budgets > 0) & (budgets < _LEAST_BUDGET * budgets.sum())
    universe.refuse(tiny, budgets, given.budgets, pointer, "That is too small a share. Give it 0.")
    return np.asarray(budgets / budgets.sum())


def require_convex(what: str, limits: tuple[Limit, ...], charged: dict[str, bool]) -> None:
    """Refuses nonconvex limits, fees and tax, which cannot go with `what`. `charged` says, for the
    pointer of each fee or tax, whether the request has it."""
    found = {
        f"The limit {x.quantity.kind}": x.source.pointer for x in limits if not x.quantity.convex
    }
    found |= {pointer.rpartition("/")[2]: pointer for pointer, given in charged.items() if given}
    for name, pointer in found.items():
        raise InvalidInputError(
            f"{name} is not convex, so it cannot go with {what}. Remove one.", pointer
        )
