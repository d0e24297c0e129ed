"""Branch and bound on convex relaxations alone, for where the envelope has no bound to give: a
Sharpe ratio, or a relaxation without an optimum."""

from dataclasses import replace
from math import inf

import numpy as np

from service.construction.convex import solve_convex
from service.construction.nonconvex.bound import Node
from service.construction.nonconvex.branching import tolerance
from service.construction.nonconvex.pieces import Pieces
from service.construction.nonconvex.tree import NodeTree, split_by_weights
from service.construction.optimum import Solved
from service.deadline import Deadline
from service.errors import InfeasibleError, NoSolutionFoundError, SolverFailedError, UnboundedError
from service.model.arrays import Indices, Mask
from service.model.evaluation import riskless_return
from service.model.problem import Problem
from service.solvers.solution import SolveOptions

# Without `options.gap`, this over n nodes are visited. Each takes a convex solve, and only among
# few assets do a few nodes close the gap.
_VISITS = 600
_FEWEST_VISITS = 30  # while there is no incumbent, since a failure is worse than a slow answer


class ConvexTree:
    """Each node is bounded by the convex program over the hulls of its pieces.

    Objectives are the problem's own, so they are ratios under `max_sharpe`. `highest` is a known
    bound. `pattern` and `objective` are the incumbent's, and `refusal` says why the last pattern
    that failed has no solution.
    """

    def __init__(
        self, problem: Problem, pieces: Pieces, options: SolveOptions, highest: float
    ) -> None:
        self._problem, self._pieces = problem, pieces
        self._options = replace(options, explain=False)
        self.incumbent: Solved | None = None
        self.pattern: Indices | None = None
        self.objective, self.refusal = -inf, ""
        self._tree: NodeTree[None] = NodeTree(pieces)
        self._tree.add([Node(pieces.valid, pieces.min_counts, pieces.max_counts)], highest, None)
        self._visits = 0

    @property
    def bound(self) -> float:
        return self._tree.bound

    def offer(self, pattern: Indices, deadline: Deadline | None = None) -> float:
        """Solves a pattern, keeps it if it is the best so far, and returns a bound on its
        objective. An `UnboundedError` passes on: a pattern without an optimum proves that the
        problem has none."""
        try:
            solved, objective = self._solve(self._pieces.allowed(pattern), deadline)
        except (InfeasibleError, NoSolutionFoundError) as error:
            self.refusal = str(error)
            return -inf if isinstance(error, InfeasibleError) else 0.0
        if objective > self.objective:
            self.incumbent, self.pattern, self.objective = solved, pattern, objective
        return objective + solved.gap

    def branch(self) -> None:
        """Explores until the gap is closed or, without `options.gap`, the visits are used up."""
        gap, most = self._options.gap, _VISITS // self._pieces.size

        def more(value: float) -> bool:
            if self.incumbent is None:
                return self._visits < max(most, _FEWEST_VISITS)
            scale = self.incumbent.program.scale * self.incumbent.dual_scale
            enough = max((gap or 0.0) * abs(self.objective), tolerance(self.objective, scale) / 2)
            return value > self.objective + enough and (gap is not None or self._visits < most)

        self._tree.explore(self._visit, more)

    def _visit(self, node: Node, value: float, _: None) -> None:
        pieces, weights = self._pieces, None
        self._visits += 1
        self._options.deadline.enforce()
        if (node.allowed.sum(axis=0) == 1).all():
            return self._tree.close(min(value, self.offer(node.allowed.argmax(axis=0))))
        try:
            solved, objective = self._solve(node.allowed)
        except InfeasibleError:
            return None
        except NoSolutionFoundError:  # nothing here beats cash
            return self._tree.close(0.0)
        except (UnboundedError, SolverFailedError):
            pass
        else:
            value, weights = min(value, objective + solved.gap), solved.solution.weights
            distances = np.where(node.allowed, pieces.distances(weights), inf)
            if not distances.min(axis=0).any() and pieces.within_counts(distances.argmin(axis=0)):
                self.offer(distances.argmin(axis=0))
        return self._tree.add(split_by_weights(pieces, node, weights), value, None)

    def _solve(self, allowed: Mask, deadline: Deadline | None = None) -> tuple[Solved, float]:
        """The solution over these pieces, and its objective in the problem's terms. For a Sharpe
        ratio `dual_scale` is 1 / risk, so the variance's cost is added back to get the excess
        return."""
        program = self._pieces.restricted(self._pieces.program, allowed)
        warm = self.incumbent.solution.warm_start if self.incumbent else None
        options = replace(self._options, deadline=deadline or self._options.deadline)
        solved = solve_convex(self._problem, program, options, warm)
        objective = solved.solution.objective
        if self._problem.objective.kind == "max_sharpe":
            risk = 1 / solved.dual_scale if solved.dual_scale else 0.0
            objective += solved.program.risk_aversion * risk**2 - riskless_return(self._problem)
        return solved, objective * solved.dual_scale
