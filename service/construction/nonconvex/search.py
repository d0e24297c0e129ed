"""Try patterns by warm convex solves, and keep the best."""

from itertools import chain, islice
from math import ceil, inf
from typing import NamedTuple

import numpy as np

from service.construction.nonconvex.bound import Bounds, Choice
from service.construction.nonconvex.intervals import KEEP
from service.construction.nonconvex.knapsack import Knapsack
from service.construction.nonconvex.local_model import LocalModel
from service.construction.nonconvex.moves import fit_counts, neighbours
from service.construction.nonconvex.pieces import RELAXED, Pieces
from service.construction.nonconvex.swaps import swaps
from service.construction.nonconvex.variances import variances
from service.model.arrays import Indices, Mask, Matrix
from service.model.program import Program
from service.solvers.dual_newton.solver import uncovered
from service.solvers.interior_point.solver import is_needed
from service.solvers.solution import CheckFailedError, Solution, SolveOptions
from service.solvers.solve import solve_checked

# Hard sums are priced this high instead, so that a rounding that breaks one can be repaired.
_ELASTIC_PRIORITY = 1e4
_SWAPS = 8  # that are tried from one pattern, before cruder moves
_SLOW_PATH = 20  # times the structured solver's work
# A dive rounds this share of what is undecided at each stage. It quickens, so that it ends.
_FIRST_PACE, _SLOW_STAGES, _QUICKENING = 0.25, 8, 0.04
_KEPT_OVER = 0.85  # less the pace: the share of a count's excess that a stage leaves


class Trial(NamedTuple):
    pattern: Indices
    solution: Solution
    objective: float
    feasible: bool


class Search:
    def __init__(self, program: Program, pieces: Pieces, options: SolveOptions) -> None:
        self.program, self.pieces, self.options = program, pieces, options
        self.bounds = Bounds(program, pieces, variances(program, None, inf))
        general = options.solver in ("clarabel", "osqp")
        self._slow = general or bool(uncovered(program)) or is_needed((program,))
        self._seen: dict[bytes, float] = {}
        self.best: Trial | None = None
        self.work = 0.0  # in about microseconds. It is counted, so that no clock steers the search

    @property
    def found(self) -> bool:
        return self.best is not None and self.best.feasible

    def solve(self, allowed: Mask, near: Solution | None) -> tuple[Solution, bool] | None:
        """And whether it keeps the hard sums."""
        program = self.pieces.restricted(self.program, allowed)
        elastic = program.softened(_ELASTIC_PRIORITY * self.program.scale)
        step = 10 + program.size * (program.risk.model.root.shape[1] + len(program.rows) + 50) / 2e3
        try:
            solution = solve_checked(elastic, self.options, near.warm_start if near else None)
        except CheckFailedError:
            self.work += 1e3 * step
            return None
        fixed = 600 + 25 * len(program.rows)
        self.work += (fixed + step * (solution.iterations + 5)) * (_SLOW_PATH if self._slow else 1)
        return solution, program.keeps_sums(solution.weights)

    def value_of(self, pattern: Indices) -> float:
        """The most that a pattern which has been tried can give."""
        return self._seen.get(_key(pattern), inf)

    def trial(self, pattern: Indices, near: Solution) -> Trial | None:
        pieces = self.pieces
        if _key(pattern) in self._seen or not pieces.within_counts(pattern):
            return None
        self._seen[_key(pattern)] = inf
        if (solved := self.solve(pieces.allowed(pattern), near)) is None:
            return None
        solution, feasible = solved
        self._seen[_key(pattern)] = solution.objective + solution.gap
        # A weight that came to rest on zero or on no trade frees a place, and saves its fee.
        resting = pieces.distances(solution.weights)[: KEEP + 1] == 0
        rested = np.where(resting.any(axis=0), resting.argmax(axis=0), pattern)
        saved = (pieces.fees[pattern, pieces.units] - pieces.fees[rested, pieces.units]).sum()
        trial = Trial(rested, solution, solution.objective + pieces.fee_scale * saved, feasible)
        if self.best is None or self.better(trial, self.best):
            self.best = trial
        return trial

    def better(self, trial: Trial, other: Trial) -> bool:
        if trial.feasible != other.feasible:
            return trial.feasible
        return trial.objective > other.objective + 1e-11 * self.program.scale

    def model(self, solution: Solution, pattern: Indices | None = None) -> LocalModel:
        self.work += 800 + 3 * self.pieces.units.size
        allowed = self.pieces.valid if pattern is None else self.pieces.allowed(pattern)
        return LocalModel(self.bounds, solution, allowed)

    def improve(self, current: Trial | None, patience: int, work: float) -> None:
        """Until `patience` cruder moves in a row gain nothing, or that much `work` is done."""
        end = self.work + work
        while current is not None:
            before, current = current, None
            model = self.model(before.solution, before.pattern)
            exchanges = swaps(before.pattern, model, self.program, self.pieces, _SWAPS)
            cruder = neighbours(before.pattern, model, self.pieces)
            self.work += 1500
            order = (exchanges, cruder) if self.pieces.has_gaps else (cruder, exchanges)
            for pattern in islice(chain(*order), _SWAPS + patience):
                if self.work >= end:
                    return
                if (trial := self.trial(pattern, before.solution)) and self.better(trial, before):
                    current = trial
                    break

    def repack(self, choice: Choice, losses: Matrix) -> Trial | None:
        """Try the pattern of `choice` that a knapsack program around the best one proposes.
        `losses` (pieces, units) ranks the assets that may change."""
        assert self.best is not None
        best, elastic = self.best, self.program.softened(_ELASTIC_PRIORITY * self.program.scale)
        knapsack = Knapsack(best.pattern, self.pieces, choice, losses, best.solution.weights)
        model = self.model(best.solution, best.pattern)
        return self.trial(knapsack.proposal(elastic, model, self.options.deadline), best.solution)

    def dive(self, solution: Solution, leaning: float = 1.0) -> Trial | None:
        """Round the clearest cases, solve again, and repeat until nothing is left to round.
        `leaning` is how much further a point seems than an interval."""
        pieces = self.pieces
        fixed = np.full(pieces.units.size, RELAXED)
        stage = 0
        while True:
            stage += 1
            pace = min(1.0, _FIRST_PACE + _QUICKENING * max(stage - _SLOW_STAGES, 0))
            distances = pieces.distances(solution.weights)
            distances[: KEEP + 1] *= leaning
            nearest = distances.argmin(axis=0)
            over = pieces.used(nearest) - pieces.caps
            closest, next_closest = np.partition(distances, 1, axis=0)[:2]
            strays = np.flatnonzero((closest > 0) & (fixed == RELAXED))
            if (over > 0).any():
                caps = pieces.caps + np.floor(np.maximum(over, 0) * max(_KEPT_OVER - pace, 0))
                fitted = fit_counts(pieces, nearest, self.model(solution).losses, caps)
                if pace == 1 or (fitted == nearest).all():
                    return self.trial(fitted, solution)
                # Fix all who take no place in a full count, or others would fill those freed.
                saves = (pieces.counts[:, fitted, pieces.units][over > 0] == 0).any(axis=0)
                fixed = np.where(
                    saves | (fitted != nearest), fitted, np.where(fixed > KEEP, fixed, RELAXED)
                )
            elif strays.size and pace < 1:
                clearest = np.argsort(closest[strays] / next_closest[strays], kind="stable")
                chosen = strays[clearest[: ceil(pace * strays.size)]]
                fixed[chosen] = nearest[chosen]
            else:
                losses = self.model(solution).losses
                return self.trial(fit_counts(pieces, nearest, losses, pieces.caps), solution)
            if (following := self.solve(pieces.allowed(fixed), solution)) is None:
                return None
            solution = following[0]


def _key(pattern: Indices) -> bytes:
    return pattern.astype(np.int16).tobytes()
