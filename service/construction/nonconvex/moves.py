"""Use a solution's prices to guess which changes of pattern are worth a solve."""

from collections.abc import Iterator
from itertools import product
from math import inf

import numpy as np

from service.construction.nonconvex.pieces import KEEP, RELAXED, Pieces
from service.construction.optimum import variance_price
from service.model.arrays import Indices, Matrix, Vector
from service.model.forms import Centre
from service.model.program import Program
from service.solvers.solution import Solution

_SHORTLIST = 12  # changes of each sort that are paired up


def piece_losses(program: Program, solution: Solution, pieces: Pieces) -> Matrix:
    """(pieces, n): the objective lost by moving one asset to its best place in each piece,
    at today's prices and with its own curvature."""
    weights, prices, model = solution.weights, solution.prices, program.risk.model
    own_variance = model.specific if model.specific.any() else model.volatility**2
    curvature = 2 * variance_price(program, solution) * own_variance
    curvature = curvature + 0.05 * program.unit / max(float(np.abs(weights).max()), 0.01)

    def loss(x: Matrix) -> Matrix:
        total = prices.price * x + curvature / 2 * (x - weights) ** 2
        for centre in Centre:
            if prices.kinks[centre].any():
                total += prices.kinks[centre] * np.abs(x - prices.centres[centre])
        if prices.impact.any():
            total += prices.impact * np.abs(x - prices.centres[Centre.HOLDINGS]) ** 1.5
        for box in program.boxes:
            if box.priority < inf:
                outside = np.maximum(np.maximum(box.lower - x, x - box.upper), 0)
                total += box.priority / box.size * outside
        return total

    active = prices.kinks[Centre.BENCHMARK] * np.sign(weights - prices.centres[Centre.BENCHMARK])
    places: list[Vector] = [weights, *prices.centres[:2]]
    for long, buying in product((-1, 1), repeat=2):
        slope = prices.price + long * prices.kinks[0] + buying * prices.kinks[1] + active
        places.append(weights - slope / curvature)
        if prices.impact.any():
            places.append(weights - 0.2 * slope / curvature)
    candidates = np.array(places)
    best = candidates[loss(candidates).argmin(axis=0), pieces.assets]
    inside = np.clip(best, pieces.lower[:RELAXED], pieces.upper[:RELAXED])
    inside = np.where(pieces.valid, inside, weights)
    return np.where(pieces.valid, loss(inside) - loss(weights), inf)


def neighbours(pattern: Indices, losses: Matrix, pieces: Pieces) -> Iterator[Indices]:
    """Patterns within the counts, the most promising first: many changes at once, then single
    changes and pairs in turn."""
    now = pattern, pieces.assets
    extra = losses - losses[now]
    extra[now] = inf
    changes = pieces.counts - pieces.counts[:, pattern, pieces.assets][:, None, :]
    room = pieces.caps - pieces.used(pattern)

    wish = pieces.fit_counts(losses.argmin(axis=0), losses, pieces.caps)
    differing = np.flatnonzero(wish != pattern)
    differing = differing[np.argsort(extra[wish[differing], differing], kind="stable")]
    count = differing.size // 2
    while count >= 2:
        partial, favoured = pattern.copy(), losses.copy()
        partial[differing[:count]] = wish[differing[:count]]
        favoured[wish[differing[:count]], differing[:count]] = -1e30
        yield pieces.fit_counts(partial, favoured, pieces.caps)
        count //= 3

    sorts = 3 * changes[0] + changes[1]
    shortlist = []
    for sort in np.unique(sorts):
        members = np.flatnonzero((sorts == sort) & (extra < inf))
        shortlist.append(members[np.argsort(extra.flat[members], kind="stable")[:_SHORTLIST]])
    piece, asset = np.divmod(np.concatenate(shortlist), pattern.size)
    cost, change = extra[piece, asset], changes[:, piece, asset]
    # Narrowing an interval to a point inside it can only lose, unless it makes room.
    point = pieces.lower[piece, asset]
    lower, upper = pieces.bounds(pattern)
    narrows = (piece <= KEEP) & (point >= lower[asset]) & (point <= upper[asset])
    singles = np.flatnonzero((change <= room[:, None]).all(axis=0) & ~narrows)
    singles = singles[np.argsort(cost[singles], kind="stable")]
    first, second = np.triu_indices(piece.size, 1)
    fits = (change[:, first] + change[:, second] <= room[:, None]).all(axis=0)
    fits &= (asset[first] != asset[second]) & ~(narrows[first] & narrows[second])
    swaps = (change[:, first] * change[:, second] < 0).any(axis=0)
    pairs = np.column_stack((first, second))
    order = np.argsort(cost[first] + cost[second], kind="stable")
    queues = [singles[:, None], pairs[order][(fits & swaps)[order]], pairs[order][(fits & ~swaps)[order]]]
    for turn in range(max(map(len, queues))):
        for queue, share in zip(queues, (1, 3, 1), strict=True):
            for move in queue[turn * share : (turn + 1) * share]:
                changed = pattern.copy()
                changed[asset[move]] = piece[move]
                yield changed
