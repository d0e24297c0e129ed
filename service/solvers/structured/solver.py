"""Pack a program for the kernels, run them, and unpack their claim."""

from math import inf, sqrt

import numpy as np

from service.model import forms
from service.model.arrays import Vector
from service.model.forms import Centre
from service.model.program import Program
from service.solvers.check import CheckFailedError, LooksUnsolvableError
from service.solvers.solution import Candidate, WarmStart
from service.solvers.structured import iterate as iteration
from service.solvers.structured.assets import segments
from service.solvers.structured.state import LINEAR, ROBUST, Assets, Risk, Rows

NAME = "structured"
_NOTHING = np.zeros(0)
# The first proximal pull: from a cold start, a warm one, and where specific risk already curves.
_COLD_PULL, _WARM_PULL, _FAINT_PULL = 0.3, 0.03, 1e-6


def uncovered(program: Program) -> str | None:
    """What keeps this solver from taking the program, if anything."""
    if len(program.risks) > 1:
        return "a total and an active risk term together"
    for row in program.rows:
        if isinstance(row.form, forms.LargestSum):
            return "a concentration limit"
        if isinstance(row.form, forms.Risk) and row.upper <= 0:
            return "a risk limit of zero"
    return None


class StructuredSolver:
    def __init__(self, program: Program) -> None:
        self._program = program
        form = next(iter(program.risks.values()), None)
        self._risk_rows = sorted(
            (j for j, row in enumerate(program.rows) if isinstance(row.form, forms.Risk)),
            key=lambda j: program.rows[j].upper,
        )
        self._risk_form = form
        self._risk = self._pack_risk(form)
        self._rows, self._owners, self._scales = self._pack_rows(form)
        self._assets = self._pack_assets()

    def solve(self, warm: WarmStart | None = None) -> Candidate:
        assets, rows, program = self._assets, self._rows, self._program
        start = program.centres[Centre.HOLDINGS] if warm is None else warm.weights
        weights = np.minimum(np.maximum(start, assets.lower), assets.upper)
        duals = np.zeros(len(rows.bound))
        if warm is not None and len(warm.row_duals) == len(program.rows):
            given = warm.row_duals[self._owners] / self._scales
            duals[1:] = np.minimum(np.maximum(given, rows.low[1:]), rows.high[1:])
            theta, pull = self._warm_theta(warm), _WARM_PULL
        else:
            theta, pull = self._cold_theta(), _COLD_PULL
        specific = self._risk.specific
        if theta * float(specific[specific.argmin()]) > 0.01 * pull * sqrt(program.size):
            pull = _FAINT_PULL
        outcome, steps, multiplier = iteration.iterate(
            assets, rows, self._risk, weights, duals, theta, pull
        )
        if outcome == iteration.STALLED:
            raise CheckFailedError("did not converge")
        if outcome != iteration.CONVERGED:
            raise LooksUnsolvableError("diverged")
        row_duals = np.zeros(len(program.rows))
        for owner, dual in zip(self._owners, (duals[1:] * self._scales).tolist(), strict=True):
            row_duals[owner] += dual
        left = multiplier * program.unit
        for j in self._risk_rows:
            row_duals[j] = min(left, program.rows[j].priority)
            left -= row_duals[j]
        return Candidate(weights, row_duals, steps)

    def _cold_theta(self) -> float:
        """What theta would be for uncorrelated assets without limits: seldom too low."""
        risk = self._risk
        if not risk.targets.size:
            return 0.0
        edge = sqrt(self._assets.cost.dot(self._assets.cost)) / risk.unit
        multiplier = min(edge or 1.0, sum(risk.priorities.tolist()))
        return 2 * risk.aversion + multiplier / float(risk.targets[0])

    def _warm_theta(self, warm: WarmStart) -> float:
        risk = self._risk
        multiplier = sum(float(warm.row_duals[j]) for j in self._risk_rows) / self._program.unit
        if multiplier == 0 or self._risk_form is None:
            return 2 * risk.aversion
        value = max(self._risk_form.value(warm.weights), float(risk.targets[0]))
        return 2 * risk.aversion + multiplier / value

    def _pack_risk(self, form: forms.Risk | None) -> Risk:
        program = self._program
        if form is None:
            zeros = np.zeros(program.size)
            return Risk(zeros.reshape(-1, 1), zeros, zeros, 0.0, 1.0, 0.0, _NOTHING, _NOTHING)
        limits = [program.rows[j] for j in self._risk_rows]
        unit = form.unit()
        return Risk(
            root=form.model.root,
            specific=form.model.specific,
            origin=form.origin,
            robust=form.uncertainty * unit**2,
            unit=unit,
            aversion=program.risk_aversion / program.unit,
            targets=np.array([row.upper for row in limits], dtype=float),
            priorities=np.array([row.priority / program.unit for row in limits], dtype=float),
        )

    def _pack_rows(self, risk: forms.Risk | None) -> tuple[Rows, list[int], Vector]:
        """Also returns, past the robust row, each one's program row and the unit of its dual."""
        program = self._program
        robust = risk is not None and risk.uncertainty > 0
        coefficients = [risk.model.volatility / self._risk.unit if risk else self._risk.specific]
        centres = [int(risk.centre) if risk else 0]
        numbers = [(0.0, 0.0, inf if robust else 0.0)]
        owners, scales = [], []
        for index, row in enumerate(program.rows):
            form = row.form
            if isinstance(form, forms.Linear):
                centre, constant = LINEAR, form.constant
            elif isinstance(form, forms.AbsSum):
                centre, constant = int(form.centre), 0.0
            else:
                continue
            scale = program.unit / row.unit
            cap = row.priority / scale
            sides = [(row.lower, -cap, 0.0), (row.upper, 0.0, cap)]
            for bound, low, high in [(row.upper, -cap, cap)] if row.lower == row.upper else sides:
                if abs(bound) < inf:
                    coefficients.append(form.coefficients / row.unit)
                    centres.append(centre)
                    numbers.append(((bound - constant) / row.unit, low, high))
                    owners.append(index)
                    scales.append(scale)
        bounds, lows, highs = np.array(numbers).T.copy()
        rows = Rows(np.array(coefficients), np.array(centres), bounds, lows, highs)
        return rows, owners, np.array(scales)

    def _pack_assets(self) -> Assets:
        program, rows = self._program, self._rows
        soft = [box for box in program.boxes if box.priority < inf]
        boxes = np.empty((3, len(soft), program.size))
        for b, box in enumerate(soft):
            boxes[0, b], boxes[1, b] = box.lower, box.upper
            boxes[2, b] = box.priority / program.unit / box.size
        priced = rows.centre[0 if rows.high[ROBUST] else 1 :].tolist()
        kinked = [np.count_nonzero(kinks) for kinks in program.kinks]
        bends = [program.centres[c] for c in range(3) if c == 0 or kinked[c] or c in priced]
        bends += [side for box in soft for side in box[:2] if np.isfinite(side).any()]
        edges, slopes = segments(np.array(bends), boxes[0], boxes[1], boxes[2])
        scale = 1 / program.unit
        impact = 1.5 * scale * program.impact if program.has_impact else _NOTHING
        cost, kinks = scale * program.cost, scale * program.kinks
        return Assets(cost, program.centres, kinks, impact, edges, slopes, *program.hard_bounds)
