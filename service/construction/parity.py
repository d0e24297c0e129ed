"""The long-only weights whose shares of risk equal their budgets, without any limit."""

from collections.abc import Callable
from math import sqrt

import numpy as np

from service.model import forms
from service.model.arrays import Vector

_MOST_STEPS = 100
_EXACT = 1e-12  # the error of any share, relative to its budget
_RISKLESS = 1e-7  # of the risk that the positions would have if they moved as one


def parity_weights(risk: forms.Risk, budgets: Vector) -> Vector | None:
    """They sum to one. None if some long-only mix has no risk.

    By Newton's method on x' Sigma x / 2 - budgets' log x (Spinu, 2013). Its steps are found by
    conjugate gradients, which need only products with Sigma, and few of them.
    """
    model, used = risk.model, np.flatnonzero(budgets)
    budgets, volatility, whole = budgets[used], model.volatility[used], np.zeros(budgets.size)

    def times(x: Vector) -> Vector:
        whole[used] = x
        return model.times(whole)[used] + risk.uncertainty * (volatility @ x) * volatility

    x = np.sqrt(budgets) / volatility
    marginal = times(x)
    for _ in range(_MOST_STEPS):
        if not (variance := float(x @ marginal)) > (_RISKLESS * float(volatility @ x)) ** 2:
            return None
        x, marginal = x / sqrt(variance), marginal / sqrt(variance)
        misses = budgets - x * marginal
        noise = 1e-15 * x * volatility * float(volatility @ x)
        if (error := float((np.abs(misses) / (budgets + noise / _EXACT)).max())) <= _EXACT:
            break
        step = _newton_step(times, volatility, budgets / x**2, misses / x, error) / x
        for share in 0.5 ** np.arange(30):
            # Falls are taken as divisions, so that no weight reaches zero.
            ratio = (1 + share * np.abs(step)) ** np.sign(step)
            moved = times(ratio * x)
            if (ratio * x) @ moved / 2 - budgets @ np.log(ratio) <= 0.5 + 1e-9:
                break
        x, marginal = ratio * x, moved
    whole[used] = x / x.sum()
    return whole


def _newton_step(
    times: Callable[[Vector], Vector], volatility: Vector, bend: Vector, force: Vector, error: float
) -> Vector:
    """Found in units in which the Hessian has ones on its diagonal."""
    from scipy.sparse.linalg import LinearOperator, cg  # slow to import

    scale = 1 / np.sqrt(volatility**2 + bend)

    def product(y: Vector) -> Vector:
        return np.asarray(scale * (times(scale * y) + bend * scale * y))

    hessian = LinearOperator((bend.size, bend.size), product, dtype=np.float64)
    accuracy = max(min(0.1, error), 0.1 * _EXACT / error)
    return np.asarray(scale * cg(hessian, scale * force, rtol=accuracy, maxiter=10 * bend.size)[0])
