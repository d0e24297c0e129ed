"""Black and Litterman's model, in He and Litterman's convention. Returns are excess returns."""

from dataclasses import dataclass

import numpy as np

from service.model.arrays import Indices, Matrix, Vector
from service.model.risk import RiskModel


@dataclass(frozen=True)
class BlackLitterman:
    market_weights: Vector
    risk_aversion: float
    tau: float
    views: Matrix  # (views, n)
    view_means: Vector
    view_variances: Vector  # NaN for tau times the view portfolio's variance
    view_scales: Vector

    def implied_mean(self, risk: RiskModel) -> Vector:
        return self.risk_aversion * risk.times(self.market_weights)

    def mean(self, risk: RiskModel) -> Vector:
        prior = self.implied_mean(risk)
        links, precision = self._gain(risk)
        return prior + (precision @ (self.view_means - self.views @ prior)) @ links

    def unmet_views(self, mean: Vector) -> Indices:
        """Those held with certainty that `mean` does not meet, as when two contradict."""
        misses = np.abs(self.views @ mean - self.view_means)
        sizes = np.abs(self.views) @ np.abs(mean) + np.abs(self.view_means)
        return np.flatnonzero((self.view_variances == 0) & (misses > 1e-6 * sizes))

    def covariance(self, risk: RiskModel) -> Matrix:
        """The returns' covariance plus the posterior covariance of their mean."""
        links, precision = self._gain(risk)
        covariance = (1 + self.tau) * risk.covariance() - links.T @ precision @ links
        return (covariance + covariance.T) / 2

    def _gain(self, risk: RiskModel) -> tuple[Matrix, Matrix]:
        """tau P Sigma, and the inverse of tau P Sigma P' + Omega. Sigma is never inverted."""
        links = self.tau * (self.views @ risk.root @ risk.root.T + self.views * risk.specific)
        prior = links @ self.views.T
        errors = np.where(np.isnan(self.view_variances), prior.diagonal(), self.view_variances)
        precision = np.linalg.pinv(prior + np.diag(errors * self.view_scales), hermitian=True)
        return links, np.asarray(precision, dtype=float)
