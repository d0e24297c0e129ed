"""Mehrotra's predictor-corrector method, with Gondzio's centrality correctors.

Each inequality g <= 0 has a slack s and a dual z. A soft one also has an excess e, by which it is
violated, and whose dual is cap - z. Newton's method is applied to

    the Lagrangian's gradient = 0,    g + s - e = 0,    s z = barrier + mu,    e (cap - z) = mu

while mu falls to zero, and s, z, e and cap - z stay positive. The barrier is zero except for the
bounds that stand for logarithms. An equality has no slack, and its dual has either sign.

Slacks and excesses are treated alike, so here `slacks` holds the slacks and then the excesses, and
`slack_duals` holds the matching z and then cap - z. A "product" is a slack times its dual.
"""

from math import inf
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from service.deadline import Deadline
from service.model.arrays import Matrix, Vector
from service.model.separable_terms import LARGEST_WEIGHT
from service.solvers.interior_point.newton import Linearisation, NewtonDirection, NewtonSystem
from service.solvers.interior_point.smooth import SmoothProgram
from service.solvers.solution import CheckFailedError, LooksUnsolvableError

# Stopping. The error is the larger of the relative gap and the worst residual of a constraint.
_TARGET_ERROR = 1e-11  # well inside what the check allows, and about as far as float64 gets
_ACCEPTABLE_ERROR = 1e-6  # a point this good may pass once it is polished, so the check decides
_ROUGH_ERROR = 0.1  # enough to rank scenarios by their losses, for a first working set
_MOST_STEPS = 120  # several times the usual 15 to 30, so that only a failing solve reaches it
_STALLED_STEPS = 6  # the error does not fall at every step, so wait a few before giving up
_LEAST_OBJECTIVE_SIZE = 0.01  # a gap relative to an objective of nearly zero could never close
_DIVERGED_DUAL = 1e9  # scaled duals are of order one, and those of a conflict grow without end
_FEASIBLE_RESIDUAL = 1e-9  # the tolerance of hard limits: within it, a huge dual shows no conflict

# Regularisation. More would bias each direction, and less would let the system be singular.
_PRIMAL_REGULARISATION = 1e-9  # on H's diagonal, for variables that have no curvature
_DUAL_REGULARISATION = 1e-14  # on each D, which is otherwise zero for an equality

# The starting point, which should be well inside, with products of like sizes.
_FIRST_DUAL = 0.3  # of a bound that is a typical weight away: somewhat below a typical slope
_FIRST_SIDE_SLACK = 0.3  # at least; a scaled row moves by about 1 when the whole portfolio does

# Steps.
_ENDGAME_GAP = 1e-5  # below this total of products, the Ds are so spread that solves lose digits
_ENDGAME_REFINEMENTS = 5  # at most; each costs a solve, and they stop when they no longer help
_STEP_FRACTION = 0.99  # of the way to the boundary; any nearer would jam the steps that follow
_ENDGAME_STEP_FRACTION = 0.999  # few steps follow, and each can cut the gap by up to 1,000 times
_TRUSTED_PREDICTOR = 0.3  # a predictor that is stopped sooner says little of the second-order term
_LONG_STEP = 0.8  # a step this long has too little left to gain to pay for a corrector's solve
_MOST_CORRECTORS = 2  # each costs a solve, and tends to gain less than the one before
_TRIAL_GROWTH = 1.5  # a corrector aims at a step so many times as long, which is within its reach
_TRIAL_INCREMENT = 0.2  # and longer by this, so that a very short step gains something too
_CENTRAL_BAND = 10  # products within this factor of mu seldom block a step, and are left alone
_LEAST_CORRECTOR_GAIN = 1.02  # a corrector that lengthens the step by less is dropped
_LEAST_SHRINK_RATE = 1e-9  # keeps the longest step finite when nothing shrinks


class InteriorPoint(NamedTuple):
    """An iterate, in the smooth program's scaled units, and the steps that it took to reach."""

    weights: Matrix
    duals: Vector
    linearisation: Linearisation
    steps: int


class _PrimalDualStep(NamedTuple):
    direction: NewtonDirection
    slacks: Vector
    slack_duals: Vector
    longest: float  # the multiple of the step at which a slack or its dual first reaches zero


class PredictorCorrector:
    """One solve, from the weights `start` (T, width), which need not be feasible."""

    def __init__(self, program: SmoothProgram, start: Matrix, typical_weight: float) -> None:
        self._program, self._weights = program, start
        self._inequalities = np.flatnonzero(~program.is_equality)
        self._soft = np.flatnonzero(program.caps < inf)
        # What each product is at the optimum. Only those that vanish there count towards mu.
        self._barriers = np.append(program.barriers[self._inequalities], np.zeros(self._soft.size))
        self._vanishing = self._barriers == 0

        # Weights and trades are of the size of a typical weight, and the scaled blocks of size one.
        images = program.images
        sizes = np.where(np.arange(images.size) < images.first_block, typical_weight, 1.0)
        margins = sizes[program.distance_images]
        offsets = images.of(start)[program.distance_images] - program.kinks
        self._distances = np.abs(offsets) + margins
        no_duals = np.zeros(program.caps.size)
        constraints = Linearisation(program, start, self._distances, no_duals).constraints
        of_sides = np.full(program.side_bounds.size, _FIRST_SIDE_SLACK)
        least_slacks = np.concatenate((margins, margins, sizes[program.bound_images], of_sides))
        slacks = np.maximum(-constraints, least_slacks)

        self._duals = self._first_duals(slacks, typical_weight)
        self._excess_duals = (program.caps - self._duals)[self._soft]
        excesses = np.maximum(
            constraints[self._soft] + slacks[self._soft], typical_weight / self._excess_duals
        )
        self._slacks = np.append(slacks[self._inequalities], excesses)

    def _first_duals(self, slacks: Vector, typical_weight: float) -> Vector:
        """Distances and bounds start with equal products, sides at 1, and equalities at 0. No dual
        starts past half its cap."""
        program = self._program
        duals = _FIRST_DUAL * typical_weight / slacks
        duals[program.first_side :] = 1.0
        duals = np.minimum(duals, program.caps / 2) * ~program.is_equality
        # At the optimum a distance's two duals add up to its slope, so they start at no less.
        lacking = Linearisation(program, self._weights, self._distances, duals).distance_gradient
        duals[: 2 * lacking.size] += np.tile(np.maximum(lacking, 0) / 2, 2)
        return np.asarray(duals)

    def run(self, deadline: Deadline, rough: bool) -> InteriorPoint:
        """Returns the iterate of least error; or if `rough`, the first within `_ROUGH_ERROR`."""
        best, least_error, infeasibility = None, inf, inf
        for steps in range(_MOST_STEPS):
            deadline.enforce()
            point = Linearisation(self._program, self._weights, self._distances, self._duals)
            infeasibility = self._infeasibility(point)
            error = max(self._relative_gap(point), infeasibility)
            if error < least_error:
                best, least_error = InteriorPoint(self._weights, self._duals, point, steps), error
                if rough and error < _ROUGH_ERROR:
                    return best
            waited = best is not None and steps > best.steps + _STALLED_STEPS
            stalled = waited and least_error < _ACCEPTABLE_ERROR
            if error <= _TARGET_ERROR or stalled or not error < inf:
                break
            if self._has_diverged(infeasibility):
                raise LooksUnsolvableError("diverged")
            try:
                self._advance(point)
            except LinAlgError:
                break
        if best is not None and least_error <= _ACCEPTABLE_ERROR:
            return best
        failure = LooksUnsolvableError if infeasibility > _ACCEPTABLE_ERROR else CheckFailedError
        raise failure("did not converge")

    @property
    def _slack_duals(self) -> Vector:
        return np.append(self._duals[self._inequalities], self._excess_duals)

    def _infeasibility(self, point: Linearisation) -> float:
        """The largest |g + s - e|."""
        residuals, count = point.constraints.copy(), self._inequalities.size
        residuals[self._inequalities] += self._slacks[:count]
        residuals[self._soft] -= self._slacks[count:]
        return float(np.abs(residuals).max(initial=0.0))

    def _relative_gap(self, point: Linearisation) -> float:
        """An estimate: the products' errors, plus what the Lagrangian's gradient is worth over a
        move of each distance by its own size, and of each weight by an equal share."""
        gap = np.abs(self._slacks * self._slack_duals - self._barriers).sum()
        of_distances = np.abs(point.distance_gradient) @ self._distances
        gap += of_distances + np.abs(point.weight_gradient).mean()
        return float(gap / max(point.objective_size, _LEAST_OBJECTIVE_SIZE))

    def _has_diverged(self, infeasibility: float) -> bool:
        """Whether the weights suggest an unbounded program, or the duals an infeasible one."""
        hard_dual = np.abs(self._duals[self._program.caps == inf]).max(initial=0.0)
        infeasible = hard_dual > _DIVERGED_DUAL and infeasibility > _FEASIBLE_RESIDUAL
        return bool(np.abs(self._weights).max() > LARGEST_WEIGHT or infeasible)

    def _advance(self, point: Linearisation) -> None:
        """One iteration: a factorisation, and two to four directions from it."""
        slacks, slack_duals = self._slacks, self._slack_duals
        diagonal = self._by_constraint(slacks / slack_duals, 1.0) + _DUAL_REGULARISATION
        system = NewtonSystem(point, diagonal, _PRIMAL_REGULARISATION)
        gap = (slacks * slack_duals)[self._vanishing].sum() + 1e-300  # it is divided by
        refinements = _ENDGAME_REFINEMENTS if gap < _ENDGAME_GAP else 0

        predictor = self._step_towards(system, self._barriers, 0)
        mu, targets = self._mehrotra_targets(predictor, gap)
        step = self._step_towards(system, targets, refinements)
        for _ in range(_MOST_CORRECTORS):
            if step.longest > _LONG_STEP:
                break
            targets = targets + self._gondzio_correction(step, mu)
            corrected = self._step_towards(system, targets, refinements)
            if corrected.longest < _LEAST_CORRECTOR_GAIN * step.longest:
                break
            step = corrected
        fraction = _STEP_FRACTION if gap > _ENDGAME_GAP else _ENDGAME_STEP_FRACTION
        self._take(step, min(1.0, step.longest * fraction))

    def _mehrotra_targets(self, predictor: _PrimalDualStep, gap: float) -> tuple[float, Vector]:
        """Returns mu, and the products to aim at. mu is the mean product, times the cube of the
        share of the gap that the predictor would leave. The targets also take off the predictor's
        second-order term, ds dz."""
        length = min(predictor.longest, 1.0)
        predicted_gap = self._products_after(predictor, length)[self._vanishing].sum()
        share_left = min(max(predicted_gap / gap, 0.0), 1.0)
        mu = share_left**3 * gap / max(self._vanishing.sum(), 1)
        trust = min(length / _TRUSTED_PREDICTOR, 1.0) ** 2
        return mu, self._barriers + mu - trust * predictor.slacks * predictor.slack_duals

    def _gondzio_correction(self, step: _PrimalDualStep, mu: float) -> Vector:
        """The change of targets that moves into a band about mu those products which a longer step
        would leave outside it. A very large product is lowered by no more than the band's top."""
        trial_length = min(_TRIAL_GROWTH * step.longest + _TRIAL_INCREMENT, 1.0)
        products = self._products_after(step, trial_length) - self._barriers
        low, high = mu / _CENTRAL_BAND, _CENTRAL_BAND * mu
        correction = np.maximum(np.clip(products, low, high) - products, -high)
        return np.asarray(correction * self._vanishing)

    def _step_towards(
        self, system: NewtonSystem, targets: Vector, refinements: int
    ) -> _PrimalDualStep:
        """The Newton step for products equal to `targets`. Linearised, s z = target gives
        s + ds = (target - s dz) / z, by which the slacks are eliminated and then recovered."""
        slacks, slack_duals = self._slacks, self._slack_duals
        residuals = system.point.constraints + self._by_constraint(targets / slack_duals, -1.0)
        direction = system.direction(residuals, refinements)
        dual_moves = np.append(direction.duals[self._inequalities], -direction.duals[self._soft])
        slack_moves = (targets - slacks * dual_moves) / slack_duals - slacks
        shrink_rate = -min(
            (slack_moves / slacks).min(initial=0.0), (dual_moves / slack_duals).min(initial=0.0)
        )
        longest = 1 / max(shrink_rate, _LEAST_SHRINK_RATE)
        return _PrimalDualStep(direction, slack_moves, dual_moves, longest)

    def _take(self, step: _PrimalDualStep, length: float) -> None:
        self._weights = self._weights + length * step.direction.weights
        self._distances = self._distances + length * step.direction.distances
        self._duals = self._duals + length * step.direction.duals
        self._slacks = self._slacks + length * step.slacks
        # Kept apart from the duals, since cap - z would lose its digits as z nears the cap.
        self._excess_duals = self._excess_duals - length * step.direction.duals[self._soft]

    def _products_after(self, step: _PrimalDualStep, length: float) -> Vector:
        slacks: Vector = self._slacks + length * step.slacks
        return np.asarray(slacks * (self._slack_duals + length * step.slack_duals))

    def _by_constraint(self, values: Vector, excess_sign: float) -> Vector:
        """From a value for each slack and excess, one for each constraint: its slack's, plus
        `excess_sign` times its excess's."""
        total = np.zeros(self._duals.size)
        total[self._inequalities] = values[: self._inequalities.size]
        total[self._soft] += excess_sign * values[self._inequalities.size :]
        return total
