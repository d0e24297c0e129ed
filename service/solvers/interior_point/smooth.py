"""The smooth program that the interior-point method solves.

Its variables are the weights w, through their images x = A w, and distances d, which take the place
of absolute values and positive parts. It is built from sums of powers, and from risks:

    sum_j  = constant_j + the total of its monomials, coefficient (variable - origin)^power
    risk_r = sqrt(sum_(variance of r) + sum_(robust part of r)^2)

    minimise    sum_0 + the total over r of (aversion_r risk_r^2 + coefficient_r risk_r)
    subject to  x_i - kink <= d                      for each distance
                -(x_i - kink) <= d,  or  0 <= d      as the distance is two-sided or one-sided
                sign (x_i - bound) <= 0              for each bound
                sign (sum + risk - bound) <= 0       for each side of a row

A variable is an image or a distance, and a power is 1, 1.5 or 2. A bound or a side may instead be
an equality. It may also be soft: violating it then costs its `cap` per unit, which is the same as
keeping its dual at or below the cap.
"""

from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

import numpy as np

from service.model.arrays import Indices, Vector
from service.solvers.interior_point.images import Images

OBJECTIVE = 0  # the number of the objective's sum


class RowSide(NamedTuple):
    """The constraint sign (sum + risk - bound) <= 0."""

    sum_index: int
    risk_index: int | None
    sign: float
    bound: float
    cap: float  # on its dual; infinite if it is hard
    is_equality: bool


class RiskSums(NamedTuple):
    """The numbers of the two sums in sqrt(variance + robust^2)."""

    variance: int
    robust: int


class ByConstraint(NamedTuple):
    """A vector with an entry for each constraint, split by the kind of constraint."""

    above: Vector  # x - kink <= d
    below: Vector  # -(x - kink) <= d, or 0 <= d
    bounds: Vector
    sides: Vector


class _GrowingTable:
    """A table of numbers that grows by blocks of rows."""

    def __init__(self, width: int) -> None:
        self._blocks, self._count = [np.zeros((width, 0))], 0

    def add(self, *columns: Vector | Indices | float) -> Indices:
        """Broadcasts the columns to one length, and returns the new rows' numbers."""
        block = np.array(np.broadcast_arrays(*columns), dtype=float)
        self._blocks.append(block)
        self._count += block.shape[1]
        return np.arange(self._count - block.shape[1], self._count)

    def columns(self) -> list[Vector]:
        return list(np.concatenate(self._blocks, axis=1))


@dataclass
class SmoothBuilder:
    """Collects the parts of a `SmoothProgram`.

    In the end the distances are numbered after the images. Until it is known how many images there
    are, distance k is the variable ~k, that is -1 - k.
    """

    images: Images
    constants: list[float] = field(default_factory=lambda: [0.0])  # one for each sum
    sides: list[RowSide] = field(default_factory=list)
    risks: list[RiskSums] = field(default_factory=list)
    # The objective's coefficients of risk^2 and of risk, by the risk's number.
    risk_aversions: dict[int, float] = field(default_factory=dict)
    risk_coefficients: dict[int, float] = field(default_factory=dict)
    monomials: _GrowingTable = field(default_factory=lambda: _GrowingTable(5))
    distances: _GrowingTable = field(default_factory=lambda: _GrowingTable(3))
    bounds: _GrowingTable = field(default_factory=lambda: _GrowingTable(6))

    def new_sum(self) -> int:
        self.constants.append(0.0)
        return len(self.constants) - 1

    def new_risk(self) -> tuple[int, RiskSums]:
        """Returns the risk's number, and its two sums, which are empty."""
        self.risks.append(RiskSums(self.new_sum(), self.new_sum()))
        return len(self.risks) - 1, self.risks[-1]

    def add_monomials(
        self,
        sum_index: int,
        variables: Indices,
        coefficients: Vector | float,
        *,
        origins: Vector | float = 0.0,
        power: float = 1.0,
    ) -> None:
        """Only distances may have the power 1.5."""
        self.monomials.add(sum_index, variables, coefficients, origins, power)

    def add_distances(self, images: Indices, kinks: Vector, *, two_sided: bool) -> Indices:
        """Adds d >= |x - kink|, or d >= max(x - kink, 0), and returns the distances' numbers."""
        return self.distances.add(images, kinks, two_sided)

    def add_bounds(
        self,
        images: Indices,
        sign: int,
        bounds: Vector | float,
        *,
        caps: Vector | float = inf,
        barriers: Vector | float = 0.0,
        is_equality: bool = False,
    ) -> Indices:
        """Adds sign (x - bound) <= 0, and returns the bounds' numbers. Each also adds
        -barrier log(slack) to the objective."""
        return self.bounds.add(images, sign, bounds, caps, barriers, is_equality)


class SmoothProgram:
    """The finished program, as flat arrays. Constraints are in the order of `ByConstraint`."""

    def __init__(self, builder: SmoothBuilder) -> None:
        self.images = builder.images
        self._set_sums(builder)
        self._set_objective_and_sides(builder)
        self._set_constraints(builder)

    def _set_sums(self, builder: SmoothBuilder) -> None:
        """Monomials are sorted by their sums, so that they are the entries of a CSR Jacobian."""
        sums, variables, coefficients, origins, powers = builder.monomials.columns()
        variables = np.where(variables < 0, self.images.size - 1 - variables, variables)
        order = np.argsort(sums, kind="stable")
        self.monomial_sums = sums[order].astype(np.int64)
        self.variables = variables[order].astype(np.int64)
        self.coefficients, self.origins = coefficients[order], origins[order]
        self.squares = np.flatnonzero(powers[order] == 2)
        self.impacts = np.flatnonzero(powers[order] == 1.5)
        self.constants = np.array(builder.constants)
        self.sum_starts = np.searchsorted(self.monomial_sums, np.arange(self.constants.size + 1))
        self.variance_sums, self.robust_sums = np.array(builder.risks, np.int64).reshape(-1, 2).T

    def _set_objective_and_sides(self, builder: SmoothBuilder) -> None:
        """Apart from its aversions, the objective is row 0 of of_sums @ sums + of_risks @ risks.
        The further rows are the sides, each of which is at most its entry of `side_bounds`."""
        sides, risks = builder.sides, len(builder.risks)
        self.aversions = np.zeros(risks)
        self.aversions[list(builder.risk_aversions)] = list(builder.risk_aversions.values())
        self.of_sums = np.zeros((len(sides) + 1, self.constants.size))
        self.of_risks = np.zeros((len(sides) + 1, risks))
        self.of_sums[0, OBJECTIVE] = 1.0
        self.of_risks[0, list(builder.risk_coefficients)] = list(builder.risk_coefficients.values())
        for j, side in enumerate(sides, 1):
            self.of_sums[j, side.sum_index] = side.sign
            if side.risk_index is not None:
                self.of_risks[j, side.risk_index] = side.sign
        self.side_bounds = np.array([side.sign * side.bound for side in sides])

    def _set_constraints(self, builder: SmoothBuilder) -> None:
        distance_images, self.kinks, self.two_sided = builder.distances.columns()
        bound_images, self.bound_signs, self.bounds, caps, barriers, equal = (
            builder.bounds.columns()
        )
        self.distance_images = distance_images.astype(np.int64)
        self.bound_images = bound_images.astype(np.int64)
        # These three have an entry for each constraint. A distance's two are hard inequalities.
        zeros, sides = np.zeros(2 * distance_images.size), builder.sides
        self.caps = np.concatenate((zeros + inf, caps, [side.cap for side in sides]))
        self.barriers = np.concatenate((zeros, barriers, np.zeros(len(sides))))
        self.is_equality = np.concatenate((zeros, equal, [side.is_equality for side in sides])) > 0
        self.first_side = zeros.size + caps.size

    def split(self, values: Vector) -> ByConstraint:
        count, last = self.distance_images.size, self.first_side
        return ByConstraint(
            values[:count], values[count : 2 * count], values[2 * count : last], values[last:]
        )

    def total_by_image(self, by_distance: Vector, by_bound: Vector) -> Vector:
        """For each image, the total of the values of the distances and bounds that are on it."""
        size = self.images.size
        of_distances = totals_by_index(self.distance_images, by_distance, size)
        return of_distances + totals_by_index(self.bound_images, by_bound, size)


def totals_by_index(indices: Indices, values: Vector, size: int) -> Vector:
    """Entry i is the total of the values whose index is i."""
    return np.bincount(indices, values, size).astype(float, copy=False)
