"""Dynamic conditional correlation (Engle, 2002), on GARCH(1, 1) volatilities with zero means.

Both stages maximise a Gaussian likelihood. The correlations' is the composite likelihood of
neighbouring pairs (Pakel, Shephard, Sheppard and Engle, 2021), which needs no matrix inverse.
"""

from collections.abc import Callable

import numpy as np
import scipy

from service.forecasts.covariance.estimator import CovarianceSpec, Estimator
from service.forecasts.covariance.short_histories import completed
from service.forecasts.history import inverse_root, spans
from service.model.arrays import Matrix, Vector
from service.model.risk import RiskModel
from service.process_state import ignoring_warnings

REFIT_ROWS = 63  # in a back-test, between estimates of the parameters
_FEWEST_ROWS = 100  # to estimate from; a shorter history takes these typical values
_TYPICAL_GARCH, _TYPICAL_DCC = (0.05, 0.05, 0.9), (0.01, 0.97)
_MOST_PERSISTENT = 0.9995
_OPENING = 0.94 ** np.arange(75)  # weights of the first squares, for the variance before them

Parameters = tuple[Matrix, Vector]  # (n, 3) of omega, alpha and beta; then a and b


class Dcc(Estimator):
    def __init__(self, spec: CovarianceSpec, size: int) -> None:
        super().__init__(spec, size)
        self._rows: list[Vector] = []
        self._fitted: tuple[int, Parameters] | None = None

    def update(self, returns: Vector) -> None:
        self._rows.append(returns)

    def model(self) -> RiskModel:
        """On parameters as of the last round number of rows, whichever dates were asked for."""
        known = len(self._rows) // REFIT_ROWS * REFIT_ROWS
        if self._fitted is None or self._fitted[0] != known:
            self._fitted = known, fit(self._window(known))
        return forecast(self._window(len(self._rows)), self._fitted[1])

    def _window(self, end: int) -> Matrix:
        return np.array(self._rows[max(end - self._spec.window, 0) : end]).reshape(-1, self._size)


def fit(returns: Matrix) -> Parameters:
    inside = spans(returns)
    garch = np.array(
        [_fit_garch(np.nan_to_num(x[rows])) for x, rows in zip(returns.T, inside.T, strict=True)]
    )
    long = inside.sum(axis=0) >= _FEWEST_ROWS
    if long.sum() < 2:
        return garch, np.array(_TYPICAL_DCC)
    return garch, _fit_correlation(_standardised(returns[:, long], garch[long])[0])


def forecast(returns: Matrix, parameters: Parameters) -> RiskModel:
    """For the row after the last. The recursion for Q is one weighted sum of the rows' products."""
    standard, variances = _standardised(returns, parameters[0])
    (a, b), rows = parameters[1], len(returns)
    long_run = (1 - a - b) * (1 - b**rows) / (1 - b) + b**rows
    whole = completed(standard, long_run / rows + a * b ** np.arange(rows)[::-1])
    whole *= np.sqrt(variances) * inverse_root(np.vecdot(whole.T, whole.T))
    return RiskModel.from_covariance(whole.T @ whole)


def _standardised(returns: Matrix, garch: Matrix) -> tuple[Matrix, Vector]:
    """The returns over their forecast volatilities, and each next variance."""
    standard, following = returns.copy(), np.zeros(returns.shape[1])
    for i, rows in enumerate(spans(returns).T):
        squares = np.nan_to_num(returns[rows, i]) ** 2
        if squares.any():
            variances = squares.mean() * _variances(squares / squares.mean(), garch[i])
            standard[rows, i] /= np.sqrt(variances[:-1])
            following[i] = variances[-1]
    return standard, following


def _variances(squares: Vector, garch: Vector) -> Vector:
    """One for each row and for the next. `squares` and omega are relative to the mean square."""
    (omega, alpha, beta), weights = garch, _OPENING[: squares.size]
    opening = weights @ squares[: weights.size] / weights.sum()
    news = omega + alpha * np.append(opening, squares)
    variances: Vector = scipy.signal.lfilter([1.0], [1.0, -beta], news, zi=[beta * opening])[0]
    return variances


def _fit_garch(returns: Vector) -> Vector:
    if returns.size < _FEWEST_ROWS or not returns.any():
        return np.array(_TYPICAL_GARCH)
    squares = returns**2 / np.mean(returns**2)

    def loss(garch: Vector) -> float:
        variances = _variances(squares, garch)[:-1]
        return float(np.mean(np.log(variances) + squares / variances))

    return _most_likely(
        loss, [_TYPICAL_GARCH, (0.015, 0.035, 0.95), (0.3, 0.2, 0.5)], [(1e-6, 10.0)]
    )


def _fit_correlation(standard: Matrix) -> Vector:
    inside = spans(standard)
    both = inside[:, :-1] & inside[:, 1:]
    x, y = (np.nan_to_num(part) * both for part in (standard[:, :-1], standard[:, 1:]))
    products = np.array([x * x, y * y, x * y])
    targets = products.sum(axis=1, keepdims=True) / np.maximum(both.sum(axis=0), 1)
    surprises = (products - targets) * both

    def loss(parameters: Vector) -> float:
        a, b = parameters
        q = targets + scipy.signal.lfilter([0.0, a], [1.0, -b], surprises, axis=1)
        rho = np.clip(q[2] * inverse_root(q[0] * q[1]), -0.9999, 0.9999)
        terms = np.log1p(-(rho**2)) + (products[0] + products[1] - 2 * rho * products[2]) / (
            1 - rho**2
        )
        return float((terms * both).sum() / max(both.sum(), 1))

    return _most_likely(loss, [_TYPICAL_DCC, (0.05, 0.9), (0.003, 0.99)], [])


def _most_likely(
    loss: Callable[[Vector], float],
    starts: list[tuple[float, ...]],
    bounds: list[tuple[float, float]],
) -> Vector:
    """The last two parameters weigh the news and the past, and sum to less than 1."""

    def natural(x: Vector) -> Vector:  # from their sum and the first one's share of it
        return np.array([*x[:-2], x[-2] * x[-1], x[-2] * (1 - x[-1])])

    *rest, news, past = min(starts, key=lambda start: loss(np.array(start)))
    with ignoring_warnings():  # older SciPy warns whenever it clips a step to the bounds
        found = scipy.optimize.minimize(  # type: ignore[call-overload]
            lambda x: loss(natural(x)),
            np.array([*rest, news + past, news / (news + past)]),
            method="SLSQP",
            bounds=[*bounds, (0.0, _MOST_PERSISTENT), (0.0, 1.0)],
            options={"ftol": 1e-10},
        )
    return natural(found.x)
