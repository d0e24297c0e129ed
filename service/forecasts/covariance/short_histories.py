"""Second moments of histories that start on different rows (Stambaugh, 1997).

A short history is regressed on the longer ones over the rows that it has. It takes its fitted
values on all rows, and its residuals stand for those that it lacks. The result is the product of
one matrix with itself, and so always a valid covariance.
"""

from math import log

import numpy as np
from scipy.linalg import eigh

from service.forecasts.history import STALE_ROWS, inverse_root, spans
from service.model.arrays import Indices, Mask, Matrix, Vector

ROWS_PER_REGRESSOR = 5
MOST_COMPONENTS = 10
_WHOLE = 0.99  # a history with this share of the longest one's weight is not short
_MOST_MATCHED = 3000  # among more longer histories, none is sought as a close match
_EVIDENCE = 6.0  # in twice the log-likelihood, beyond what the best of that many has by chance


def short(age: Vector, alive: Mask) -> Mask:
    """`age` is the weight of the rows since each asset's first return."""
    return alive & (age < _WHOLE * float(age[alive].max(initial=0.0)))


def completed(returns: Matrix, weights: Vector, centred: bool = False) -> Matrix:
    """X (T, n), such that X'X is the weighted second moment, or covariance if `centred`."""
    weights, inside = weights / weights.sum(), spans(returns)
    share, raw = weights @ inside, np.nan_to_num(returns)
    if centred:
        raw = (raw - weights @ raw * inverse_root(share) ** 2) * inside
    raw *= np.sqrt(weights)[:, None]
    whole = raw * inverse_root(share)
    starts, alive = inside.argmax(axis=0), inside[-STALE_ROWS:].sum(axis=0) > 0
    young = short(np.cumsum(weights[::-1])[::-1][starts], alive)
    components, summarised = (raw, whole), 0
    for start in np.unique(starts[young]).tolist():
        cohort = np.flatnonzero(young & (starts == start))
        longer = np.flatnonzero(alive & (starts < start))
        window = _Window(weights, start, centred)
        regressors = max(int(window.rows / ROWS_PER_REGRESSOR), 1)
        if longer.size <= regressors:
            fitted, residuals = window.fit(
                raw[start:, cohort], raw[start:, longer], whole[:, longer]
            )
        else:
            # Too few rows for them all: their leading components, and then the closest match.
            if longer.size >= 2 * summarised:
                mix, summarised = _leading_mix(whole[:, longer]), longer.size
                components = raw[:, longer] @ mix, whole[:, longer] @ mix
            basis = components[0][start:, :regressors], components[1][:, :regressors]
            fitted, residuals = window.fit(raw[start:, cohort], *basis)
            if longer.size <= _MOST_MATCHED:
                window.match(fitted, residuals, longer, raw, whole, basis)
        fitted[start:] += residuals * inverse_root(share[cohort])
        whole[:, cohort] = fitted
    return whole


class _Window:
    """The rows from `start` on. Matrices already hold the roots of the rows' weights."""

    def __init__(self, weights: Vector, start: int, centred: bool) -> None:
        own = weights[start:]
        self.rows, self._start = float(own.sum() ** 2 / (own @ own)), start
        self._level = np.sqrt(own / own.sum()) if centred else np.zeros(own.size)

    def fit(self, targets: Matrix, regressors: Matrix, everywhere: Matrix) -> tuple[Matrix, Matrix]:
        """Fitted values on all rows, from the regressors `everywhere`; and residuals on these."""
        slopes, residuals = self._regress(targets, regressors)
        return everywhere @ slopes, residuals

    def match(
        self,
        fitted: Matrix,
        residuals: Matrix,
        longer: Indices,
        raw: Matrix,
        whole: Matrix,
        basis: tuple[Matrix, Matrix],
    ) -> None:
        """Add the one longer history that explains a residual far better than chance would, as
        another share class does."""
        slopes, others = self._regress(raw[self._start :, longer], basis[0])
        sizes, own = np.vecdot(others.T, others.T), np.vecdot(residuals.T, residuals.T)
        products = others.T @ residuals
        explained = (products * inverse_root(sizes)[:, None] * inverse_root(own)) ** 2
        best, everyone = explained.argmax(axis=0), np.arange(own.size)
        freedom = self.rows - len(slopes) - 2
        evidence = -freedom * np.log(np.maximum(1 - explained[best, everyone], 1e-300))
        matched = (evidence > 2 * log(longer.size) + _EVIDENCE) & (sizes[best] > 1e-12 * own)
        gains = np.where(matched, products[best, everyone] * inverse_root(sizes[best]) ** 2, 0.0)
        fitted += gains * (whole[:, longer[best]] - basis[1] @ slopes[:, best])
        residuals -= gains * others[:, best]

    def _regress(self, targets: Matrix, regressors: Matrix) -> tuple[Matrix, Matrix]:
        y, x = (part - np.outer(self._level, self._level @ part) for part in (targets, regressors))
        scale = inverse_root(np.vecdot(x.T, x.T))
        slopes = scale[:, None] * (np.linalg.pinv(x * scale, rtol=1e-6) @ y)
        return slopes, y - x @ slopes


def _leading_mix(history: Matrix) -> Matrix:
    """(assets, components): the leading principal components of the correlations."""
    scale = inverse_root(np.vecdot(history.T, history.T))
    standard = history * scale
    wide = standard.shape[1] > len(standard)
    products = standard @ standard.T if wide else standard.T @ standard
    leading = (max(len(products) - MOST_COMPONENTS, 0), len(products) - 1)
    vectors = eigh(products, subset_by_index=leading)[1][:, ::-1]
    mix: Matrix = scale[:, None] * (standard.T @ vectors if wide else vectors)
    return mix
