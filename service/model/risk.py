"""Risk models. Dense or factor, each holds its covariance per period as

    Sigma = root root' + diag(specific).

A dense model's root is its Cholesky factor. A factor model's is its loadings times a root of the
factors' covariance, so that no n x n matrix is ever formed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import qr

from service.lazy import cached_property
from service.model.arrays import Indices, Mask, Matrix, Vector, rms
from service.model.covariance import square_root
from service.model.scenarios import Scenarios


@dataclass(frozen=True)
class Factors:
    names: tuple[str, ...]
    loadings: Matrix  # (n, k)
    covariance_root: Matrix  # (k, r)

    @cached_property
    def covariance(self) -> Matrix:
        return self.covariance_root @ self.covariance_root.T


@dataclass(frozen=True)
class RiskModel:
    root: Matrix  # (n, r), in row order
    specific: Vector  # (n,) variances; zeros in a dense model
    factors: Factors | None = None

    @classmethod
    def from_root(cls, root: Matrix) -> Self:
        return cls(np.ascontiguousarray(root), np.zeros(len(root)))

    @classmethod
    def from_covariance(cls, covariance: Matrix) -> Self:
        """For a matrix known to be positive semidefinite, such as an estimator's."""
        risky = covariance.diagonal() > 0
        if np.count_nonzero(risky) in (0, risky.size):
            return cls.from_root(square_root(covariance)[0])
        # An asset without data would make the factorisation take its slow path.
        part = square_root(covariance[np.ix_(risky, risky)])[0]
        root = np.zeros((risky.size, part.shape[1]))
        root[risky] = part
        return cls.from_root(root)

    @classmethod
    def from_factors(cls, factors: Factors, specific: Vector) -> Self:
        return cls(factors.loadings @ factors.covariance_root, specific, factors)

    @cached_property
    def volatility(self) -> Vector:
        """s = sqrt(diag Sigma)."""
        volatility: Vector = np.sqrt(np.vecdot(self.root, self.root) + self.specific)
        return volatility

    @cached_property
    def specific_volatility(self) -> Vector:
        return np.sqrt(self.specific)

    @cached_property
    def typical_volatility(self) -> float:
        """The root mean square of the assets' volatilities, which is the scale of any risk."""
        return rms(self.volatility) or 1.0

    @property
    def riskless(self) -> Mask:
        """The assets whose volatility is only rounding error beside the others'."""
        return self.volatility <= 1e-9 * self.typical_volatility

    @cached_property
    def has_common_part(self) -> bool:
        return bool(self.root.any())

    @cached_property
    def parts(self) -> dict[str, "RiskModel"]:
        """The factor part and the idiosyncratic part, each as a model by itself."""
        return {
            "factor": RiskModel(self.root, np.zeros(self.specific.size), self.factors),
            "idiosyncratic": RiskModel(np.zeros((self.specific.size, 1)), self.specific),
        }

    @property
    def nbytes(self) -> int:
        loadings = self.factors.loadings.nbytes if self.factors else 0
        return self.root.nbytes + 2 * self.specific.nbytes + loadings

    def covariance(self) -> Matrix:
        """The n x n matrix, for answers that ask for it. Solvers never form it."""
        return self.root @ self.root.T + np.diag(self.specific)

    def variance(self, weights: Vector) -> float:
        common = weights.dot(self.root)
        return float(common.dot(common) + (self.specific * weights).dot(weights))

    def times(self, weights: Vector) -> Vector:
        """Sigma w."""
        return self.root @ (weights @ self.root) + self.specific * weights

    def subset(self, rows: Indices) -> "RiskModel":
        """The model of the given assets, in the given order. A dense root is factorised again by
        QR, so that it has no more columns than rows."""
        root = self.root[rows]
        if self.factors:
            whole = self.factors
            factors = Factors(whole.names, whole.loadings[rows], whole.covariance_root)
            return RiskModel(root, self.specific[rows], factors)
        if root.shape[1] > len(rows):
            return RiskModel.from_root(np.asarray(qr(root.T, mode="r")[0][: len(rows)].T, float))
        return RiskModel.from_root(root)


@dataclass(frozen=True)
class NamedRiskModel:
    """A model with its assets' ids, as it is stored, and with any scenarios that came with it."""

    assets: Sequence[str]
    model: RiskModel
    scenarios: Scenarios | None = None

    @property
    def nbytes(self) -> int:
        return self.model.nbytes + (self.scenarios.nbytes if self.scenarios else 0)

    @cached_property
    def places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.assets)}


def default_factor_names(count: int) -> tuple[str, ...]:
    return tuple(f"factor_{number}" for number in range(1, count + 1))
