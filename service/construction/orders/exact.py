"""Finds orders that keep the hard limits, by a small mixed-integer linear program (HiGHS).

An asset's orders near its present one are cut into runs of consecutive orders, over each of which
every sum is linear or nearly so. Run r has a binary y_r, which says that it is taken, and an
integer u_r:

    order_i = sum over the runs r of asset i of (first_r y_r + u_r)
    sum over those runs of y_r = 1,    0 <= u_r <= (last_r - first_r) y_r

A function of one order is interpolated between the ends of each run, and so is linear in y and u.
The objective is the sum of log(1 + d_i^2), where d_i is the distance from the target in typical
lots. Variances and other nonseparable limits are met by outer approximation: each solve adds the
tangents at its answer.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from service.construction.orders.approximation import ApproximatedLimits
from service.construction.orders.grid import Moves
from service.construction.orders.measures import Measures, OrderState, RiskColumns
from service.construction.orders.ranking import Ranking
from service.deadline import Deadline
from service.model import forms
from service.model.arrays import Indices, Mask, Matrix, Vector
from service.solvers.highs import in_own_thread

# Either side of the present order, so that even the dearest asset has a few orders to choose from.
_FEWEST_LOTS = 4
# Past this, the solver's tolerance would be more than a lot.
_MOST_LOTS = 2**20
# Where each square starts with tangents, in typical lots. They are densest near no change, where
# the answer is likeliest, and later solves add those that are missing.
_FIRST_TANGENTS = np.array([-4, -2, -1, -0.5, -0.25, 0, 0.25, 0.5, 1, 2, 4])
_HIGHS_OPTIONS = {
    "mip_rel_gap": 0.5,  # any orders near the target will do, since the local search improves them
    "mip_feasibility_tolerance": 1e-9,  # the default would accept orders that the fill rejects
    "threads": 1,  # other cores are for other requests
}
# The time limit that HiGHS is given when there is no deadline: finite, and never reached.
_LONGEST_SECONDS = 1e6


class SearchScope(NamedTuple):
    """Which orders the program considers, and how much work it may do."""

    assets: Indices  # only these move
    radius: float  # about the most that each moves, as a weight
    single_lots: int = 0  # this many orders either side of the present one are each a run
    rounds: int = 6  # solves; each adds tangents, and a few bring a variance close enough
    nodes: int = 500  # of branch and bound in each solve, which is some seconds with 80 assets


class _Runs(NamedTuple):
    """Intervals of consecutive orders. Each array has an entry for each run."""

    owners: Indices  # each run's asset, as an index into the scope's assets
    first: Vector  # its least order, in lots
    last: Vector  # its greatest order, in lots


class MixedIntegerSearch:
    """The program about the orders `start`. Assets outside the scope keep their orders."""

    def __init__(
        self, measures: Measures, ranking: Ranking, start: OrderState, scope: SearchScope
    ) -> None:
        self._measures, self._ranking, self._start = measures, ranking, start
        self._scope, self._assets = scope, scope.assets
        self._runs = runs = _runs(measures, start.lots, scope)
        self._lot = ranking.typical_lot  # weights are divided by it, to be near 1 for HiGHS
        self._taken = cp.Variable(runs.first.size, boolean=True)
        self._offset = cp.Variable(
            runs.first.size, integer=True, bounds=[0, runs.last - runs.first]
        )
        self._by_asset = sparse.csr_array(
            (np.ones(runs.owners.size), (runs.owners, np.arange(runs.owners.size)))
        )
        self._owners = scope.assets[runs.owners]
        first_steps, first_changes = measures.changes(start, Moves(self._owners, runs.first))
        last_steps, last_changes = measures.changes(start, Moves(self._owners, runs.last))
        # At the two ends of each run: the step in weight (2, runs), and the change in each sum.
        self._steps = np.array([first_steps, last_steps])
        self._changes = np.array([first_changes, last_changes])
        self._weights = start.weights[self._owners] + self._steps
        self._squares: list[tuple[Any, Any]] = []  # variables x, each with one that stands for x^2

    def proposals(
        self, ranges: Mask, bounds: Matrix, deadline: Deadline, approximated: ApproximatedLimits
    ) -> Iterator[Vector]:
        """Yields orders (n,) in lots, one for each solve, that aim to keep the `approximated`
        limits and the ranking's `ranges` (R,) within `bounds` (2, R). Curved sums are only
        approximated, so the caller must check the orders."""
        runs, grid = self._runs, self._measures.grid
        self._squares = []
        constraints = [
            self._by_asset @ self._taken == 1,
            self._offset <= cp.multiply(runs.last - runs.first, self._taken),
            *self._limits(ranges, bounds),
        ]
        for form, upper in approximated.large_holdings:
            constraints += self._large_holdings(form, upper)
        distances = ((self._weights - grid.target[self._owners]) / self._lot) ** 2
        objective = cp.Minimize(cp.sum(self._interpolated(np.log1p(distances))))
        previous = np.empty(0)
        for _ in range(self._scope.rounds):
            if deadline.expired():
                return
            problem = cp.Problem(objective, constraints)
            with suppress(cp.SolverError):
                in_own_thread(partial(_solve, problem, self._scope.nodes, deadline))
            deadline.expired()  # which tells whoever asked that HiGHS was cut short
            if (lots := self._solution(problem)) is None:
                return
            yield lots
            tangents = [_tangent(x, square, x.value) for x, square in self._squares]
            tangents += self._cutting_planes(approximated, grid.weights(grid.all_assets, lots))
            if not tangents or np.array_equal(lots, previous):
                return
            constraints, previous = constraints + tangents, lots

    def _solution(self, problem: cp.Problem) -> Vector | None:
        """The orders (n,) in lots that HiGHS found, or None if it found no allowed ones."""
        if problem.status not in cp.settings.SOLUTION_PRESENT or self._taken.value is None:
            return None
        chosen = self._taken.value > 0.5
        if chosen.sum() != self._assets.size:
            return None
        lots = self._start.lots.copy()
        lots[self._owners[chosen]] = (self._runs.first + np.round(self._offset.value))[chosen]
        return lots if self._measures.grid.allows(self._assets, lots[self._assets]).all() else None

    def _interpolated(self, ends: Matrix) -> Any:
        """For each run, the linear function that has the values `ends` (2, runs) at its first
        and last orders, or 0 if the run is not taken."""
        slopes = (ends[1] - ends[0]) / np.maximum(self._runs.last - self._runs.first, 1)
        return cp.multiply(ends[0], self._taken) + cp.multiply(slopes, self._offset)

    def _limits(self, ranges: Mask, bounds: Matrix) -> Iterator[Any]:
        """The constraints for the chosen ranges, each divided by its slope for a typical lot."""
        measures, ranking, now = self._measures, self._ranking, self._start.values
        risks = {risk.variance: risk for risk in measures.risks.values()}
        largest = {measures.column(form): form.count for form in measures.largest}
        blocks = {measures.column(block.form): b for b, block in enumerate(measures.blocks)}
        for index in np.flatnonzero(ranges):
            column, (lower, upper) = int(ranking.columns[index]), bounds[:, index]
            scale = ranking.scales[index] * self._lot
            if column in risks:
                yield from self._risk_limit(risks[column], upper, scale)
            elif column in blocks:
                yield from self._group_limits(blocks[column])
            elif column in largest:
                yield self._largest_sum(largest[column]) <= upper / self._lot
            else:
                change = cp.sum(self._interpolated(self._changes[:, :, column] / scale))
                for side, bound in ((-1, lower), (1, upper)):
                    if np.isfinite(bound):
                        yield side * change <= side * (bound - now[column]) / scale

    def _group_limits(self, index: int) -> Iterator[Any]:
        """The bounds of this block, on each group that has an asset in the scope."""
        block, now, owners = self._measures.blocks[index], self._start.groups[index], self._owners
        shifts = block.form.terms(self._weights, owners)
        shifts -= block.form.terms(self._start.weights[owners], owners)
        groups, indices = np.unique(block.form.members[owners], return_inverse=True)
        by_group = sparse.csr_array((np.ones(indices.size), (indices, np.arange(indices.size))))
        changes = by_group @ self._interpolated(shifts / self._lot)
        for side, bound in ((-1, block.lower[groups]), (1, block.upper[groups])):
            if (bounded := np.isfinite(bound) & (groups >= 0)).any():
                room = (bound - now[groups])[bounded] / self._lot
                yield side * changes[bounded] <= side * room

    def _largest_sum(self, count: int) -> Any:
        """The sum of the `count` largest |w_i|, in typical lots."""
        others = np.sort(np.abs(np.delete(self._start.weights, self._assets)))[-count:]
        sizes = self._by_asset @ self._interpolated(np.abs(self._weights) / self._lot)
        return cp.sum_largest(cp.hstack([sizes, np.append(others / self._lot, 0.0)]), count)

    def _cutting_planes(self, approximated: ApproximatedLimits, weights: Vector) -> Iterator[Any]:
        """Cuts off `weights` for each convex limit that they break. The tangent lies below the
        form, and so cuts off no orders that keep the limit."""
        for form, upper in approximated.convex:
            if form.value(weights) > upper:
                tangent, scale = form.minorant(None, weights), form.scale() * self._lot
                changes = tangent.gradient(weights)[self._owners] * self._steps / scale
                room = upper - tangent.value(self._start.weights)
                yield cp.sum(self._interpolated(changes)) <= room / scale

    def _large_holdings(self, form: forms.LargeHoldingsSum, upper: float) -> Iterator[Any]:
        """A binary for each group says whether it is large. With M at least the group's size |s|:

        |s| <= above + M large,   counted >= |s| - M (1 - large),   sum(counted) <= upper
        """
        groups, steps = form.groups, self._steps / self._lot
        entries = groups.members[self._owners], np.arange(self._owners.size)
        by_group = sparse.csr_array(
            (np.ones(self._owners.size), entries), shape=(groups.count, self._owners.size)
        )
        now = groups.values(self._start.weights) / self._lot
        sizes = cp.abs(now + by_group @ self._interpolated(steps))
        longest_steps = np.zeros(self._assets.size)
        np.maximum.at(longest_steps, self._runs.owners, np.abs(steps).max(axis=0))
        most = np.abs(now) + np.bincount(groups.members[self._assets], longest_steps, groups.count)
        large = cp.Variable(groups.count, boolean=True)
        counted = cp.Variable(groups.count, nonneg=True)
        yield sizes <= form.above / self._lot + cp.multiply(most, large)
        yield counted >= sizes - cp.multiply(most, 1 - large)
        yield cp.sum(counted) <= upper / self._lot

    def _risk_limit(self, risk: RiskColumns, most: float, scale: float) -> Iterator[Any]:
        """Keeps a worst-case risk at or below `most`. For the covariance GG' + D, steps d in the
        weights and a change e in the robust sum, the worst-case variance changes by

            (terms that separate by asset) + |G'd|^2 + uncertainty e^2

        The singular value decomposition of G's rows in the scope makes |G'd|^2 a sum of a few
        squares. Each square is a variable that is bounded below by tangents.
        """
        model, now, uncertainty = risk.form.model, self._start.values, risk.form.uncertainty
        root = model.root[self._assets]
        robust = self._changes[:, :, risk.robust]
        separable = self._changes[:, :, risk.variance] + 2 * uncertainty * now[risk.robust] * robust
        separable -= np.vecdot(root, root)[self._runs.owners] * self._steps**2
        directions, singular_values, _ = np.linalg.svd(root, full_matrices=False)
        steps = cp.Variable(self._assets.size)
        yield steps == self._by_asset @ self._interpolated(self._steps / self._lot)
        sums = cp.Variable(singular_values.size + 1)
        yield sums[:-1] == directions.T @ steps
        yield sums[-1] == cp.sum(self._interpolated(robust / scale))
        squares = cp.Variable(sums.size)
        self._squares.append((sums, squares))
        for point in _FIRST_TANGENTS:
            yield _tangent(sums, squares, np.full(sums.size, point))
        coefficients = np.append((singular_values * self._lot / scale) ** 2, uncertainty)
        room = (most**2 - float(risk.worst_variance(now))) / scale**2
        yield cp.sum(self._interpolated(separable / scale**2)) + coefficients @ squares <= room


def _solve(problem: cp.Problem, nodes: int, deadline: Deadline) -> None:
    """Compiling comes first, so that HiGHS is given only the time that is left after it."""
    data, chain, inverse = problem.get_problem_data("HIGHS")
    limits = {
        "time_limit": min(max(deadline.remaining, 0), _LONGEST_SECONDS),
        "mip_max_nodes": nodes,
    }
    found = chain.solve_via_data(problem, data, solver_opts=limits | _HIGHS_OPTIONS)
    problem.unpack_results(found, chain, inverse)


def _tangent(x: Any, square: Any, at: Vector) -> Any:
    """The constraint that `square` is at least the tangent to x^2 at `at`, entry by entry."""
    return square >= cp.multiply(2 * at, x) - at**2


def _runs(measures: Measures, lots: Vector, scope: SearchScope) -> _Runs:
    """The runs of the scope's assets, about the orders `lots` (n,). They double in length away
    from the present order, and end at every kink, bound and breakpoint."""
    grid, assets = measures.grid, scope.assets
    centres = [grid.lots_to(centre) for centre in measures.centres]
    kinks = np.vstack((grid.breakpoints, grid.fewest, grid.most, *centres, grid.nearest))
    runs: list[tuple[int, float, float]] = []
    for owner, asset in enumerate(assets.tolist()):
        span = np.clip(np.ceil(scope.radius / grid.lot_weights[asset]), _FEWEST_LOTS, _MOST_LOTS)
        offsets = np.append(2.0 ** np.arange(np.log2(span)), span + 1)
        offsets = np.append(offsets, np.arange(min(scope.single_lots, span)) + 1)
        now, nearby = np.round(lots[asset]), kinks[:, asset]
        nearby = nearby[np.abs(nearby - now) <= span]
        at_kinks = np.ceil(nearby), np.floor(nearby) + 1
        starts = np.unique(np.concatenate((now + offsets, now + 1 - offsets, *at_kinks)))
        ends = set(zip(starts[:-1].tolist(), (starts[1:] - 1).tolist(), strict=True))
        # These may be odd lots, or far away, so each is a run by itself.
        ends |= {(x, x) for x in (*grid.breakpoints[:, asset].tolist(), float(lots[asset]))}
        runs += [(owner, *pair) for pair in sorted(ends)]
    table = np.array(runs)
    owners = table[:, 0].astype(int)
    kept = grid.allows(assets[owners], table[:, 1]) & grid.allows(assets[owners], table[:, 2])
    return _Runs(owners[kept], table[kept, 1], table[kept, 2])
