"""Running one function of a study over many inputs."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

from service.backtest.study import Study

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class Sweeper(Protocol):
    def map(
        self, function: Callable[[Study, Item], Outcome], items: Sequence[Item]
    ) -> Iterator[Outcome]:
        """The outcomes in the order of `items`. `function` must be importable by name."""
        ...


class SerialSweeper:
    """Lazy, so a caller that stops early saves the rest."""

    def __init__(self, study: Study) -> None:
        self._study = study

    def map(
        self, function: Callable[[Study, Item], Outcome], items: Sequence[Item]
    ) -> Iterator[Outcome]:
        return (function(self._study, item) for item in items)
