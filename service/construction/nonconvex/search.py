"""Find a good pattern with a bounded, deterministic number of warm solves."""

from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np

from service.construction.nonconvex.local_model import LocalModel
from service.construction.nonconvex.moves import neighbours
from service.construction.nonconvex.pieces import KEEP, RELAXED, Pieces
from service.construction.nonconvex.repack import repack
from service.errors import TimeLimitError
from service.model.arrays import Indices, Matrix
from service.model.program import Program
from service.solvers.solution import CheckFailedError, Solution, SolveOptions
from service.solvers.solve import solve_checked
from service.solvers.structured.solver import uncovered

# Hard sums are priced this high instead, so that a rounding that breaks one can be repaired.
_ELASTIC_PRIORITY = 1e4
_PATIENCE = 50  # solves without a gain before a search gives up
_REPACKS = 3
_LEANINGS = (1.0, 0.2, 5.0)  # how much further a point seems than an interval, per dive
_BUDGET, _SOLVES = 6e6, (30, 500)  # in assets times factors, over all solves; and their number
# A dive rounds this share of what is undecided at each stage. It quickens, so that it ends.
_FIRST_PACE, _SLOW_STAGES, _QUICKENING = 0.25, 8, 0.04
_KEPT_OVER = 0.85  # less the pace: the share of a count's excess that a stage leaves


class Trial(NamedTuple):
    pattern: Indices
    solution: Solution
    feasible: bool


class Search:
    def __init__(
        self, program: Program, pieces: Pieces, options: SolveOptions, improve: bool = True
    ) -> None:
        """Without `improve`, the search ends at the first feasible pattern."""
        self._program, self._pieces = program, pieces
        self._elastic = program.softened(_ELASTIC_PRIORITY * program.unit)
        # Leave time for the final solve.
        self._options = replace(options, deadline=options.deadline.share(0.7))
        work = program.size * (min(program.risk.model.root.shape[1], 50) + 20)
        self._solves_left = int(np.clip(_BUDGET / work, *_SOLVES)) if improve else 0
        if uncovered(program) or options.solver in ("clarabel", "osqp"):
            self._solves_left //= 4
        self._improving = improve
        self._seen: set[bytes] = set()
        self.best: Trial | None = None
        self.timed_out = False

    @property
    def found(self) -> bool:
        return self.best is not None and self.best.feasible

    def run(self, relaxed: Solution, start: Indices | None = None) -> None:
        try:
            if start is not None:
                self._improve(self._trial(start, relaxed))
            for leaning in _LEANINGS:
                if self._solves_left > 0 or not self.found:
                    self._improve(self._dive(relaxed, leaning))
            if self._pieces.minimum.any() and (self._improving or not self.found):
                self._repack()
        except TimeLimitError:
            self.timed_out = True

    def _solve(self, pattern: Indices, near: Solution) -> Solution | None:
        self._solves_left -= 1
        program = self._elastic.with_box(*self._pieces.bounds(pattern))
        try:
            return solve_checked(program, self._options, near.warm_start)
        except CheckFailedError:
            return None

    def _trial(self, pattern: Indices, near: Solution) -> Trial | None:
        key = pattern.astype(np.int8).tobytes()
        if key in self._seen or (self._pieces.used(pattern) > self._pieces.caps).any():
            return None
        self._seen.add(key)
        solution = self._solve(pattern, near)
        if solution is None:
            return None
        feasible = self._program.keeps_sums(solution.weights)
        # A weight that came to rest on zero or on no trade frees a place in the counts.
        resting = self._pieces.distances(solution.weights)[: KEEP + 1] == 0
        pattern = np.where(resting.any(axis=0), resting.argmax(axis=0), pattern)
        trial = Trial(pattern, solution, feasible)
        if self.best is None or self._better(trial, self.best):
            self.best = trial
        return trial

    def _better(self, trial: Trial, other: Trial) -> bool:
        if trial.feasible != other.feasible:
            return trial.feasible
        return trial.solution.objective > other.solution.objective + 1e-10 * self._program.unit

    def _dive(self, solution: Solution, leaning: float) -> Trial | None:
        """Round the clearest cases, solve again, and repeat until nothing is left to round."""
        pieces = self._pieces
        fixed = np.full(self._program.size, RELAXED)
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
                fitted = pieces.fit_counts(nearest, self._losses(solution), caps)
                if pace == 1 or (fitted == nearest).all():
                    return self._trial(fitted, solution)
                # Fix all who take no place in a full count, or others would fill those freed.
                saves = (pieces.counts[:, fitted, pieces.assets][over > 0] == 0).any(axis=0)
                fixed = np.where(
                    saves | (fitted != nearest), fitted, np.where(fixed > KEEP, fixed, RELAXED)
                )
            elif strays.size and pace < 1:
                clearest = np.argsort(closest[strays] / next_closest[strays], kind="stable")
                chosen = strays[clearest[: ceil(pace * strays.size)]]
                fixed[chosen] = nearest[chosen]
            else:
                return self._trial(nearest, solution)
            following = self._solve(fixed, solution)
            if following is None:
                return None
            solution = following

    def _repack(self) -> None:
        for _ in range(_REPACKS):
            if (best := self.best) is None:
                return
            model = LocalModel.around(self._elastic, best.solution)
            pattern = repack(
                best.pattern, best.solution, model, self._pieces, self._options.deadline
            )
            self._trial(pattern, best.solution)
            if self.best is best:
                return

    def _improve(self, current: Trial | None) -> None:
        while current is not None:
            # Repairing a rounding may overdraw the budget; nothing else may.
            overdraft = 0 if self.found else 4 * _PATIENCE
            stop_at = max(self._solves_left - _PATIENCE, -overdraft)
            before, current = current, None
            for pattern in neighbours(before.pattern, self._losses(before.solution), self._pieces):
                if self._solves_left <= stop_at:
                    return
                trial = self._trial(pattern, before.solution)
                if trial is not None and self._better(trial, before):
                    current = trial
                    break

    def _losses(self, solution: Solution) -> Matrix:
        return LocalModel.around(self._elastic, solution).losses(self._pieces)
