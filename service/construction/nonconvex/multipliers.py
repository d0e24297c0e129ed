"""The multipliers that the envelope's search moves, as one vector of numbers of order one.

First come those of sums that are linear in the units' positions, then those of the other sums.
What is not among them stays at the price that it is given, which still makes a bound.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np

from service.construction.nonconvex.bound import Bounds, Choice, Prices
from service.construction.nonconvex.cells import Cells
from service.model import forms
from service.model.arrays import Indices, Matrix, Vector
from service.model.separable_terms import SeparableTerms

_DEAREST = 1e4  # a hard sum's price, as in the search's solves
_MOST_GROUPS = 150  # of one limit
_LEAST_THETA = 1e-7


class Slot(NamedTuple):
    """Where a multiplier is in `Prices`, and its sum's bounds."""

    field: str
    place: tuple[int, ...]
    unit: float  # of the sum
    bound: float
    low: float
    high: float


class Multipliers:
    def __init__(self, bounds: Bounds, hints: list[Prices], position: float) -> None:
        """`hints` show which groups matter. `position` is a typical weight."""
        program, pieces = self._program, self._pieces = bounds.program, bounds.pieces
        self._bounds, self.position = bounds, position
        places = program.centres
        bends = [side for box in program.boxes if box.priority < inf for side in box[:2]]
        self.cells = Cells.of(pieces, bounds.ends, [*places[self._kinked()], *bends])
        self._lines: list[tuple[Slot, Vector]] = []
        self._curves: list[tuple[Slot, Matrix]] = []
        for v, variance in enumerate(bounds.variances):
            self._add_common(v, variance.form)
        self.free = len(self._lines)  # these have no bounds
        self._add_links(hints)
        self._add_rows()
        self._add_groups(hints)
        self._add_variances()
        self._add_tallies()
        self.slots = [slot for slot, _ in (*self._lines, *self._curves)]
        self.lines = np.array([line for _, line in self._lines]).reshape(-1, pieces.units.size)
        self.curves = np.array([terms for _, terms in self._curves])
        self._units, self._bound, self._low, self._high = np.array([x[2:] for x in self.slots]).T
        self.lines /= self._units[: len(self.lines), None]
        self.curves /= self._units[len(self.lines) :, None, None]
        self._lines.clear()  # they may be as large as the risk model
        self._counts = self._where("counts")
        # For each variance, the place of theta and those of its parts' prices.
        self.cones = [
            (int(self._where("thetas", v)[0]), self._where("exposures", v))
            for v in range(len(bounds.variances))
        ]

    def ranges(self, choice: Choice) -> tuple[Vector, Vector, Vector]:
        """The sums' bounds, and each multiplier's least and most."""
        bound, low, high = self._bound.copy(), self._low.copy(), self._high.copy()
        counts = np.column_stack((choice.fewest, choice.caps)).ravel()
        bound[self._counts] = np.where(counts < inf, counts, 0.0)
        idle = self._counts[(counts == inf) | ((counts == 0) & (low[self._counts] < 0))]
        low[idle] = high[idle] = 0.0
        return bound / self._units, low, high

    def packed(self, prices: Prices) -> Vector:
        values = [_entry(prices, slot)[slot.place[-1]] for slot in self.slots]
        scaled: Vector = np.array(values) * self._units / self._program.scale
        return np.asarray(np.clip(scaled, self._low, self._high))

    def unpacked(self, vector: Vector, rest: Prices) -> Prices:
        fields = {name: getattr(rest, name) for name in {slot.field for slot in self.slots}}
        copies: dict[str, Any] = {
            name: tuple(map(np.copy, x)) if isinstance(x, tuple) else x.copy()
            for name, x in fields.items()
        }
        prices = replace(rest, **copies)
        entries = [(_entry(prices, slot), slot.place[-1]) for slot in self.slots]
        for array, index in entries:
            array[index] = 0.0
        for (array, index), value in zip(
            entries, vector * self._program.scale / self._units, strict=True
        ):
            array[index] += value
        return prices

    def fixed_terms(self, rest: Prices, choice: Choice) -> Matrix:
        """(4, cells): the objective, with the sums whose prices stay."""
        unpriced = self.unpacked(np.zeros(len(self.slots)), rest)
        priced = self._bounds.priced(unpriced, choice, variances=False)
        terms = self.cells.terms(priced.own) + self.cells.by_piece(priced.constants, priced.slopes)
        return (terms + self.cells.penalties(self._program)) / self._program.scale

    def _where(self, field: str, *index: int) -> Indices:
        found = (x.field == field and x.place[: len(index)] == index for x in self.slots)
        return np.flatnonzero(list(found))

    def _kinked(self) -> list[int]:
        program, pieces = self._program, self._pieces
        sums = [program.risk, *(part.form for part in program.sums)]
        kinked = {getattr(form, "centre", 0) for form in sums}
        owns = [
            x.exact.separable for x in (pieces.tax, *(gain.terms for gain in pieces.gains)) if x
        ]
        for own in (program.separable, *owns):
            kinked |= set(np.flatnonzero(own.kinks.any(axis=1)).tolist())
        return sorted(kinked)

    def _terms(self, form: forms.Separable) -> tuple[Matrix, float]:
        """On the cells; and the constant that those leave out."""
        form.add_to(own := SeparableTerms.none(self._program.centres), 1.0)
        zero = self._program.centres[0]
        return self.cells.terms(own), form.value(zero) - float(own.values(zero).sum())

    def _add_common(self, v: int, form: forms.Risk) -> None:
        for f, column in enumerate(form.model.root.T):
            slot = Slot("exposures", (v, f), form.scale(), column @ form.origin, -inf, inf)
            self._lines.append((slot, self._pieces.padded(column)))

    def _add_links(self, hints: list[Prices]) -> None:
        sizes = np.max([np.abs(self._pieces.positions(hint.weights)) for hint in hints], axis=0)
        for large in self._pieces.large:
            for place in np.argsort(-sizes[large.units], kind="stable")[:_MOST_GROUPS].tolist():
                line = self._pieces.padded(1.0 * (large.sums.members == large.groups[place]))
                line[unit := large.units.start + place] = -1.0
                self._lines.append((Slot("links", (unit,), 1.0, 0.0, -_DEAREST, _DEAREST), line))

    def _add_rows(self) -> None:
        for j, row in enumerate(self._program.rows):
            if isinstance(row.form, forms.Separable):
                ends = row.lower, row.upper, row.priority, row.scale
                self._add_sum("rows", (j,), row.form, *ends, row.limit in self._pieces.costed)

    def _add_groups(self, hints: list[Prices]) -> None:
        for b, block in enumerate(self._program.blocks):
            sizes = np.max([np.abs(hint.blocks[b]) for hint in hints], axis=0)
            ranked = np.argsort(np.where(block.bounded, -sizes, inf), kind="stable")
            most = _MOST_GROUPS // 10 if block.form.side.size else _MOST_GROUPS
            for g in ranked[: min(block.bounded.sum(), most)].tolist():
                row = block.row(g)
                assert isinstance(row.form, forms.Separable)
                self._add_sum("blocks", (b, g), row.form, row.lower, row.upper, row.priority, 1.0)

    def _add_variances(self) -> None:
        for v, (form, least, most, cap, _) in enumerate(self._bounds.variances):
            model, unit, scale = form.model, form.scale(), form.scale() ** 2 / self._program.scale
            squares = forms.SeparableSum(None, form.centre, form.origin, squares=model.specific / 2)
            terms, constant = self._terms(squares)
            low, bound = least * scale or _LEAST_THETA, cap**2 / 2 if cap < inf else 0.0
            high = max(min(most * scale, _DEAREST * unit / cap if cap < inf else inf), low)
            self._curves.append((Slot("thetas", (v,), unit**2, bound - constant, low, high), terms))
            if form.uncertainty:
                sizes = sqrt(form.uncertainty) * model.volatility
                terms, _ = self._terms(forms.SeparableSum(sizes, form.centre, form.origin))
                slot = Slot("exposures", (v, model.root.shape[1]), unit, 0.0, 0.0, inf)
                self._curves.append((slot, terms))

    def _add_tallies(self) -> None:
        pieces, cells = self._pieces, self.cells
        for c, counts in enumerate(1.0 * pieces.counts):
            for low, high in ((-_DEAREST, 0.0), (0.0, _DEAREST)):
                slot = Slot("counts", (c,), 1 / self.position, 0.0, low, high)
                self._curves.append((slot, cells.by_piece(counts)))
        for g, gain in enumerate(pieces.gains):
            self._add_sum("gains", (g,), gain.terms.exact, -inf, gain.most, gain.priority, 1.0)
        for j, large in enumerate(pieces.large):
            terms = cells.by_piece(0 * pieces.fees, large.slopes(pieces.valid.shape))
            self._curves.append((Slot("large", (j,), 1.0, large.most, 0.0, _DEAREST), terms))

    def _add_sum(
        self,
        field: str,
        index: tuple[int, ...],
        form: forms.Separable,
        lower: float,
        upper: float,
        priority: float,
        unit: float,
        with_fees: bool = False,
    ) -> None:
        most = min(priority * unit / self._program.scale, _DEAREST)
        if isinstance(form, forms.Linear):
            target, terms, constant = (
                self._lines,
                self._pieces.padded(form.coefficients),
                form.constant,
            )
        else:
            target, (terms, constant) = self._curves, self._terms(form)
            terms += with_fees * self.cells.by_piece(self._pieces.fees)
        for bound, low, high in _sides(lower, upper, most):
            target.append((Slot(field, index, unit, bound - constant, low, high), terms))


def _sides(lower: float, upper: float, most: float) -> Iterator[tuple[float, float, float]]:
    sides = [(upper, -most, most)] if lower == upper else [(lower, -most, 0), (upper, 0, most)]
    return (side for side in sides if abs(side[0]) < inf)


def _entry(prices: Prices, slot: Slot) -> Vector:
    """The array that has its multiplier."""
    values = getattr(prices, slot.field)
    array: Vector = values[slot.place[0]] if len(slot.place) == 2 else values
    return array
