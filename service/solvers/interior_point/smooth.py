"""Stages as a smooth program, in the images and in distances d >= |image - place|. A one-sided
distance is only at least image - place, and zero.

A sum adds up terms coefficient * (variable - origin)^power. The objective and each row are one sum,
plus multiples of risks; and a risk is the root of one sum plus the square of another.
"""

from math import inf, sqrt
from typing import Any, Literal, NamedTuple

import numpy as np

from service.model import forms
from service.model.arrays import Indices, Mask, Matrix, Vector
from service.model.forms.scenario_risk import DEVIATIONS, DRAWDOWNS, TAILS
from service.model.program import Program, Row, Stages, scale_of
from service.model.separable_terms import IMPACT, KINKS, SQUARE, Centre, SeparableTerms
from service.solvers.interior_point.images import Images

OBJECTIVE = 0  # its sum


class Side(NamedTuple):
    """sign (sum + risk - bound) <= 0, whose multiplier is at most `cap`."""

    total: int
    risk: int | None
    sign: float
    bound: float
    cap: float
    equal: bool
    owner: tuple[int, int, int | None]  # the stage; and the row, or the block and its group
    unit: float


class RiskSums(NamedTuple):
    variance: int
    robust: int


class Priced(NamedTuple):
    """Where a form's prices are: in the duals of distances or of bounds."""

    among: Literal["distances", "bounds"]
    places: Indices


class Smooth:
    """Distances are numbered -1, -2, ... until the images have all been added."""

    def __init__(self, stages: Stages) -> None:
        self.unit = scale_of(stages)
        further = max(further_variables(stage) for stage in stages)
        self.images = Images(len(stages) // 2 + 1, stages[0].size, further)
        self.constants, self.sides = [0.0], list[Side]()
        self.risks: list[RiskSums] = []
        self.risk_of: dict[tuple[int, forms.RiskKey], int] = {}
        self.aversions: dict[int, float] = {}  # by risk, as the next: its price in the objective
        self.risk_duals: dict[int, float] = {}
        self.priced: dict[tuple[int, int], Priced] = {}  # by stage and number
        self.terms = _Columns(5)  # sum, variable, coefficient, origin, power
        self.distances = _Columns(3)  # image, place, whether it is two-sided
        self.bounds = _Columns(6)  # image, sign, place, cap, aim of slack times multiplier, equal
        for self._stage, program in enumerate(stages):
            self._add_stage(program)

    def _add_stage(self, program: Program) -> None:
        self._assets, self._places = self.images.of_stage(self._stage), program.centres
        self._known, self._further = np.zeros(program.centres.shape, np.int64), 0
        self._lower, self._upper = program.hard_bounds
        self._add_own(OBJECTIVE, program.separable, 1 / self.unit)
        if program.risk_aversion > 0:
            aversion = program.risk_aversion * program.risk.scale() ** 2 / self.unit
            self.aversions[self._risk(program.risk)] = aversion
        self._add_boxes(program)
        for c, (form, price) in enumerate(program.objective_terms):
            scale = price * form.scale() / self.unit
            if (risk := self._add_term(OBJECTIVE, ~c, form, form.scale(), scale)) is not None:
                self.risk_duals[risk] = scale
        for j, row in enumerate(program.rows):
            risk = self._add_term(total := self._new_sum(), j, row.form, row.scale)
            self._add_sides(total, risk, row, (self._stage, j, None))
        for b, block in enumerate(program.blocks):
            for group in np.flatnonzero(block.bounded).tolist():
                row, total = block.row(group), self._new_sum()
                self._add_term(total, b, row.form, 1.0)
                self._add_sides(total, None, row, (self._stage, b, group))

    def _add_term(
        self, total: int, number: int, form: forms.ScalarForm, unit: float, scale: float = 1.0
    ) -> int | None:
        """`scale` times the form over its `unit`; but a risk is only made, and returned."""
        key = self._stage, number
        if isinstance(form, forms.Risk):
            return self._risk(form)
        if isinstance(form, forms.Separable):
            self._add_form(total, form, scale / unit)
        elif isinstance(form, forms.LogBarrier):
            used = form.budgets > 0
            bounds = self.bounds.add(self._assets[used], -1, 0, inf, scale * form.budgets[used], 0)
            self.priced[key] = Priced("bounds", bounds)
        elif isinstance(form, forms.SumOfLargest):  # a tail of the weights and their negatives
            both = np.vstack((each := np.eye(self._assets.size), -each))
            caps = np.full(len(both), 1 / form.count)
            self.priced[key] = self._add_tail(total, scale * form.count, caps, both, 0 * caps)
        else:
            assert isinstance(form, forms.ScenarioRisk)
            return self._add_scenarios(total, key, form, scale)
        return None

    def _new_sum(self) -> int:
        self.constants.append(0.0)
        return len(self.constants) - 1

    def _add_sides(
        self, total: int, risk: int | None, row: Row, owner: tuple[int, int, int | None]
    ) -> None:
        _, lower, upper, priority, unit, _ = row
        equal, cap = lower == upper and priority == inf, priority * unit / self.unit
        for sign, bound in ((1.0, upper), (-1.0, -inf if equal else lower)):
            if abs(bound) < inf:
                self.sides.append(Side(total, risk, sign, bound / unit, cap, equal, owner, unit))

    def _add_boxes(self, program: Program) -> None:
        fixed = self._lower == self._upper
        sides = [(1, np.where(fixed, self._upper, inf), inf, True)]
        sides += [
            (s, np.where(fixed, inf, x), inf, False)
            for s, x in ((-1, self._lower), (1, self._upper))
        ]
        for box in program.boxes:
            if box.priority < inf:
                cap: Any = box.priority / self.unit / box.size
                sides += [(-1, box.lower, cap, False), (1, box.upper, cap, False)]
        for sign, places, cap, equal in sides:
            if (has := np.isfinite(places)).any():
                caps = np.broadcast_to(cap, has.size)[has]
                self.bounds.add(self._assets[has], sign, places[has], caps, 0, equal)

    def _add_form(self, total: int, form: forms.Separable, scale: float) -> None:
        form.add_to(own := SeparableTerms.none(self._places), 1.0)
        self._add_own(total, own, scale)
        zero = self._places[Centre.ZERO]
        self.constants[total] += scale * (form.value(zero) - float(own.values(zero).sum()))

    def _add_own(self, total: int, own: SeparableTerms, scale: float) -> None:
        for layer in filter(own.has, range(len(own.coefficients))):
            used = np.flatnonzero(coefficients := scale * own.coefficients[layer])
            place = layer - KINKS if layer >= KINKS else Centre.HOLDINGS
            variables, origin = self._assets[used], self._places[place, used] * (layer == SQUARE)
            if layer >= IMPACT:
                variables = self._distance(place, used)
            power = {SQUARE: 2.0, IMPACT: 1.5}.get(layer, 1.0)
            self.terms.add(total, variables, coefficients[used], origin, power)

    def _distance(self, place: int, used: Indices) -> Indices:
        known = self._known[place]
        new = used[known[used] == 0]
        known[new] = ~self.distances.add(self._assets[new], self._places[place, new], 1)
        return np.asarray(known[used])

    def _new_risk(self) -> tuple[int, RiskSums]:
        self.risks.append(RiskSums(self._new_sum(), self._new_sum()))
        return len(self.risks) - 1, self.risks[-1]

    def _risk(self, form: forms.Risk) -> int:
        """In its own unit."""
        if (key := (self._stage, form.key)) not in self.risk_of:
            self.risk_of[key], sums = self._new_risk()
            model, unit, used = form.model, form.scale(), form.model.specific > 0
            exposures = self.images.add_block(self._stage // 2, model.root.T / unit)
            self.terms.add(sums.variance, exposures, 1.0, form.origin @ model.root / unit, 2.0)
            specific = model.specific[used] / unit**2
            self.terms.add(sums.variance, self._assets[used], specific, form.origin[used], 2.0)
            sizes = sqrt(form.uncertainty) * model.volatility / unit
            self._add_form(sums.robust, forms.SeparableSum(sizes, form.centre, form.origin), 1.0)
        return self.risk_of[key]

    def _add_scenarios(
        self, total: int, key: tuple[int, int], form: forms.ScenarioRisk, scale: float
    ) -> int | None:
        period, rows, risk = self._stage // 2, rows_of(form), None
        (matrix, offsets), caps = form.as_matrix(rows), form.caps[rows]
        matrix /= form.scale()
        places = -offsets / form.scale()
        if form.measure in TAILS:
            self.priced[key] = self._add_tail(total, scale, caps, matrix, places)
        elif form.measure in DRAWDOWNS:
            # Each depth is at least zero, and at least the one before plus the loss.
            count, likely = caps.size, caps > 0
            first, depths = self._new_variables(count)
            steps = self.images.add_block(
                period, matrix, (first, np.eye(count, k=-1) - np.eye(count))
            )
            self.bounds.add(depths, -1, 0, inf, 0, 0)
            self.priced[key] = Priced("bounds", self.bounds.add(steps, 1, places, inf, 0, 0))
            chosen = first, np.eye(count)[likely]
            self._add_tail(total, scale, caps[likely], 0 * matrix[likely], 0 * caps[likely], chosen)
        else:
            power = 1.0
            if form.measure == "semideviation":
                risk, sums = self._new_risk()
                total, scale, power = sums.variance, 1.0, 2.0
            losses = self.images.add_block(period, matrix)
            self.priced[key] = self._add_excesses(total, scale * caps, losses, places, power)
        return risk

    def _add_tail(
        self,
        total: int,
        scale: float,
        caps: Vector,
        matrix: Matrix,
        places: Vector,
        *others: tuple[int, Matrix],
    ) -> Priced:
        """A level, and caps times the excesses over it."""
        first, level = self._new_variables(1)
        self.terms.add(total, level, scale, 0.0, 1.0)
        less = first, np.full((caps.size, 1), -1.0)
        losses = self.images.add_block(self._stage // 2, matrix, less, *others)
        return self._add_excesses(total, scale * caps, losses, places)

    def _add_excesses(
        self, total: int, caps: Vector, losses: Indices, places: Vector, power: float = 1.0
    ) -> Priced:
        distances = self.distances.add(losses, places, 0)
        self.terms.add(total, ~distances, caps, 0.0, power)
        return Priced("distances", distances)

    def _new_variables(self, count: int) -> tuple[int, Indices]:
        """The first one's number, and their images."""
        first, self._further = self._further, self._further + count
        return first, self._assets[-1] + 1 + np.arange(first, self._further)


def rows_of(form: forms.ScenarioRisk) -> Mask:
    """The scenarios that matter. A path needs even those without a probability."""
    return (form.caps > 0) | (form.measure in DRAWDOWNS)


def further_variables(program: Program) -> int:
    def of(form: forms.ScalarForm) -> int:
        if isinstance(form, forms.ScenarioRisk) and form.measure not in DEVIATIONS:
            return 1 + form.caps.size * (form.measure in DRAWDOWNS)
        return int(isinstance(form, forms.SumOfLargest))

    return sum(of(term.form) for term in program.terms.values())


class _Columns:
    """A table that grows by blocks of rows."""

    def __init__(self, width: int) -> None:
        self._blocks, self._count = [np.zeros((width, 0))], 0

    def add(self, *columns: Vector | Indices | float) -> Indices:
        """Returns the new rows' numbers."""
        self._blocks.append(block := np.array(np.broadcast_arrays(*columns), dtype=float))
        self._count += block.shape[1]
        return np.arange(self._count - block.shape[1], self._count)

    def whole(self) -> list[Vector]:
        return list(np.concatenate(self._blocks, axis=1))
