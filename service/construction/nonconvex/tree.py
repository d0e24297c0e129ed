"""The open nodes of a branch and bound, explored best bound first, and ways to split a node."""

import heapq
from collections.abc import Callable, Iterable
from itertools import count
from math import inf
from typing import Generic, TypeVar

import numpy as np

from service.construction.nonconvex.bound import Node
from service.construction.nonconvex.pieces import Pieces

Start = TypeVar("Start")  # what a node inherits from its parent, to start its solve from
# In choosing where to split, a position's distance from its pieces counts this many times its size.
# An item that is outside its pieces is what keeps the relaxation from being a portfolio.
_DISTANCE_WEIGHT = 10


class NodeTree(Generic[Start]):
    """Every pattern is in an open node, or in the one being visited, or is known to be no better
    than the highest value that was closed. Among equal bounds, the newest node comes first."""

    def __init__(self, pieces: Pieces) -> None:
        self._pieces, self._order = pieces, count()
        self._open: list[tuple[float, int, Node, Start]] = []
        self._closed = self._visited = -inf

    @property
    def bound(self) -> float:
        """No pattern has a higher objective. This holds even if a time limit interrupts a visit."""
        return max(self._closed, self._visited, self.highest_open)

    @property
    def highest_open(self) -> float:
        return -self._open[0][0] if self._open else -inf

    def close(self, value: float) -> None:
        """Records that some patterns have been dropped, of which none is better than `value`."""
        self._closed = max(self._closed, value)

    def add(self, nodes: Iterable[Node], value: float, start: Start) -> None:
        """Opens nodes with the bound `value`, apart from those that their counts leave empty."""
        for node in nodes:
            if (allowed := self._pieces.narrowed(*node)) is not None:
                entry = -value, -next(self._order), node._replace(allowed=allowed), start
                heapq.heappush(self._open, entry)

    def explore(
        self, visit: Callable[[Node, float, Start], None], more: Callable[[float], bool]
    ) -> None:
        """Visits nodes while `more` is true of the highest open bound. `visit` is given a node, its
        bound and its start, and must add or close every pattern of that node."""
        while self._open and more(-self._open[0][0]):
            value, _, node, start = heapq.heappop(self._open)
            self._visited = -value
            visit(node, -value, start)
            self._visited = -inf


def split(node: Node, item: int, piece: int) -> list[Node]:
    """Two nodes: in one the item does not take that piece, and in the other it does."""
    without, within = node.allowed.copy(), node.allowed.copy()
    without[piece, item], within[:, item] = False, np.arange(len(within)) == piece
    return [node._replace(allowed=without), node._replace(allowed=within)]


def split_by_weights(pieces: Pieces, node: Node, weights: np.ndarray | None) -> list[Node]:
    """Splits on the nearest piece of an undecided item: the one that `weights` hold or trade most,
    or leave furthest from its pieces. Without weights, it is the first undecided item."""
    scores = np.zeros(pieces.items.size)
    distances = np.where(node.allowed, 0.0, inf)
    if weights is not None:
        distances += pieces.distances(weights)
        moved = np.abs(pieces.positions(weights)) + pieces.padded(np.abs(weights - pieces.holdings))
        scores = _DISTANCE_WEIGHT * distances.min(axis=0) + moved
    item = int(np.where(node.allowed.sum(axis=0) > 1, scores, -inf).argmax())
    return split(node, item, int(distances[:, item].argmin()))
