"""The duals that the envelope's search moves, laid out as one vector y of numbers of order one.

An entry of y is a dual times its constraint's scale, over the objective's scale. An inequality has
an entry for each finite side. First come the constraints that are linear in the items' positions,
led by the factor exposures; then the nonlinear ones, which are given by their coefficients on the
cells. A dual that is not in y keeps a fixed value, which still gives a valid bound.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np

from service.construction.nonconvex.bound import BoundDuals, LagrangianBounds, Node
from service.construction.nonconvex.cells import Cells
from service.model import forms
from service.model.arrays import Indices, Matrix, Vector
from service.model.program import Row
from service.model.separable_terms import SeparableTerms

# The largest scaled dual of a hard constraint. It is the priority that the search's solves give
# one, and keeps the dual function bounded on a node that has no feasible portfolio.
_LARGEST_DUAL = 1e4
# Groups of one limit whose duals move. Each adds a row to the Hessian, and the rest seldom bind.
_MOST_GROUPS = 150
_MOST_NONLINEAR_GROUPS = 15  # fewer, since each of these stores coefficients for every cell
_LEAST_THETA = 1e-7  # scaled. The dual function divides by theta, so it must stay positive


class Slot(NamedTuple):
    """One entry of y: where its dual is in `BoundDuals`, and its constraint's bound."""

    field: str
    address: tuple[int, ...]  # the index in that field: two numbers, if it is a tuple of arrays
    scale: float  # of the constraint
    bound: float  # unscaled, and less the constraint's constant
    low: float  # the range of the scaled dual
    high: float


class DualLayout:
    """Converts between y and `BoundDuals`, and holds the scaled constraints of y's entries.

    `linear` (entries, items) has the coefficients of the linear ones, and `nonlinear` (entries, 4,
    cells) those of the rest. The first `unbounded` entries may take any value. `variance_slots`
    has, for each variance term, the index of its theta and those of its exposures' duals.
    """

    def __init__(
        self, bounds: LagrangianBounds, hints: list[BoundDuals], typical_weight: float
    ) -> None:
        """`hints` are the duals of some solutions, and show which groups matter."""
        program, pieces = self._program, self._pieces = bounds.program, bounds.pieces
        self._bounds, self.typical_weight = bounds, typical_weight
        soft_boxes = [box for box in program.boxes if box.priority < inf]
        soft_bounds = [side for box in soft_boxes for side in (box.lower, box.upper)]
        kinks = [*program.centres[self._kinked_centres()], *soft_bounds]
        self.cells = Cells.of(pieces, bounds.ends, kinks)
        self._linear_entries: list[tuple[Slot, Vector]] = []
        self._nonlinear_entries: list[tuple[Slot, Matrix]] = []
        for v, variance in enumerate(bounds.variances):
            self._add_exposures(v, variance.form)
        self.unbounded = len(self._linear_entries)
        self._add_links(hints)
        self._add_rows()
        self._add_groups(hints)
        self._add_variances()
        self._add_nonconvex_limits()
        self.slots = [slot for slot, _ in (*self._linear_entries, *self._nonlinear_entries)]
        self.linear = np.array([coefficients for _, coefficients in self._linear_entries]).reshape(
            -1, pieces.items.size
        )
        self.nonlinear = np.array([terms for _, terms in self._nonlinear_entries])
        numbers = np.array([(x.scale, x.bound, x.low, x.high) for x in self.slots])
        self._scales, self._bound, self._low, self._high = numbers.T
        self.linear /= self._scales[: len(self.linear), None]
        self.nonlinear /= self._scales[len(self.linear) :, None, None]
        self._linear_entries.clear()  # they may be as large as the risk model
        self._count_slots = self._where("counts")
        self.variance_slots = [
            (int(self._where("thetas", v)[0]), self._where("exposures", v))
            for v in range(len(bounds.variances))
        ]

    def ranges(self, node: Node) -> tuple[Vector, Vector, Vector]:
        """For each entry of y at this node: its constraint's scaled bound, and its least and
        greatest value. The dual of a count's side that cannot bind is held at zero."""
        bound, low, high = self._bound.copy(), self._low.copy(), self._high.copy()
        counts = np.column_stack((node.min_counts, node.max_counts)).ravel()
        bound[self._count_slots] = np.where(counts < inf, counts, 0.0)
        idle = self._count_slots[(counts == inf) | ((counts == 0) & (low[self._count_slots] < 0))]
        low[idle] = high[idle] = 0.0
        return bound / self._scales, low, high

    def packed(self, duals: BoundDuals) -> Vector:
        """The y of these duals, clipped to its ranges."""
        values = [_entry(duals, slot)[slot.address[-1]] for slot in self.slots]
        scaled: Vector = np.array(values) * self._scales / self._program.scale
        return np.asarray(np.clip(scaled, self._low, self._high))

    def unpacked(self, y: Vector, fixed_duals: BoundDuals) -> BoundDuals:
        """A copy of `fixed_duals` with the values of y in it. A constraint's two sides add up."""
        fields = {name: getattr(fixed_duals, name) for name in {slot.field for slot in self.slots}}
        copies: dict[str, Any] = {
            name: tuple(map(np.copy, x)) if isinstance(x, tuple) else x.copy()
            for name, x in fields.items()
        }
        duals = replace(fixed_duals, **copies)
        entries = [(_entry(duals, slot), slot.address[-1]) for slot in self.slots]
        for array, index in entries:
            array[index] = 0.0
        for (array, index), value in zip(
            entries, y * self._program.scale / self._scales, strict=True
        ):
            array[index] += value
        return duals

    def fixed_terms(self, fixed_duals: BoundDuals, node: Node) -> Matrix:
        """(4, cells): the scaled Lagrangian at y = 0, without the variance terms."""
        at_zero = self.unpacked(np.zeros(len(self.slots)), fixed_duals)
        lagrangian = self._bounds.lagrangian(at_zero, node, variances=False)
        terms = self.cells.terms(lagrangian.separable) + self.cells.by_piece(
            lagrangian.constants, lagrangian.slopes
        )
        return (terms + self.cells.penalties(self._program)) / self._program.scale

    def _where(self, field: str, *index: int) -> Indices:
        """The entries of y in this field whose address begins with `index`."""
        found = (x.field == field and x.address[: len(index)] == index for x in self.slots)
        return np.flatnonzero(list(found))

    def _kinked_centres(self) -> list[int]:
        """The rows of the program's centres at which some term may have a kink."""
        program, pieces = self._program, self._pieces
        sums = [program.risk, *(part.form for part in program.sums)]
        kinked = {getattr(form, "centre", 0) for form in sums}
        lot_terms = [
            x.exact.separable for x in (pieces.tax, *(gain.terms for gain in pieces.gains)) if x
        ]
        for separable in (program.separable, *lot_terms):
            kinked |= set(np.flatnonzero(separable.kinks.any(axis=1)).tolist())
        return sorted(kinked)

    def _terms(self, form: forms.Separable) -> tuple[Matrix, float]:
        """The form's coefficients (4, cells), and the constant that those leave out."""
        form.add_to(separable := SeparableTerms.none(self._program.centres), 1.0)
        zero = self._program.centres[0]
        return self.cells.terms(separable), form.value(zero) - float(separable.values(zero).sum())

    def _add_exposures(self, v: int, form: forms.Risk) -> None:
        """Each factor exposure of variance term `v` has a dual that may take any value."""
        for f, column in enumerate(form.model.root.T):
            bound = column @ form.origin
            slot = Slot("exposures", (v, f), scale=form.scale(), bound=bound, low=-inf, high=inf)
            self._linear_entries.append((slot, self._pieces.padded(column)))

    def _add_links(self, hints: list[BoundDuals]) -> None:
        """Each group's assets must add up to its position. The largest groups come first."""
        sizes = np.max([np.abs(self._pieces.positions(hint.weights)) for hint in hints], axis=0)
        for large in self._pieces.large:
            for index in np.argsort(-sizes[large.items], kind="stable")[:_MOST_GROUPS].tolist():
                coefficients = self._pieces.padded(
                    1.0 * (large.sums.members == large.groups[index])
                )
                item = large.items.start + index
                coefficients[item] = -1.0
                slot = Slot(
                    "links", (item,), scale=1.0, bound=0.0, low=-_LARGEST_DUAL, high=_LARGEST_DUAL
                )
                self._linear_entries.append((slot, coefficients))

    def _add_rows(self) -> None:
        """Only separable rows' duals move. A risk limit may have a variance term instead."""
        for j, row, _ in self._program.rows_of(forms.Separable):
            self._add_constraint("rows", (j,), row, with_fees=row.limit in self._pieces.cost_limits)

    def _add_groups(self, hints: list[BoundDuals]) -> None:
        """Of each block, the groups whose duals are largest in the hints."""
        for b, block in enumerate(self._program.blocks):
            sizes = np.max([np.abs(hint.blocks[b]) for hint in hints], axis=0)
            ranked = np.argsort(np.where(block.bounded, -sizes, inf), kind="stable")
            most = _MOST_NONLINEAR_GROUPS if block.form.side.size else _MOST_GROUPS
            for g in ranked[: min(block.bounded.sum(), most)].tolist():
                self._add_constraint("blocks", (b, g), block.row(g))

    def _add_variances(self) -> None:
        """Theta multiplies half the specific variance. The robust part has a dual of its own."""
        for v, (form, least, most, cap, _) in enumerate(self._bounds.variances):
            model, scale = form.model, form.scale()
            to_scaled = scale**2 / self._program.scale
            squares = forms.SeparableSum(None, form.centre, form.origin, squares=model.specific / 2)
            terms, constant = self._terms(squares)
            bound, largest = (cap**2 / 2, _LARGEST_DUAL * scale / cap) if cap < inf else (0.0, inf)
            low = least * to_scaled or _LEAST_THETA
            high = max(min(most * to_scaled, largest), low)
            slot = Slot("thetas", (v,), scale=scale**2, bound=bound - constant, low=low, high=high)
            self._nonlinear_entries.append((slot, terms))
            if form.uncertainty:
                sizes = sqrt(form.uncertainty) * model.volatility
                terms, _ = self._terms(forms.SeparableSum(sizes, form.centre, form.origin))
                address = (v, model.root.shape[1])
                slot = Slot("exposures", address, scale=scale, bound=0.0, low=0.0, high=inf)
                self._nonlinear_entries.append((slot, terms))

    def _add_nonconvex_limits(self) -> None:
        """The counts, whose bounds each node sets; realised gains; and large holdings."""
        pieces, cells = self._pieces, self.cells
        for c, counts in enumerate(1.0 * pieces.counts):
            for low, high in ((-_LARGEST_DUAL, 0.0), (0.0, _LARGEST_DUAL)):
                slot = Slot(
                    "counts", (c,), scale=1 / self.typical_weight, bound=0.0, low=low, high=high
                )
                self._nonlinear_entries.append((slot, cells.by_piece(counts)))
        for g, gain in enumerate(pieces.gains):
            row = Row(gain.terms.exact, -inf, gain.most, gain.priority, scale=1.0, limit=gain.limit)
            self._add_constraint("gains", (g,), row)
        for j, large in enumerate(pieces.large):
            terms = cells.by_piece(0 * pieces.fees, large.slopes(pieces.valid.shape))
            slot = Slot("large", (j,), scale=1.0, bound=large.most, low=0.0, high=_LARGEST_DUAL)
            self._nonlinear_entries.append((slot, terms))

    def _add_constraint(
        self, field: str, address: tuple[int, ...], row: Row, with_fees: bool = False
    ) -> None:
        """Gives each side of a separable row a slot. A limit on trading costs counts the fees."""
        entries, terms, constant = _REPRESENTATIONS[row.form](self, row.form, with_fees)
        most = min(row.priority * row.scale / self._program.scale, _LARGEST_DUAL)
        for bound, low, high in _sides(row.lower, row.upper, most):
            slot = Slot(field, address, scale=row.scale, bound=bound - constant, low=low, high=high)
            entries.append((slot, terms))

    def _as_linear(self, form: forms.Linear, _: bool) -> "_Representation":
        return self._linear_entries, self._pieces.padded(form.coefficients), form.constant

    def _as_nonlinear(self, form: forms.Separable, with_fees: bool) -> "_Representation":
        terms, constant = self._terms(form)
        terms += with_fees * self.cells.by_piece(self._pieces.fees)
        return self._nonlinear_entries, terms, constant


# The list that a constraint joins, its coefficients, and the constant that those leave out.
_Representation = tuple[list[tuple[Slot, Matrix]], Matrix, float]
_REPRESENTATIONS: forms.FormTable[Callable[..., _Representation]] = forms.FormTable(
    {forms.Linear: DualLayout._as_linear, forms.Separable: DualLayout._as_nonlinear}
)


def _sides(lower: float, upper: float, most: float) -> Iterator[tuple[float, float, float]]:
    """Each finite bound, with the range of its dual. An equality has one dual of either sign."""
    sides = [(upper, -most, most)] if lower == upper else [(lower, -most, 0), (upper, 0, most)]
    return (side for side in sides if abs(side[0]) < inf)


def _entry(duals: BoundDuals, slot: Slot) -> Vector:
    """The array that has the slot's dual, at the last index of its address."""
    values = getattr(duals, slot.field)
    array: Vector = values[slot.address[0]] if len(slot.address) == 2 else values
    return array
