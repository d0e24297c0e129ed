"""A structure as a CVXPY problem that follows the DPP rules."""

from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from scipy import sparse

from service.model.arrays import Mask, Vector
from service.model.forms.scenario_risk import DEVIATIONS, DRAWDOWNS
from service.model.separable_terms import IMPACT, KINKS, SLOPE, SQUARE, Centre
from service.solvers.conic.layout import BlockShape, Numbers, RowShape, Structure

Expression: TypeAlias = Any  # CVXPY's operators carry no types


class Formulation:
    """Numbers named in `constants` are built in; the rest become parameters."""

    def __init__(self, structure: Structure, numbers: Numbers, constants: frozenset[str]) -> None:
        self.structure = structure
        self.weights = cp.Variable(structure.size)
        self.parameters: dict[str, cp.Parameter] = {}
        self.constraints: list[Any] = []
        self.row_constraints: list[list[tuple[int, Any]]] = []
        self.priced_constraints: dict[int, Any] = {}  # whose duals are a form's prices
        self.block_constraints: list[list[tuple[int, Mask, Any]]] = []
        self.risk_constraints: dict[int, dict[str, Any]] = {}
        self._numbers, self._constants = numbers, constants
        self._distances: dict[int, Expression] = {}
        self._parts: dict[int, Expression] = {}
        self._charges: list[Expression] = []
        self._add_costs()
        for index, shape in enumerate(structure.rows):
            self._add_row(index, shape)
        for number, shape in enumerate(structure.charges):
            price, value = self._leaf(f"row{~number}priority"), cp.Variable()
            self._require(self.quantity(~number, shape) <= value)
            self._charges.append(price * value)
        for index, block in enumerate(structure.blocks):
            self._add_block(f"block{index}", block)
        self._add_boxes()
        self.problem = cp.Problem(cp.Minimize(sum(self._charges)), self.constraints)
        self._numbers = {name: numbers[name] for name in constants if name.startswith("centre")}

    def assign(self, numbers: Numbers) -> None:
        for name, parameter in self.parameters.items():
            parameter.value = numbers[name]

    def quantity(self, index: int, shape: RowShape) -> Expression:
        match shape.form:
            case "linear":
                return self._leaf(f"row{index}") @ self.weights
            case "own":
                return sum(self._sum(f"row{index}{x}", x, shape.detail) for x in shape.layers)
            case "kinked":
                kinks = (
                    self._sum(f"row{index}at{p}", "coefficients", int(p)) for p in shape.layers
                )
                return sum(kinks, self._leaf(f"row{index}") @ self.weights)
            case "risk":
                return cp.norm2(self._risk_parts(shape.detail))
            case "largest":
                level, above = cp.Variable(), cp.Variable(self.structure.size, nonneg=True)
                covered = self._require(self._distance(Centre.ZERO) <= level + above)
                self.priced_constraints[index] = covered
                return shape.detail * level + cp.sum(above)
            case "scenarios":
                return self._scenario_risk(index, shape.layers[0], shape.detail)
            case "cvxpy":
                assert shape.stated is not None
                copy = cp.Variable(self.structure.size)
                self.priced_constraints[index] = self._require(self.weights == copy)
                return self._leaf(f"row{index}") * shape.stated.expression(copy)
            case "logs":
                used = np.flatnonzero(np.frombuffer(shape.assets, dtype=bool))
                held = cp.Variable(used.size)  # in multiples of an equal share, as cones like them
                self.priced_constraints[index] = self._require(
                    held / used.size == self.weights[used]
                )
                return -self._leaf(f"row{index}", nonneg=True) @ cp.log(held)

    def _scenario_risk(self, index: int, measure: str, count: int) -> Expression:
        """After Rockafellar and Uryasev; for drawdowns, Chekhlov, Uryasev and Zabarankin."""
        name, above = f"row{index}", cp.Variable(count, nonneg=True)
        losses = self._leaf(f"root{name}") @ self.weights + self._leaf(name)
        caps = self._leaf(f"{name}caps", nonneg=True)
        level: Expression = 0.0 if measure in DEVIATIONS else cp.Variable()
        room = level + above
        if measure in DRAWDOWNS:
            depths = cp.Variable(count + 1, nonneg=True)
            self._require(depths[1:] <= room)
            room = depths[1:] - depths[:-1]
        self.priced_constraints[index] = self._require(losses <= room)
        if measure == "semideviation":
            return cp.norm2(cp.multiply(caps, above))
        return level + caps @ above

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

    def _offset(self, centre: int) -> Expression:
        return self.weights - self._leaf(f"centre{centre}") if centre else self.weights

    def _distance(self, centre: int) -> Expression:
        """A variable for |w - centre|, since parameter times |w - parameter| is not DPP."""
        if centre not in self._distances:
            distance = self._distances[centre] = cp.Variable(self.structure.size)
            self.constraints += [
                distance >= self._offset(centre),
                distance >= -self._offset(centre),
            ]
        return self._distances[centre]

    def _sum(self, name: str, part: str, centre: int) -> Expression:
        """One part of an own sum. Its slopes multiply the weights, and not their offsets."""
        if part == "slopes":
            return self._leaf(name) @ self.weights
        if part == "coefficients":
            return self._leaf(name) @ self._distance(centre)
        # Cones are best conditioned near one, and a typical trade is about 1 / n.
        size, power = self.structure.size, 1.5 if part == "impact" else 2
        powers = cp.power(size * self._distance(centre), power)
        return self._leaf(name, nonneg=True) @ powers / size**power

    def _risk_parts(self, index: int) -> Expression:
        """Each part has a variable of its own, so that the check can read its dual."""
        if index not in self._parts:
            risk, size, x = self.structure.risks[index], self.structure.size, self.weights
            if risk.centre:
                x = cp.Variable(size)
                self._require(x == self._offset(risk.centre))
            root, exposures, parts = self._leaf(f"root{risk.model}"), x, [cp.Variable(risk.rank)]
            if risk.factored:
                exposures = cp.Variable(root.shape[0])
                self._require(exposures == x @ self._leaf(f"root{risk.model}loadings"))
            links = {"common": self._require(exposures @ root == parts[-1])}
            if risk.specific:
                parts.append(cp.Variable(size))
                specific = cp.multiply(self._leaf(f"specific{risk.model}"), x)
                links["specific"] = self._require(specific == parts[-1])
            if risk.robust:
                parts.append(cp.Variable(1))
                robust = self._leaf(f"robust{risk.model}") @ self._distance(risk.centre)
                links["robust"] = self._require(robust <= parts[-1])
            self._parts[index], self.risk_constraints[index] = cp.hstack(parts), links
        return self._parts[index]

    def _add_costs(self) -> None:
        structure = self.structure
        for layer in structure.layers:
            part = {SLOPE: "slopes", SQUARE: "squares", IMPACT: "impact"}.get(layer, "coefficients")
            centre = layer - KINKS if layer >= KINKS else Centre.HOLDINGS
            self._charges.append(self._sum(f"layer{layer}", part, centre))
        if structure.variance is not None:
            variance = cp.sum_squares(self._risk_parts(structure.variance))
            self._charges.append(self._leaf("aversion", nonneg=True) * variance)

    def group_sums(self, shape: BlockShape, groups: Mask) -> Expression:
        members = np.frombuffer(shape.members, dtype=np.int64)
        assets = np.flatnonzero(members >= 0)
        entries = np.ones(assets.size), (members[assets], assets)
        indicator = sparse.csr_array(entries, shape=(groups.size, members.size))[groups]
        # CVXPY fails to compile a parameter times zero.
        parts = zip(shape.side, (self._distance, self._offset), strict=True)
        first, *rest = (share * part(shape.centre) for share, part in parts if share)
        return indicator @ sum(rest, first)

    def _add_block(self, name: str, shape: BlockShape) -> None:
        sides = []
        for side, mask in zip((-1, 1), shape.bounded, strict=True):
            if (groups := np.frombuffer(mask, dtype=bool)).any():
                excess = side * (self.group_sums(shape, groups) - self._leaf(f"{name}bound{side}"))
                allowed = cp.Variable(groups.sum(), nonneg=True) if shape.soft else 0.0
                if shape.soft:
                    self._charges.append(self._leaf(f"{name}priority") * cp.sum(allowed))
                sides.append((side, groups, self._require(excess <= allowed)))
        self.block_constraints.append(sides)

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
