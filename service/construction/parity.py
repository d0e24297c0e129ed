"""The long-only weights whose shares of risk equal their budgets b, without any limit.

They are in proportion to the minimiser of

    f(x) = x' Sigma x / 2 - b' log x,

at which x_i (Sigma x)_i = b_i (Spinu, 2013). Sigma is the worst-case covariance, which for long
positions adds uncertainty * s s' for the volatilities s. Newton's method minimises f. Its steps are
found by conjugate gradients, which need only products with Sigma, and few of them.
"""

from collections.abc import Callable
from math import sqrt

import numpy as np

from service.model import forms
from service.model.arrays import Vector

# A cap for safety, since Newton's method converges quadratically. Whatever it leaves is checked.
_MOST_STEPS = 100
# The error of any share, relative to its budget: well within the check's tolerance.
_TOLERANCE = 1e-12
# A mix is riskless below this fraction of the risk that it would have if its positions moved as
# one. The square of that is near the rounding error of a variance.
_RISKLESS = 1e-7
# The rounding error of x_i (Sigma x)_i, relative to its largest terms. It is allowed on top of the
# tolerance, which a tiny budget could otherwise never meet.
_ROUNDING = 1e-15
# The line search halves a step down to a billionth, beyond which it would make no progress.
_STEP_LENGTHS = 0.5 ** np.arange(30)
# The rise in f that the line search allows, so that rounding cannot reject the last steps.
_ALLOWED_RISE = 1e-9
# Conjugate gradients cut the residual at least tenfold, so that each step is a useful descent.
_LOOSEST_RESIDUAL = 0.1
# They end within n iterations in exact arithmetic; this many times n allows for rounding.
_ITERATIONS_PER_ASSET = 10


def parity_weights(risk: forms.Risk, budgets: Vector) -> Vector | None:
    """The weights (n,), which sum to one, for `budgets` (n,) that do too. An asset without a budget
    gets none. None if some long-only mix has no risk, since f then has no minimum."""
    model, used = risk.model, np.flatnonzero(budgets)
    budgets, volatility, whole = budgets[used], model.volatility[used], np.zeros(budgets.size)

    def covariance_times(x: Vector) -> Vector:
        whole[used] = x
        return model.times(whole)[used] + risk.uncertainty * (volatility @ x) * volatility

    x = np.sqrt(budgets) / volatility
    marginal = covariance_times(x)
    for _ in range(_MOST_STEPS):
        if not (variance := float(x @ marginal)) > (_RISKLESS * float(volatility @ x)) ** 2:
            return None
        # Along the ray through x, f is least where the variance is 1.
        x, marginal = x / sqrt(variance), marginal / sqrt(variance)
        residuals = budgets - x * marginal
        noise = _ROUNDING * x * volatility * float(volatility @ x)
        if (
            error := float((np.abs(residuals) / (budgets + noise / _TOLERANCE)).max())
        ) <= _TOLERANCE:
            break
        step = _newton_step(covariance_times, volatility, budgets / x**2, residuals / x, error) / x
        for length in _STEP_LENGTHS:
            # `step` is relative to x. A fall is taken as a division, so no weight reaches zero.
            ratio = (1 + length * np.abs(step)) ** np.sign(step)
            moved = covariance_times(ratio * x)
            # At a variance of 1, this says that f has not risen.
            if (ratio * x) @ moved / 2 - budgets @ np.log(ratio) <= 0.5 + _ALLOWED_RISE:
                break
        x, marginal = ratio * x, moved
    whole[used] = x / x.sum()
    return whole


def _newton_step(
    covariance_times: Callable[[Vector], Vector],
    volatility: Vector,
    curvature: Vector,
    right_side: Vector,
    error: float,
) -> Vector:
    """Solves (Sigma + diag(curvature)) step = right_side, scaled to a diagonal of about one.

    `error` is the largest relative error of a share. The solve is only as exact as that, which
    keeps Newton's convergence quadratic, and no more exact than the tolerance needs.
    """
    from scipy.sparse.linalg import LinearOperator, cg  # slow to import

    scale = 1 / np.sqrt(volatility**2 + curvature)

    def product(y: Vector) -> Vector:
        return np.asarray(scale * (covariance_times(scale * y) + curvature * scale * y))

    hessian = LinearOperator((curvature.size, curvature.size), product, dtype=np.float64)
    accuracy = max(min(_LOOSEST_RESIDUAL, error), _LOOSEST_RESIDUAL * _TOLERANCE / error)
    most_iterations = _ITERATIONS_PER_ASSET * curvature.size
    scaled_step, _ = cg(hessian, scale * right_side, rtol=accuracy, maxiter=most_iterations)
    return np.asarray(scale * scaled_step)
