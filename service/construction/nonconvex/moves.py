"""The changes of pattern that are worth a solve."""

from collections.abc import Iterator
from math import inf

import numpy as np

from service.construction.nonconvex.intervals import KEEP
from service.construction.nonconvex.local_model import LocalModel
from service.construction.nonconvex.pieces import Pieces
from service.model.arrays import Indices, Matrix, Vector

_SHORTLIST = 12  # changes of each sort that are paired up


def neighbours(pattern: Indices, model: LocalModel, pieces: Pieces) -> Iterator[Indices]:
    """Patterns within the counts, the most promising first: many changes at once, then single
    changes and pairs in turn."""
    now, losses = (pattern, pieces.units), model.losses
    extra = losses - losses[now]
    extra[now] = inf
    changes = pieces.counts - pieces.counts[:, pattern, pieces.units][:, None, :]
    room = pieces.caps - pieces.used(pattern)

    wish = fit_counts(pieces, losses.argmin(axis=0), losses, pieces.caps)
    differing = np.flatnonzero(wish != pattern)
    differing = differing[np.argsort(extra[wish[differing], differing], kind="stable")]
    if not pieces.has_gaps:
        yield wish
    count = differing.size // 2
    while count >= 2:
        partial, favoured = pattern.copy(), losses.copy()
        partial[differing[:count]] = wish[differing[:count]]
        favoured[wish[differing[:count]], differing[:count]] = -1e30
        yield fit_counts(pieces, partial, favoured, pieces.caps)
        count //= 3

    sorts = 3 * changes[0] + changes[1]
    shortlist = []
    for sort in np.unique(sorts):
        members = np.flatnonzero((sorts == sort) & (extra < inf))
        shortlist.append(members[np.argsort(extra.flat[members], kind="stable")[:_SHORTLIST]])
    piece, asset = np.divmod(np.concatenate(shortlist), pattern.size)
    cost, change = extra[piece, asset], changes[:, piece, asset]
    # Narrowing an interval to a point inside it can only lose, unless it makes room or
    # saves a fee.
    point = pieces.lower[piece, asset]
    lower, upper = pieces.lower[now], pieces.upper[now]
    narrows = (piece <= KEEP) & (point >= lower[asset]) & (point <= upper[asset])
    narrows &= pieces.fees[piece, asset] >= pieces.fees[now][asset]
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


def fit_counts(pieces: Pieces, pattern: Indices, losses: Matrix, caps: Vector) -> Indices:
    """Make the cheapest changes that bring a decided pattern within `caps`, and up to the least
    number of holdings."""
    pattern, units = pattern.copy(), pieces.units
    signed = np.concatenate((pieces.counts, -pieces.counts[:1]))
    most = np.append(caps, -pieces.fewest[0])
    while ((over := signed[:, pattern, units].sum(axis=1) - most) > 0).any():
        changes = signed - signed[:, pattern, units][:, None, :]
        helps = (changes[over > 0] < 0).any(axis=0) & (losses < inf)
        order = np.argsort((losses - losses[pattern, units])[helps], kind="stable")
        excess, moved = over.tolist(), set()
        missing = sum(max(x, 0) for x in excess)
        for (piece, asset), change in zip(
            np.argwhere(helps)[order].tolist(), changes[:, helps].T[order].tolist(), strict=True
        ):
            after = [x + step for x, step in zip(excess, change, strict=True)]
            if asset not in moved and (left := sum(max(x, 0) for x in after)) < missing:
                pattern[asset], excess, missing = piece, after, left
                moved.add(asset)
            if not missing:
                break
        if not moved:
            break
    return pattern
