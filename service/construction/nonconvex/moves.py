"""The patterns near a given one that are worth a solve, and the repair of a pattern's counts.

Both rank changes of piece by `losses` (pieces, items), a separable guess at what each piece costs.
Changes are of one *sort* if they move the two counts alike.
"""

from collections.abc import Iterator
from math import inf

import numpy as np

from service.construction.nonconvex.intervals import NO_TRADE
from service.construction.nonconvex.local_model import LocalModel
from service.construction.nonconvex.pieces import Pieces
from service.model.arrays import Indices, Mask, Matrix, Vector

# Changes of each sort that are paired up. Pairs grow as its square, and few are ever solved.
_SHORTLIST = 12
_FORCED = -1e30  # a loss so low that repairing the counts undoes that change last
# Of the single changes, the pairs that offset each other in a count, and the other pairs, this many
# are offered in turn. When a count is at its cap, only offsetting pairs can bring in a new name.
_TURNS = (1, 3, 1)


def neighbours(pattern: Indices, model: LocalModel, pieces: Pieces) -> Iterator[Indices]:
    """Patterns within the counts, the most promising first: many changes at once, then single
    changes and pairs in turn."""
    now, losses = (pattern, pieces.items), model.losses
    extra = losses - losses[now]
    extra[now] = inf
    yield from _many_changes(pattern, losses, extra, pieces)
    yield from _few_changes(pattern, extra, pieces)


def _many_changes(
    pattern: Indices, losses: Matrix, extra: Matrix, pieces: Pieces
) -> Iterator[Indices]:
    """Moves towards the pattern that the model likes best: the best half of the changes, then a
    third of those, and so on. `extra` (pieces, items) is what each change adds to the loss."""
    ideal = fit_counts(pieces, losses.argmin(axis=0), losses, pieces.max_counts)
    differing = np.flatnonzero(ideal != pattern)
    differing = differing[np.argsort(extra[ideal[differing], differing], kind="stable")]
    if not pieces.has_sizes_or_caps:
        yield ideal
    count = differing.size // 2
    while count >= 2:
        partial, favoured, changed = pattern.copy(), losses.copy(), differing[:count]
        partial[changed] = ideal[changed]
        favoured[ideal[changed], changed] = _FORCED
        yield fit_counts(pieces, partial, favoured, pieces.max_counts)
        count //= 3


def _few_changes(pattern: Indices, extra: Matrix, pieces: Pieces) -> Iterator[Indices]:
    """Single changes and pairs that keep the counts, each kind in the order of its `extra` loss."""
    changes = pieces.counts - pieces.counts[:, pattern, pieces.items][:, None, :]
    used = pieces.used(pattern)

    def within_counts(change: Indices) -> Mask:
        after = used + change.T
        return np.asarray(((after >= pieces.min_counts) & (after <= pieces.max_counts)).all(axis=1))

    piece, item = _cheapest_of_each_sort(changes, extra, _SHORTLIST)
    cost, change = extra[piece, item], changes[:, piece, item]
    narrows = _only_narrows(pattern, piece, item, pieces)
    singles = np.flatnonzero(within_counts(change) & ~narrows)
    singles = singles[np.argsort(cost[singles], kind="stable")]
    first, second = np.triu_indices(piece.size, 1)
    fits = within_counts(change[:, first] + change[:, second])
    fits &= (item[first] != item[second]) & ~(narrows[first] & narrows[second])
    offsetting = (change[:, first] * change[:, second] < 0).any(axis=0)
    order = np.argsort(cost[first] + cost[second], kind="stable")
    pairs = np.column_stack((first, second))[order]
    queues = [
        singles[:, None],
        pairs[(fits & offsetting)[order]],
        pairs[(fits & ~offsetting)[order]],
    ]
    for turn in range(max(map(len, queues))):
        for queue, share in zip(queues, _TURNS, strict=True):
            for move in queue[turn * share : (turn + 1) * share]:
                changed = pattern.copy()
                changed[item[move]] = piece[move]
                yield changed


def _only_narrows(pattern: Indices, piece: Indices, item: Indices, pieces: Pieces) -> Mask:
    """Whether each change takes an item to a point inside its present piece, and saves no fee. Such
    a change can only lose, unless it makes room in a count for another."""
    now, point = (pattern[item], item), pieces.lower[piece, item]
    inside = (piece <= NO_TRADE) & (point >= pieces.lower[now]) & (point <= pieces.upper[now])
    return np.asarray(inside & (pieces.fees[piece, item] >= pieces.fees[now]))


def fit_counts(pieces: Pieces, pattern: Indices, losses: Matrix, max_counts: Vector) -> Indices:
    """Bring a decided pattern within `max_counts` and up to the least number of holdings, by the
    changes that add least to `losses`. It succeeds whenever some pattern of finite loss keeps the
    counts.

    A change moves each of the two counts by at most one. So while a pattern within the counts
    exists, one change or a pair of them lessens the total by which the counts are missed.
    """
    pattern, items = pattern.copy(), pieces.items
    # The least number of holdings is a cap on minus that count.
    signed = np.concatenate((pieces.counts, -pieces.counts[:1]))
    most = np.append(max_counts, -pieces.min_counts[0])
    while ((over := signed[:, pattern, items].sum(axis=1) - most) > 0).any():
        changes = signed - signed[:, pattern, items][:, None, :]
        now = losses[pattern, items]
        extra = losses - np.where(now < inf, now, 0.0)
        moves = _single_changes(changes, extra, over) or _pair_of_changes(changes, extra, over)
        if not moves:
            break
        pattern[list(moves)] = list(moves.values())
    return pattern


def _single_changes(changes: Indices, extra: Matrix, over: Vector) -> dict[int, int]:
    """New pieces by item, the cheapest first, of which each lessens the counts' total excess.

    `changes` (counts, pieces, items) is what each piece adds to each count, `extra` (pieces,
    items) what it adds to the loss, and `over` how far each count is above its cap.
    """
    helps = (changes[over > 0] < 0).any(axis=0) & (extra < inf)
    order = np.argsort(extra[helps], kind="stable")
    excess, moves = over.tolist(), dict[int, int]()
    missing = sum(max(x, 0) for x in excess)
    for (piece, item), change in zip(
        np.argwhere(helps)[order].tolist(), changes[:, helps].T[order].tolist(), strict=True
    ):
        after = [x + step for x, step in zip(excess, change, strict=True)]
        if item not in moves and (left := sum(max(x, 0) for x in after)) < missing:
            moves[item], excess, missing = piece, after, left
        if not missing:
            break
    return moves


def _pair_of_changes(changes: Indices, extra: Matrix, over: Vector) -> dict[int, int]:
    """The cheapest two that lessen the excess only together, as when a new name is bought and
    another asset gives up its trade to make room. Arguments are as for `_single_changes`."""
    # Two of each sort are enough, since the two changes of a pair must differ in their item.
    piece, item = _cheapest_of_each_sort(changes, extra, 2)
    change, cost = changes[:, piece, item], extra[piece, item]
    after = over[:, None, None] + change[:, :, None] + change[:, None, :]
    helps = np.maximum(after, 0).sum(axis=0) < np.maximum(over, 0).sum()
    pairs = np.argwhere(helps & (item[:, None] != item))
    if not pairs.size:
        return {}
    return {int(item[x]): int(piece[x]) for x in pairs[cost[pairs].sum(axis=1).argmin()]}


def _cheapest_of_each_sort(changes: Indices, extra: Matrix, most: int) -> tuple[Indices, Indices]:
    """The pieces and items of the `most` cheapest changes of each sort."""
    # Each count changes by -1, 0 or 1, so this numbers the sorts in base 3.
    sorts, shortlist = 3 * changes[0] + changes[1], []
    for sort in np.unique(sorts):
        members = np.flatnonzero((sorts == sort) & (extra < inf))
        shortlist.append(members[np.argsort(extra.flat[members], kind="stable")[:most]])
    return np.divmod(np.concatenate(shortlist), extra.shape[1])
