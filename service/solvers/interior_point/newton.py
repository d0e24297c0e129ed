"""The Newton system of a smooth program at one point, and its reduction to the weights.

Once the slacks are eliminated (see `iterate`), each constraint g <= 0 says how its dual z moves:

    dz = (the change in g + residual) / D,    where D is about slack / z

The system is then reduced in three steps.

1. The constraints of distances and bounds touch one image each. Substituting their dz adds 1 / D to
   diagonal entries of the Hessian, and couples each distance to its own image alone.
2. Each distance is eliminated. That leaves a curvature c for each image, and so the Hessian
   H = A' diag(c) A in the weights, which `images` factorises.
3. The sides of rows are dense, and so are two rank-one terms in each risk's Hessian. They are kept
   as a border C, with multipliers y, and are solved for through their Schur complement:

       H dw + C' y = p                (F + C H^-1 C') y = q + C H^-1 p
       C dw - F y  = -q               dw = H^-1 (p - C' y)

F has on its diagonal each side's D, and 1 or -1 for each rank-one term; step 2 adds to it.
"""

from typing import NamedTuple

import numpy as np
import scipy
from scipy.linalg import lu_factor, lu_solve

from service.model.arrays import Indices, Matrix, Vector
from service.solvers.interior_point.images import DIAGONAL_INFLATION
from service.solvers.interior_point.smooth import SmoothProgram, totals_by_index

# Keeps square roots above zero, since they are divided by. Its square is still a normal float64.
_TINY = 1e-150
# Refinement ends at this residual, which is near the rounding error of terms of order one.
_NEGLIGIBLE_RESIDUAL = 1e-13
# It also ends at this share of the Lagrangian's gradient, since a step removes only about as much.
_RELATIVE_RESIDUAL = 0.01


class NewtonDirection(NamedTuple):
    weights: Matrix  # (T, width)
    distances: Vector
    duals: Vector  # one for each constraint


class Linearisation:
    """A smooth program's values and first derivatives, at given weights, distances and duals.

    constraints          each g, which is at most 0 where it holds
    objective_size       the total of the absolute values of the objective's terms
    risks                each risk's value
    risk_jacobian        (risks, sums): the risks' gradients in the sums
    risk_multipliers     each risk's coefficient in the Lagrangian, leaving out its aversion
    thetas               2 aversion + multiplier / risk: the Lagrangian's slope in risk^2 / 2
    sum_multipliers      the Lagrangian's slope in each sum
    monomial_slopes      each monomial's derivative in its variable
    impact_roots         the square root of the variable of each monomial of power 1.5
    image_gradient, weight_gradient, distance_gradient       those of the Lagrangian
    """

    def __init__(
        self, program: SmoothProgram, weights: Matrix, distances: Vector, duals: Vector
    ) -> None:
        self.program = program
        images = program.images.of(weights)
        monomials = self._evaluate_monomials(np.concatenate((images, distances)))
        sums = totals_by_index(program.monomial_sums, monomials, program.constants.size)
        sums = sums + program.constants
        self._evaluate_risks(sums)
        of_risks = (program.aversions * self.risks + program.of_risks[0]) @ self.risks
        self.objective_size = np.abs(monomials[: program.sum_starts[1]]).sum() + of_risks
        self.constraints = self._constraint_values(images, distances, sums)
        self._differentiate_lagrangian(duals)

    def _evaluate_monomials(self, variables: Vector) -> Vector:
        program = self.program
        x = variables[program.variables] - program.origins
        self.impact_roots = np.sqrt(np.maximum(x[program.impacts], _TINY))
        values, self.monomial_slopes = program.coefficients * x, program.coefficients.copy()
        self.monomial_slopes[program.squares] = 2 * values[program.squares]
        self.monomial_slopes[program.impacts] *= 1.5 * self.impact_roots
        values[program.squares] *= x[program.squares]
        values[program.impacts] *= self.impact_roots
        return values

    def _evaluate_risks(self, sums: Vector) -> None:
        variance, robust = self.program.variance_sums, self.program.robust_sums
        self.risks = np.sqrt(sums[variance] + sums[robust] ** 2 + _TINY)
        self.risk_jacobian = np.zeros((self.risks.size, sums.size))
        each = np.arange(self.risks.size)
        self.risk_jacobian[each, variance] = 0.5 / self.risks
        self.risk_jacobian[each, robust] = sums[robust] / self.risks

    def _constraint_values(self, images: Vector, distances: Vector, sums: Vector) -> Vector:
        program = self.program
        offsets = images[program.distance_images] - program.kinks
        above, below = offsets - distances, -program.two_sided * offsets - distances
        bounds = program.bound_signs * (images[program.bound_images] - program.bounds)
        sides = (program.of_sums @ sums + program.of_risks @ self.risks)[1:] - program.side_bounds
        return np.concatenate((above, below, bounds, sides))

    def _differentiate_lagrangian(self, duals: Vector) -> None:
        program, size = self.program, self.program.images.size
        above, below, bounds, sides = program.split(duals)
        self.risk_multipliers = program.of_risks[0] + sides @ program.of_risks[1:]
        self.thetas = 2 * program.aversions + self.risk_multipliers / self.risks
        through_risks = (self.thetas * self.risks) @ self.risk_jacobian
        self.sum_multipliers = program.of_sums[0] + sides @ program.of_sums[1:] + through_risks
        slopes = self.monomial_slopes * self.sum_multipliers[program.monomial_sums]
        gradient = totals_by_index(program.variables, slopes, size + above.size)
        self.image_gradient = gradient[:size] + program.total_by_image(
            above - program.two_sided * below, program.bound_signs * bounds
        )
        self.weight_gradient = program.images.adjoint(self.image_gradient)
        self.distance_gradient = gradient[size:] - above - below


class NewtonSystem:
    """The factorised system at a point. The predictor and all its correctors share it.

    `diagonal` is each constraint's D, and `regularisation` is added to the diagonal of H. The
    border is held as C = B J: B is its gradients in the sums, and J is the sums' Jacobian.
    """

    def __init__(self, point: Linearisation, diagonal: Vector, regularisation: float) -> None:
        self.point, self._program = point, point.program
        self._diagonal, self._regularisation = self._program.split(diagonal), regularisation
        self._eliminate_distances_and_bounds()
        self._solve_hessian = self._program.images.factorise(self._curvature, regularisation)
        self._border = self._border_in_sums()
        self._differentiate_sums()
        self._factorise_border()

    def _eliminate_distances_and_bounds(self) -> None:
        """Steps 1 and 2. Let a distance have the curvature h, let a and b be the D of its two
        constraints, and let s be 1 if it is two-sided and else 0. It then moves by

            dd = (its right-hand side) * inverse pivot + dx * coupling
            inverse pivot = 1 / (h + 1/a + 1/b),    coupling = (1/a - s/b) * inverse pivot

        and adds 1/a + s/b - coupling^2 / inverse pivot to its image's curvature. Each is put over
        the denominator a + b + h a b, so that nothing cancels however far apart a and b are.
        """
        program, point, size = self._program, self.point, self._program.images.size
        squares, impacts, count = program.squares, program.impacts, program.distance_images.size
        above, below, bounds, _ = self._diagonal
        weighted = program.coefficients * point.sum_multipliers[program.monomial_sums]
        of_squares = totals_by_index(
            program.variables[squares], 2 * weighted[squares], size + count
        )
        of_impacts = totals_by_index(
            program.variables[impacts] - size, weighted[impacts] / point.impact_roots, count
        )
        curvature = of_squares[size:] + 0.75 * of_impacts  # (d^1.5)'' = 0.75 / sqrt(d)
        mirrored = program.two_sided * above
        denominator = above + below + curvature * above * below
        self._inverse_pivots = above * below / denominator
        self._couplings = (below - mirrored) / denominator
        added = ((1 + program.two_sided) ** 2 + curvature * (mirrored + below)) / denominator
        self._curvature = of_squares[:size] + program.total_by_image(added, 1 / bounds)

    def _border_in_sums(self) -> Matrix:
        """B, of shape (sides + 2 risks, sums). As a function of the sums, a risk gives the
        Lagrangian the Hessian theta e e' - (multiplier / risk) g g', where e picks out its robust
        sum and g is its gradient. The square roots of those two terms follow the sides."""
        program, point = self._program, self.point
        sides = program.of_sums[1:] + program.of_risks[1:] @ point.risk_jacobian
        positive = np.zeros(point.risk_jacobian.shape)
        positive[np.arange(point.risks.size), program.robust_sums] = np.sqrt(point.thetas)
        negative = np.sqrt(point.risk_multipliers / point.risks)[:, None] * point.risk_jacobian
        return np.vstack((sides, positive, negative))

    def _differentiate_sums(self) -> None:
        """The sums' Jacobian in the distances; and J (sums - 1, T, width), that in the weights when
        each distance follows its image. J leaves out the objective's sum, which no border has."""
        program, slopes, size = self._program, self.point.monomial_slopes, self._program.images.size
        variables = program.variables
        whole = self._by_sum(slopes, variables, size + program.distance_images.size)
        self._distance_jacobian = whole[:, size:]
        image_of = np.append(np.arange(size), program.distance_images)
        coupling_of = np.append(np.ones(size), self._couplings)
        in_images = self._by_sum(slopes * coupling_of[variables], image_of[variables], size)[1:]
        self._jacobian = program.images.adjoint(in_images.toarray())

    def _by_sum(self, entries: Vector, columns: Indices, width: int) -> "scipy.sparse.csr_array":
        """A matrix with a row for each sum, from an entry and a column for each monomial."""
        starts = self._program.sum_starts
        return scipy.sparse.csr_array((entries, columns, starts), (starts.size - 1, width))

    def _factorise_border(self) -> None:
        """Step 3. A risk makes the Schur complement indefinite, so it is factorised by LU."""
        border, ones = self._border, np.ones(self.point.risks.size)
        self._solved_jacobian = self._solve_hessian(self._jacobian)  # H^-1 J'
        by_distance = self._distance_jacobian
        through_distances = (by_distance * self._inverse_pivots @ by_distance.T).toarray()
        diagonal = np.diag(np.concatenate((self._diagonal.sides, ones, -ones)))
        self._corner = border @ through_distances @ border.T + diagonal  # F
        through_weights = np.tensordot(self._jacobian, self._solved_jacobian, ((1, 2), (1, 2)))
        schur = self._corner + border[:, 1:] @ through_weights @ border[:, 1:].T
        schur[np.diag_indices(len(schur))] *= DIAGONAL_INFLATION
        self._schur_factor = lu_factor(schur, check_finite=False) if schur.size else None

    def direction(self, residuals: Vector, refinements: int) -> NewtonDirection:
        """For a residual of each constraint, with at most so many rounds of refinement."""
        program, point, diagonal = self._program, self.point, self._diagonal
        # Reduce the right-hand side, as the matrix was.
        above, below, bounds, sides = program.split(residuals)
        above, below = above / diagonal.above, below / diagonal.below
        bounds = bounds / diagonal.bounds
        distance_rhs = above + below - point.distance_gradient
        image_rhs = program.total_by_image(
            program.two_sided * below - above + self._couplings * distance_rhs,
            -program.bound_signs * bounds,
        )
        weight_rhs = program.images.adjoint(image_rhs) - point.weight_gradient
        border_rhs = self._border @ (
            self._distance_jacobian @ (self._inverse_pivots * distance_rhs)
        )
        border_rhs[: sides.size] += sides

        weights, images, multipliers = self._solve_refined(weight_rhs, border_rhs, refinements)

        # Substitute back, for the moves of the distances and then of the eliminated duals.
        followed = images[program.distance_images]
        distance_rhs = distance_rhs - multipliers @ self._border @ self._distance_jacobian
        distances = self._inverse_pivots * distance_rhs + self._couplings * followed
        duals = (
            above + (followed - distances) / diagonal.above,
            below - (program.two_sided * followed + distances) / diagonal.below,
            bounds + program.bound_signs * images[program.bound_images] / diagonal.bounds,
            multipliers[: sides.size],
        )
        return NewtonDirection(weights, distances, np.concatenate(duals))

    def _solve_refined(
        self, weight_rhs: Matrix, border_rhs: Vector, refinements: int
    ) -> tuple[Matrix, Vector, Vector]:
        """Returns dw, A dw and y. Near the optimum the elimination loses digits, which iterative
        refinement wins back. It stops once a round fails to halve the residual."""
        images, border, jacobian = self._program.images, self._border[:, 1:], self._jacobian
        weights, multipliers = self._solve(weight_rhs, border_rhs)
        moved, previous_error = images.of(weights), np.inf
        for _ in range(refinements):
            weight_residual = (
                weight_rhs
                - images.adjoint(self._curvature * moved)
                - self._regularisation * weights
                - np.tensordot(multipliers @ border, jacobian, 1)
            )
            border_residual = (
                border_rhs + border @ np.tensordot(jacobian, weights) - self._corner @ multipliers
            )
            error = max(np.abs(weight_residual).max(), np.abs(border_residual).max(initial=0.0))
            enough = _RELATIVE_RESIDUAL * np.abs(self.point.weight_gradient).max()
            if error <= max(_NEGLIGIBLE_RESIDUAL, enough) or error > previous_error / 2:
                break
            more_weights, more_multipliers = self._solve(weight_residual, border_residual)
            weights, multipliers = weights + more_weights, multipliers + more_multipliers
            moved, previous_error = images.of(weights), error
        return weights, moved, multipliers

    def _solve(self, weight_rhs: Matrix, border_rhs: Vector) -> tuple[Matrix, Vector]:
        """dw and y, for the right-hand sides p and q."""
        weights, border = self._solve_hessian(weight_rhs), self._border[:, 1:]
        multipliers = border_rhs + border @ np.tensordot(self._jacobian, weights)
        if self._schur_factor is not None:
            multipliers = lu_solve(self._schur_factor, multipliers, check_finite=False)
        return weights - np.tensordot(multipliers @ border, self._solved_jacobian, 1), multipliers
