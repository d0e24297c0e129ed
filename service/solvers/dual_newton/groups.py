"""The multipliers of disjoint groups. Each group finds its own, given all the other prices.

The Newton step then sees a binding group only as assets whose moves must add up to nothing, so
thousands of groups add no row to its system.
"""

from math import inf, sqrt

import numpy as np

from service.model.arrays import Indices, Matrix, Vector
from service.model.separable_terms import IMPACT, KINKS, SLOPE, SQUARE
from service.solvers.dual_newton.assets import derivatives, respond
from service.solvers.dual_newton.state import DIVERGED, Assets, Groups, Point
from service.solvers.jit import inner

_MOST_ROUNDS = 200
_EPSILON = 4e-16


@inner
def balance(assets: Assets, groups: Groups, point: Point) -> None:
    """`point.weights` answer the other prices alone. Price each group that they put outside its
    bounds, until it is back on one or its multiplier has reached the priority."""
    count, duals = groups.lower.size, point.group_duals
    target, bracket = np.empty(count), np.empty((count, 2))
    unsettled, left = np.empty(count, np.int64), 0
    origin, weights, members = assets.places[groups.place], point.weights, groups.members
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
        if not (bracket[g, 0] < duals[g] < bracket[g, 1] and abs(duals[g]) < DIVERGED):
            duals[g] = 0.0
        unsettled[left] = g
        left += 1
    for _ in range(_MOST_ROUNDS):
        if left == 0:
            return
        left = _round(assets, groups, point, unsettled[:left], target, bracket)


@inner
def _round(
    assets: Assets,
    groups: Groups,
    point: Point,
    unsettled: Indices,
    target: Vector,
    bracket: Matrix,
) -> int:
    """Try each multiplier, and step towards its root. Keeps those still `unsettled` at the front,
    and returns their number."""
    duals, starts, size, tilt = point.group_duals, groups.starts, groups.size, groups.tilt
    chosen, few, terms = _priced_members(assets, groups, point, unsettled)
    weights, segment = np.zeros(chosen.size), np.zeros(chosen.size, np.int64)
    respond(few, terms, weights, segment)
    releases = _releases(few, groups, terms, weights)
    origin, held, yields = few.places[groups.place], few.places[1], np.zeros(chosen.size)
    edges, lower, upper, last = few.edges, few.lower, few.upper, len(few.edges) - 1
    left = end = 0
    for g in unsettled:
        start, end = end, end + starts[g + 1] - starts[g]
        miss, slope, noise = -target[g], 0.0, _EPSILON * abs(target[g])
        for a in range(start, end):
            x = weights[a] - origin[a]
            miss += size * abs(x) + tilt * x
            noise += _EPSILON * abs(x)
            if segment[a] >= 0:
                gradient, curvature = (
                    tilt + (size if edges[segment[a], a] >= origin[a] else -size),
                    terms[SQUARE, a],
                )
                if few.has_impact:
                    curvature += (
                        0.75 * terms[IMPACT, a] / max(sqrt(abs(weights[a] - held[a])), 1e-30)
                    )
                yields[a] = gradient / curvature
                slope += gradient * yields[a]
                noise += _EPSILON * abs(yields[a]) * (1 + abs(terms[SLOPE, a]) + abs(duals[g]))
        way, side = (1.0, 0) if miss > 0 else (-1.0, 1)
        step = newton = abs(miss) / slope if slope > 0 else inf
        straight = slope > 0 and not few.has_impact  # whether Newton's step lands on the root
        for a in range(start, end):
            s = segment[a]
            if s >= 0:
                moved = weights[a] - way * newton * yields[a]
                ceiling = upper[a] if s == last else min(upper[a], edges[s + 1, a])
                if not (moved > max(edges[s, a], lower[a]) and moved < ceiling):
                    straight = False
            elif releases[side, a] < newton:  # it comes loose, and may close the miss by itself
                rest = _push(terms[SQUARE, a], terms[IMPACT, a], abs(miss))
                step, straight = min(step, releases[side, a] + rest), False
        bracket[g, side] = duals[g]
        trial = _within(duals[g] + way * step, bracket[g, 0], bracket[g, 1], groups.priority)
        if straight and trial == duals[g] + way * step:
            duals[g], noise = trial, inf
        if abs(miss) > noise and trial != duals[g]:
            duals[g], unsettled[left] = trial, g
            left += 1
        elif abs(miss) <= noise or abs(duals[g]) < min(groups.priority, DIVERGED):
            point.binding[g] = True
            # A weak curvature magnifies the multiplier's rounding, so the weights take the rest.
            for a in range(start, end if slope > 0 else start):
                weights[a] = min(max(weights[a] - miss * yields[a] / slope, lower[a]), upper[a])
    for a, i in enumerate(chosen):
        point.weights[i], point.segment[i] = weights[a], segment[a]
    return left


@inner
def _releases(assets: Assets, groups: Groups, terms: Matrix, weights: Vector) -> Matrix:
    """(2, n): how far its group's multiplier must rise, or fall, to move an asset off its bend."""
    down, up = derivatives(assets, terms, weights)
    releases, origin = np.empty((2, weights.size)), assets.places[groups.place]
    for a, w in enumerate(weights):
        # A group's sum has a slope of 1, -1 or 0 in each weight.
        falling = groups.tilt + (groups.size if w > origin[a] else -groups.size)
        rising = groups.tilt + (groups.size if w >= origin[a] else -groups.size)
        to_fall = max(-down[a], 0.0) if w > assets.lower[a] else inf
        to_rise = max(up[a], 0.0) if w < assets.upper[a] else inf
        releases[0, a] = min(to_fall if falling > 0 else inf, to_rise if rising < 0 else inf)
        releases[1, a] = min(to_fall if falling < 0 else inf, to_rise if rising > 0 else inf)
    return releases


@inner
def _push(curvature: float, impact: float, distance: float) -> float:
    """The slope that moves a weight this far from rest."""
    return curvature * distance + 1.5 * impact * sqrt(distance)


@inner
def _within(trial: float, low: float, high: float, priority: float) -> float:
    most = min(priority, 2 * DIVERGED)
    if not low < trial < high and abs(high - low) < inf:
        trial = (low + high) / 2
    return min(max(trial, -most), most)


@inner
def _priced_members(
    assets: Assets, groups: Groups, point: Point, unsettled: Indices
) -> tuple[Indices, Assets, Matrix]:
    """The members of these groups, as a market of their own with the groups' multipliers in it."""
    starts, count = groups.starts, 0
    chosen, duals = np.empty(groups.members.size, np.int64), np.empty(groups.members.size)
    for g in unsettled:
        for a in range(starts[g], starts[g + 1]):
            chosen[count], duals[count] = groups.members[a], point.group_duals[g]
            count += 1
    chosen = chosen[:count]
    terms, lower, upper = _columns_at(point.terms, chosen), np.empty(count), np.empty(count)
    for a, i in enumerate(chosen):
        terms[SLOPE, a] += groups.tilt * duals[a]
        terms[KINKS + groups.place, a] += groups.size * duals[a]
        lower[a], upper[a] = assets.lower[i], assets.upper[i]
    places, edges = _columns_at(assets.places, chosen), _columns_at(assets.edges, chosen)
    slopes = _columns_at(assets.slopes, chosen)
    return (
        chosen,
        Assets(places, assets.kinked, assets.has_impact, edges, slopes, lower, upper),
        terms,
    )


@inner
def _columns_at(matrix: Matrix, chosen: Indices) -> Matrix:
    taken = np.empty((len(matrix), chosen.size))
    for row in range(len(matrix)):
        for a in range(chosen.size):
            taken[row, a] = matrix[row, chosen[a]]
    return taken


@inner
def project(
    assets: Assets,
    groups: Groups,
    point: Point,
    free: Indices,
    root: Matrix,
    columns: Matrix,
    curvature: Vector,
) -> Matrix:
    """Add the groups' multipliers to the force, which is the last of `columns` but one. Then take
    from each column, and from the free assets' rows of `root`, what a binding group's multiplier
    would absorb. Returns those rows."""
    rank, width = root.shape[1], len(columns)
    rows, position = np.empty((free.size, rank)), np.empty(point.weights.size, np.int64)
    for a, i in enumerate(free):
        position[i] = a
        for f in range(rank):
            rows[a, f] = root[i, f]
    places, gradients = np.empty(free.size, np.int64), np.empty(free.size)
    means, origin = np.empty(rank), assets.places[groups.place]
    for g in range(groups.lower.size):
        count, total = 0, 0.0
        for k in range(groups.starts[g], groups.starts[g + 1]):
            i = groups.members[k]
            if point.segment[i] >= 0:
                above = assets.edges[point.segment[i], i] >= origin[i]
                a, gradient = position[i], groups.tilt + (groups.size if above else -groups.size)
                columns[width - 2, a] += point.group_duals[g] * gradient
                places[count], gradients[count] = a, gradient
                count, total = count + 1, total + gradient**2 / curvature[a]
        if not point.binding[g] or total == 0:
            continue
        for f in range(rank):
            means[f] = 0.0
        for k in range(count):
            share = gradients[k] / curvature[places[k]] / total
            for f in range(rank):
                means[f] += share * rows[places[k], f]
        for k in range(count):
            for f in range(rank):
                rows[places[k], f] -= gradients[k] * means[f]
        for b in range(width):
            mean = 0.0
            for k in range(count):
                mean += gradients[k] / curvature[places[k]] / total * columns[b, places[k]]
            for k in range(count):
                columns[b, places[k]] -= gradients[k] * mean
    return rows
