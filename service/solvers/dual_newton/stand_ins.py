"""Limits that the kernels do not take as they are. Each puts a simpler one in its place, and
refines that from solve to solve, until the two agree at the answer."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from math import inf

import numpy as np

from service.model import forms
from service.model.arrays import Indices, Vector
from service.model.program import Block, Row
from service.model.separable_terms import KINKS, SLOPE, Centre
from service.solvers.dual_newton.draft import Draft, Term
from service.solvers.solution import Candidate

Duals = Mapping[Hashable, float]
THETA = "theta"  # among the duals, the leading risk's price of variance
EXACT = 1e-11  # in a limit's unit
_FEW_GROUPS = 100  # up to here all are rows from the start, which spares a second solve
_WINDOW = 12  # ranks either side of a concentration's cut-off
_SIZE = KINKS + Centre.ZERO


class StandIn(ABC):
    tolerance = EXACT  # of the next solve. While the stand-in is far off, a rough one will do

    @abstractmethod
    def add_to(self, draft: Draft, weights: Vector) -> None:
        """`weights` are where the solve will start."""

    @abstractmethod
    def refine(self, weights: Vector, duals: Duals) -> bool:
        """Whether it had to change."""

    @abstractmethod
    def report(self, duals: Duals, claim: Candidate) -> None: ...

    def start_near(self, weights: Vector, duals: Duals) -> None:
        """From the solution of a similar program."""
        self.refine(weights, duals)

    def restrain(self, weights: Vector) -> bool:
        """The `weights` ran off. Whether it changed, so that it may stop them."""
        return self.refine(weights, {})


class SomeGroups(StandIn):
    """Rows for the groups that have been seen outside their bounds."""

    def __init__(self, index: int, block: Block) -> None:
        self._index, self._block = index, block
        self._included = block.bounded & (block.bounded.sum() <= _FEW_GROUPS)

    def add_to(self, draft: Draft, weights: Vector) -> None:
        for group in np.flatnonzero(self._included).tolist():
            draft.add_row((self._index, group), self._block.row(group))

    def refine(self, weights: Vector, duals: Duals) -> bool:
        outside = (self._block.violations(weights) > EXACT) & ~self._included
        self._included = self._included | outside
        return bool(outside.any())

    def start_near(self, weights: Vector, duals: Duals) -> None:
        self._included = self._included | (self._duals(duals) != 0)

    def report(self, duals: Duals, claim: Candidate) -> None:
        claim.block_duals[self._index] = self._duals(duals)

    def _duals(self, duals: Duals) -> Vector:
        return np.array([duals.get((self._index, g), 0.0) for g in range(self._included.size)])


class Concentration(StandIn):
    """The K largest sizes sum to the least of K t + sum (|w_i| - t)+ over t. Only the assets in a
    window about the cut-off need that; those above it count in full, and the rest not at all.
    Whoever is in which set, this never exceeds the true sum."""

    def __init__(self, index: int, row: Row, count: int) -> None:
        self._index, self._row, self._count = index, row, count
        self._above: Indices = np.zeros(0, np.int64)
        self._window: Indices = np.zeros(0, np.int64)

    def add_to(self, draft: Draft, weights: Vector) -> None:
        if not self._window.size:
            return
        row, places, sizes = (
            self._row,
            self._count - self._above.size,
            np.abs(weights[self._window]),
        )
        cut = np.sort(sizes)[-places]
        level, excesses = (draft.add_variables(x) for x in (cut[None], np.maximum(sizes - cut, 0)))
        slopes = np.append(places, np.ones(excesses.size))
        whole: list[Term] = [(_SIZE, self._above, 1.0), (SLOPE, np.append(level, excesses), slopes)]
        draft.add_sum(self._index, whole, -inf, row.upper, row.priority)
        for asset, excess in zip(self._window.tolist(), excesses, strict=True):
            terms = [(_SIZE, np.array([asset]), 1.0), (SLOPE, np.append(level, excess), -1.0)]
            draft.add_sum((self, asset), terms, -inf, 0.0)

    def refine(self, weights: Vector, duals: Duals) -> bool:
        sizes = np.abs(weights)
        counted = np.sort(sizes[self._window])[self._above.size - self._count :]
        modelled = sizes[self._above].sum() + counted.sum()
        if self._row.form.value(weights) <= max(self._row.upper, modelled) + EXACT:
            return False
        self._widen(sizes)
        return True

    def start_near(self, weights: Vector, duals: Duals) -> None:
        if duals.get(self._index):
            self._widen(np.abs(weights))

    def report(self, duals: Duals, claim: Candidate) -> None:
        shares = np.zeros(claim.weights.size)
        shares[self._above] = duals.get(self._index, 0.0)
        shares[self._window] = [duals[self, asset] for asset in self._window.tolist()]
        claim.form_duals[self._index] = shares

    def _widen(self, sizes: Vector) -> None:
        ranked = np.argsort(-sizes, kind="stable")
        if self._window.size:
            self._window = np.union1d(
                self._window, np.setdiff1d(self._above, ranked[: self._count])
            )
            self._above = np.intersect1d(self._above, ranked[: self._count])
        else:
            self._above = ranked[: max(self._count - _WINDOW, 0)]
        # Where many tie, as at a cap, the window doubles until it has them all.
        outsiders = ranked[~np.isin(ranked, (*self._above, *self._window))]
        wanted = self._count - self._above.size + _WINDOW if not self._window.size else 0
        entering = np.isin(outsiders, ranked[: self._count]).sum() + self._window.size // 2
        self._window = np.union1d(self._window, outsiders[: max(wanted, entering)])


class NoFactorRisk(StandIn):
    """A risk of zero that has only a common part is an equation for each column of the root."""

    def __init__(self, index: int, form: forms.Risk) -> None:
        self._index, self._form = index, form

    def add_to(self, draft: Draft, weights: Vector) -> None:
        for column, loadings in enumerate(self._form.model.root.T):
            linear = forms.Linear(loadings, -float(loadings @ self._form.origin))
            draft.add_row((self, column), Row(linear, 0.0, 0.0, inf, linear.scale(), self._index))

    def refine(self, weights: Vector, duals: Duals) -> bool:
        return False

    def report(self, duals: Duals, claim: Candidate) -> None:
        common = [duals[self, column] for column in range(self._form.model.root.shape[1])]
        claim.risk_duals[self._form.key] = np.append(common, np.zeros(claim.weights.size + 1))
        claim.row_duals[self._index] = np.linalg.norm(common)
