"""Surrogates for the limits that the kernels do not take as they are.

A surrogate puts separable rows in its limit's place. After each run of the kernels it compares the
answer with the true limit, and refines those rows, until the two agree at the answer. For groups
and concentration this is constraint generation: the rows are a relaxation that only tightens.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from math import inf

import numpy as np

from service.model import forms
from service.model.arrays import Indices, Vector
from service.model.program import Block, Row
from service.model.separable_terms import KINKS, SLOPE, Centre
from service.solvers.dual_newton.packing import ProgramPacker, RowTerm
from service.solvers.solution import Candidate

# In the program's units, by the keys under which the rows were added to the `ProgramPacker`.
DualsByKey = Mapping[Hashable, float]
LEADING_THETA = "theta"  # the key under which those also hold the leading risk's theta
# Of a limit's scale. It is a hundredth of what the check allows a hard limit, to leave a margin.
FINAL_TOLERANCE = 1e-11
_FEW_GROUPS = 100  # up to here all are rows from the start, which spares a second run
# Ranks on either side of a concentration's cut-off. Each costs a row and a variable, but too few
# cost further runs.
_FIRST_WINDOW = 12
_ABSOLUTE_WEIGHT = KINKS + Centre.ZERO  # the kind of the term |w|


class Surrogate(ABC):
    """Stands for one row or block of the program, whose index it keeps."""

    # What it asks of the next run. While the surrogate is far off, a loose tolerance will do.
    tolerance = FINAL_TOLERANCE

    @abstractmethod
    def add_to(self, packer: ProgramPacker, weights: Vector) -> None:
        """Adds its present rows, for a run that will start from `weights`."""

    @abstractmethod
    def refine(self, weights: Vector, duals: DualsByKey) -> bool:
        """Takes a run's answer into account. Returns whether it changed, and so needs another."""

    @abstractmethod
    def write_duals(self, duals: DualsByKey, candidate: Candidate) -> None:
        """Gives the candidate the duals of the true limit, which the check needs."""

    def warm_start(self, weights: Vector, duals: DualsByKey) -> None:
        """Prepares for the first run, from the solution of a similar program."""
        self.refine(weights, duals)

    def tighten_if_unbounded(self, weights: Vector) -> bool:
        """A run diverged to these `weights`, perhaps only because the surrogate is looser than its
        limit. Returns whether another run is worth trying."""
        return self.refine(weights, {})


class LazyGroupRows(Surrogate):
    """A row for each group of a block; or if they are many, for those that a run has violated."""

    def __init__(self, index: int, block: Block) -> None:
        self._index, self._block = index, block
        self._included = block.bounded & (block.bounded.sum() <= _FEW_GROUPS)

    def add_to(self, packer: ProgramPacker, weights: Vector) -> None:
        for group in np.flatnonzero(self._included).tolist():
            packer.add_row((self._index, group), self._block.row(group))

    def refine(self, weights: Vector, duals: DualsByKey) -> bool:
        violated = (self._block.violations(weights) > FINAL_TOLERANCE) & ~self._included
        self._included = self._included | violated
        return bool(violated.any())

    def warm_start(self, weights: Vector, duals: DualsByKey) -> None:
        self._included = self._included | (self._group_duals(duals) != 0)

    def write_duals(self, duals: DualsByKey, candidate: Candidate) -> None:
        candidate.block_duals[self._index] = self._group_duals(duals)

    def _group_duals(self, duals: DualsByKey) -> Vector:
        return np.array([duals.get((self._index, g), 0.0) for g in range(self._included.size)])


class ConcentrationWindow(Surrogate):
    """A limit on the sum of the K largest |w_i|, which is the least of K t + sum (|w_i| - t)+.

    Only the assets in a window about the K-th largest need that form. Those above the window count
    in full, and the rest not at all. With auxiliary variables t >= 0 and e >= 0, the rows are

        sum_above |w_i| + (K - the number above) t + sum_window e_i <= upper
        |w_i| - t - e_i <= 0    for each asset in the window.

    Whichever assets are in which set, this never exceeds the true sum. There are no rows until the
    limit has been violated.
    """

    def __init__(self, index: int, row: Row, count: int) -> None:
        self._index, self._row, self._count = index, row, count
        self._above: Indices = np.zeros(0, np.int64)
        self._window: Indices = np.zeros(0, np.int64)

    def add_to(self, packer: ProgramPacker, weights: Vector) -> None:
        if not self._window.size:
            return
        from_window = self._count - self._above.size
        sizes = np.abs(weights[self._window])
        cut_off = np.sort(sizes)[-from_window]
        threshold = packer.add_variables(np.array([cut_off]))
        excesses = packer.add_variables(np.maximum(sizes - cut_off, 0))
        slopes = np.append(from_window, np.ones(excesses.size))
        total = [
            RowTerm(_ABSOLUTE_WEIGHT, self._above, 1.0),
            RowTerm(SLOPE, np.append(threshold, excesses), slopes),
        ]
        packer.add_sum(self._index, total, -inf, self._row.upper, priority=self._row.priority)
        for asset, excess in zip(self._window.tolist(), excesses, strict=True):
            terms = [
                RowTerm(_ABSOLUTE_WEIGHT, np.array([asset]), 1.0),
                RowTerm(SLOPE, np.append(threshold, excess), -1.0),
            ]
            packer.add_sum((self, asset), terms, -inf, 0.0)

    def refine(self, weights: Vector, duals: DualsByKey) -> bool:
        sizes = np.abs(weights)
        from_window = self._count - self._above.size
        modelled = sizes[self._above].sum() + np.sort(sizes[self._window])[-from_window:].sum()
        if self._row.form.value(weights) <= max(self._row.upper, modelled) + FINAL_TOLERANCE:
            return False
        self._grow_window(sizes)
        return True

    def warm_start(self, weights: Vector, duals: DualsByKey) -> None:
        if duals.get(self._index):
            self._grow_window(np.abs(weights))

    def write_duals(self, duals: DualsByKey, candidate: Candidate) -> None:
        """The coefficient of each |w_i| in the Lagrangian, which selects the form's minorant."""
        coefficients = np.zeros(candidate.weights.size)
        coefficients[self._above] = duals.get(self._index, 0.0)
        coefficients[self._window] = [duals[self, asset] for asset in self._window.tolist()]
        candidate.form_duals[self._index] = coefficients

    def _grow_window(self, sizes: Vector) -> None:
        """Afterwards, each of the K largest `sizes` is in the window or above it."""
        ranked = np.argsort(-sizes, kind="stable")
        largest = ranked[: self._count]
        if self._window.size:
            self._window = np.union1d(self._window, np.setdiff1d(self._above, largest))
            self._above = np.intersect1d(self._above, largest)
        else:
            self._above = ranked[: max(self._count - _FIRST_WINDOW, 0)]
        outside = ranked[~np.isin(ranked, (*self._above, *self._window))]
        at_first = 0 if self._window.size else self._count - self._above.size + _FIRST_WINDOW
        # Where many tie, as at a cap, growing by half each time soon takes them all in.
        entering = np.isin(outside, largest).sum() + self._window.size // 2
        self._window = np.union1d(self._window, outside[: max(at_first, entering)])


class ZeroFactorRisk(Surrogate):
    """A limit of zero on a risk that has only a common part. It is exactly the equations
    root'(w - origin) = 0, so it needs no refining."""

    def __init__(self, index: int, form: forms.Risk) -> None:
        self._index, self._form = index, form

    def add_to(self, packer: ProgramPacker, weights: Vector) -> None:
        for column, loadings in enumerate(self._form.model.root.T):
            form = forms.Linear(loadings, -float(loadings @ self._form.origin))
            row = Row(form, 0.0, 0.0, priority=inf, scale=form.scale(), limit=self._index)
            packer.add_row((self, column), row)

    def refine(self, weights: Vector, duals: DualsByKey) -> bool:
        return False

    def write_duals(self, duals: DualsByKey, candidate: Candidate) -> None:
        """The equations' duals are the dual vector of the risk's common `parts`, and their norm is
        the limit's dual."""
        common = [duals[self, column] for column in range(self._form.model.root.shape[1])]
        specific_and_robust = np.zeros(candidate.weights.size + 1)
        candidate.risk_duals[self._form.key] = np.append(common, specific_and_robust)
        candidate.row_duals[self._index] = np.linalg.norm(common)
