"""The risks whose diagonal a bound can keep in the assets' own terms."""

from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, cholesky, eigvalsh

from service.model import forms
from service.model.arrays import Matrix, Vector
from service.model.program import Program
from service.model.risk import RiskModel
from service.solvers.solution import Solution

_MOST_SPLIT = 1500  # assets of a dense covariance; more keep it whole
_MOST_FITTED = 400  # for the largest diagonal; more get a multiple of their residual variances
_BARRIERS = 0.3 / 5.0 ** np.arange(5)  # as shares of the diagonal's mean
_STEPS_PER_BARRIER = 4


class Variance(NamedTuple):
    """theta r^2 / 2 - (theta - least) cap^2 / 2 is below what the risk r costs, for any theta from
    `least` to `most`."""

    form: forms.Risk
    least: float
    most: float
    cap: float
    rows: tuple[int, ...]  # the limit that this stands for, if any


def variances(program: Program, relaxed: Solution | None, gap: float) -> list[Variance]:
    """They hold for the portfolios whose objective is within `gap` of the `relaxed` one's."""
    found = []
    for key, form in program.risks.items():
        least = 2 * program.risk_aversion if key == program.risk.key else 0.0
        options = [Variance(form, least, least, inf, ())]
        for j, row in enumerate(program.rows):
            if isinstance(row.form, forms.Risk) and row.form.key == key and row.upper > 0:
                if row.priority == inf:
                    options.append(Variance(form, least, inf, row.upper, (j,)))
                elif relaxed and gap < inf and (spare := row.priority - relaxed.row_duals[j]) > 0:
                    # No such portfolio has more risk than this, and up to there the penalty lies
                    # above a line in the variance.
                    highest = row.upper + gap / spare
                    most = least + 2 * row.priority / (row.upper + highest)
                    options.append(Variance(form, least, most, row.upper, (j,)))
        if (tightest := min(options, key=lambda option: option.cap)).most > 0:
            found.append(tightest)
    return found


def with_diagonals(given: list[Variance]) -> list[Variance]:
    models = {id(x.form.model): x.form.model for x in given}
    models = {key: _split(model) for key, model in models.items()}
    return [x._replace(form=replace(x.form, model=models[id(x.form.model)])) for x in given]


def _split(model: RiskModel) -> RiskModel:
    """A dense covariance of full rank, as a diagonal and what is left."""
    risky = model.volatility > 0
    size, volatility = int(risky.sum()), model.volatility[risky]
    if model.specific.any() or not 0 < size <= min(model.root.shape[1], _MOST_SPLIT):
        return model
    scaled = model.root[risky] / volatility[:, None]
    correlation = scaled @ scaled.T
    try:
        diagonal = _largest_diagonal(correlation)
        rest = cholesky(correlation - np.diag(diagonal), lower=True)
    except LinAlgError:
        return model
    root, specific = np.zeros((risky.size, size)), np.zeros(risky.size)
    root[risky], specific[risky] = rest * volatility[:, None], diagonal * volatility**2
    return RiskModel(root, specific)


def _largest_diagonal(correlation: Matrix) -> Vector:
    """By Newton's method on its sum, with barriers that keep it and the rest positive definite."""
    identity = np.eye(len(correlation))
    residuals = 1 / np.diag(cho_solve(cho_factor(correlation), identity))
    scaled = correlation / np.sqrt(np.outer(residuals, residuals))
    diagonal: Vector = residuals * max(eigvalsh(scaled, subset_by_index=(0, 0))[0], 0.0)
    if len(correlation) > _MOST_FITTED or diagonal.max() < 1e-9:
        return 0.99 * diagonal
    diagonal /= 2
    for barrier in _BARRIERS * 2 * diagonal.mean():
        for _ in range(_STEPS_PER_BARRIER):
            inverse = cho_solve(cho_factor(correlation - np.diag(diagonal)), identity)
            rise = 1 / barrier + 1 / diagonal - inverse.diagonal()
            step = cho_solve(cho_factor(inverse**2 + np.diag(diagonal**-2)), rise)
            # Any step within the Hessian's unit ball stays inside. Longer ones often do.
            length = min(1.0, 0.9 / float(np.sqrt(rise @ step) + 1e-300))
            while length < 1 and _inside(correlation, diagonal + min(4 * length, 2.0) * step):
                length = min(2 * length, 1.0)
            diagonal = diagonal + length * step
    return diagonal


def _inside(correlation: Matrix, diagonal: Vector) -> bool:
    try:
        cho_factor(correlation - np.diag(diagonal), check_finite=False)
    except LinAlgError:
        return False
    return bool(diagonal.min() > 0)
