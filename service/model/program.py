"""The convex part of a problem in canonical form, which all solvers and their check share.

    minimise    separable(w) + risk_aversion * risk(w)^2 + sum of coefficient * form(w)
                + sum over the soft constraints of priority * violation
    subject to  the hard constraints

A constraint is a row, on one scalar form; a block, on each group's sum; or a box, on each weight.
Together they are the program's parts. One is hard if its priority is infinite.
"""

from collections.abc import Container, Iterable
from dataclasses import dataclass, replace
from math import inf, sqrt
from typing import NamedTuple, Self, TypeAlias, TypeVar

import numpy as np

from service.lazy import cached_property
from service.model import forms
from service.model.arrays import Indices, Mask, Matrix, Vector, filled
from service.model.separable_terms import ALL_ASSETS, IMPACT, KINKS, SLOPE, SQUARE, SeparableTerms

Form = TypeVar("Form", bound=forms.Form)
# As a weight: a dollar in a billion. It is about the least that a general solver reaches.
HARD_TOLERANCE = 1e-9
NO_BOUND = 1e6  # a bound this many scales away means none, and would only hurt accuracy
_MEETING = 1e-12  # bounds that cross by no more than this differ only by rounding
INTERNAL = -1  # the `limit` of a row or box that the caller did not write


def hard_tolerance(scale: float) -> float:
    """How far a hard limit may be missed, for a quantity of this typical slope: 1e-9, less when
    the quantity is small, and more only past what float64 resolves."""
    return max(HARD_TOLERANCE * min(1.0, scale), 1e-13 * scale)


class Row(NamedTuple):
    """lower <= form(w) <= upper. `priority` is the penalty per unit of violation, `scale` is the
    form's, and `limit` is the index of the problem's limit that it states."""

    form: forms.ScalarForm
    lower: float
    upper: float
    priority: float
    scale: float
    limit: int

    @property
    def tolerance(self) -> float:
        return hard_tolerance(self.scale)

    def violation(self, value: float) -> float:
        return max(value - self.upper, self.lower - value, 0.0)


class ObjectiveTerm(NamedTuple):
    """coefficient * form(w), added to the objective. Where rows and objective terms are numbered
    together, the rows are 0, 1, 2, ... and the terms are -1, -2, -3, ..., which is ~0, ~1, ~2."""

    form: forms.Risk | forms.Nonseparable
    coefficient: float


class Box(NamedTuple):
    """lower <= w <= upper. The limit's own quantity moves by 1 when w_i moves by `size`."""

    lower: Vector
    upper: Vector
    priority: float
    limit: int
    size: Vector | float = 1.0
    rule: str | None = None  # the name of the `rules.Rule` that an internal box stands for

    @property
    def two_sided(self) -> bool:
        """Whether both ends come from one `max` on a trade's size."""
        return isinstance(self.size, np.ndarray)


class Block(NamedTuple):
    """lower <= the groups' sums <= upper, with a bound for each group. Its scale is 1, that of a
    weight."""

    lower: Vector
    upper: Vector
    priority: float
    limit: int
    form: forms.GroupSums

    @property
    def bounded(self) -> Mask:
        return (self.lower > -inf) | (self.upper < inf)

    def violations(self, weights: Vector) -> Vector:
        values = self.form.values(weights)
        return np.maximum(np.maximum(values - self.upper, self.lower - values), 0.0)

    def row(self, group: int) -> Row:
        """One group's constraint, as a row."""
        form = self.form.weighted(1.0 * (np.arange(self.lower.size) == group))
        bounds = float(self.lower[group]), float(self.upper[group])
        return Row(form, *bounds, self.priority, 1.0, self.limit)


@dataclass(frozen=True)
class Program:
    separable: SeparableTerms
    risk: forms.Risk
    risk_aversion: float
    rows: tuple[Row, ...]
    boxes: tuple[Box, ...]
    blocks: tuple[Block, ...] = ()
    constant: float = 0.0  # the maximised objective is this minus the minimised one
    cash_return: float = 0.0  # what a unit of cash earns in the objective
    objective_terms: tuple[ObjectiveTerm, ...] = ()

    @property
    def size(self) -> int:
        return self.separable.slope.size

    @property
    def centres(self) -> Matrix:
        """(P, n): the weights at which the separable terms may have kinks."""
        return self.separable.centres

    @property
    def parts(self) -> tuple[Row | Block | Box, ...]:
        return *self.rows, *self.blocks, *self.boxes

    @property
    def sums(self) -> tuple[Row | Block, ...]:
        """The constraints that couple the assets."""
        return *self.rows, *self.blocks

    @cached_property
    def terms(self) -> dict[int, Row | ObjectiveTerm]:
        """The rows and the objective terms, by their numbers."""
        return dict(enumerate(self.rows)) | {~c: x for c, x in enumerate(self.objective_terms)}

    @cached_property
    def hard_bounds(self) -> tuple[Vector, Vector]:
        """The lower and upper bounds on each weight that the hard boxes leave. They may cross."""
        lower, upper = filled(self.size, -inf), filled(self.size, inf)
        for box in self.boxes:
            if box.priority == inf:
                np.maximum(lower, box.lower, out=lower)
                np.minimum(upper, box.upper, out=upper)
        # Bounds that meet but for rounding, as 0.3 - 0.1 and 0.2 do, fix the weight.
        if np.count_nonzero(crossed := lower > upper):
            np.copyto(lower, upper, where=crossed & (lower <= upper + _MEETING))
        return lower, upper

    @cached_property
    def risks(self) -> dict[forms.RiskKey, forms.Risk]:
        """The distinct volatilities that the objective and the rows use."""
        used = {form.key: form for form in self.forms_of(forms.Risk)}
        if self.risk_aversion > 0:
            used[self.risk.key] = self.risk
        return used

    def rows_of(self, kind: type[Form] | tuple[type[Form], ...]) -> list[tuple[int, Row, Form]]:
        """The rows whose form is of this class, each with its number and that form."""
        return [(j, row, row.form) for j, row in enumerate(self.rows) if isinstance(row.form, kind)]

    def objective_terms_of(self, kind: type[Form]) -> list[tuple[Form, float]]:
        """The objective's terms whose form is of this class, as forms and coefficients."""
        return [(form, c) for form, c in self.objective_terms if isinstance(form, kind)]

    def forms_of(self, kind: type[Form] | tuple[type[Form], ...]) -> list[Form]:
        """The forms of this class, in the rows and in the objective's terms."""
        return [term.form for term in self.terms.values() if isinstance(term.form, kind)]

    @cached_property
    def has_nonseparable_terms(self) -> bool:
        """Whether it has any that the dual Newton method cannot take. That method takes variances
        and sums of the largest weights, and no other function of several weights."""
        return bool(self.objective_terms) or any(
            type(form) is not forms.SumOfLargest for _, _, form in self.rows_of(forms.Nonseparable)
        )

    @cached_property
    def typical_slope(self) -> float:
        """The objective's largest typical slope per unit of weight, without the soft limits."""
        sizes = (
            np.vecdot(self.separable.coefficients, self.separable.coefficients) / self.size
        ).tolist()
        curvature = self.risk_aversion and self.risk_aversion * self.risk.scale() ** 2
        # A curved term is taken at a tenth of its coefficient, as for a move of some percent.
        curved = 0.1 * max(sqrt(sizes[IMPACT]), 0.1 * sqrt(sizes[SQUARE]), curvature)
        others = (term.coefficient * term.form.scale() for term in self.objective_terms)
        return max(sqrt(sizes[SLOPE]), sqrt(sum(sizes[KINKS:]) / 3), curved, *others)

    @cached_property
    def scale(self) -> float:
        """What solvers divide the objective by: its typical slope, or failing that the soft
        limits'."""
        if self.typical_slope:
            return self.typical_slope
        soft = [part.priority * getattr(part, "scale", 1.0) for part in self.parts]
        return max((priority for priority in soft if priority < inf), default=0.0) or 1.0

    def penalties(self, weights: Matrix, assets: Indices | slice = ALL_ASSETS) -> Matrix | float:
        """The penalty of each of `assets` for being outside its soft boxes."""
        total: Matrix | float = 0.0
        for box in self.boxes:
            if box.priority < inf:
                outside = np.maximum(box.lower[assets] - weights, weights - box.upper[assets])
                size = box.size if isinstance(box.size, float) else box.size[assets]
                total = total + box.priority / size * np.maximum(outside, 0)
        return total

    def keeps_sums(self, weights: Vector) -> bool:
        """Whether the hard rows and blocks hold."""
        rows = (row for row in self.rows if row.priority == inf)
        blocks = (block for block in self.blocks if block.priority == inf)
        return all(row.violation(row.form.value(weights)) <= row.tolerance for row in rows) and all(
            block.violations(weights).max() <= HARD_TOLERANCE for block in blocks
        )

    def with_parts(self, parts: Iterable[Row | Block | Box]) -> Self:
        """The same objective under these constraints alone."""
        given = list(parts)
        rows = tuple(part for part in given if isinstance(part, Row))
        blocks = tuple(part for part in given if isinstance(part, Block))
        boxes = tuple(part for part in given if isinstance(part, Box))
        return replace(self, rows=rows, blocks=blocks, boxes=boxes)

    def with_box(self, lower: Vector, upper: Vector) -> Self:
        return replace(self, boxes=(*self.boxes, Box(lower, upper, inf, INTERNAL)))

    def tilted(self, slopes: Vector) -> Self:
        """With slopes'w added to what it minimises."""
        separable = self.separable.copy()
        separable.slope[:] += slopes
        return replace(self, separable=separable)

    def without_objective(self) -> Self:
        """The feasibility problem of its hard constraints."""
        none = SeparableTerms.none(self.centres)
        bare = replace(
            self,
            separable=none,
            risk_aversion=0.0,
            constant=0.0,
            cash_return=0.0,
            objective_terms=(),
        )
        return bare.with_parts(part for part in self.parts if part.priority == inf)

    def softened(self, priority: float, limits: Container[int] | None = None) -> Self:
        """The elastic program: hard rows and blocks, or only those of `limits`, become soft, at
        `priority` per scale of violation. With all of them so, it is feasible whenever its boxes
        are."""
        return self.with_parts(
            part._replace(priority=priority / getattr(part, "scale", 1.0))
            if part.priority == inf
            and not isinstance(part, Box)
            and (limits is None or part.limit in limits)
            else part
            for part in self.parts
        )


# Programs that are solved as one. The first is of the first period's weights. A plan's later
# periods each add two: one of their trades, as if those were weights, and one of their weights.
Stages: TypeAlias = tuple[Program, ...]


def scale_of(stages: Stages) -> float:
    """The scale of the sum of their objectives."""
    return max(x.typical_slope for x in stages) or max(x.scale for x in stages)


def by_stage(weights: Matrix) -> list[Vector]:
    """Each stage's variables, from the weights (T, n) of a plan's periods."""
    later = zip(np.diff(weights, axis=0), weights[1:], strict=True)
    return [weights[0], *(vector for pair in later for vector in pair)]
