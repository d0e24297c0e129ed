"""The moment by which work must end."""

import time
from dataclasses import dataclass
from math import inf
from typing import Self

from service.errors import time_limit_error


@dataclass(frozen=True)
class Deadline:
    at: float = inf  # on the monotonic clock

    @classmethod
    def after(cls, seconds: float | None) -> Self:
        return cls() if seconds is None else cls(time.monotonic() + seconds)

    @property
    def remaining(self) -> float:
        return self.at - time.monotonic()

    def share(self, fraction: float) -> Self:
        """An earlier deadline, for a step that must leave time for those after it."""
        return self.after(fraction * self.remaining)

    def enforce(self) -> None:
        if self.remaining <= 0:
            raise time_limit_error()
