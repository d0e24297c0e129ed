"""The moment by which work must end."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from typing import Self

from service.errors import time_limit_error


def _nothing() -> None:
    pass


@dataclass(frozen=True)
class Deadline:
    """The two callbacks are inherited by every deadline that is derived from this one."""

    at: float = inf  # on the monotonic clock
    # Called after each checked solve. From then on there is something to lose by a kill.
    on_result: Callable[[], None] = _nothing
    on_expiry: Callable[[], None] = _nothing  # called whenever work finds that its time is up

    @classmethod
    def after(cls, seconds: float | None) -> Self:
        return cls() if seconds is None else cls(time.monotonic() + seconds)

    @property
    def remaining(self) -> float:
        return self.at - time.monotonic()

    def share(self, fraction: float) -> Self:
        """An earlier deadline, for a step that must leave time for those after it."""
        now = time.monotonic()
        return replace(self, at=now + fraction * (self.at - now))

    def at_least(self, seconds: float) -> Self:
        """A deadline that leaves this long, for a step that an answer cannot do without."""
        return replace(self, at=max(self.at, time.monotonic() + seconds))

    def watched(self) -> tuple[Self, list[bool]]:
        """With a list that stays empty unless the deadline, or one derived from it, cuts work."""
        expiries: list[bool] = []
        return replace(self, on_expiry=lambda: expiries.append(True)), expiries

    def expired(self) -> bool:
        if passed := self.remaining <= 0:
            self.on_expiry()
        return passed

    def enforce(self) -> None:
        if self.expired():
            raise time_limit_error()
