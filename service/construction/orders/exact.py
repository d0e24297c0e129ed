"""Orders that keep the hard limits, by a small mixed-integer program (HiGHS).

An asset's orders near its present one are cut into runs, over each of which every sum is linear
or nearly so. The program picks one run per asset, and a place in it.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from service.construction.orders.caps import Cap
from service.construction.orders.grid import Moves
from service.construction.orders.measures import Measures, Position, RiskColumns
from service.construction.orders.ranking import Ranking
from service.deadline import Deadline
from service.model import forms
from service.model.arrays import Indices, Mask, Matrix, Vector
from service.solvers.highs import in_own_thread

_FEWEST_LOTS = 4  # either side of the present order
_MOST_LOTS = 2**20  # past this, the solver's tolerance would be more than a lot
_TANGENTS = np.array([-4, -2, -1, -0.5, -0.25, 0, 0.25, 0.5, 1, 2, 4])
# Any orders near the target will do, since the local search improves them.
_HIGHS = {"mip_rel_gap": 0.5, "mip_feasibility_tolerance": 1e-9, "threads": 1}


class Scope(NamedTuple):
    """Which orders the program considers, and how much work it may do."""

    assets: Indices  # only these move
    reach: float  # about the most that each moves, as a weight
    single_lots: int = 0  # this many orders either side of the present one are each a run
    rounds: int = 6  # solves; each adds tangents, and a few bring a variance close enough
    nodes: int = 500  # of branch and bound in each solve, which is some seconds with 80 assets


class _Runs(NamedTuple):
    owners: Indices  # places among the chosen assets
    first: Vector  # in lots
    last: Vector


class ExactSearch:
    def __init__(self, measures: Measures, ranking: Ranking, start: Position, scope: Scope) -> None:
        self._measures, self._ranking, self._start = measures, ranking, start
        self._scope, self._assets = scope, scope.assets
        self._runs = runs = _runs(measures, start.lots, scope)
        self._scale = ranking.typical_lot
        self._taken = cp.Variable(runs.first.size, boolean=True)
        self._further = cp.Variable(
            runs.first.size, integer=True, bounds=[0, runs.last - runs.first]
        )
        self._by_asset = sparse.csr_array(
            (np.ones(runs.owners.size), (runs.owners, np.arange(runs.owners.size)))
        )
        self._owners = scope.assets[runs.owners]
        ends = [measures.changes(start, Moves(self._owners, lots)) for lots in runs[1:]]
        self._steps, self._changes = (np.array(part) for part in zip(*ends, strict=True))
        self._weights = start.weights[self._owners] + self._steps
        self._squares: list[tuple[Any, Any]] = []  # each is a vector, and bounds on its squares

    def proposals(
        self, ranges: Mask, bounds: Matrix, deadline: Deadline, caps: Sequence[Cap] = ()
    ) -> Iterator[Vector]:
        """Orders in lots that keep `ranges` and `caps`. A limit on any kind of risk is only
        bounded from outside, by one more tangent each time, so the caller must check them."""
        runs, grid = self._runs, self._measures.grid
        self._squares = []
        constraints = [
            self._by_asset @ self._taken == 1,
            self._further <= cp.multiply(runs.last - runs.first, self._taken),
            *self._limits(ranges, bounds),
        ]
        for form, upper in caps:
            if isinstance(form, forms.LargeHoldingsSum):
                constraints += self._large_holdings(form, upper)
        distances = ((self._weights - grid.target[self._owners]) / self._scale) ** 2
        objective = cp.Minimize(cp.sum(self._along(np.log1p(distances))))
        previous = np.empty(0)
        for _ in range(self._scope.rounds):
            if deadline.expired():
                return
            problem = cp.Problem(objective, constraints)
            with suppress(cp.SolverError):
                in_own_thread(partial(_solve, problem, self._scope.nodes, deadline))
            deadline.expired()  # which tells whoever asked that HiGHS was cut short
            if problem.status not in cp.settings.SOLUTION_PRESENT or self._taken.value is None:
                return
            chosen = self._taken.value > 0.5
            if chosen.sum() != self._assets.size:
                return
            lots = self._start.lots.copy()
            lots[self._owners[chosen]] = (runs.first + np.round(self._further.value))[chosen]
            if not grid.allows(self._assets, lots[self._assets]).all():
                return
            yield lots
            tangents = [_tangent(x, square, x.value) for x, square in self._squares]
            tangents += self._scenario_tangents(caps, grid.weights(grid.everyone, lots))
            if not tangents or np.array_equal(lots, previous):
                return
            constraints, previous = constraints + tangents, lots

    def _along(self, ends: Matrix) -> Any:
        """Per run, a term with these values at its two ends; 0 unless the run is taken."""
        slopes = (ends[1] - ends[0]) / np.maximum(self._runs.last - self._runs.first, 1)
        return cp.multiply(ends[0], self._taken) + cp.multiply(slopes, self._further)

    def _limits(self, ranges: Mask, bounds: Matrix) -> Iterator[Any]:
        measures, ranking, now = self._measures, self._ranking, self._start.values
        risks = {risk.variance: risk for risk in measures.risks.values()}
        largest = {measures.column(form): form.count for form in measures.largest}
        blocks = {measures.column(block.form): b for b, block in enumerate(measures.blocks)}
        for index in np.flatnonzero(ranges):
            column, (lower, upper) = int(ranking.columns[index]), bounds[:, index]
            unit = ranking.units[index] * self._scale
            if column in risks:
                yield from self._risk_limit(risks[column], upper, unit)
            elif column in blocks:
                yield from self._group_limits(blocks[column])
            elif column in largest:
                yield self._largest_sum(largest[column]) <= upper / self._scale
            else:
                change = cp.sum(self._along(self._changes[:, :, column] / unit))
                for side, bound in ((-1, lower), (1, upper)):
                    if np.isfinite(bound):
                        yield side * change <= side * (bound - now[column]) / unit

    def _group_limits(self, index: int) -> Iterator[Any]:
        block, now, owners = self._measures.blocks[index], self._start.groups[index], self._owners
        shifts = block.form.terms(self._weights, owners)
        shifts -= block.form.terms(self._start.weights[owners], owners)
        groups, places = np.unique(block.form.members[owners], return_inverse=True)
        by_group = sparse.csr_array((np.ones(places.size), (places, np.arange(places.size))))
        changes = by_group @ self._along(shifts / self._scale)
        for side, bound in ((-1, block.lower[groups]), (1, block.upper[groups])):
            if (bounded := np.isfinite(bound) & (groups >= 0)).any():
                room = (bound - now[groups])[bounded] / self._scale
                yield side * changes[bounded] <= side * room

    def _largest_sum(self, count: int) -> Any:
        others = np.sort(np.abs(np.delete(self._start.weights, self._assets)))[-count:]
        sizes = self._by_asset @ self._along(np.abs(self._weights) / self._scale)
        return cp.sum_largest(cp.hstack([sizes, np.append(others / self._scale, 0.0)]), count)

    def _scenario_tangents(self, caps: Sequence[Cap], weights: Vector) -> Iterator[Any]:
        """Cut off `weights` for each cap on scenario risk that they break. The risk is convex, so
        its tangent lies below it, and cuts off no orders that keep the cap."""
        for form, upper in caps:
            if isinstance(form, forms.ScenarioRisk) and form.value(weights) > upper:
                tangent, unit = form.minorant(None, weights), form.scale() * self._scale
                changes = tangent.coefficients[self._owners] * self._steps / unit
                room = upper - tangent.value(self._start.weights)
                yield cp.sum(self._along(changes)) <= room / unit

    def _large_holdings(self, form: forms.LargeHoldingsSum, upper: float) -> Iterator[Any]:
        """A binary for each group says whether it is large. With M at least the group's size |s|:

        |s| <= above + M large,   counted >= |s| - M (1 - large),   sum(counted) <= upper
        """
        groups, steps = form.groups, self._steps / self._scale
        places = groups.members[self._owners], np.arange(self._owners.size)
        by_group = sparse.csr_array(
            (np.ones(self._owners.size), places), shape=(groups.count, self._owners.size)
        )
        now = groups.values(self._start.weights) / self._scale
        sizes = cp.abs(now + by_group @ self._along(steps))
        longest_steps = np.zeros(self._assets.size)
        np.maximum.at(longest_steps, self._runs.owners, np.abs(steps).max(axis=0))
        most = np.abs(now) + np.bincount(groups.members[self._assets], longest_steps, groups.count)
        large = cp.Variable(groups.count, boolean=True)
        counted = cp.Variable(groups.count, nonneg=True)
        yield sizes <= form.above / self._scale + cp.multiply(most, large)
        yield counted >= sizes - cp.multiply(most, 1 - large)
        yield cp.sum(counted) <= upper / self._scale

    def _risk_limit(self, risk: RiskColumns, most: float, unit: float) -> Iterator[Any]:
        """The change in variance is a sum over assets, plus squares of a few linear sums."""
        model, now, uncertainty = risk.form.model, self._start.values, risk.form.uncertainty
        root = model.root[self._assets]
        robust = self._changes[:, :, risk.robust]
        own = self._changes[:, :, risk.variance] + 2 * uncertainty * now[risk.robust] * robust
        own -= np.vecdot(root, root)[self._runs.owners] * self._steps**2
        directions, sizes, _ = np.linalg.svd(root, full_matrices=False)
        steps = cp.Variable(self._assets.size)
        yield steps == self._by_asset @ self._along(self._steps / self._scale)
        sums = cp.Variable(sizes.size + 1)
        yield sums[:-1] == directions.T @ steps
        yield sums[-1] == cp.sum(self._along(robust / unit))
        squares = cp.Variable(sums.size)
        self._squares.append((sums, squares))
        for place in _TANGENTS:
            yield _tangent(sums, squares, np.full(sums.size, place))
        weights = np.append((sizes * self._scale / unit) ** 2, uncertainty)
        room = (most**2 - float(risk.worst_variance(now))) / unit**2
        yield cp.sum(self._along(own / unit**2)) + weights @ squares <= room


def _solve(problem: cp.Problem, nodes: int, deadline: Deadline) -> None:
    """Compiling comes first, so that HiGHS is given only the time that is left after it."""
    data, chain, inverse = problem.get_problem_data("HIGHS")
    limits = {"time_limit": min(max(deadline.remaining, 0), 1e6), "mip_max_nodes": nodes}
    found = chain.solve_via_data(problem, data, solver_opts=limits | _HIGHS)
    problem.unpack_results(found, chain, inverse)


def _tangent(x: Any, square: Any, at: Vector) -> Any:
    return square >= cp.multiply(2 * at, x) - at**2


def _runs(measures: Measures, lots: Vector, scope: Scope) -> _Runs:
    """Runs double in length away from the present order, and end at every kink and edge."""
    grid, assets = measures.grid, scope.assets
    places = [grid.lots_to(centre) for centre in measures.centres]
    kinks = np.vstack((grid.landmarks, grid.fewest, grid.most, *places, grid.nearest))
    runs: list[tuple[int, float, float]] = []
    for owner, asset in enumerate(assets.tolist()):
        span = np.clip(np.ceil(scope.reach / grid.lot[asset]), _FEWEST_LOTS, _MOST_LOTS)
        offsets = np.append(2.0 ** np.arange(np.log2(span)), span + 1)
        offsets = np.append(offsets, np.arange(min(scope.single_lots, span)) + 1)
        now, marks = np.round(lots[asset]), kinks[:, asset]
        marks = marks[np.abs(marks - now) <= span]
        starts = np.unique(
            [*(now + offsets), *(now + 1 - offsets), *np.ceil(marks), *(np.floor(marks) + 1)]
        )
        ends = set(zip(starts[:-1].tolist(), (starts[1:] - 1).tolist(), strict=True))
        ends |= {(x, x) for x in (*grid.landmarks[:, asset].tolist(), float(lots[asset]))}
        runs += [(owner, *pair) for pair in sorted(ends)]
    table = np.array(runs)
    owners = table[:, 0].astype(int)
    kept = grid.allows(assets[owners], table[:, 1]) & grid.allows(assets[owners], table[:, 2])
    return _Runs(owners[kept], table[kept, 1], table[kept, 2])
