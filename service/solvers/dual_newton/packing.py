"""Collects a program's objective and rows, scales them, and packs them as the kernels take them.

The objective is divided by the program's scale, and each row by its own. So a dual in the
program's units is the kernels' dual times (the program's scale) / (the row's scale). That ratio is
called the row's dual scale.
"""

import copy
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from math import inf
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from service.model import forms
from service.model.arrays import Indices, Matrix, Vector
from service.model.program import Box, Program, Row
from service.model.separable_terms import IMPACT, KINKS, SLOPE, SQUARE, Centre
from service.solvers.dual_newton.assets import segments
from service.solvers.dual_newton.dual_function import sparse_patterns
from service.solvers.dual_newton.state import PackedAssets, PackedGroups, PackedRisk, PackedRows

_EMPTY = np.zeros(0)
# The dates of a back-test, and the nodes of a search, repeat a few layouts of rows.
_CACHED_LAYOUTS = 16


class RowTerm(NamedTuple):
    """A part of a row: the sum over `variables` of `coefficients` times the function of `kind`."""

    kind: int  # SLOPE, SQUARE, IMPACT or KINKS + a centre, as in `state`
    variables: Indices | None  # None for every asset
    coefficients: Vector | float


# A form divided by a scale, as terms; and the form's constant, which is not divided.
_ScaledForm: TypeAlias = tuple[list[RowTerm], float]


def _linear_terms(form: forms.Linear, scale: float) -> _ScaledForm:
    scaled = form.coefficients if scale == 1 else form.coefficients / scale
    return [RowTerm(SLOPE, None, scaled)], form.constant


def _piecewise_linear_terms(form: forms.PiecewiseLinear, scale: float) -> _ScaledForm:
    terms = [
        RowTerm(kind, None, coefficients / scale)
        for kind, coefficients in enumerate(form.separable.coefficients)
        if form.separable.has(kind)
    ]
    return terms, float(form.constants.sum())


def _separable_sum_terms(form: forms.SeparableSum, scale: float) -> _ScaledForm:
    """The form's slopes and squares are about its origin, and are expanded about zero."""
    origin, slopes, constant = form.origin, form.slopes, 0.0
    by_kind = {KINKS + form.centre: form.coefficients, IMPACT: form.impact}
    if slopes is not None:
        constant = -float(slopes.dot(origin))
    if form.squares is not None:
        by_kind[SQUARE] = 2 * form.squares
        slopes = (0.0 if slopes is None else slopes) - 2 * form.squares * origin
        constant += float(form.squares.dot(origin * origin))
    by_kind[SLOPE] = slopes
    terms = [RowTerm(kind, None, x / scale) for kind, x in by_kind.items() if x is not None]
    return terms, constant


_ROW_TERMS: forms.FormTable[Callable[[Any, float], _ScaledForm]] = forms.FormTable(
    {
        forms.Linear: _linear_terms,
        forms.PiecewiseLinear: _piecewise_linear_terms,
        forms.SeparableSum: _separable_sum_terms,
    }
)


def _robust_term(form: forms.Risk) -> RowTerm:
    """s'|x| over the risk's scale, where s is the assets' volatilities."""
    return RowTerm(KINKS + form.centre, None, form.model.volatility / form.scale())


class ProgramPacker:
    """Starts with the program's objective and the robust row. The caller adds the other rows, each
    with a key under which its dual is kept from one run of the kernels to the next."""

    def __init__(self, program: Program, leading: forms.Risk | None) -> None:
        self._program, self._leading, self._scale = program, leading, program.scale
        self.objective = program.separable  # the program's, so only a `copy` may change it
        self.auxiliary_starts = _EMPTY  # the first values of the variables beyond the assets
        self.keys: list[Hashable] = []  # of each row; the two rows of a range have the same
        self._further_theta = self._further_specific_theta = 0.0  # as in `PackedRisk`
        self._terms: list[RowTerm] = []
        self._term_rows: list[int] = []
        # Of each row: its bound, its dual's lower and upper bounds, regularisation and dual scale.
        self._row_numbers: list[tuple[float, float, float, float, float]] = []
        if leading is not None and leading.uncertainty > 0:
            self._append_row(None, [_robust_term(leading)], 0.0, dual_range=(0.0, inf))
        else:
            self._append_row(None, [], 0.0, dual_range=(0.0, 0.0))

    def copy(self) -> "ProgramPacker":
        other = copy.copy(self)
        other.objective, other.keys = self.objective.copy(), self.keys.copy()
        other._terms, other._term_rows = self._terms.copy(), self._term_rows.copy()
        other._row_numbers = self._row_numbers.copy()
        return other

    def add_row(self, key: Hashable, row: Row) -> None:
        """Adds a row of the program. A form that is not separable is refused."""
        terms, constant = _ROW_TERMS[row.form](row.form, row.scale)
        lower, upper = (row.lower - constant) / row.scale, (row.upper - constant) / row.scale
        self.add_sum(key, terms, lower, upper, priority=row.priority, scale=row.scale)

    def add_sum(
        self,
        key: Hashable,
        terms: Sequence[RowTerm],
        lower: float,
        upper: float,
        *,
        priority: float = inf,
        scale: float = 1.0,
    ) -> None:
        """Adds lower <= the sum of `terms` <= upper, as one row or two. The terms and the bounds
        are divided by `scale` already; `priority` is in the program's units."""
        dual_scale = self._scale / scale
        cap = priority / dual_scale
        if lower == upper:
            self._append_row(key, terms, upper, dual_range=(-cap, cap), dual_scale=dual_scale)
            return
        if lower > -inf:
            self._append_row(key, terms, lower, dual_range=(-cap, 0.0), dual_scale=dual_scale)
        if upper < inf:
            self._append_row(key, terms, upper, dual_range=(0.0, cap), dual_scale=dual_scale)

    def add_variance(self, form: forms.Risk, theta: float) -> None:
        """Adds theta risk^2 / 2 to the objective, with theta in the program's units. If the risk
        has a common part, its root must be the leading risk's."""
        model, leading = form.model, self._leading
        assert leading is not None
        squares = forms.SeparableSum(None, form.centre, form.origin, squares=model.specific)
        squares.add_to(self.objective, theta / 2)
        if model.has_common_part:
            self._further_theta += theta / self._scale
            self._further_specific_theta += theta / self._scale * bool(model.specific.any())
            # The kernels measure exposures from the leading origin. The difference is linear.
            self.objective.slope[:] += theta * (
                model.root @ ((leading.origin - form.origin) @ model.root)
            )
        if form.uncertainty > 0:
            regularisation = self._scale / (theta * form.uncertainty * form.scale() ** 2)
            self._append_row(
                None,
                [_robust_term(form)],
                0.0,
                dual_range=(0.0, inf),
                regularisation=regularisation,
            )

    def add_variables(self, starts: Vector) -> Indices:
        """Adds auxiliary variables with these first values, and returns their indices. The kernels
        take them for assets that have no cost or risk, and are never negative."""
        first = self._program.size + self.auxiliary_starts.size
        self.auxiliary_starts = np.append(self.auxiliary_starts, starts)
        return np.arange(first, first + starts.size)

    def pack_objective(self) -> Matrix:
        """The scaled `terms` of `state`, for which the squared trade is expanded about zero."""
        terms = self.objective.coefficients / self._scale
        if self.objective.has(SQUARE):
            terms[SQUARE] *= 2
            terms[SLOPE] -= terms[SQUARE] * self.objective.centres[Centre.HOLDINGS]
        return self._padded(terms)

    def pack_rows(self) -> tuple[PackedRows, Vector]:
        """The rows, and the dual scale (m,) of each."""
        size = self._program.size
        distinct = {id(term): term for term in self._terms}  # a range lists its terms twice
        vector_of = {identity: v for v, identity in enumerate(distinct)}
        coefficients = np.zeros((len(distinct), size + self.auxiliary_starts.size))
        for v, (_, variables, values) in enumerate(distinct.values()):
            coefficients[v, slice(size) if variables is None else variables] = values
        nonzero, nonzero_starts = sparse_patterns(coefficients)
        term_vector, term_row, term_kind, term_slot, kinds = _term_layout(
            tuple([vector_of[id(term)] for term in self._terms]),
            tuple(self._term_rows),
            tuple([term.kind for term in self._terms]),
        )
        numbers = np.array(self._row_numbers).T.copy()
        rows = PackedRows(
            coefficients=coefficients,
            nonzero=nonzero,
            nonzero_starts=nonzero_starts,
            term_vector=term_vector,
            term_row=term_row,
            term_kind=term_kind,
            term_slot=term_slot,
            kinds=kinds,
            bound=numbers[0],
            dual_lower=numbers[1],
            dual_upper=numbers[2],
            regularisation=numbers[3],
        )
        return rows, numbers[4]

    def pack_assets(self, groups: PackedGroups) -> PackedAssets:
        """Each asset has a kink at every centre that the objective, a row or the `groups` use, and
        at the ends of every soft box."""
        objective, centres = self.objective, self.objective.centres
        in_rows = {term.kind for term in self._terms}  # the kinds whose coefficients duals change
        if groups.size:
            in_rows.add(KINKS + groups.centre)
        used = [p for p in range(len(centres)) if KINKS + p in in_rows or objective.has(KINKS + p)]
        # Tax lots have many kinks that no dual changes. Those are quicker as soft boxes.
        fixed = [p for p in used if p > Centre.BENCHMARK and KINKS + p not in in_rows]
        soft = [box for box in self._program.boxes if box.priority < inf]
        kinks = centres.take(sorted({0, *used}), axis=0)
        if soft:
            ends = [end for box in soft for end in (box.lower, box.upper) if np.isfinite(end).any()]
            kinks = np.vstack([kinks, *ends])
        edges, slopes = segments(self._padded(kinks), self._padded(self._soft_boxes(soft, fixed)))
        lower, upper = self._program.hard_bounds
        return PackedAssets(
            centres=self._padded(centres),
            kinked=np.array([p for p in used if p not in fixed], dtype=np.int64),
            has_impact=IMPACT in in_rows or objective.has(IMPACT),
            edges=edges,
            slopes=slopes,
            lower=self._padded(lower),
            upper=self._padded(upper, inf),
        )

    def pack_risk(self, limits: Sequence[Row]) -> PackedRisk:
        """The leading risk with its `limits`. Without one, a risk that is always zero."""
        form, auxiliaries = self._leading, self.auxiliary_starts.size
        if form is None:
            zeros = np.zeros(self._program.size + auxiliaries)
            return PackedRisk(
                root=zeros.reshape(-1, 1),
                specific=zeros,
                origin=zeros,
                robust=0.0,
                scale=1.0,
                aversion=0.0,
                further_theta=0.0,
                further_specific_theta=0.0,
                targets=_EMPTY,
                priorities=_EMPTY,
            )
        root, scale = form.model.root, form.scale()
        if auxiliaries:
            root = np.vstack((root, np.zeros((auxiliaries, root.shape[1]))))
        return PackedRisk(
            root=root,
            specific=self._padded(form.model.specific),
            origin=self._padded(form.origin),
            robust=form.uncertainty * scale**2,
            scale=scale,
            aversion=self._program.risk_aversion / self._scale,
            further_theta=self._further_theta,
            further_specific_theta=self._further_specific_theta,
            targets=np.array([row.upper for row in limits], dtype=float),
            priorities=np.array([row.priority / self._scale for row in limits], dtype=float),
        )

    def _soft_boxes(self, soft: list[Box], fixed_kinks: list[int]) -> np.ndarray:
        """The `boxes` that `segments` takes. A kink is a soft box whose ends are at its centre."""
        boxes = np.empty((3, len(soft) + len(fixed_kinks), self._program.size))
        for b, box in enumerate(soft):
            boxes[0, b], boxes[1, b] = box.lower, box.upper
            boxes[2, b] = box.priority / self._scale / box.size
        for b, p in enumerate(fixed_kinks, len(soft)):
            boxes[:2, b] = self.objective.centres[p]
            boxes[2, b] = self.objective.kinks[p] / self._scale
        return boxes

    def _padded(self, array: Matrix, value: float = 0.0) -> Matrix:
        """The array, with `value` along its last axis for each auxiliary variable."""
        if not self.auxiliary_starts.size:
            return array
        padding = np.full((*array.shape[:-1], self.auxiliary_starts.size), value)
        return np.concatenate((array, padding), axis=-1)

    def _append_row(
        self,
        key: Hashable,
        terms: Sequence[RowTerm],
        bound: float,
        *,
        dual_range: tuple[float, float],
        dual_scale: float = 1.0,
        regularisation: float = 0.0,
    ) -> None:
        self._terms += terms
        self._term_rows += [len(self.keys)] * len(terms)
        self.keys.append(key)
        dual_lower, dual_upper = dual_range
        self._row_numbers.append((bound, dual_lower, dual_upper, regularisation, dual_scale))


@lru_cache(maxsize=_CACHED_LAYOUTS)
def _term_layout(
    vectors: tuple[int, ...], rows: tuple[int, ...], kinds: tuple[int, ...]
) -> tuple[Indices, Indices, Indices, Indices, Indices]:
    """From each term's vector, row and kind: `PackedRows` from `term_vector` to `kinds`."""
    distinct = sorted({SLOPE, *kinds})
    slots = [distinct.index(kind) for kind in kinds]
    term_vector, term_row, term_kind, term_slot = np.array([vectors, rows, kinds, slots], np.int64)
    return term_vector, term_row, term_kind, term_slot, np.array(distinct)
