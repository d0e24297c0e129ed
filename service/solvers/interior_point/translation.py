"""Translates stages into a smooth program. `HANDLERS` says how for each class of form.

The objective is divided by the stages' scale, and each row by its own, so that slopes and duals are
of order one. A form that is not in the table is refused by `solver.uncovered`.
"""

from abc import ABC, abstractmethod
from math import inf, sqrt
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import numpy as np

from service.model import forms
from service.model.arrays import Indices, Mask, Matrix, Vector
from service.model.forms.scenario_risk import DEVIATIONS, DRAWDOWNS, TAILS
from service.model.program import Program, Row, Stages, scale_of
from service.model.separable_terms import IMPACT, KINKS, SQUARE, Centre, SeparableTerms
from service.solvers.interior_point.images import AuxiliaryColumns, Images
from service.solvers.interior_point.smooth import OBJECTIVE, RowSide, SmoothBuilder, SmoothProgram

FormT = TypeVar("FormT", bound=forms.ScalarForm)


class SideOrigin(NamedTuple):
    """The row, or the group of a block, that a side of the smooth program came from."""

    stage: int
    number: int  # of the row or the block
    group: int | None  # None for a row
    scale: float  # by which the side was divided
    sign: float  # 1 for an upper bound or an equality, and -1 for a lower bound


class DualSource(NamedTuple):
    """The constraints whose duals select a form's minorant: bounds, or distances' upper sides."""

    among: Literal["distances", "bounds"]
    numbers: Indices


class Destination(NamedTuple):
    """Where a form is to go: coefficient * form / scale is added to the sum."""

    sum_index: int
    scale: float
    coefficient: float = 1.0


class AddedForm(NamedTuple):
    """A form that is a norm is not added to a sum. It becomes a risk, equal to form / scale, which
    the caller puts into the objective or the sides."""

    risk_index: int | None = None
    duals: DualSource | None = None


class FormFootprint(NamedTuple):
    """What a form adds to the size of the Newton system."""

    auxiliaries: int = 0
    block_rows: int = 0  # without a risk's factors, which forms share
    is_sparse: bool = False  # its blocks are largely zeros, which this method does not exploit


class SmoothTranslation:
    """The smooth program of some stages, and what is needed to read its duals as theirs."""

    def __init__(self, stages: Stages) -> None:
        self.scale = scale_of(stages)
        self.side_origins: list[SideOrigin] = []
        self.risk_indices: dict[tuple[int, forms.RiskKey], int] = {}  # by stage and risk
        self.dual_sources: dict[tuple[int, int], DualSource] = {}  # by stage and term's number
        auxiliaries = max(map(count_auxiliaries, stages))
        self.builder = SmoothBuilder(Images(len(stages) // 2 + 1, stages[0].size, auxiliaries))
        for stage, program in enumerate(stages):
            _StageWriter(self, stage, program).add_all()
        self.program = SmoothProgram(self.builder)


def count_auxiliaries(program: Program) -> int:
    """How many variables its forms need beside the weights."""
    used = (term.form for term in program.terms.values())
    return sum(HANDLERS[form].footprint(form, program.size).auxiliaries for form in used)


class _StageWriter:
    """Adds one stage to a translation. Its public methods are what the handlers build from."""

    def __init__(self, translation: SmoothTranslation, stage: int, program: Program) -> None:
        self._translation, self._stage, self._program = translation, stage, program
        self.builder = translation.builder
        self.assets = self.builder.images.of_stage(stage)
        # By centre and asset, the variable for |w - centre|, or 0 while there is none.
        self._distance_variables = np.zeros(program.centres.shape, np.int64)
        self._auxiliaries_used = 0

    def add_all(self) -> None:
        self._add_separable_objective_and_variance()
        self._add_boxes()
        self._add_objective_terms()
        self._add_rows()
        self._add_groups()

    def _add_separable_objective_and_variance(self) -> None:
        program, scale = self._program, self._translation.scale
        self._add_separable_terms(OBJECTIVE, program.separable, 1 / scale)
        if program.risk_aversion > 0:
            aversion = program.risk_aversion * program.risk.scale() ** 2 / scale
            self.builder.risk_aversions[self.risk_index(program.risk)] = aversion

    def _add_boxes(self) -> None:
        lower, upper = self._program.hard_bounds
        fixed = lower == upper  # two inequalities would leave such a weight no interior
        self._add_finite_bounds(1, np.where(fixed, upper, inf), is_equality=True)
        self._add_finite_bounds(-1, np.where(fixed, inf, lower))
        self._add_finite_bounds(1, np.where(fixed, inf, upper))
        for box in self._program.boxes:
            if box.priority < inf:
                caps = box.priority / self._translation.scale / box.size
                self._add_finite_bounds(-1, box.lower, caps)
                self._add_finite_bounds(1, box.upper, caps)

    def _add_finite_bounds(
        self, sign: int, bounds: Vector, caps: Vector | float = inf, is_equality: bool = False
    ) -> None:
        if (finite := np.isfinite(bounds)).any():
            caps = np.broadcast_to(caps, finite.size)[finite]
            self.builder.add_bounds(
                self.assets[finite], sign, bounds[finite], caps=caps, is_equality=is_equality
            )

    def _add_objective_terms(self) -> None:
        for c, (form, coefficient) in enumerate(self._program.objective_terms):
            scaled = coefficient * form.scale() / self._translation.scale
            risk = self._add_form(~c, form, Destination(OBJECTIVE, form.scale(), scaled))
            if risk is not None:
                self.builder.risk_coefficients[risk] = scaled

    def _add_rows(self) -> None:
        for j, row in enumerate(self._program.rows):
            self._add_row(row, j, group=None)

    def _add_groups(self) -> None:
        for b, block in enumerate(self._program.blocks):
            for group in np.flatnonzero(block.bounded).tolist():
                self._add_row(block.row(group), b, group)

    def _add_row(self, row: Row, number: int, group: int | None) -> None:
        sum_index = self.builder.new_sum()
        risk_index = self._add_form(number, row.form, Destination(sum_index, row.scale))
        is_equality = row.lower == row.upper and row.priority == inf
        cap = row.priority * row.scale / self._translation.scale
        for sign, bound in ((1.0, row.upper), (-1.0, -inf if is_equality else row.lower)):
            if abs(bound) < inf:
                side = RowSide(
                    sum_index=sum_index,
                    risk_index=risk_index,
                    sign=sign,
                    bound=bound / row.scale,
                    cap=cap,
                    is_equality=is_equality,
                )
                self.builder.sides.append(side)
                origin = SideOrigin(self._stage, number, group, row.scale, sign)
                self._translation.side_origins.append(origin)

    def _add_form(self, number: int, form: forms.ScalarForm, to: Destination) -> int | None:
        """Returns the number of the risk that the form became, if it became one."""
        added = HANDLERS[form].add(self, form, to)
        if added.duals is not None:
            self._translation.dual_sources[self._stage, number] = added.duals
        return added.risk_index

    def add_separable(self, sum_index: int, form: forms.Separable, coefficient: float) -> None:
        terms = SeparableTerms.none(self._program.centres)
        form.add_to(terms, 1.0)
        self._add_separable_terms(sum_index, terms, coefficient)
        # The terms leave out a constant, which is the difference between the two at any point.
        zero = self._program.centres[Centre.ZERO]
        constant = form.value(zero) - float(terms.values(zero).sum())
        self.builder.constants[sum_index] += coefficient * constant

    def _add_separable_terms(self, sum_index: int, terms: SeparableTerms, factor: float) -> None:
        """Slopes and squares are monomials in the weights; impact and kinks, in distances."""
        for kind in filter(terms.has, range(len(terms.coefficients))):
            coefficients = factor * terms.coefficients[kind]
            used = np.flatnonzero(coefficients)
            centre = kind - KINKS if kind >= KINKS else Centre.HOLDINGS
            self.builder.add_monomials(
                sum_index,
                self._distances(centre, used) if kind >= IMPACT else self.assets[used],
                coefficients[used],
                origins=self._program.centres[centre, used] if kind == SQUARE else 0.0,
                power={SQUARE: 2.0, IMPACT: 1.5}.get(kind, 1.0),
            )

    def _distances(self, centre: int, assets: Indices) -> Indices:
        """The variables for these assets' |w - centre|. All of the stage's terms share them."""
        variables = self._distance_variables[centre]
        new = assets[variables[assets] == 0]
        kinks = self._program.centres[centre, new]
        variables[new] = ~self.builder.add_distances(self.assets[new], kinks, two_sided=True)
        return np.asarray(variables[assets])

    def risk_index(self, form: forms.Risk) -> int:
        """The number of the risk that equals form / form.scale(). It is added on first use."""
        known, key = self._translation.risk_indices, (self._stage, form.key)
        if key in known:
            return known[key]
        known[key], sums = self.builder.new_risk()
        model, scale, used = form.model, form.scale(), form.model.specific > 0
        exposures = self.add_block(model.root.T / scale)
        self.builder.add_monomials(
            sums.variance, exposures, 1.0, origins=form.origin @ model.root / scale, power=2.0
        )
        specific = model.specific[used] / scale**2
        self.builder.add_monomials(
            sums.variance, self.assets[used], specific, origins=form.origin[used], power=2.0
        )
        robust = sqrt(form.uncertainty) * model.volatility / scale
        self.add_separable(sums.robust, forms.SeparableSum(robust, form.centre, form.origin), 1.0)
        return known[key]

    def add_block(self, matrix: Matrix, *auxiliary: AuxiliaryColumns) -> Indices:
        return self.builder.images.add_block(self._stage // 2, matrix, *auxiliary)

    def new_auxiliaries(self, count: int) -> tuple[int, Indices]:
        """Returns the first one's number among the auxiliary variables, and all their images."""
        first = self._auxiliaries_used
        self._auxiliaries_used += count
        return first, self.assets[-1] + 1 + np.arange(first, first + count)

    def add_tail(
        self, to: Destination, caps: Vector, matrix: Matrix, kinks: Vector, *more: AuxiliaryColumns
    ) -> DualSource:
        """Adds t + caps' max(losses - t, 0), for a new threshold t and losses = matrix w - kinks.
        Its least value over t is the mean loss in the tail, after Rockafellar and Uryasev."""
        first, threshold = self.new_auxiliaries(1)
        self.builder.add_monomials(to.sum_index, threshold, to.coefficient)
        less_threshold = AuxiliaryColumns(first, np.full((caps.size, 1), -1.0))
        losses = self.add_block(matrix, less_threshold, *more)
        return self.add_excesses(to.sum_index, to.coefficient * caps, losses, kinks)

    def add_excesses(
        self, sum_index: int, coefficients: Vector, images: Indices, kinks: Vector, power: float = 1
    ) -> DualSource:
        """Adds coefficients' max(images - kinks, 0)^power."""
        distances = self.builder.add_distances(images, kinks, two_sided=False)
        self.builder.add_monomials(sum_index, ~distances, coefficients, power=power)
        return DualSource("distances", distances)


class SmoothHandler(ABC, Generic[FormT]):
    """All that the interior-point method knows of one class of form."""

    @abstractmethod
    def add(self, writer: _StageWriter, form: FormT, to: Destination) -> AddedForm: ...

    def footprint(self, form: FormT, assets: int) -> FormFootprint:
        return FormFootprint()

    def minorant_duals(self, form: FormT, duals: Vector) -> Vector:
        """From the duals of its `DualSource`, those that the form's `minorant` takes."""
        return duals


class _SeparableHandler(SmoothHandler[forms.Separable]):
    def add(self, writer: _StageWriter, form: forms.Separable, to: Destination) -> AddedForm:
        writer.add_separable(to.sum_index, form, to.coefficient / to.scale)
        return AddedForm()


class _RiskHandler(SmoothHandler[forms.Risk]):
    def add(self, writer: _StageWriter, form: forms.Risk, to: Destination) -> AddedForm:
        return AddedForm(risk_index=writer.risk_index(form))


class _LogBarrierHandler(SmoothHandler[forms.LogBarrier]):
    """-b log w is the barrier of the bound w >= 0, with a barrier parameter that ends at b and not
    at zero. So it can only be in the objective."""

    def add(self, writer: _StageWriter, form: forms.LogBarrier, to: Destination) -> AddedForm:
        used = form.budgets > 0
        barriers = to.coefficient * form.budgets[used]
        bounds = writer.builder.add_bounds(writer.assets[used], -1, 0, barriers=barriers)
        return AddedForm(duals=DualSource("bounds", bounds))

    def minorant_duals(self, form: forms.LogBarrier, duals: Vector) -> Vector:
        return _zero_elsewhere(form.budgets > 0, duals)


class _SumOfLargestHandler(SmoothHandler[forms.SumOfLargest]):
    """The sum of the K largest |w_i| is K times the mean of the K largest among w and -w."""

    def add(self, writer: _StageWriter, form: forms.SumOfLargest, to: Destination) -> AddedForm:
        identity = np.eye(writer.assets.size)
        both_signs = np.vstack((identity, -identity))
        caps = np.full(len(both_signs), 1 / form.count)
        times_count = to._replace(coefficient=to.coefficient * form.count)
        return AddedForm(duals=writer.add_tail(times_count, caps, both_signs, np.zeros(caps.size)))

    def footprint(self, form: forms.SumOfLargest, assets: int) -> FormFootprint:
        return FormFootprint(auxiliaries=1, block_rows=2 * assets, is_sparse=True)

    def minorant_duals(self, form: forms.SumOfLargest, duals: Vector) -> Vector:
        return np.asarray(duals.reshape(2, -1).sum(axis=0))


class _ScenarioRiskHandler(SmoothHandler[forms.ScenarioRisk]):
    """The scenarios' losses, divided by the form's scale, are matrix w - kinks."""

    def add(self, writer: _StageWriter, form: forms.ScenarioRisk, to: Destination) -> AddedForm:
        used = self._used_scenarios(form)
        matrix, constants = form.as_matrix(used)
        matrix /= form.scale()
        caps, kinks = form.caps[used], -constants / form.scale()
        if form.measure in TAILS:
            return AddedForm(duals=writer.add_tail(to, caps, matrix, kinks))
        if form.measure in DRAWDOWNS:
            return AddedForm(duals=self._add_drawdowns(writer, to, caps, matrix, kinks))
        losses = writer.add_block(matrix)
        if form.measure == "semideviation":
            risk_index, sums = writer.builder.new_risk()
            duals = writer.add_excesses(sums.variance, caps, losses, kinks, power=2.0)
            return AddedForm(risk_index, duals)
        duals = writer.add_excesses(to.sum_index, to.coefficient * caps, losses, kinks)
        return AddedForm(duals=duals)

    @staticmethod
    def _add_drawdowns(
        writer: _StageWriter, to: Destination, caps: Vector, matrix: Matrix, kinks: Vector
    ) -> DualSource:
        """Adds a tail of depths u, where u_s >= 0 and u_s >= u_(s-1) + loss_s."""
        count, likely = caps.size, caps > 0
        first, depths = writer.new_auxiliaries(count)
        previous_less_present = AuxiliaryColumns(first, np.eye(count, k=-1) - np.eye(count))
        recurrence = writer.add_block(matrix, previous_less_present)
        writer.builder.add_bounds(depths, -1, 0)
        recurrence_bounds = writer.builder.add_bounds(recurrence, 1, kinks)
        likely_depths = AuxiliaryColumns(first, np.eye(count)[likely])
        writer.add_tail(to, caps[likely], 0 * matrix[likely], 0 * caps[likely], likely_depths)
        return DualSource("bounds", recurrence_bounds)

    def footprint(self, form: forms.ScenarioRisk, assets: int) -> FormFootprint:
        is_path, scenarios = form.measure in DRAWDOWNS, form.caps.size
        thresholds = 0 if form.measure in DEVIATIONS else 1
        depths = scenarios if is_path else 0
        return FormFootprint(thresholds + depths, block_rows=scenarios, is_sparse=is_path)

    def minorant_duals(self, form: forms.ScenarioRisk, duals: Vector) -> Vector:
        return _zero_elsewhere(self._used_scenarios(form), duals)

    @staticmethod
    def _used_scenarios(form: forms.ScenarioRisk) -> Mask:
        """Those that have a probability. A drawdown's path runs through the others too."""
        return (form.caps > 0) | (form.measure in DRAWDOWNS)


def _zero_elsewhere(used: Mask, values: Vector) -> Vector:
    whole = np.zeros(used.size)
    whole[used] = values
    return whole


HANDLERS = forms.FormTable[SmoothHandler[Any]](
    {
        forms.Separable: _SeparableHandler(),
        forms.Risk: _RiskHandler(),
        forms.LogBarrier: _LogBarrierHandler(),
        forms.SumOfLargest: _SumOfLargestHandler(),
        forms.ScenarioRisk: _ScenarioRiskHandler(),
    }
)
