"""A kind of limit states its quantity; `Limit` gives any quantity bounds, hard or soft.

A quantity holds no market data, so the same limit serves every day of a back-test.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from service.errors import listed
from service.model import forms
from service.model.arrays import Vector, names_where
from service.model.separable_terms import Centre
from service.model.source import Source

if TYPE_CHECKING:
    from service.model.problem import Problem


@dataclass(frozen=True, kw_only=True)
class Quantity(ABC):
    """Subclasses name their `kind` and take the extra fields of that kind's schema."""

    kind: ClassVar[str]
    per_asset: ClassVar[bool] = False  # it has a value and a bound for each asset
    convex: ClassVar[bool] = True
    of_trades: ClassVar[bool] = (
        False  # in a plan, it binds each period's trades and not its weights
    )
    # For messages:
    noun: ClassVar[str] = ""  # if the kind's own name will not do
    fraction: ClassVar[bool] = True  # reads well as a percentage
    periodic: ClassVar[bool] = False  # depends on the length of a period
    particular: ClassVar[bool] = False  # the kind alone does not say what is bounded
    reciprocal: ClassVar[bool] = False  # given as a floor under the reciprocal of its form
    active: bool = False  # measured from the benchmark

    @abstractmethod
    def form(self, problem: "Problem") -> forms.Form: ...

    def subject(self, problem: "Problem", limit: "Limit") -> str:
        """What the limit bounds, in words for a message."""
        noun = self.noun or self.kind.replace("_", " ")
        bounded = np.isfinite(limit.lower) | np.isfinite(limit.upper)
        if self.per_asset and bounded.any() and not bounded.all():
            return f"{noun} in {listed(names_where(problem.assets, bounded), 3)}"
        return noun

    def entries(self, problem: "Problem") -> Sequence[str]:
        """The names of the assets or groups that an array of bounds runs over."""
        return problem.assets

    @property
    def centre(self) -> Centre:
        return Centre.BENCHMARK if self.active else Centre.ZERO

    def _exposure(self, problem: "Problem", coefficients: Vector) -> forms.Linear:
        """coefficients'w, less the benchmark's if the limit is active."""
        return forms.Linear(coefficients, -float(coefficients.dot(problem.centres[self.centre])))


@dataclass(frozen=True)
class Limit:
    """Bounds are per period and infinite where absent. A hard limit has infinite priority."""

    name: str
    quantity: Quantity
    lower: float | Vector = -inf
    upper: float | Vector = inf
    priority: float = inf
    source: Source = field(default_factory=Source)
    relax_order: int | None = None  # when it gives way, if the hard limits cannot all hold

    @property
    def soft(self) -> bool:
        return self.priority < inf
