"""Returns that might happen, each with its probability."""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from service.lazy import cached_property
from service.model.arrays import Indices, Matrix, Vector

_BLOCK = 4096  # scenarios that are centred at once, so that all are never copied


@dataclass(frozen=True)
class Scenarios:
    returns: Matrix  # (S, n)
    probabilities: Vector  # (S,)
    # Returns over several dates overlap, and so form no path. Drawdowns then use those of single
    # dates, which are `finer`, and of which each of these scenarios covers `span`.
    finer: "Scenarios | None" = None
    span: int = 1

    @classmethod
    def equally_likely(cls, returns: Matrix) -> "Scenarios":
        return cls(returns, np.full(len(returns), 1 / len(returns)))

    @cached_property
    def mean(self) -> Vector:
        return self.probabilities @ self.returns

    @cached_property
    def typical_return(self) -> float:
        """The root mean square of all the returns, which is the scale of a scenario risk."""
        squares = self.probabilities @ np.vecdot(self.returns, self.returns)
        return sqrt(squares / self.returns.shape[1]) or 1.0

    @property
    def nbytes(self) -> int:
        return self.returns.nbytes + self.probabilities.nbytes

    def deviations(self, rows: slice = slice(None)) -> Matrix:
        """The returns less their mean, times the roots of their probabilities, so that D'D is the
        covariance."""
        deviations: Matrix = self.returns[rows] - self.mean
        deviations[np.abs(deviations) <= 1e-14 * np.abs(self.mean)] = 0.0  # a constant has no risk
        deviations *= np.sqrt(self.probabilities[rows, None])
        return deviations

    def covariance(self) -> Matrix:
        total = np.zeros((self.mean.size, self.mean.size))
        for first in range(0, len(self.returns), _BLOCK):
            deviations = self.deviations(slice(first, first + _BLOCK))
            total += deviations.T @ deviations
        return total

    def of_assets(self, columns: Indices) -> "Scenarios":
        return Scenarios(self.returns.take(columns, axis=1), self.probabilities)
