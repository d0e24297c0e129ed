"""Pack a program for the kernels, run them, and unpack their claim."""

from collections.abc import Hashable
from math import inf, sqrt

import numpy as np

from service.deadline import Deadline
from service.errors import time_limit_error
from service.model import forms
from service.model.arrays import Matrix, Vector
from service.model.program import Program, Row
from service.model.separable_terms import SLOPE, SQUARE, Centre
from service.solvers.dual_newton import iterate as iteration
from service.solvers.dual_newton import stand_ins
from service.solvers.dual_newton.draft import Draft
from service.solvers.dual_newton.further_risk import FurtherRisk
from service.solvers.dual_newton.nesting import Nest
from service.solvers.dual_newton.state import Risk
from service.solvers.solution import Candidate, CheckFailedError, LooksUnsolvableError, WarmStart

_NOTHING = np.zeros(0)
# The first proximal pull: from a cold start, a warm one, and where every asset curves already.
_COLD_PULL, _WARM_PULL, _FAINT_PULL = 0.3, 0.03, 1e-6
_CURVED = 0.01  # of the pull: an asset that curves this much needs none
_MOST_SOLVES = 60  # of one program, while stand-ins are refined
_MOST_EQUATIONS = 300  # for a risk of zero


def uncovered(program: Program) -> str | None:
    """What keeps this solver from taking the program, if anything."""
    risks = program.risks.values()
    if len(risks) > 1 and len({id(x.model.root) for x in risks if x.model.has_common_part}) > 1:
        return "risks under separate risk models"
    for row in program.rows:
        if isinstance(row.form, forms.Risk) and row.upper <= 0 and not _is_equations(row, row.form):
            return "a risk limit of zero"
    return None


def _is_equations(row: Row, form: forms.Risk) -> bool:
    common = not form.uncertainty and not form.model.specific.any()
    return common and row.priority == inf and form.model.root.shape[1] <= _MOST_EQUATIONS


def _leading_risk(program: Program) -> tuple[forms.Risk | None, list[int]]:
    """The one whose theta the kernels search for, and the rows that cap it, tightest first."""
    capped = [
        (row.upper, j, row.form)
        for j, row in enumerate(program.rows)
        if isinstance(row.form, forms.Risk) and row.upper > 0
    ]
    if program.risk_aversion > 0:
        leading = program.risk
    elif len(capped) > 1:  # an active one is the likelier to bind
        leading = min(
            (x[2] for x in capped), key=lambda x: (not x.model.has_common_part, not x.centre)
        )
    elif capped:
        leading = capped[0][2]
    else:
        return None, []
    return leading, [j for _, j, form in sorted(capped) if form.key == leading.key]


def _stand_in(program: Program, j: int, row: Row) -> stand_ins.StandIn:
    if isinstance(row.form, forms.SumOfLargest):
        return stand_ins.Concentration(j, row, row.form.count)
    assert isinstance(row.form, forms.Risk)
    if row.upper <= 0:
        return stand_ins.NoFactorRisk(j, row.form)
    return FurtherRisk(j, row, row.form, program)


class DualNewtonSolver:
    def __init__(self, program: Program) -> None:
        self._program, self._nest = program, Nest(program)
        self._leading, self._risk_rows = _leading_risk(program)
        self._draft = Draft(program, self._leading)
        self._stand_ins: list[stand_ins.StandIn] = []
        for j, row in enumerate(program.rows):
            if isinstance(row.form, forms.Separable):
                self._draft.add_row(j, row)
            elif j not in self._risk_rows:
                self._stand_ins.append(_stand_in(program, j, row))
        for b, block in enumerate(program.blocks):
            if b not in self._nest.bounds:
                self._stand_ins.append(stand_ins.SomeGroups(b, block))
        self._duals: dict[Hashable, float] = {}
        self._group_duals = np.zeros(self._nest.groups.lower.size)
        self._multiplier: float | None = None  # the leading risk's, once anything is known of it
        self._steps = 0

    def solve(self, warm: WarmStart | None, deadline: Deadline) -> Candidate:
        lower, upper = self._program.hard_bounds
        start = self._program.centres[Centre.HOLDINGS] if warm is None else warm.weights
        weights = np.minimum(np.maximum(start, lower), upper)
        if warm is not None and len(warm.row_duals) == len(self._program.rows):
            self._start_near(weights, warm)
        for _ in range(_MOST_SOLVES):
            tolerance = max((x.tolerance for x in self._stand_ins), default=stand_ins.EXACT)
            outcome, found = self._run(weights, tolerance, deadline)
            if outcome == iteration.CONVERGED:
                weights = found
                changed = sum(x.refine(weights, self._duals) for x in self._stand_ins)
                if not changed and tolerance == stand_ins.EXACT:
                    return self._claim(weights)
            elif outcome == iteration.OUT_OF_TIME:
                deadline.on_expiry()
                raise time_limit_error()
            elif outcome == iteration.STALLED:
                break
            elif outcome == iteration.INFEASIBLE or not sum(
                x.restrain(found) for x in self._stand_ins
            ):
                raise LooksUnsolvableError("diverged")
            deadline.enforce()
        raise CheckFailedError("did not converge")

    def _start_near(self, weights: Vector, warm: WarmStart) -> None:
        self._duals = dict(enumerate(warm.row_duals.tolist()))
        self._multiplier = sum(self._duals[j] for j in self._risk_rows) / self._program.scale
        blocks = self._program.blocks
        if blocks and [x.size for x in warm.block_duals] == [x.lower.size for x in blocks]:
            self._group_duals = self._nest.joined(warm.block_duals)
            for b, duals in enumerate(warm.block_duals):
                if b not in self._nest.bounds:
                    self._duals |= {(b, g): dual for g, dual in enumerate(duals.tolist())}
        for stand_in in self._stand_ins:
            stand_in.start_near(weights, self._duals)

    def _run(self, start: Vector, tolerance: float, deadline: Deadline) -> tuple[int, Vector]:
        """The kernels' outcome and weights. If they converge, their duals are kept."""
        draft, groups = self._draft.copy() if self._stand_ins else self._draft, self._nest.groups
        for stand_in in self._stand_ins:
            stand_in.add_to(draft, start)
        own, (rows, scales), risk = draft.terms(), draft.rows(), self._pack_risk(draft)
        duals = np.zeros(scales.size)
        if self._duals:
            duals = np.array([self._duals.get(key, 0.0) for key in draft.keys]) / scales
            duals = np.minimum(np.maximum(duals, rows.low), rows.high)
        weights, group_duals = np.concatenate((start, draft.starts)), self._group_duals.copy()
        theta, pull = self._first_theta_and_pull(own, risk, start)
        outcome, steps, multiplier = iteration.iterate(
            *(own, draft.assets(groups), groups, rows, risk, weights, duals, group_duals),
            *(theta, pull, tolerance, deadline.remaining),
        )
        self._steps += steps
        if outcome == iteration.CONVERGED:
            self._duals, self._group_duals, self._multiplier = {}, group_duals, multiplier
            for key, dual in zip(draft.keys, (duals * scales).tolist(), strict=True):
                self._duals[key] = self._duals.get(key, 0.0) + dual
            if self._stand_ins and self._leading:
                value = self._leading.value(weights[: start.size]) or inf
                self._duals[stand_ins.THETA] = (
                    2 * risk.aversion + multiplier / value
                ) * self._program.scale
        return outcome, weights[: start.size]

    def _first_theta_and_pull(self, own: Matrix, risk: Risk, start: Vector) -> tuple[float, float]:
        theta, pull = 2 * risk.aversion, _COLD_PULL if self._multiplier is None else _WARM_PULL
        if self._multiplier is None and risk.targets.size:
            # What it would be for uncorrelated assets without limits: seldom too low.
            edge = sqrt(own[SLOPE].dot(own[SLOPE])) / risk.unit
            theta += min(edge or 1.0, sum(risk.priorities.tolist())) / float(risk.targets[0])
        elif self._multiplier and self._leading:
            theta += self._multiplier / max(self._leading.value(start), float(risk.targets[0]))
        curvature = theta * risk.specific + own[SQUARE]
        curved = float(curvature[curvature.argmin()]) > _CURVED * pull * sqrt(start.size)
        return theta, _FAINT_PULL if curved else pull

    def _pack_risk(self, draft: Draft) -> Risk:
        program, form = self._program, self._leading
        if form is None:
            zeros = np.zeros(program.size + draft.starts.size)
            return Risk(
                zeros.reshape(-1, 1), zeros, zeros, 0.0, 1.0, 0.0, 0.0, 0.0, _NOTHING, _NOTHING
            )
        limits, root, unit = (
            [program.rows[j] for j in self._risk_rows],
            form.model.root,
            form.scale(),
        )
        if draft.starts.size:
            root = np.vstack((root, np.zeros((draft.starts.size, root.shape[1]))))
        return Risk(
            root=root,
            specific=draft.widened(form.model.specific),
            origin=draft.widened(form.origin),
            robust=form.uncertainty * unit**2,
            unit=unit,
            aversion=program.risk_aversion / program.scale,
            further=draft.further,
            stand_by=draft.stand_by,
            targets=np.array([row.upper for row in limits], dtype=float),
            priorities=np.array([row.priority / program.scale for row in limits], dtype=float),
        )

    def _claim(self, weights: Vector) -> Candidate:
        program = self._program
        row_duals = np.array([self._duals.get(j, 0.0) for j in range(len(program.rows))])
        left = (self._multiplier or 0.0) * program.scale
        for j in self._risk_rows:
            row_duals[j] = min(left, program.rows[j].priority)
            left -= row_duals[j]
        block_duals = self._nest.split(self._group_duals) if program.blocks else {}
        claim = Candidate(weights, row_duals, self._steps, block_duals)
        for stand_in in self._stand_ins:
            stand_in.report(self._duals, claim)
        return claim
