"""Branch and bound: split the choice that has the highest bound, until none is worth it."""

import heapq
from collections.abc import Callable, Iterable
from itertools import count
from math import inf
from typing import Generic, TypeVar

import numpy as np

from service.construction.nonconvex.bound import Choice
from service.construction.nonconvex.pieces import Pieces

Start = TypeVar("Start")


class Tree(Generic[Start]):
    """Every pattern is in an open choice, or is known to be no better than `closed`."""

    def __init__(self, pieces: Pieces) -> None:
        self._pieces, self._order = pieces, count()
        self._open: list[tuple[float, int, Choice, Start]] = []
        self._closed = self._visited = -inf

    @property
    def bound(self) -> float:
        return max(self._closed, self._visited, self.highest_open)

    @property
    def highest_open(self) -> float:
        return -self._open[0][0] if self._open else -inf

    def close(self, value: float) -> None:
        """Some patterns that are no better than this have been dropped."""
        self._closed = max(self._closed, value)

    def add(self, choices: Iterable[Choice], value: float, start: Start) -> None:
        for choice in choices:
            if (allowed := self._pieces.narrowed(*choice)) is not None:
                entry = -value, -next(self._order), choice._replace(allowed=allowed), start
                heapq.heappush(self._open, entry)

    def explore(
        self, visit: Callable[[Choice, float, Start], None], more: Callable[[float], bool]
    ) -> None:
        """`visit` must add or close all of a choice. `more` is asked of the next one's bound."""
        while self._open and more(-self._open[0][0]):
            value, _, choice, start = heapq.heappop(self._open)
            self._visited = -value
            visit(choice, -value, start)
            self._visited = -inf


def split(choice: Choice, unit: int, piece: int) -> list[Choice]:
    """The unit does not take that piece; or it does."""
    without, within = choice.allowed.copy(), choice.allowed.copy()
    without[piece, unit], within[:, unit] = False, np.arange(len(within)) == piece
    return [choice._replace(allowed=without), choice._replace(allowed=within)]


def split_by_weights(pieces: Pieces, choice: Choice, weights: np.ndarray | None) -> list[Choice]:
    """At the undecided unit that has moved furthest, or that is furthest from its pieces."""
    scores = np.zeros(pieces.units.size)
    distances = np.where(choice.allowed, 0.0, inf)
    if weights is not None:
        distances += pieces.distances(weights)
        moved = np.abs(pieces.positions(weights)) + pieces.padded(np.abs(weights - pieces.held))
        scores = 10 * distances.min(axis=0) + moved
    unit = int(np.where(choice.allowed.sum(axis=0) > 1, scores, -inf).argmax())
    return split(choice, unit, int(distances[:, unit].argmin()))
