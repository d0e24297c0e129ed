"""A program in the making, and its arrays as the kernels take them."""

import copy
from collections.abc import Hashable, Sequence
from functools import lru_cache
from math import inf
from typing import TypeAlias

import numpy as np

from service.model import forms
from service.model.arrays import Indices, Matrix, Vector
from service.model.program import Program, Row
from service.model.separable_terms import IMPACT, KINKS, SLOPE, SQUARE, Centre
from service.solvers.dual_newton.assets import segments
from service.solvers.dual_newton.prices import few_coefficients
from service.solvers.dual_newton.state import Assets, Groups, Rows

# A layer, the variables that have a coefficient in it (None for every asset), and those.
Term: TypeAlias = tuple[int, Indices | None, Vector | float]
_NOTHING = np.zeros(0)


class Draft:
    """Each sum has a key, under which its dual is kept from one solve to the next."""

    def __init__(self, program: Program, leading: forms.Risk | None) -> None:
        self._program, self._leading, self._unit = program, leading, program.scale
        self.own = program.separable  # only a copy of the draft may change it
        self.further = 0.0  # the price of factor variance, beside the leading risk's
        self.stand_by = 0.0  # the part of that which prices idiosyncratic variance too
        self.starts = _NOTHING  # of the variables beyond the assets, which are never negative
        self.keys: list[Hashable] = []
        self._terms: list[Term] = []
        self._owners: list[int] = []
        self._numbers: list[tuple[float, float, float, float, float]] = []
        robust = leading is not None and leading.uncertainty > 0
        terms = [self._sizes(leading)] if leading and robust else []
        self._add(None, terms, 0.0, 0.0, inf if robust else 0.0, 1.0)

    def copy(self) -> "Draft":
        other = copy.copy(self)
        other.own, other.keys = self.own.copy(), self.keys.copy()
        other._terms, other._owners = self._terms.copy(), self._owners.copy()
        other._numbers = self._numbers.copy()
        return other

    def add_row(self, key: Hashable, row: Row) -> None:
        form = row.form
        terms: list[Term]
        if isinstance(form, forms.Linear):
            scaled = form.coefficients if row.scale == 1 else form.coefficients / row.scale
            terms, constant = [(SLOPE, None, scaled)], form.constant
        elif isinstance(form, forms.PiecewiseLinear):
            layers = filter(form.separable.has, range(len(form.separable.coefficients)))
            terms = [
                (layer, None, form.separable.coefficients[layer] / row.scale) for layer in layers
            ]
            constant = float(form.constants.sum())
        else:
            assert isinstance(form, forms.SeparableSum)
            terms, constant = _terms_of(form, row.scale)
        lower, upper = (row.lower - constant) / row.scale, (row.upper - constant) / row.scale
        self.add_sum(key, terms, lower, upper, row.priority, row.scale)

    def add_sum(
        self,
        key: Hashable,
        terms: Sequence[Term],
        lower: float,
        upper: float,
        priority: float = inf,
        unit: float = 1.0,
    ) -> None:
        """The terms and bounds are in multiples of `unit` already."""
        scale = self._unit / unit
        cap = priority / scale
        if lower == upper:
            self._add(key, terms, upper, -cap, cap, scale)
            return
        if lower > -inf:
            self._add(key, terms, lower, -cap, 0.0, scale)
        if upper < inf:
            self._add(key, terms, upper, 0.0, cap, scale)

    def add_variance(self, form: forms.Risk, theta: float) -> None:
        """Charge theta / 2 times the squared risk, which must share the leading one's root."""
        model, leading = form.model, self._leading
        assert leading is not None
        squares = forms.SeparableSum(None, form.centre, form.origin, squares=model.specific)
        squares.add_to(self.own, theta / 2)
        if model.has_common_part:
            self.further += theta / self._unit
            self.stand_by += theta / self._unit * bool(model.specific.any())
            self.own.slope[:] += theta * (
                model.root @ ((leading.origin - form.origin) @ model.root)
            )
        if form.uncertainty > 0:
            give = self._unit / (theta * form.uncertainty * form.scale() ** 2)
            self._add(None, [self._sizes(form)], 0.0, 0.0, inf, 1.0, give)

    def add_variables(self, starts: Vector) -> Indices:
        first = self._program.size + self.starts.size
        self.starts = np.append(self.starts, starts)
        return np.arange(first, first + starts.size)

    def widened(self, array: Matrix, value: float = 0.0) -> Matrix:
        """With an entry along the last axis for each added variable."""
        if not self.starts.size:
            return array
        padding = np.full((*array.shape[:-1], self.starts.size), value)
        return np.concatenate((array, padding), axis=-1)

    def rows(self) -> tuple[Rows, Vector]:
        """And the unit of each one's dual."""
        size, distinct = self._program.size, {id(term): term for term in self._terms}
        lines = {key: line for line, key in enumerate(distinct)}
        coefficients = np.zeros((len(distinct), size + self.starts.size))
        for line, (_, where, values) in enumerate(distinct.values()):
            coefficients[line, slice(size) if where is None else where] = values
        indices = _indices(
            tuple([(lines[id(term)], term[0]) for term in self._terms]), tuple(self._owners)
        )
        numbers = np.array(self._numbers).T.copy()
        rows = Rows(
            coefficients, *few_coefficients(coefficients), *indices,
            numbers[0], numbers[1], numbers[2], numbers[3],
        )  # fmt: skip
        return rows, numbers[4]

    def terms(self) -> Matrix:
        terms = self.own.coefficients / self._unit
        if self.own.has(SQUARE):
            terms[SQUARE] *= 2
            terms[SLOPE] -= terms[SQUARE] * self.own.centres[Centre.HOLDINGS]
        return self.widened(terms)

    def assets(self, groups: Groups) -> Assets:
        program, places = self._program, self.own.centres
        priced = {term[0] for term in self._terms}
        if groups.size:
            priced.add(KINKS + groups.place)
        used = [p for p in range(len(places)) if KINKS + p in priced or self.own.has(KINKS + p)]
        # Tax lots have many kinks that no multiplier moves. Those are quicker as soft boxes.
        still = [p for p in used if p > Centre.BENCHMARK and KINKS + p not in priced]
        kinked = [p for p in used if p not in still]
        soft = [box for box in program.boxes if box.priority < inf]
        boxes = np.empty((3, len(soft) + len(still), program.size))
        for b, box in enumerate(soft):
            boxes[0, b], boxes[1, b] = box.lower, box.upper
            boxes[2, b] = box.priority / self._unit / box.size
        for b, p in enumerate(still, len(soft)):
            boxes[:2, b], boxes[2, b] = places[p], self.own.kinks[p] / self._unit
        bends = places.take(sorted({0, *used}), axis=0)
        if soft:
            bends = np.vstack(
                [bends, *(x for box in soft for x in box[:2] if np.isfinite(x).any())]
            )
        edges, slopes = segments(self.widened(bends), self.widened(boxes))
        lower, upper = program.hard_bounds
        bounds = self.widened(lower), self.widened(upper, inf)
        kinks = np.array(kinked, dtype=np.int64)
        return Assets(
            self.widened(places),
            kinks,
            IMPACT in priced or self.own.has(IMPACT),
            edges,
            slopes,
            *bounds,
        )

    def _add(
        self,
        key: Hashable,
        terms: Sequence[Term],
        bound: float,
        low: float,
        high: float,
        scale: float,
        give: float = 0.0,
    ) -> None:
        self._terms += terms
        self._owners += [len(self.keys)] * len(terms)
        self.keys.append(key)
        self._numbers.append((bound, low, high, give, scale))

    @staticmethod
    def _sizes(form: forms.Risk) -> Term:
        return KINKS + form.centre, None, form.model.volatility / form.scale()


@lru_cache(maxsize=16)  # the dates of a back-test, and the nodes of a search, share them
def _indices(
    terms: tuple[tuple[int, int], ...], owners: tuple[int, ...]
) -> tuple[Indices, Indices, Indices, Indices, Indices]:
    """From each term's line and layer: the fields of `Rows` from `line` to `priced`."""
    layers = [layer for _, layer in terms]
    priced = sorted({SLOPE, *layers})
    slots = [priced.index(layer) for layer in layers]
    line, owner, layer, slot = np.array([[x for x, _ in terms], owners, layers, slots], np.int64)
    return line, owner, layer, slot, np.array(priced)


def _terms_of(form: forms.SeparableSum, unit: float) -> tuple[list[Term], float]:
    """And its constant."""
    origin, slopes, constant = form.origin, form.slopes, 0.0
    layers = {KINKS + form.centre: form.coefficients, IMPACT: form.impact}
    if slopes is not None:
        constant = -float(slopes.dot(origin))
    if form.squares is not None:
        layers[SQUARE] = 2 * form.squares
        slopes = (0.0 if slopes is None else slopes) - 2 * form.squares * origin
        constant += float(form.squares.dot(origin * origin))
    layers[SLOPE] = slopes
    return [(layer, None, x / unit) for layer, x in layers.items() if x is not None], constant
