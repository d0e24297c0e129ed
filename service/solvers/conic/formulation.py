"""States a program's structure as a CVXPY problem.

The problem follows CVXPY's rules of disciplined parametrised programming (DPP), so that it is
compiled once and then solved for any numbers. Those rules forbid a product of two expressions that
both have parameters, which is why distances and the parts of risks are variables of their own.
"""

from typing import Any, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np
from scipy import sparse

from service.model.arrays import Mask, Vector
from service.model.forms.general import Expression
from service.model.separable_terms import IMPACT, KINKS, SLOPE, SQUARE, Centre
from service.solvers.conic.form_shapes import MATRIX_PREFIX, Numbers
from service.solvers.conic.layout import (
    EQUAL,
    LOWER,
    UPPER,
    BlockShape,
    BoxShape,
    ProgramStructure,
    RowShape,
    term_name,
)

CvxpyConstraint: TypeAlias = Any
# What a `SeparableSum` calls each row of `SeparableTerms.coefficients`. The other rows are kinks.
_PART_NAMES = {SLOPE: "slopes", SQUARE: "squares", IMPACT: "impact"}


class RiskConstraints(NamedTuple):
    """The constraints that define a risk's parts, as in `forms.Risk.parts`; None for no part."""

    common: CvxpyConstraint
    specific: CvxpyConstraint | None
    robust: CvxpyConstraint | None


class CvxpyFormulation:
    """A CVXPY `problem`, and those of its constraints whose duals the check needs.

    Numbers that are named in `constants` are built in. The rest become parameters, which have no
    values until `assign` is called.
    """

    def __init__(
        self, structure: ProgramStructure, numbers: Numbers, constants: frozenset[str]
    ) -> None:
        self.structure = structure
        self.weights = cp.Variable(structure.size)
        self.parameters: dict[str, cp.Parameter] = {}
        self.constraints: list[CvxpyConstraint] = []
        # For each side of each row or block: its dual's sign, a block's groups, and its constraint.
        self.row_constraints: list[list[tuple[int, CvxpyConstraint]]] = []
        self.block_constraints: list[list[tuple[int, Mask, CvxpyConstraint]]] = []
        self.form_constraints: dict[str, CvxpyConstraint] = {}  # by `term_name`
        self.risk_constraints: dict[int, RiskConstraints] = {}  # by the index in `structure.risks`
        self._numbers, self._constants = numbers, constants
        self._distances: dict[int, Expression] = {}
        self._risk_parts: dict[int, Expression] = {}
        self._costs: list[Expression] = []

        self._add_separable_objective_and_variance()
        for j, row in enumerate(structure.rows):
            self._add_row(term_name(j), row)
        for c, term in enumerate(structure.objective_terms):
            self._add_objective_term(term_name(~c), term)
        for b, block in enumerate(structure.blocks):
            self._add_block(f"block{b}", block)
        for index, box in enumerate(structure.boxes):
            self._add_box(f"box{index}", box)
        self.problem = cp.Problem(cp.Minimize(sum(self._costs)), self.constraints)
        # A cached problem should not hold on to the numbers. Only `group_sums` may yet need some.
        self._numbers = {name: numbers[name] for name in constants if name.startswith("centre")}

    @classmethod
    def without_parameters(
        cls, structure: ProgramStructure, numbers: Numbers
    ) -> "CvxpyFormulation":
        return cls(structure, numbers, frozenset(numbers))

    def assign(self, numbers: Numbers) -> None:
        for name, parameter in self.parameters.items():
            parameter.value = numbers[name]

    def number(self, name: str, nonneg: bool = False) -> Expression:
        """The parameter of this name; or its value, if it is built in."""
        value: Vector = self._numbers[name]
        if name in self._constants:
            return value
        if name not in self.parameters:
            self.parameters[name] = cp.Parameter(value.shape, nonneg=nonneg)
        return self.parameters[name]

    def require(self, constraint: CvxpyConstraint) -> CvxpyConstraint:
        self.constraints.append(constraint)
        return constraint

    def require_with_duals(self, name: str, constraint: CvxpyConstraint) -> None:
        """Adds the constraint whose duals select the minorant of the form of this name."""
        self.form_constraints[name] = self.require(constraint)

    def _offset(self, centre: int) -> Expression:
        """w - centre."""
        return self.weights - self.number(f"centre{centre}") if centre else self.weights

    def distance(self, centre: int) -> Expression:
        """A variable (n,) that is at least |w - centre|, which all terms share."""
        if centre not in self._distances:
            distance = self._distances[centre] = cp.Variable(self.structure.size)
            self.require(distance >= self._offset(centre))
            self.require(distance >= -self._offset(centre))
        return self._distances[centre]

    def separable_part(self, name: str, part: str, centre: int) -> Expression:
        """One of the four parts of a `forms.SeparableSum`, with the coefficients of this name.
        Slopes multiply w and not w - centre, so they leave out a constant."""
        if part == "slopes":
            return self.number(name) @ self.weights
        if part == "coefficients":
            return self.number(name) @ self.distance(centre)
        # Cones are best conditioned near one, and a typical trade is about 1 / n.
        size, power = self.structure.size, 1.5 if part == "impact" else 2
        powers = cp.power(size * self.distance(centre), power)
        return self.number(name, nonneg=True) @ powers / size**power

    def risk_parts(self, index: int) -> Expression:
        """The vector whose norm is a risk over its scale. Each of its parts is a variable, so that
        the constraint which defines it has a dual for the check."""
        if index in self._risk_parts:
            return self._risk_parts[index]
        risk, size, x = self.structure.risks[index], self.structure.size, self.weights
        if risk.centre:
            x = cp.Variable(size)
            self.require(x == self._offset(risk.centre))
        root = self.number(f"{MATRIX_PREFIX}{risk.model}")
        parts, exposures = [cp.Variable(risk.rank)], x
        if risk.factored:
            exposures = cp.Variable(root.shape[0])
            self.require(exposures == x @ self.number(f"{MATRIX_PREFIX}{risk.model}loadings"))
        common, specific, robust = self.require(exposures @ root == parts[-1]), None, None
        if risk.specific:
            parts.append(cp.Variable(size))
            volatilities = self.number(f"specific{risk.model}")
            specific = self.require(cp.multiply(volatilities, x) == parts[-1])
        if risk.robust:
            parts.append(cp.Variable(1))
            worst_case = self.number(f"robust{risk.model}") @ self.distance(risk.centre)
            robust = self.require(worst_case <= parts[-1])
        self.risk_constraints[index] = RiskConstraints(common, specific, robust)
        self._risk_parts[index] = cp.hstack(parts)
        return self._risk_parts[index]

    def group_sums(self, shape: BlockShape, groups: Mask) -> Expression:
        """For each of these groups, the sum over its members of size |x| + tilt x, where
        x = w - centre. It may add the constraints of a distance."""
        members = np.frombuffer(shape.members, dtype=np.int64)
        assets = np.flatnonzero(members >= 0)
        entries = np.ones(assets.size), (members[assets], assets)
        indicator = sparse.csr_array(entries, shape=(groups.size, members.size))[groups]
        # CVXPY fails to compile a parameter times zero, so a part that is zero is left out.
        parts = []
        if shape.side.size:
            parts.append(shape.side.size * self.distance(shape.centre))
        if shape.side.tilt:
            parts.append(shape.side.tilt * self._offset(shape.centre))
        return indicator @ sum(parts[1:], parts[0])

    def _add_separable_objective_and_variance(self) -> None:
        structure = self.structure
        for kind in structure.separable:
            part = _PART_NAMES.get(kind, "coefficients")
            centre = kind - KINKS if kind >= KINKS else Centre.HOLDINGS
            self._costs.append(self.separable_part(f"separable{kind}", part, centre))
        if structure.variance is not None:
            variance = cp.sum_squares(self.risk_parts(structure.variance))
            self._costs.append(self.number("aversion", nonneg=True) * variance)

    def _add_objective_term(self, name: str, shape: RowShape) -> None:
        """In epigraph form, since its coefficient and its expression both have parameters."""
        coefficient, value = self.number(f"{name}priority"), cp.Variable()
        self.require(shape.form.state(self, name) <= value)
        self._costs.append(coefficient * value)

    def _add_row(self, name: str, shape: RowShape) -> None:
        value, sides = shape.form.state(self, name), []
        for side in shape.sides:
            excess = value - self.number(f"{name}bound{side}")
            if shape.soft:
                violation = cp.Variable(nonneg=True)
                self._costs.append(self.number(f"{name}priority") * violation)
                sides.append((side, self.require(side * excess <= violation)))
            elif side == EQUAL:
                sides.append((UPPER, self.require(excess == 0)))
            else:
                sides.append((side, self.require(side * excess <= 0)))
        self.row_constraints.append(sides)

    def _add_block(self, name: str, shape: BlockShape) -> None:
        sides = []
        for side, mask in zip((LOWER, UPPER), shape.bounded, strict=True):
            if (groups := np.frombuffer(mask, dtype=bool)).any():
                excess = side * (self.group_sums(shape, groups) - self.number(f"{name}bound{side}"))
                allowed = cp.Variable(groups.sum(), nonneg=True) if shape.soft else 0.0
                if shape.soft:
                    self._costs.append(self.number(f"{name}priority") * cp.sum(allowed))
                sides.append((side, groups, self.require(excess <= allowed)))
        self.block_constraints.append(sides)

    def _add_box(self, name: str, shape: BoxShape) -> None:
        assets = np.flatnonzero(np.frombuffer(shape.assets, dtype=bool))
        excess = self.weights[assets] - self.number(name)
        if shape.soft:
            violations = cp.Variable(assets.size, nonneg=True)
            self._costs.append(self.number(f"{name}priority") @ violations)
            self.require(shape.side * excess <= violations)
        else:
            self.require(excess == 0 if shape.side == EQUAL else shape.side * excess <= 0)
