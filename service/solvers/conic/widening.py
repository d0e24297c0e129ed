"""The smallest widening of hard limits that lets them hold together."""

from collections.abc import Container

import cvxpy as cp
import numpy as np

from service.deadline import Deadline
from service.model.arrays import Vector
from service.model.program import INTERNAL, Block, Program, Row
from service.solvers.conic.formulation import Formulation
from service.solvers.conic.layout import block_shape, lay_out
from service.solvers.conic.solver import CLARABEL, run
from service.solvers.solution import CheckFailedError


def least_widened_point(
    program: Program, deadline: Deadline, giving: Container[int] | None = None
) -> Vector:
    """Minimises the sum of the amounts, each in its limit's unit, of the limits `giving` or of
    all. A limit on assets or groups has one amount for them all. `program` has hard limits only."""
    # Soft rows of priority one are the widened rows; the others are added here.
    limits = {x.limit for x in program.parts if giving is None or x.limit in giving} - {INTERNAL}
    many = [part for part in program.parts if not isinstance(part, Row) and part.limit in limits]
    rest = program.with_parts(
        x for x in program.parts if isinstance(x, Row) or x.limit not in limits
    )
    structure, numbers = lay_out(rest.softened(1.0, limits))
    formulation = Formulation(structure, numbers, frozenset(numbers))
    weights, constraints = formulation.weights, list(formulation.constraints)
    total = formulation.problem.objective.expr
    for part in many:
        amount = cp.Variable(nonneg=True)
        # The slight surcharge settles ties in favour of widening a single sum.
        total = total + 1.001 * amount
        size = np.broadcast_to(getattr(part, "size", 1.0), part.lower.size)
        for side, bound in ((-1, part.lower), (1, part.upper)):
            if (bounded := np.isfinite(bound)).any():
                values = (
                    formulation.group_sums(block_shape(part), bounded)
                    if isinstance(part, Block)
                    else weights[bounded]
                )
                constraints.append(side * (values - bound[bounded]) <= amount * size[bounded])
    constraints += formulation.constraints[len(formulation.problem.constraints) :]
    problem = cp.Problem(cp.Minimize(total), constraints)
    for attempt in CLARABEL:
        try:
            run(problem, attempt, deadline)
        except CheckFailedError:
            continue
        deadline.enforce()
        return np.array(weights.value)
    raise CheckFailedError("no widening found")
