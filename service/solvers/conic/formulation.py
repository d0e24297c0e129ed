"""A structure as a CVXPY problem that follows the DPP rules."""

from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

from service.model.arrays import Vector
from service.model.forms import Centre
from service.solvers.conic.layout import Numbers, RowShape, Structure

Expression: TypeAlias = Any  # CVXPY's operators carry no types


class Formulation:
    """Numbers named in `constants` are built in; the rest become parameters."""

    def __init__(self, structure: Structure, numbers: Numbers, constants: frozenset[str]) -> None:
        self.structure = structure
        self.weights = cp.Variable(structure.size)
        self.parameters: dict[str, cp.Parameter] = {}
        self.constraints: list[Any] = []
        self.row_constraints: list[list[tuple[int, Any]]] = []
        self.concentration_constraints: dict[int, Any] = {}
        self.risk_constraints: dict[Centre, dict[str, Any]] = {}
        self._numbers, self._constants = numbers, constants
        self._distances: dict[Centre, Expression] = {}
        self._parts: dict[Centre, Expression] = {}
        self._charges: list[Expression] = [self._leaf("cost") @ self.weights]
        self._add_costs()
        for index, shape in enumerate(structure.rows):
            self._add_row(index, shape)
        self._add_boxes()
        self.problem = cp.Problem(cp.Minimize(sum(self._charges)), self.constraints)
        self._numbers = {}

    def assign(self, numbers: Numbers) -> None:
        for name, parameter in self.parameters.items():
            parameter.value = numbers[name]

    def quantity(self, index: int, shape: RowShape) -> Expression:
        match shape.form:
            case "linear":
                return self._leaf(f"row{index}") @ self.weights
            case "abs":
                return self._leaf(f"row{index}") @ self._distance(Centre(shape.detail))
            case "risk":
                return cp.norm2(self._risk_parts(Centre(shape.detail)))
            case "largest":
                level, above = cp.Variable(), cp.Variable(self.structure.size, nonneg=True)
                covered = self._require(self._distance(Centre.ZERO) <= level + above)
                self.concentration_constraints[index] = covered
                return shape.detail * level + cp.sum(above)

    def _leaf(self, name: str, nonneg: bool = False) -> Expression:
        value: Vector = self._numbers[name]
        if name in self._constants:
            return value
        if name not in self.parameters:
            self.parameters[name] = cp.Parameter(value.shape, nonneg=nonneg)
        return self.parameters[name]

    def _require(self, constraint: Any) -> Any:
        self.constraints.append(constraint)
        return constraint

    def _offset(self, centre: Centre) -> Expression:
        return self.weights - self._leaf(f"centre{centre}") if centre else self.weights

    def _distance(self, centre: Centre) -> Expression:
        """A variable for |w - centre|, since parameter times |w - parameter| is not DPP."""
        if centre not in self._distances:
            distance = self._distances[centre] = cp.Variable(self.structure.size)
            self.constraints += [
                distance >= self._offset(centre),
                distance >= -self._offset(centre),
            ]
        return self._distances[centre]

    def _risk_parts(self, centre: Centre) -> Expression:
        """Each part has a variable of its own, so that the check can read its dual."""
        if centre not in self._parts:
            structure, x = self.structure, self.weights
            if centre:
                x = cp.Variable(structure.size)
                self._require(x == self._offset(centre))
            parts = [cp.Variable(structure.rank)]
            links = {"common": self._require(x @ self._leaf("root") == parts[-1])}
            if structure.specific:
                parts.append(cp.Variable(structure.size))
                specific = cp.multiply(self._leaf("specific"), x)
                links["specific"] = self._require(specific == parts[-1])
            if structure.robust:
                parts.append(cp.Variable(1))
                robust = self._leaf("robust") @ self._distance(centre)
                links["robust"] = self._require(robust <= parts[-1])
            self._parts[centre], self.risk_constraints[centre] = cp.hstack(parts), links
        return self._parts[centre]

    def _add_costs(self) -> None:
        structure = self.structure
        for centre in structure.kinks:
            self._charges.append(self._leaf(f"kink{centre}") @ self._distance(centre))
        if structure.impact:
            # Cones are best conditioned near one, and a typical trade is about 1 / n.
            sizes = cp.power(structure.size * self._distance(Centre.HOLDINGS), 1.5)
            self._charges.append(self._leaf("impact", nonneg=True) @ sizes / structure.size**1.5)
        if structure.variance is not None:
            variance = cp.sum_squares(self._risk_parts(structure.variance))
            self._charges.append(self._leaf("aversion", nonneg=True) * variance)

    def _add_row(self, index: int, shape: RowShape) -> None:
        quantity, sides = self.quantity(index, shape), []
        for side in shape.sides:
            excess = quantity - self._leaf(f"row{index}bound{side}")
            if shape.soft:
                violation = cp.Variable(nonneg=True)
                self._charges.append(self._leaf(f"row{index}priority") * violation)
                sides.append((side, self._require(side * excess <= violation)))
            else:
                sides.append(
                    (side or 1, self._require(side * excess <= 0 if side else excess == 0))
                )
        self.row_constraints.append(sides)

    def _add_boxes(self) -> None:
        for index, shape in enumerate(self.structure.boxes):
            assets = np.flatnonzero(np.frombuffer(shape.assets, dtype=bool))
            excess = self.weights[assets] - self._leaf(f"box{index}")
            if shape.soft:
                violations = cp.Variable(assets.size, nonneg=True)
                self._charges.append(self._leaf(f"box{index}priority") @ violations)
                self._require(shape.side * excess <= violations)
            else:
                self._require(shape.side * excess <= 0 if shape.side else excess == 0)
