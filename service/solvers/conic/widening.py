"""The smallest widening of hard limits that lets them hold together."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from service.deadline import Deadline
from service.model.arrays import Vector
from service.model.program import INTERNAL, Program
from service.solvers.check import CheckFailedError
from service.solvers.conic.formulation import Formulation
from service.solvers.conic.layout import lay_out
from service.solvers.conic.solver import CLARABEL, run


def least_widened_point(program: Program, deadline: Deadline) -> Vector:
    """Minimises the sum of the amounts, each in its limit's unit. A per-asset limit has one
    amount for all its assets. `program` must hold hard limits only."""
    # Soft rows of priority one are the widened rows; the boxes are added here.
    fixed = tuple(box for box in program.boxes if box.limit == INTERNAL)
    softened = replace(program.softened(1.0), boxes=fixed)
    structure, numbers = lay_out(softened)
    formulation = Formulation(structure, numbers, frozenset(numbers))
    weights, constraints = formulation.weights, list(formulation.constraints)
    total = formulation.problem.objective.expr
    for box in program.boxes:
        if box.limit == INTERNAL:
            continue
        amount = cp.Variable(nonneg=True)
        # The slight surcharge settles ties in favour of widening a single sum.
        total = total + 1.001 * amount
        size = np.broadcast_to(box.size, program.size)
        for side, bound in ((-1, box.lower), (1, box.upper)):
            assets = np.flatnonzero(np.isfinite(bound))
            if assets.size:
                constraints.append(
                    side * (weights[assets] - bound[assets]) <= amount * size[assets]
                )
    problem = cp.Problem(cp.Minimize(total), constraints)
    for attempt in CLARABEL:
        try:
            run(problem, attempt, deadline)
        except CheckFailedError:
            continue
        deadline.enforce()
        return np.array(weights.value)
    raise CheckFailedError("no widening found")
