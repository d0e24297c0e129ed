"""The classes that every form derives from, and the table by which a back end handles each."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Generic, TypeVar

import numpy as np

from service.model.arrays import Matrix, Vector
from service.model.separable_terms import SeparableTerms

Handler = TypeVar("Handler")


class Form:
    """A function of the weights w, of shape (n,), that a limit bounds or an objective adds."""

    __slots__ = ()


class ScalarForm(Form, ABC):
    """A convex function from the weights to one number."""

    __slots__ = ()

    @abstractmethod
    def value(self, weights: Vector) -> float: ...

    @abstractmethod
    def gradient(self, weights: Vector) -> Vector:
        """At a kink, any subgradient."""

    @abstractmethod
    def scale(self) -> float:
        """A typical size of its slope, per unit of weight. Solvers divide the form by it, and its
        tolerances are in proportion to it, so that the units of a request do not matter."""


class Separable(ScalarForm):
    """A sum of functions of one weight each."""

    __slots__ = ()

    @abstractmethod
    def add_to(self, terms: SeparableTerms, multiplier: float) -> None:
        """Adds the form times `multiplier` to `terms`, apart from a constant."""


class Nonseparable(ScalarForm):
    """A convex function that the check and the bounds know through its minorants.

    A minorant is a separable function that is nowhere above the form. Putting it in the form's
    place gives a valid bound on the optimum, and the bound is tight if the two meet at the answer.
    """

    __slots__ = ()

    @abstractmethod
    def minorant(self, duals: Vector | None, at: Vector) -> Separable:
        """The minorant that a solver's `duals` select; each form says what they index. It must be
        valid whatever they are. Without any, it is the tangent `at` those weights."""

    def ties(self, weights: Vector, tolerance: float) -> tuple[Matrix, Vector]:
        """The equations that keep the weights on a kink of the form which they are within
        `tolerance` of: their gradients (m, n), and by how much each is missed (m,)."""
        return np.zeros((0, weights.size)), np.zeros(0)


class FormTable(Generic[Handler]):
    """What one back end does with each class of form. A subclass has its parent's entry, unless it
    has one of its own. So a back end takes a form exactly if `form in table`."""

    def __init__(self, handlers: Mapping[type[Form], Handler]) -> None:
        self._handlers = dict(handlers)
        self._resolved: dict[type, Handler | None] = {}

    def get(self, form: Form) -> Handler | None:
        if (kind := type(form)) not in self._resolved:
            entries = (self._handlers[base] for base in kind.__mro__ if base in self._handlers)
            self._resolved[kind] = next(entries, None)
        return self._resolved[kind]

    def __contains__(self, form: Form) -> bool:
        return self.get(form) is not None

    def __getitem__(self, form: Form) -> Handler:
        if (handler := self.get(form)) is None:
            raise NotImplementedError(f"This table has no entry for {type(form).__name__}.")
        return handler
