"""The entry point of the dual Newton method: from a program to a candidate for the check.

The kernels take separable rows, one set of disjoint groups, and the limits on one risk, which is
called the leading risk. Every other limit gets a `Surrogate`. The kernels are run, and the
surrogates refined, until none of those changes. A program without any takes one run.
"""

from collections.abc import Callable, Hashable
from math import inf, sqrt
from typing import Any

import numpy as np

from service.deadline import Deadline
from service.errors import time_limit_error
from service.model import forms
from service.model.arrays import Matrix, Vector
from service.model.program import Program, Row
from service.model.separable_terms import SLOPE, SQUARE, Centre
from service.solvers.dual_newton import iterate as iteration
from service.solvers.dual_newton.elimination import EliminatedGroups
from service.solvers.dual_newton.further_risk import FurtherRisk
from service.solvers.dual_newton.packing import ProgramPacker
from service.solvers.dual_newton.state import FirstIterate, PackedProgram, PackedRisk
from service.solvers.dual_newton.surrogates import (
    FINAL_TOLERANCE,
    LEADING_THETA,
    ConcentrationWindow,
    LazyGroupRows,
    Surrogate,
    ZeroFactorRisk,
)
from service.solvers.solution import Candidate, CheckFailedError, LooksUnsolvableError, WarmStart

# The first curvature of the proximal term, divided by sqrt(n). A larger one makes the dual function
# smoother, and so Newton's method surer, but takes more anchors to fade.
_COLD_PROXIMAL = 0.3
_WARM_PROXIMAL = 0.03  # a warm start's duals are near the optimum, and need less smoothing
_FAINT_PROXIMAL = 1e-6  # if every asset has curvature already, the term is only a safeguard
_ENOUGH_CURVATURE = 0.01  # of the first proximal term: the next anchor or two would leave no more
_MOST_RUNS = 60  # of the kernels, for one program. It only ends surrogates that do not converge
_MOST_EQUATIONS = 300  # for a risk of zero. Each is a row, and a step costs the cube of the rows


def uncovered(program: Program) -> str | None:
    """What keeps this solver from taking the program's risks, if anything. The caller must also
    keep from it any program whose `has_nonseparable_terms` is true."""
    risks = program.risks.values()
    if len(risks) > 1 and len({id(x.model.root) for x in risks if x.model.has_common_part}) > 1:
        return "risks under separate risk models"
    for _, row, form in program.rows_of(forms.Risk):
        if row.upper <= 0 and not _reduces_to_equations(row, form):
            return "a risk limit of zero"
    return None


def _reduces_to_equations(row: Row, form: forms.Risk) -> bool:
    """Whether `ZeroFactorRisk` can stand for this limit of zero."""
    only_common = not form.uncertainty and not form.model.specific.any()
    return only_common and row.priority == inf and form.model.root.shape[1] <= _MOST_EQUATIONS


def _leading_risk(program: Program) -> tuple[forms.Risk | None, list[int]]:
    """The risk whose theta the kernels search for, and the rows that limit it, tightest first."""
    limits = [(row.upper, j, form) for j, row, form in program.rows_of(forms.Risk) if row.upper > 0]
    if program.risk_aversion > 0:
        leading = program.risk
    elif len(limits) > 1:
        # The kernels have only the leading risk's root, so a risk that has one comes first. Then an
        # active risk does, as the likelier to bind.
        leading = min(
            (form for _, _, form in limits),
            key=lambda form: (not form.model.has_common_part, form.centre == Centre.ZERO),
        )
    elif limits:
        _, _, leading = limits[0]
    else:
        return None, []
    return leading, [j for _, j, form in sorted(limits) if form.key == leading.key]


def _concentration_surrogate(j: int, row: Row, form: forms.SumOfLargest, _: Program) -> Surrogate:
    return ConcentrationWindow(j, row, form.count)


def _risk_surrogate(j: int, row: Row, form: forms.Risk, program: Program) -> Surrogate:
    return ZeroFactorRisk(j, form) if row.upper <= 0 else FurtherRisk(j, row, form, program)


# A row of any other form goes to `ProgramPacker.add_row`, which refuses it unless it is separable.
_SURROGATES: forms.FormTable[Callable[[int, Row, Any, Program], Surrogate]] = forms.FormTable(
    {forms.SumOfLargest: _concentration_surrogate, forms.Risk: _risk_surrogate}
)


class DualNewtonSolver:
    """Solves one program, for which `uncovered` must return None."""

    def __init__(self, program: Program) -> None:
        self._program, self._eliminated = program, EliminatedGroups(program)
        self._leading, self._risk_rows = _leading_risk(program)
        self._packer = ProgramPacker(program, self._leading)
        self._surrogates: list[Surrogate] = []
        for j, row in enumerate(program.rows):
            if (make_surrogate := _SURROGATES.get(row.form)) is None:
                self._packer.add_row(j, row)
            elif j not in self._risk_rows:
                self._surrogates.append(make_surrogate(j, row, row.form, program))
        for b, block in enumerate(program.blocks):
            if b not in self._eliminated.block_bounds:
                self._surrogates.append(LazyGroupRows(b, block))
        # The duals of the last run or of the warm start, from which the next run starts.
        self._duals: dict[Hashable, float] = {}  # by key, in the program's units
        self._group_duals = np.zeros(self._eliminated.groups.lower.size)  # scaled
        self._risk_dual: float | None = None  # scaled, and summed over the leading risk's limits
        self._steps = 0

    def solve(self, warm: WarmStart | None, deadline: Deadline) -> Candidate:
        """Raises `LooksUnsolvableError` if the duals or the weights diverge, and `CheckFailedError`
        if the method stalls."""
        lower, upper = self._program.hard_bounds
        start = self._program.centres[Centre.HOLDINGS] if warm is None else warm.weights
        weights = np.minimum(np.maximum(start, lower), upper)
        if warm is not None and len(warm.row_duals) == len(self._program.rows):
            self._warm_start(weights, warm)
        for _ in range(_MOST_RUNS):
            tolerance = max((x.tolerance for x in self._surrogates), default=FINAL_TOLERANCE)
            outcome, found = self._run_kernels(weights, tolerance, deadline)
            # Changes are counted by `sum`, since `any` would not visit every surrogate.
            if outcome == iteration.CONVERGED:
                weights = found
                changed = sum(x.refine(weights, self._duals) for x in self._surrogates)
                if not changed and tolerance == FINAL_TOLERANCE:
                    return self._candidate(weights)
            elif outcome == iteration.UNBOUNDED:
                if not sum(x.tighten_if_unbounded(found) for x in self._surrogates):
                    raise LooksUnsolvableError("diverged")
            elif outcome == iteration.INFEASIBLE:
                raise LooksUnsolvableError("diverged")
            elif outcome == iteration.OUT_OF_TIME:
                deadline.on_expiry()
                raise time_limit_error()
            else:  # stalled
                break
            deadline.enforce()
        raise CheckFailedError("did not converge")

    def _warm_start(self, weights: Vector, warm: WarmStart) -> None:
        """Takes the duals of a program with as many rows, and of its blocks if those match too."""
        self._duals = dict(enumerate(warm.row_duals.tolist()))
        self._risk_dual = sum(self._duals[j] for j in self._risk_rows) / self._program.scale
        blocks = self._program.blocks
        if blocks and [x.size for x in warm.block_duals] == [x.lower.size for x in blocks]:
            self._group_duals = self._eliminated.merge_duals(warm.block_duals)
            for b, duals in enumerate(warm.block_duals):
                if b not in self._eliminated.block_bounds:
                    self._duals |= {(b, g): dual for g, dual in enumerate(duals.tolist())}
        for surrogate in self._surrogates:
            surrogate.warm_start(weights, self._duals)

    def _run_kernels(
        self, start: Vector, tolerance: float, deadline: Deadline
    ) -> tuple[int, Vector]:
        """Solves the program with the surrogates as they stand. Returns the outcome and the
        weights. The duals are kept only if it converges."""
        packer = self._packer.copy() if self._surrogates else self._packer
        for surrogate in self._surrogates:
            surrogate.add_to(packer, start)
        groups = self._eliminated.groups
        rows, dual_scales = packer.pack_rows()
        packed = PackedProgram(
            objective=packer.pack_objective(),
            assets=packer.pack_assets(groups),
            groups=groups,
            rows=rows,
            risk=packer.pack_risk([self._program.rows[j] for j in self._risk_rows]),
        )

        duals = np.zeros(dual_scales.size)
        if self._duals:
            # Clipping gives a range's dual to the one of its two rows that has that sign.
            duals = np.array([self._duals.get(key, 0.0) for key in packer.keys]) / dual_scales
            duals = np.minimum(np.maximum(duals, rows.dual_lower), rows.dual_upper)
        theta, proximal = self._first_theta_and_proximal(packed.objective, packed.risk, start)
        first = FirstIterate(
            weights=np.concatenate((start, packer.auxiliary_starts)),
            duals=duals,
            group_duals=self._group_duals.copy(),
            theta=theta,
            proximal=proximal,
        )

        outcome, steps, risk_dual = iteration.iterate(packed, first, tolerance, deadline.remaining)
        self._steps += steps
        weights = first.weights[: start.size]
        if outcome == iteration.CONVERGED:
            self._duals, self._group_duals, self._risk_dual = {}, first.group_duals, risk_dual
            for key, dual in zip(packer.keys, (duals * dual_scales).tolist(), strict=True):
                self._duals[key] = self._duals.get(key, 0.0) + dual
            if self._surrogates and self._leading:
                sigma = self._leading.value(weights) or inf
                theta = 2 * packed.risk.aversion + risk_dual / sigma
                self._duals[LEADING_THETA] = theta * self._program.scale
        return outcome, weights

    def _first_theta_and_proximal(
        self, objective: Matrix, risk: PackedRisk, start: Vector
    ) -> tuple[float, float]:
        """`FirstIterate.theta` and `FirstIterate.proximal`."""
        cold = self._risk_dual is None
        theta, proximal = 2 * risk.aversion, _COLD_PROXIMAL if cold else _WARM_PROXIMAL
        if cold and risk.targets.size:
            # For uncorrelated assets without other limits, the risk's dual is the best Sharpe
            # ratio. That guess is seldom too low.
            sharpe = sqrt(objective[SLOPE].dot(objective[SLOPE])) / risk.scale
            theta += min(sharpe or 1.0, sum(risk.priorities.tolist())) / float(risk.targets[0])
        elif self._risk_dual and self._leading:
            theta += self._risk_dual / max(self._leading.value(start), float(risk.targets[0]))
        curvature = theta * risk.specific + objective[SQUARE]
        least = float(curvature[curvature.argmin()])
        all_curved = least > _ENOUGH_CURVATURE * proximal * sqrt(start.size)
        return theta, _FAINT_PROXIMAL if all_curved else proximal

    def _candidate(self, weights: Vector) -> Candidate:
        """The weights, with the duals of the program's own rows and blocks in its units."""
        program = self._program
        row_duals = np.array([self._duals.get(j, 0.0) for j in range(len(program.rows))])
        # The leading risk's limits share its dual: the tightest first, each up to its priority.
        left = (self._risk_dual or 0.0) * program.scale
        for j in self._risk_rows:
            row_duals[j] = min(left, program.rows[j].priority)
            left -= row_duals[j]
        block_duals = self._eliminated.split_duals(self._group_duals) if program.blocks else {}
        candidate = Candidate(weights, row_duals, self._steps, block_duals)
        for surrogate in self._surrogates:
            surrogate.write_duals(self._duals, candidate)
        return candidate
