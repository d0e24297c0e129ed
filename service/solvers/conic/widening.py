"""The smallest widening of hard limits that lets them hold together.

    minimise    the total of the amounts
    subject to  lower - amount * scale <= quantity(w) <= upper + amount * scale,    amount >= 0

for each limit that may be widened, while the others stay as they are. A limit on each asset or on
each group has one amount for them all.
"""

from collections.abc import Container, Iterator

import cvxpy as cp
import numpy as np

from service.deadline import Deadline
from service.model.arrays import Vector
from service.model.program import INTERNAL, Block, Box, Program, Row
from service.solvers.conic.formulation import CvxpyConstraint, CvxpyFormulation
from service.solvers.conic.layout import LOWER, UPPER, block_shape, lay_out
from service.solvers.conic.solver import CLARABEL, run
from service.solvers.solution import CheckFailedError

# Widening a box or a block costs slightly more than widening a row: enough to settle a tie in
# favour of the single sum, and too little to decide much else.
_BOX_OR_BLOCK_COST = 1.001


def least_widened_point(
    program: Program, deadline: Deadline, widenable: Container[int] | None = None
) -> Vector:
    """The weights that need the least widening of the limits whose indices are `widenable`, or of
    any limits. `program` has hard limits only, and no objective."""
    limits = {x.limit for x in program.parts if widenable is None or x.limit in widenable}
    problem, weights = _widening_problem(program, limits - {INTERNAL})
    for attempt in CLARABEL:
        try:
            run(problem, attempt, deadline)
        except CheckFailedError:
            continue
        deadline.enforce()
        return np.array(weights.value)
    raise CheckFailedError("no widening found")


def _widening_problem(program: Program, limits: set[int]) -> tuple[cp.Problem, cp.Variable]:
    """A widened row is a soft row of priority one. A soft box or block would pay for each asset or
    group, so those are taken out of the program, and stated here with one amount each."""
    taken_out = [x for x in program.parts if not isinstance(x, Row) and x.limit in limits]
    kept = [x for x in program.parts if isinstance(x, Row) or x.limit not in limits]
    softened = program.with_parts(kept).softened(1.0, limits)
    formulation = CvxpyFormulation.without_parameters(*lay_out(softened))
    total, constraints = formulation.problem.objective.expr, list(formulation.constraints)
    stated = len(constraints)
    for part in taken_out:
        amount = cp.Variable(nonneg=True)
        total = total + _BOX_OR_BLOCK_COST * amount
        constraints.extend(_widened_bounds(formulation, part, amount))
    constraints += formulation.constraints[stated:]  # of the distances that the groups' sums added
    return cp.Problem(cp.Minimize(total), constraints), formulation.weights


def _widened_bounds(
    formulation: CvxpyFormulation, part: Block | Box, amount: cp.Variable
) -> Iterator[CvxpyConstraint]:
    size = np.broadcast_to(part.size if isinstance(part, Box) else 1.0, part.lower.size)
    for side, bound in ((LOWER, part.lower), (UPPER, part.upper)):
        if (bounded := np.isfinite(bound)).any():
            if isinstance(part, Block):
                values = formulation.group_sums(block_shape(part), bounded)
            else:
                values = formulation.weights[bounded]
            yield side * (values - bound[bounded]) <= amount * size[bounded]
