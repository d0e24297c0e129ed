"""All that the CVXPY path knows of each class of form. `FORM_SHAPES` is its table.

A form's shape is what is left of it without its numbers. Shapes are part of the cache's key, so two
forms may have equal shapes only if one compiled problem serves both. Each class here says how its
form is laid out, how it is stated in CVXPY, how its duals are read back, and whether OSQP takes it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Self, TypeAlias, TypeVar

import cvxpy as cp
import numpy as np

from service.model import forms
from service.model.arrays import Vector
from service.model.forms.general import Expression
from service.model.forms.scenario_risk import DEVIATIONS, DRAWDOWNS, Measure
from service.model.separable_terms import Centre

if TYPE_CHECKING:
    from service.solvers.conic.formulation import CvxpyFormulation

FormT = TypeVar("FormT", bound=forms.ScalarForm)
Numbers: TypeAlias = dict[str, Vector]  # a program's data, by the name of its CVXPY parameter
MATRIX_PREFIX = "matrix"  # of the names of the large numbers, which the cache may build in
# For the cache's estimate of memory: the variables that a term needs for each asset, with those of
# the cones that CVXPY adds. Too low a count risks the budget; too high a one only caches less.
VARIABLES_PER_IMPACT = 2
VARIABLES_PER_SQUARE = 6
_VARIABLES_PER_LOGARITHM = 3
_VARIABLES_PER_SCENARIO = 3  # for each scenario, and not each asset


class NotQuadratic(Enum):
    """Why OSQP cannot take a program. Of several reasons, the caller is told the first here."""

    IMPACT = "market impact"
    CVXPY_FORM = "a cost or a limit that only CVXPY can state"
    LOGARITHMS = "risk budgets"
    RISK = "a risk limit"
    SEMIDEVIATION = "a semideviation"
    CURVED_SUM = "a limit on effective holdings, or on a trading cost that is not linear"


class FormSlot(NamedTuple):
    """Where a form is laid out."""

    numbers: Numbers  # the form adds its own to these
    name: str  # with which the names of its numbers begin
    scale: float  # the form is stated divided by this
    risks: list[forms.RiskKey]  # the program's distinct risks, in order


class FormShape(ABC, Generic[FormT]):
    """A subclass is a frozen dataclass, so that it can be compared and hashed."""

    is_affine: ClassVar[bool] = False  # only then may a row be stated as an equality
    is_cacheable: ClassVar[bool] = True

    @classmethod
    @abstractmethod
    def lay_out(cls, form: FormT, slot: FormSlot) -> Self:
        """Stores the form's numbers in the slot, and returns its shape."""

    @abstractmethod
    def state(self, problem: "CvxpyFormulation", name: str) -> Expression:
        """The expression of (form - constant) / scale, from the numbers stored under `name`. A
        nonseparable form also names, by `require_with_duals`, the constraint that has its duals."""

    @staticmethod
    def constant(form: FormT) -> float:
        """The constant that `state` leaves out. It is taken off the row's bounds instead."""
        return 0.0

    @staticmethod
    def minorant_duals(form: FormT, duals: Vector) -> Vector:
        """From the duals of the constraint that `state` named, those that `form.minorant` takes."""
        return duals / form.scale()

    @staticmethod
    def not_quadratic(form: FormT) -> NotQuadratic | None:
        """Why OSQP cannot take the form; or None if it can."""
        return None

    def added_variables(self, assets: int) -> int:
        """About how many variables it adds to the compiled problem, beside those that it shares."""
        return 0

    def kink_centres(self) -> tuple[int, ...]:
        """The centres of a piecewise linear form's kinks. Each has a shared vector of distances."""
        return ()


@dataclass(frozen=True)
class _LinearShape(FormShape[forms.Linear]):
    is_affine = True

    @classmethod
    def lay_out(cls, form: forms.Linear, slot: FormSlot) -> Self:
        slot.numbers[slot.name] = form.coefficients / slot.scale
        return cls()

    def state(self, problem: "CvxpyFormulation", name: str) -> Expression:
        return problem.number(name) @ problem.weights

    @staticmethod
    def constant(form: forms.Linear) -> float:
        return form.constant


@dataclass(frozen=True)
class _SeparableSumShape(FormShape[forms.SeparableSum]):
    centre: int
    parts: tuple[str, ...]  # the names of the form's fields that are not None

    @classmethod
    def lay_out(cls, form: forms.SeparableSum, slot: FormSlot) -> Self:
        every_part = ("coefficients", "slopes", "impact", "squares")
        parts = tuple(part for part in every_part if getattr(form, part) is not None)
        for part in parts:
            slot.numbers[f"{slot.name}{part}"] = getattr(form, part) / slot.scale
        return cls(form.centre, parts)

    def state(self, problem: "CvxpyFormulation", name: str) -> Expression:
        return sum(problem.separable_part(f"{name}{x}", x, self.centre) for x in self.parts)

    @staticmethod
    def constant(form: forms.SeparableSum) -> float:
        return 0.0 if form.slopes is None else -float(form.slopes @ form.origin)

    @staticmethod
    def not_quadratic(form: forms.SeparableSum) -> NotQuadratic | None:
        is_curved = form.impact is not None or form.squares is not None
        return NotQuadratic.CURVED_SUM if is_curved else None

    def added_variables(self, assets: int) -> int:
        of_impact = VARIABLES_PER_IMPACT * ("impact" in self.parts)
        return assets * (of_impact + VARIABLES_PER_SQUARE * ("squares" in self.parts))


@dataclass(frozen=True)
class _PiecewiseLinearShape(FormShape[forms.PiecewiseLinear]):
    centres: tuple[int, ...]  # those at which some asset has a kink

    @classmethod
    def lay_out(cls, form: forms.PiecewiseLinear, slot: FormSlot) -> Self:
        kinks = {centre: kink for centre, kink in enumerate(form.separable.kinks) if kink.any()}
        for centre, kink in kinks.items():
            slot.numbers[f"{slot.name}at{centre}"] = kink / slot.scale
        slot.numbers[slot.name] = form.separable.slope / slot.scale
        return cls(tuple(kinks))

    def state(self, problem: "CvxpyFormulation", name: str) -> Expression:
        kinks = (problem.separable_part(f"{name}at{p}", "coefficients", p) for p in self.centres)
        return sum(kinks, problem.number(name) @ problem.weights)

    @staticmethod
    def constant(form: forms.PiecewiseLinear) -> float:
        return float(form.constants.sum())

    def kink_centres(self) -> tuple[int, ...]:
        return self.centres


@dataclass(frozen=True)
class _RiskNormShape(FormShape[forms.Risk]):
    """The norm of a risk's parts. Rows and the objective's variance share those parts, so their
    numbers and duals are handled once for the program, and not here."""

    risk_index: int  # in `ProgramStructure.risks`

    @classmethod
    def lay_out(cls, form: forms.Risk, slot: FormSlot) -> Self:
        return cls(slot.risks.index(form.key))

    def state(self, problem: "CvxpyFormulation", name: str) -> Expression:
        return cp.norm2(problem.risk_parts(self.risk_index))

    @staticmethod
    def not_quadratic(form: forms.Risk) -> NotQuadratic | None:
        return NotQuadratic.RISK


@dataclass(frozen=True)
class _SumOfLargestShape(FormShape[forms.SumOfLargest]):
    """The least, over a threshold t, of count t + sum_i max(|w_i| - t, 0)."""

    count: int

    @classmethod
    def lay_out(cls, form: forms.SumOfLargest, slot: FormSlot) -> Self:
        return cls(form.count)

    def state(self, problem: "CvxpyFormulation", name: str) -> Expression:
        threshold, excesses = cp.Variable(), cp.Variable(problem.structure.size, nonneg=True)
        problem.require_with_duals(name, problem.distance(Centre.ZERO) <= threshold + excesses)
        return self.count * threshold + cp.sum(excesses)

    def added_variables(self, assets: int) -> int:
        return assets


@dataclass(frozen=True)
class _ScenarioRiskShape(FormShape[forms.ScenarioRisk]):
    """After Rockafellar and Uryasev; for drawdowns, Chekhlov, Uryasev and Zabarankin.

    A tail is the least, over a threshold t, of t + caps' max(losses - t, 0). A drawdown is a tail
    of depths u >= 0, with u_s >= u_(s-1) + loss_s. A deviation has t = 0, and a semideviation is
    the norm of sqrt(caps) max(losses, 0).
    """

    measure: Measure
    scenarios: int

    @classmethod
    def lay_out(cls, form: forms.ScenarioRisk, slot: FormSlot) -> Self:
        matrix, constants = form.as_matrix()
        slot.numbers[f"{MATRIX_PREFIX}{slot.name}"] = matrix / slot.scale
        slot.numbers[slot.name] = constants / slot.scale
        power = 0.5 if form.measure == "semideviation" else 1
        slot.numbers[f"{slot.name}caps"] = form.caps**power
        return cls(form.measure, form.caps.size)

    def state(self, problem: "CvxpyFormulation", name: str) -> Expression:
        excesses = cp.Variable(self.scenarios, nonneg=True)
        losses = problem.number(f"{MATRIX_PREFIX}{name}") @ problem.weights + problem.number(name)
        caps = problem.number(f"{name}caps", nonneg=True)
        threshold: Expression = 0.0 if self.measure in DEVIATIONS else cp.Variable()
        ceiling = threshold + excesses
        if self.measure in DRAWDOWNS:
            depths = cp.Variable(self.scenarios + 1, nonneg=True)
            problem.require(depths[1:] <= ceiling)
            ceiling = depths[1:] - depths[:-1]
        problem.require_with_duals(name, losses <= ceiling)
        if self.measure == "semideviation":
            return cp.norm2(cp.multiply(caps, excesses))
        return threshold + caps @ excesses

    @staticmethod
    def not_quadratic(form: forms.ScenarioRisk) -> NotQuadratic | None:
        return NotQuadratic.SEMIDEVIATION if form.measure == "semideviation" else None

    def added_variables(self, assets: int) -> int:
        return _VARIABLES_PER_SCENARIO * self.scenarios


@dataclass(frozen=True)
class _LogBarrierShape(FormShape[forms.LogBarrier]):
    """The logarithms are of multiples of an equal share, since cones are best conditioned near one.
    That changes the form by a constant, which does not matter in an objective."""

    assets: bytes  # a boolean mask of those that have a budget

    @classmethod
    def lay_out(cls, form: forms.LogBarrier, slot: FormSlot) -> Self:
        used = form.budgets > 0
        slot.numbers[slot.name] = form.budgets[used]
        return cls(used.tobytes())

    def state(self, problem: "CvxpyFormulation", name: str) -> Expression:
        used = np.flatnonzero(np.frombuffer(self.assets, dtype=bool))
        multiples = cp.Variable(used.size)
        problem.require_with_duals(name, multiples / used.size == problem.weights[used])
        return -problem.number(name, nonneg=True) @ cp.log(multiples)

    @staticmethod
    def minorant_duals(form: forms.LogBarrier, duals: Vector) -> Vector:
        by_asset = np.zeros(form.budgets.size)
        by_asset[form.budgets > 0] = duals
        return by_asset

    @staticmethod
    def not_quadratic(form: forms.LogBarrier) -> NotQuadratic | None:
        return NotQuadratic.LOGARITHMS

    def added_variables(self, assets: int) -> int:
        return _VARIABLES_PER_LOGARITHM * assets


@dataclass(frozen=True)
class _CvxpyFormShape(FormShape[forms.CvxpyForm]):
    """The form states itself, on a copy of the weights. The dual of "weights = copy" is then its
    subgradient, times its multiplier."""

    is_cacheable = False  # the form builds its numbers into its expression
    form: forms.CvxpyForm

    @classmethod
    def lay_out(cls, form: forms.CvxpyForm, slot: FormSlot) -> Self:
        slot.numbers[slot.name] = np.array(1 / slot.scale)
        return cls(form)

    def state(self, problem: "CvxpyFormulation", name: str) -> Expression:
        copy = cp.Variable(problem.structure.size)
        problem.require_with_duals(name, problem.weights == copy)
        return problem.number(name) * self.form.expression(copy)

    @staticmethod
    def minorant_duals(form: forms.CvxpyForm, duals: Vector) -> Vector:
        return duals

    @staticmethod
    def not_quadratic(form: forms.CvxpyForm) -> NotQuadratic | None:
        return NotQuadratic.CVXPY_FORM


FORM_SHAPES = forms.FormTable[type[FormShape[Any]]](
    {
        forms.Linear: _LinearShape,
        forms.SeparableSum: _SeparableSumShape,
        forms.PiecewiseLinear: _PiecewiseLinearShape,
        forms.Risk: _RiskNormShape,
        forms.SumOfLargest: _SumOfLargestShape,
        forms.ScenarioRisk: _ScenarioRiskShape,
        forms.LogBarrier: _LogBarrierShape,
        forms.CvxpyForm: _CvxpyFormShape,
    }
)
