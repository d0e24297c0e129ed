"""Finds good patterns: solves each as a convex program from a warm start, and keeps the incumbent.

Patterns come from diving, which rounds a relaxation in stages; from local search; and from knapsack
programs. Hard rows and blocks are elastic here: they are soft, at a high priority. So a pattern
that breaks one still has an objective, which local search can improve until the limit holds.
"""

from itertools import chain, islice
from math import ceil, inf
from typing import NamedTuple

import numpy as np

from service.construction.nonconvex.bound import LagrangianBounds, Node
from service.construction.nonconvex.intervals import NO_TRADE
from service.construction.nonconvex.knapsack import KnapsackProgram
from service.construction.nonconvex.local_model import LocalModel
from service.construction.nonconvex.moves import fit_counts, neighbours
from service.construction.nonconvex.pieces import UNDECIDED, Pieces
from service.construction.nonconvex.swaps import swaps
from service.construction.nonconvex.variances import variances
from service.model.arrays import Indices, Mask, Matrix
from service.model.program import Program
from service.solvers.dual_newton.solver import uncovered
from service.solvers.interior_point.solver import is_needed
from service.solvers.solution import CheckFailedError, Solution, SolveOptions
from service.solvers.solve import solve_checked

# The priority of hard rows and blocks, times the objective's scale. It must exceed their duals for
# a solve to keep them; a far higher one would spoil the conditioning.
_ELASTIC_PRIORITY = 1e4
_SWAPS = 8  # tried from one pattern. They are ranked, so if these fail the rest seldom gain
_SLOW_PATH = 20  # roughly how many times the dual Newton method's work the other solvers take
# A dive rounds this share of the undecided items at each stage: small, so that the rest can adjust.
_FIRST_PACE = 0.25
# After this many stages the share grows by this much each time, so that every dive ends.
_SLOW_STAGES, _QUICKENING = 8, 0.04
# A stage leaves this share, less the pace, of a count's excess over its cap. Dropping all the
# excess at once would judge each name as if the others stayed.
_KEPT_OVER = 0.85
_IMPROVEMENT = 1e-11  # of the objective's scale: a smaller gain may be only a solver's rounding
# Work, in about microseconds. These need only be in rough proportion to the times that they stand
# for.
_MODEL_WORK, _MODEL_WORK_PER_ITEM = 800, 3
_RANKING_WORK = 1500  # of the swaps and neighbours of one pattern
_FAILED_STEPS = 1e3  # a solve that fails its check counts as this many steps


class PatternTrial(NamedTuple):
    """A pattern that has been solved."""

    pattern: Indices
    solution: Solution  # of its elastic program
    objective: float  # with the fees that are really paid
    feasible: bool  # whether it keeps the hard rows and blocks


class PatternSearch:
    """The incumbent is the best trial so far. It may break a hard limit until `found` is true."""

    def __init__(self, program: Program, pieces: Pieces, options: SolveOptions) -> None:
        self.program, self.pieces, self.options = program, pieces, options
        self.bounds = LagrangianBounds(program, pieces, variances(program, None, inf))
        general = options.solver in ("clarabel", "osqp")
        self._slow = general or bool(uncovered(program)) or is_needed((program,))
        self._seen: dict[bytes, float] = {}
        self.incumbent: PatternTrial | None = None
        self.work = 0.0  # in about microseconds. It is counted, so that no clock steers the search

    @property
    def found(self) -> bool:
        return self.incumbent is not None and self.incumbent.feasible

    def solve(self, allowed: Mask, near: Solution | None) -> tuple[Solution, bool] | None:
        """The solution of the elastic program over these pieces, started from `near`, and whether
        it keeps the hard rows and blocks. None if no solver's answer passes the check."""
        program = self.pieces.restricted(self.program, allowed)
        elastic = program.softened(_ELASTIC_PRIORITY * self.program.scale)
        # A step's work grows with n times the factors and rows; each solve has an overhead too.
        step = 10 + program.size * (program.risk.model.root.shape[1] + len(program.rows) + 50) / 2e3
        try:
            solution = solve_checked(elastic, self.options, near.warm_start if near else None)
        except CheckFailedError:
            self.work += _FAILED_STEPS * step
            return None
        fixed = 600 + 25 * len(program.rows)
        self.work += (fixed + step * (solution.iterations + 5)) * (_SLOW_PATH if self._slow else 1)
        return solution, program.keeps_sums(solution.weights)

    def value_of(self, pattern: Indices) -> float:
        """A bound on a pattern's objective; infinite unless the pattern has been solved."""
        return self._seen.get(_key(pattern), inf)

    def trial(self, pattern: Indices, near: Solution) -> PatternTrial | None:
        """Solves a pattern, and makes it the incumbent if it is better. None if it was tried
        before, breaks a count, or cannot be solved."""
        pieces = self.pieces
        if _key(pattern) in self._seen or not pieces.within_counts(pattern):
            return None
        self._seen[_key(pattern)] = inf
        if (solved := self.solve(pieces.allowed(pattern), near)) is None:
            return None
        solution, feasible = solved
        self._seen[_key(pattern)] = solution.objective + solution.gap
        # A weight that came to rest on zero or on no trade leaves the count, and saves its fee.
        resting = pieces.distances(solution.weights)[: NO_TRADE + 1] == 0
        rested = np.where(resting.any(axis=0), resting.argmax(axis=0), pattern)
        saved = (pieces.fees[pattern, pieces.items] - pieces.fees[rested, pieces.items]).sum()
        trial = PatternTrial(
            rested, solution, solution.objective + pieces.fee_scale * saved, feasible
        )
        if self.incumbent is None or self.better(trial, self.incumbent):
            self.incumbent = trial
        return trial

    def better(self, trial: PatternTrial, other: PatternTrial) -> bool:
        """A trial that keeps the hard limits beats any that does not."""
        if trial.feasible != other.feasible:
            return trial.feasible
        return trial.objective > other.objective + _IMPROVEMENT * self.program.scale

    def model(self, solution: Solution, pattern: Indices | None = None) -> LocalModel:
        self.work += _MODEL_WORK + _MODEL_WORK_PER_ITEM * self.pieces.items.size
        allowed = self.pieces.valid if pattern is None else self.pieces.allowed(pattern)
        return LocalModel(self.bounds, solution, allowed)

    def improve(self, current: PatternTrial | None, patience: int, work: float) -> None:
        """Local search from `current`, which takes the first move that gains. It ends once `_SWAPS
        + patience` moves from one pattern gain nothing, or that much `work` is done."""
        end = self.work + work
        while current is not None:
            before, current = current, None
            model = self.model(before.solution, before.pattern)
            exchanges = swaps(before.pattern, model, self.program, self.pieces, _SWAPS)
            others = neighbours(before.pattern, model, self.pieces)
            self.work += _RANKING_WORK
            order = (exchanges, others) if self.pieces.has_sizes_or_caps else (others, exchanges)
            for pattern in islice(chain(*order), _SWAPS + patience):
                if self.work >= end:
                    return
                if (trial := self.trial(pattern, before.solution)) and self.better(trial, before):
                    current = trial
                    break

    def repack(self, node: Node, losses: Matrix) -> PatternTrial | None:
        """Tries the pattern of `node` that a knapsack program around the incumbent proposes.
        `losses` (pieces, items) ranks the assets that may change."""
        assert self.incumbent is not None
        incumbent = self.incumbent
        elastic = self.program.softened(_ELASTIC_PRIORITY * self.program.scale)
        knapsack = KnapsackProgram(
            incumbent.pattern, self.pieces, node, losses, incumbent.solution.weights
        )
        model = self.model(incumbent.solution, incumbent.pattern)
        return self.trial(
            knapsack.proposal(elastic, model, self.options.deadline), incumbent.solution
        )

    def dive(self, solution: Solution, leaning: float = 1.0) -> PatternTrial | None:
        """Rounds the clearest items of a relaxation's solution, solves again, and repeats until
        nothing is left to round. Distances to the points are multiplied by `leaning`, so a value
        above 1 favours holding and trading."""
        pieces = self.pieces
        fixed = np.full(pieces.items.size, UNDECIDED)
        stage = 0
        while True:
            stage += 1
            pace = min(1.0, _FIRST_PACE + _QUICKENING * max(stage - _SLOW_STAGES, 0))
            distances = pieces.distances(solution.weights)
            distances[: NO_TRADE + 1] *= leaning
            nearest = distances.argmin(axis=0)
            over = pieces.used(nearest) - pieces.max_counts
            closest, next_closest = np.partition(distances, 1, axis=0)[:2]
            outside = np.flatnonzero((closest > 0) & (fixed == UNDECIDED))
            if (over > 0).any():
                max_counts = pieces.max_counts + np.floor(
                    np.maximum(over, 0) * max(_KEPT_OVER - pace, 0)
                )
                fitted = fit_counts(pieces, nearest, self.model(solution).losses, max_counts)
                if pace == 1 or (fitted == nearest).all():
                    return self.trial(fitted, solution)
                fixed = self._fixed_for_counts(fixed, nearest, fitted, over > 0)
            elif outside.size and pace < 1:
                clearest = np.argsort(closest[outside] / next_closest[outside], kind="stable")
                chosen = outside[clearest[: ceil(pace * outside.size)]]
                fixed[chosen] = nearest[chosen]
            else:
                losses = self.model(solution).losses
                return self.trial(fit_counts(pieces, nearest, losses, pieces.max_counts), solution)
            if (following := self.solve(pieces.allowed(fixed), solution)) is None:
                return None
            solution = following[0]

    def _fixed_for_counts(
        self, fixed: Indices, nearest: Indices, fitted: Indices, exceeded: Mask
    ) -> Indices:
        """A dive's partial pattern, after `nearest` was `fitted` to the counts that are `exceeded`
        (2,). Every item that stays out of such a count is fixed, or it would take the room that was
        made. Of the others, those that were fixed at a point are released."""
        stays_out = (self.pieces.counts[:, fitted, self.pieces.items][exceeded] == 0).any(axis=0)
        in_intervals = np.where(fixed > NO_TRADE, fixed, UNDECIDED)
        return np.where(stays_out | (fitted != nearest), fitted, in_intervals)


def _key(pattern: Indices) -> bytes:
    return pattern.astype(np.int16).tobytes()
