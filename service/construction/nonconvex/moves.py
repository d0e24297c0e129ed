"""The changes of pattern that are worth a solve."""

from collections.abc import Iterator
from math import inf

import numpy as np

from service.construction.nonconvex.pieces import KEEP, Pieces
from service.model.arrays import Indices, Matrix

_SHORTLIST = 12  # changes of each sort that are paired up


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
    queues = [
        singles[:, None],
        pairs[order][(fits & swaps)[order]],
        pairs[order][(fits & ~swaps)[order]],
    ]
    for turn in range(max(map(len, queues))):
        for queue, share in zip(queues, (1, 3, 1), strict=True):
            for move in queue[turn * share : (turn + 1) * share]:
                changed = pattern.copy()
                changed[asset[move]] = piece[move]
                yield changed
