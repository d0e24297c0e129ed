"""Change many assets' pieces at once, by a small mixed-integer linear program (HiGHS).

Where minimum sizes use up most of a sum such as the budget, choosing assets is a knapsack problem.
One more name may fit only after several others are exchanged for names with smaller minimums. None
of those exchanges pays alone, so swaps miss them; and a dual of the budget cannot say what fits.

So here the separable rows are constraints. The objective is the local model's, as a piecewise
linear function of each weight, and all other limits keep their duals in it. An option k is one
piece of one asset. It has a binary z_k, and grid points x_kj with shares s_kj >= 0:

    minimise    sum_kj cost(x_kj) s_kj + the fees + the penalties of the rows
    subject to  sum_j s_kj = z_k, one option for each asset, and the counts

The result is only a proposal, which the search then solves exactly. No bound depends on it.
"""

from dataclasses import replace
from math import inf
from typing import Any, NamedTuple

import numpy as np

from service.construction.nonconvex.bound import Node
from service.construction.nonconvex.intervals import NO_TRADE
from service.construction.nonconvex.local_model import LocalModel
from service.construction.nonconvex.pieces import Pieces
from service.deadline import Deadline
from service.model import forms
from service.model.arrays import Indices, Matrix, Vector
from service.model.program import Program, Row
from service.model.separable_terms import SeparableTerms
from service.solvers.highs import in_own_thread

# While minimum sizes are under this share of the total, the other positions can make room for a
# new name, and swaps find it.
_TIGHT = 0.5
# One name more or less among k changes a variance by about 1 / k. Past this many, that matters
# little, and the program grows slow.
_MOST_POSITIONS = 40
_NEWCOMERS = 50  # with 30, the best of 300 assets was sometimes left out; more only take longer
_MOST_ROWS = 12  # each is dense in the program. The rest stay in the objective, by their duals
# Grid points either side of a weight, in minimum sizes. In a tight packing the weights move by a
# few percent of their minimum, so the grid is finest there.
_STEPS = np.array([0.04, 0.1, 0.2, 0.35, 0.6, 1.0, 2.5])
# Costs reach HiGHS in thousandths of the objective's size, and that size is at least this share of
# its scale, so that its absolute tolerances suit an objective near zero too.
_COST_SCALE, _LEAST_SIZE = 1e-3, 1e-3
_HIGHS: dict[str, bool | int | float] = {
    "output_flag": False,
    "threads": 1,
    "mip_max_nodes": 100,  # twice what the hardest buy-in instances take; no clock ends the search
    "mip_allow_restart": False,  # it repeats the root's work, which is most of the time
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 0.1,  # 0.01% of the objective, which is below the local model's error
    "objective_bound": 1.0,  # by that error, a pattern that seems 0.1% worse may be better
}


def has_tight_minimums(pieces: Pieces, weights: Vector) -> bool:
    """Whether the minimum sizes of a few positions make up most of the portfolio, or those of a
    few trades most of the trading."""
    sizes = np.abs(weights - pieces.program.centres[:2])
    positions = np.count_nonzero(sizes, axis=1)
    minimums = (pieces.minimum_sizes * (sizes > 0)).sum(axis=1)
    return bool(((positions <= _MOST_POSITIONS) & (minimums > _TIGHT * sizes.sum(axis=1))).any())


class _KnapsackRow(NamedTuple):
    """lower <= on_options'z + on_points's <= upper. If `penalty` is finite the constraint is soft,
    and that is the cost per unit by which it is missed."""

    on_options: Vector
    on_points: Vector
    lower: float
    upper: float
    penalty: float = inf


class KnapsackProgram:
    """The program around one pattern. Every cost and sum in it is a change from that pattern's."""

    def __init__(
        self, pattern: Indices, pieces: Pieces, node: Node, losses: Matrix, weights: Vector
    ) -> None:
        """`weights` are the pattern's best. `losses` (pieces, items) ranks the changes."""
        self._pattern, self._pieces, self._node, self._weights = pattern, pieces, node, weights
        core = self._core(losses)
        # For each option: its asset's index in the core, its piece, and its asset.
        self._core_index, self._piece = np.nonzero(node.allowed[:, core].T)
        self._asset = core[self._core_index]
        # For each grid point: its option, its weight, and its asset.
        self._option, self._point = self._grid()
        self._point_asset = self._asset[self._option]

    def proposal(self, elastic: Program, model: LocalModel, deadline: Deadline) -> Indices:
        """The best other pattern that is found, or else the same one. `elastic` is the program
        with every sum made soft, and `model` is the local model at the pattern's solution."""
        changed = self._pattern.copy()
        if not self._asset.size:
            return changed
        duals = model.duals.rows.copy()
        rows = {j: (row, form) for j, row, form in elastic.rows_of(forms.Separable)}
        imposed = sorted(rows, key=lambda j: -abs(duals[j]) * elastic.rows[j].scale)[:_MOST_ROWS]
        duals[imposed] = 0.0
        costs = self._increase(model.separable_terms(replace(model.duals, rows=duals)))
        costs += elastic.penalties(self._point, self._point_asset)
        costs -= elastic.penalties(self._weights[self._point_asset], self._point_asset)
        fees = self._pieces.fee_scale * self._changes(self._pieces.fees)
        constraints = [
            self._some_change(),
            *self._counts(),
            *(self._row(*rows[j]) for j in imposed),
        ]
        cost_scale = _COST_SCALE * max(abs(model.solution.objective), _LEAST_SIZE * elastic.scale)
        taken = self._solve(np.append(fees, costs), constraints, cost_scale, deadline)
        changed[self._asset[taken]] = self._piece[taken]
        return changed

    def _core(self, losses: Matrix) -> Indices:
        """The assets that may move: those in an interval, and those that lose least elsewhere."""
        size = self._pieces.size
        others = self._node.allowed & ~self._pieces.allowed(self._pattern)
        elsewhere = np.where(others, losses, inf).min(axis=0)[:size]
        order = np.argsort(elsewhere, kind="stable")
        in_interval = self._pattern[order] > NO_TRADE
        newcomers = order[~in_interval & (elsewhere[order] < inf)]
        return np.append(order[in_interval][:_MOST_POSITIONS], newcomers[:_NEWCOMERS])

    def _grid(self) -> tuple[Indices, Vector]:
        """Each point's option and weight. An option's points include the kinks in its piece."""
        pieces, piece, asset = self._pieces, self._piece, self._asset
        lower, upper = pieces.lower[piece, asset], pieces.upper[piece, asset]
        steps = np.concatenate((-_STEPS, [0.0], _STEPS)) * pieces.minimum_sizes[:, asset].max(
            initial=0
        )
        around = np.clip(self._weights[asset], lower, upper) + steps[:, None]
        points = np.vstack((around, pieces.program.centres[:, asset]))
        points = np.sort(np.clip(points, lower, upper), axis=0).T
        distinct = np.diff(points, axis=1, prepend=-inf) > 0
        return np.nonzero(distinct)[0], points[distinct]

    def _increase(self, separable: SeparableTerms) -> Vector:
        """By how much each grid point raises its asset's terms."""
        return (
            separable.values(self._point, self._point_asset)
            - separable.values(self._weights)[self._point_asset]
        )

    def _changes(self, table: Matrix) -> Vector:
        """By how much each option raises its asset's entry in a table of (pieces, items)."""
        now = table[self._pattern[self._asset], self._asset]
        return np.asarray(table[self._piece, self._asset] - now)

    def _some_change(self) -> _KnapsackRow:
        """The present pattern is ruled out, so that its nearest rival gets an exact solve."""
        differs = self._piece != self._pattern[self._asset]
        return _KnapsackRow(1.0 * differs, np.zeros(self._point.size), lower=1.0, upper=inf)

    def _counts(self) -> list[_KnapsackRow]:
        used, node = self._pieces.used(self._pattern), self._node
        return [
            _KnapsackRow(
                on_options=self._changes(counts),
                on_points=np.zeros(self._point.size),
                lower=node.min_counts[c] - used[c],
                upper=node.max_counts[c] - used[c],
            )
            for c, counts in enumerate(1.0 * self._pieces.counts)
        ]

    def _row(self, row: Row, form: forms.Separable) -> _KnapsackRow:
        """A separable row, divided by its scale. A limit on trading costs counts the fees too."""
        pieces = self._pieces
        form.add_to(separable := SeparableTerms.none(pieces.program.centres), 1.0)
        fees = pieces.fees * (row.limit in pieces.cost_limits)
        value = form.value(self._weights) + fees[self._pattern, pieces.items].sum()
        return _KnapsackRow(
            on_options=self._changes(fees) / row.scale,
            on_points=self._increase(separable) / row.scale,
            lower=(row.lower - value) / row.scale,
            upper=(row.upper - value) / row.scale,
            penalty=row.priority * row.scale,
        )

    def _solve(
        self, costs: Vector, constraints: list[_KnapsackRow], cost_scale: float, deadline: Deadline
    ) -> Indices:
        """The options that are taken; none if HiGHS finds no solution. The columns are z, s, and
        each soft constraint's miss in either direction."""
        import highspy
        from scipy import sparse

        options, points = self._asset.size, self._point.size
        on_options, on_points, lower, upper, penalty = map(np.array, zip(*constraints, strict=True))
        one_each = sparse.coo_array((np.ones(options), (self._core_index, np.arange(options))))
        shares = sparse.coo_array((np.ones(points), (self._option, np.arange(points))))
        misses = np.eye(penalty.size)[:, penalty < inf]
        blocks: list[list[Any]] = [
            [one_each, None, None],
            [-sparse.eye_array(options), shares, None],
            [on_options, on_points, np.hstack((misses, -misses))],
        ]
        matrix = sparse.block_array(blocks, format="csc")
        equal = np.append(np.ones(one_each.shape[0]), np.zeros(options))

        lp, kinds = highspy.HighsLp(), highspy.HighsVarType
        lp.num_row_, lp.num_col_ = matrix.shape
        lp.col_cost_ = np.append(costs, np.tile(penalty[penalty < inf], 2)) / cost_scale
        lp.col_lower_ = np.zeros(lp.num_col_)
        lp.col_upper_ = np.append(np.ones(options + points), np.full(2 * misses.shape[1], inf))
        lp.row_lower_, lp.row_upper_ = np.append(equal, lower), np.append(equal, upper)
        lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
        lp.a_matrix_.value_ = matrix.data
        lp.integrality_ = [kinds.kInteger] * options + [kinds.kContinuous] * (lp.num_col_ - options)

        solver = highspy.Highs()  # type: ignore[no-untyped-call]
        for name, value in (_HIGHS | {"time_limit": max(deadline.remaining, 0.0)}).items():
            solver.setOptionValue(name, value)
        solver.passModel(lp)
        in_own_thread(solver.run)
        deadline.enforce()
        solution = solver.getSolution()
        values = np.array(solution.col_value[:options] if solution.value_valid else [])
        return np.flatnonzero(values > 0.5)
