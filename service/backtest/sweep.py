"""A sweep runs one function of a study over many inputs, such as a tuning's trials."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

from service.backtest.study import Study

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class Sweeper(Protocol):
    """Holds a study, and runs functions of it here, in other processes or on a cluster."""

    def map(
        self, function: Callable[[Study, Item], Outcome], items: Sequence[Item]
    ) -> Iterator[Outcome]:
        """The outcomes in the order of `items`. `function` must be importable by name."""
        ...


class SerialSweeper:
    """Runs each item in this process when its outcome is asked for, so a caller that stops early
    saves the rest."""

    def __init__(self, study: Study) -> None:
        self._study = study

    def map(
        self, function: Callable[[Study, Item], Outcome], items: Sequence[Item]
    ) -> Iterator[Outcome]:
        return (function(self._study, item) for item in items)
