"""The duals of disjoint groups, which are eliminated from the Newton system.

Given all other duals, a group's sum depends only on its own dual, and falls as that rises. So each
group finds its own, by a safeguarded Newton's method in one variable. The main Newton step then
sees a binding group only as assets whose moves must leave its sum unchanged. Thousands of groups
therefore add no row to its system.
"""

from math import inf, sqrt

import numpy as np

from service.model.arrays import Indices, Matrix, Vector
from service.model.separable_terms import IMPACT, KINKS, SLOPE, SQUARE
from service.solvers.dual_newton.assets import LEAST_ROOT_TRADE, minimise_assets, one_sided_slopes
from service.solvers.dual_newton.state import (
    DIVERGED_DUAL,
    HOLDINGS,
    DualPoint,
    PackedAssets,
    PackedGroups,
)
from service.solvers.jit import inner

_MOST_ROUNDS = 200  # more than bisection alone needs from `_LARGEST_DUAL` down to rounding
_EPSILON = 4e-16  # the relative error of a term in a group's sum: about two roundings
_LARGEST_DUAL = 2 * DIVERGED_DUAL  # keeps an infeasible group's finite, yet plainly diverged


@inner
def solve_group_duals(assets: PackedAssets, groups: PackedGroups, point: DualPoint) -> None:
    """On entry, `point.weights` minimise the Lagrangian without the groups' duals. Each group that
    they put outside its bounds gets the dual that brings it back to the bound, or its priority if
    that is less. Its members' weights and segments, and `point.binding`, are set to match."""
    count, duals = groups.lower.size, point.group_duals
    target, bracket = np.empty(count), np.empty((count, 2))
    unsolved, left = np.empty(count, np.int64), 0
    origin, weights, members = assets.centres[groups.centre], point.weights, groups.members
    for g in range(count):
        total = 0.0
        for a in range(groups.starts[g], groups.starts[g + 1]):
            x = weights[members[a]] - origin[members[a]]
            total += groups.size * abs(x) + groups.tilt * x
        point.binding[g] = False
        if total > groups.upper[g]:
            target[g], bracket[g, 0], bracket[g, 1] = groups.upper[g], 0.0, inf
        elif total < groups.lower[g]:
            target[g], bracket[g, 0], bracket[g, 1] = groups.lower[g], -inf, 0.0
        else:
            duals[g] = 0.0
            continue
        # The last dual is the first guess, if it has the right sign and had not diverged.
        if not (bracket[g, 0] < duals[g] < bracket[g, 1] and abs(duals[g]) < DIVERGED_DUAL):
            duals[g] = 0.0
        unsolved[left] = g
        left += 1
    for _ in range(_MOST_ROUNDS):
        if left == 0:
            return
        left = _step_duals(assets, groups, point, unsolved[:left], target=target, bracket=bracket)


@inner
def _step_duals(
    assets: PackedAssets,
    groups: PackedGroups,
    point: DualPoint,
    unsolved: Indices,
    target: Vector,
    bracket: Matrix,
) -> int:
    """One step of each `unsolved` group's dual, towards the root of sum = `target` (G,) and within
    `bracket` (G, 2). Moves those still unsolved to the front, and returns their number."""
    duals, starts, size, tilt = point.group_duals, groups.starts, groups.size, groups.tilt
    chosen, members, terms = _members_with_duals(assets, groups, point, unsolved)
    weights, segment = np.zeros(chosen.size), np.zeros(chosen.size, np.int64)
    minimise_assets(members, terms, weights, segment)
    breakpoints = _breakpoints(members, groups, terms, weights)
    origin, holdings = members.centres[groups.centre], members.centres[HOLDINGS]
    sensitivity = np.zeros(chosen.size)  # -d weight / d dual
    edges, lower, upper, last = members.edges, members.lower, members.upper, len(members.edges) - 1
    left = end = 0
    for g in unsolved:
        # The residual of the group's sum, its slope -d sum / d dual, and its rounding error.
        start, end = end, end + starts[g + 1] - starts[g]
        residual, slope, rounding = -target[g], 0.0, _EPSILON * abs(target[g])
        for a in range(start, end):
            x = weights[a] - origin[a]
            residual += size * abs(x) + tilt * x
            rounding += _EPSILON * abs(x)
            if segment[a] >= 0:
                gradient = tilt + (size if edges[segment[a], a] >= origin[a] else -size)
                curvature = terms[SQUARE, a]
                if members.has_impact:
                    curvature += (
                        0.75
                        * terms[IMPACT, a]
                        / max(sqrt(abs(weights[a] - holdings[a])), LEAST_ROOT_TRADE)
                    )
                sensitivity[a] = gradient / curvature
                slope += gradient * sensitivity[a]
                rounding += (
                    _EPSILON * abs(sensitivity[a]) * (1 + abs(terms[SLOPE, a]) + abs(duals[g]))
                )

        # Newton's step is exact if the sum is linear along it: if there is no impact, no free asset
        # leaves its segment, and no other is freed.
        direction, side = (1.0, 0) if residual > 0 else (-1.0, 1)
        step = newton = abs(residual) / slope if slope > 0 else inf
        exact = slope > 0 and not members.has_impact
        for a in range(start, end):
            s = segment[a]
            if s >= 0:
                moved = weights[a] - direction * newton * sensitivity[a]
                ceiling = upper[a] if s == last else min(upper[a], edges[s + 1, a])
                if not (moved > max(edges[s, a], lower[a]) and moved < ceiling):
                    exact = False
            elif breakpoints[side, a] < newton:  # it is freed, and may remove the residual alone
                beyond = _slope_to_move(terms[SQUARE, a], terms[IMPACT, a], abs(residual))
                step, exact = min(step, breakpoints[side, a] + beyond), False

        # Take the step, or finish. A group whose dual stops at its cap is violated, not binding.
        bracket[g, side] = duals[g]
        trial = _safeguarded(
            duals[g] + direction * step, bracket[g, 0], bracket[g, 1], groups.priority
        )
        if exact and trial == duals[g] + direction * step:
            duals[g], rounding = trial, inf  # so it finishes, and the weights follow linearly
        if abs(residual) > rounding and trial != duals[g]:
            duals[g], unsolved[left] = trial, g
            left += 1
        elif abs(residual) <= rounding or abs(duals[g]) < min(groups.priority, DIVERGED_DUAL):
            point.binding[g] = True
            # A small curvature magnifies the dual's rounding, so the weights take up what is left.
            for a in range(start, end if slope > 0 else start):
                corrected = weights[a] - residual * sensitivity[a] / slope
                weights[a] = min(max(corrected, lower[a]), upper[a])
    for a, i in enumerate(chosen):
        point.weights[i], point.segment[i] = weights[a], segment[a]
    return left


@inner
def _breakpoints(
    assets: PackedAssets, groups: PackedGroups, terms: Matrix, weights: Vector
) -> Matrix:
    """(2, n): how far its group's dual must rise, and how far it must fall, to free an asset from
    its kink or bound. It is infinite where no such change would."""
    left, right = one_sided_slopes(assets, terms, weights)
    distances, origin = np.empty((2, weights.size)), assets.centres[groups.centre]
    for a, w in enumerate(weights):
        # The slope of the group's sum in this weight, just below it and just above: 1, -1 or 0.
        below = groups.tilt + (groups.size if w > origin[a] else -groups.size)
        above = groups.tilt + (groups.size if w >= origin[a] else -groups.size)
        to_fall = max(-left[a], 0.0) if w > assets.lower[a] else inf
        to_rise = max(right[a], 0.0) if w < assets.upper[a] else inf
        distances[0, a] = min(to_fall if below > 0 else inf, to_rise if above < 0 else inf)
        distances[1, a] = min(to_fall if below < 0 else inf, to_rise if above > 0 else inf)
    return distances


@inner
def _slope_to_move(curvature: float, impact: float, distance: float) -> float:
    """The change of slope that moves a free asset this far from no trade."""
    return curvature * distance + 1.5 * impact * sqrt(distance)


@inner
def _safeguarded(trial: float, low: float, high: float, priority: float) -> float:
    """The trial dual, or the middle of a finite bracket that it left; capped at the priority."""
    cap = min(priority, _LARGEST_DUAL)
    if not low < trial < high and abs(high - low) < inf:
        trial = (low + high) / 2
    return min(max(trial, -cap), cap)


@inner
def _members_with_duals(
    assets: PackedAssets, groups: PackedGroups, point: DualPoint, unsolved: Indices
) -> tuple[Indices, PackedAssets, Matrix]:
    """The members of the `unsolved` groups, gathered group by group: their indices, their
    `PackedAssets`, and their terms of the Lagrangian with the groups' duals added."""
    starts, count = groups.starts, 0
    chosen, duals = np.empty(groups.members.size, np.int64), np.empty(groups.members.size)
    for g in unsolved:
        for a in range(starts[g], starts[g + 1]):
            chosen[count], duals[count] = groups.members[a], point.group_duals[g]
            count += 1
    chosen = chosen[:count]
    terms, lower, upper = _columns_at(point.terms, chosen), np.empty(count), np.empty(count)
    for a, i in enumerate(chosen):
        terms[SLOPE, a] += groups.tilt * duals[a]
        terms[KINKS + groups.centre, a] += groups.size * duals[a]
        lower[a], upper[a] = assets.lower[i], assets.upper[i]
    members = PackedAssets(
        centres=_columns_at(assets.centres, chosen),
        kinked=assets.kinked,
        has_impact=assets.has_impact,
        edges=_columns_at(assets.edges, chosen),
        slopes=_columns_at(assets.slopes, chosen),
        lower=lower,
        upper=upper,
    )
    return chosen, members, terms


@inner
def _columns_at(matrix: Matrix, chosen: Indices) -> Matrix:
    taken = np.empty((len(matrix), chosen.size))
    for row in range(len(matrix)):
        for a in range(chosen.size):
            taken[row, a] = matrix[row, chosen[a]]
    return taken


@inner
def eliminate_groups(
    assets: PackedAssets,
    groups: PackedGroups,
    point: DualPoint,
    free: Indices,
    root: Matrix,
    columns: Matrix,
    curvature: Vector,
) -> Matrix:
    """Eliminates the binding groups' duals from the system of `newton`, in whose notation
    `columns` is [A, p, v]' and `curvature` is the diagonal of C.

    The groups' duals are first added to p. Then, for a binding group whose sum has the gradient a,
    every column c is projected so that a move of C^-1 c leaves that sum unchanged:

        c <- c - a (a'C^-1 c) / (a'C^-1 a)

    `columns` is changed in place. Returns root[free], with its columns projected likewise.
    """
    rank, width = root.shape[1], len(columns)
    projected, position = np.empty((free.size, rank)), np.empty(point.weights.size, np.int64)
    for a, i in enumerate(free):
        position[i] = a
        for f in range(rank):
            projected[a, f] = root[i, f]
    # For one group at a time: its free members' positions in `free`, and their entries of a.
    members, gradients = np.empty(free.size, np.int64), np.empty(free.size)
    means, origin = np.empty(rank), assets.centres[groups.centre]
    for g in range(groups.lower.size):
        count, total = 0, 0.0
        for k in range(groups.starts[g], groups.starts[g + 1]):
            i = groups.members[k]
            if point.segment[i] >= 0:
                above = assets.edges[point.segment[i], i] >= origin[i]
                a, gradient = position[i], groups.tilt + (groups.size if above else -groups.size)
                columns[width - 2, a] += point.group_duals[g] * gradient
                members[count], gradients[count] = a, gradient
                count, total = count + 1, total + gradient**2 / curvature[a]
        if not point.binding[g] or total == 0:
            continue
        for f in range(rank):
            means[f] = 0.0
        for k in range(count):
            share = gradients[k] / curvature[members[k]] / total
            for f in range(rank):
                means[f] += share * projected[members[k], f]
        for k in range(count):
            for f in range(rank):
                projected[members[k], f] -= gradients[k] * means[f]
        for b in range(width):
            mean = 0.0
            for k in range(count):
                mean += gradients[k] / curvature[members[k]] / total * columns[b, members[k]]
            for k in range(count):
                columns[b, members[k]] -= gradients[k] * mean
    return projected
