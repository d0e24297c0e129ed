"""The risks whose diagonal the bound keeps exactly, in the assets' separable terms.

A tangent in place of a whole variance would hide that few names diversify less than many. Keeping
the diagonal in each asset's term gives the much tighter perspective relaxation. A factor model has
a diagonal already, and a dense covariance is split to give one.
"""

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

# Assets of a dense covariance that is split. That takes several factorisations, each cubic in this.
_MOST_SPLIT = 1500
# Assets for which the largest diagonal is sought. Each of its 20 Newton steps is cubic too, so more
# get a multiple of their residual variances.
_MOST_FITTED = 400
# The barrier's weights, as shares of the first diagonal's mean. Any feasible diagonal gives a valid
# bound, so the path is followed only roughly, and not to its end.
_BARRIERS = 0.3 / 5.0 ** np.arange(5)
_STEPS_PER_BARRIER = 4
_INSIDE = 0.99  # of a diagonal that makes the rest singular, so that the rest can be factorised
_NEGLIGIBLE = 1e-9  # of an asset's variance: a smaller diagonal is not worth improving
_SAFE_STEP = 0.9  # in the Hessian's norm, within whose unit ball a barrier's step stays feasible


class VarianceTerm(NamedTuple):
    """A minorant of what a risk r costs, through the risk aversion and one limit r <= cap:

    theta r^2 / 2 - (theta - least) cap^2 / 2      for any theta from `least` to `most`
    """

    form: forms.Risk
    least: float  # twice the risk aversion if this is the objective's risk, and else 0
    most: float
    cap: float  # infinite if there is no limit
    rows: tuple[int, ...]  # the row of that limit, if any


def variances(program: Program, relaxed: Solution | None, gap: float) -> list[VarianceTerm]:
    """A term for each distinct risk, with the tightest of its limits. The terms are valid for the
    portfolios whose objective is within `gap` of the `relaxed` solution's. Soft limits are used
    only if that solution is given and `gap` is finite."""
    found = []
    for key, form in program.risks.items():
        least = 2 * program.risk_aversion if key == program.risk.key else 0.0
        options = [VarianceTerm(form, least, least, inf, ())]
        for j, row, limited in program.rows_of(forms.Risk):
            if limited.key == key and row.upper > 0:
                if row.priority == inf:
                    options.append(VarianceTerm(form, least, inf, row.upper, (j,)))
                elif relaxed and gap < inf and (spare := row.priority - relaxed.row_duals[j]) > 0:
                    # Risk above the cap loses at least `spare` per unit against the relaxation, so
                    # no such portfolio has more than `highest`. Up to there, the penalty lies above
                    # a line in the variance.
                    highest = row.upper + gap / spare
                    most = least + 2 * row.priority / (row.upper + highest)
                    options.append(VarianceTerm(form, least, most, row.upper, (j,)))
        if (tightest := min(options, key=lambda option: option.cap)).most > 0:
            found.append(tightest)
    return found


def with_diagonals(given: list[VarianceTerm]) -> list[VarianceTerm]:
    """The same terms, with each dense covariance split. A shared model is split only once."""
    models = {id(x.form.model): x.form.model for x in given}
    models = {key: _split(model) for key, model in models.items()}
    return [x._replace(form=replace(x.form, model=models[id(x.form.model)])) for x in given]


def _split(model: RiskModel) -> RiskModel:
    """A dense covariance of full rank, rewritten as G G' + D with a large diagonal D. Any other
    model, or one that cannot be factorised, is returned as it is."""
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
    """A diagonal d > 0 with nearly the largest sum that leaves C - diag(d) positive definite.

    It starts from the largest feasible multiple of the residual variances 1 / diag(C^-1), and takes
    damped Newton steps on sum(d) / barrier + sum(log d) + log det(C - diag(d)).
    """
    identity = np.eye(len(correlation))
    residuals = 1 / np.diag(cho_solve(cho_factor(correlation), identity))
    scaled = correlation / np.sqrt(np.outer(residuals, residuals))
    diagonal: Vector = residuals * max(eigvalsh(scaled, subset_by_index=(0, 0))[0], 0.0)
    if len(correlation) > _MOST_FITTED or diagonal.max() < _NEGLIGIBLE:
        return _INSIDE * diagonal
    diagonal /= 2
    for barrier in _BARRIERS * 2 * diagonal.mean():
        for _ in range(_STEPS_PER_BARRIER):
            inverse = cho_solve(cho_factor(correlation - np.diag(diagonal)), identity)
            gradient = 1 / barrier + 1 / diagonal - inverse.diagonal()
            step = cho_solve(cho_factor(inverse**2 + np.diag(diagonal**-2)), gradient)
            # A longer step than the safe one often stays feasible. It is doubled while there is
            # room for twice as much again, which keeps it away from the boundary.
            length = min(1.0, _SAFE_STEP / float(np.sqrt(gradient @ step) + 1e-300))
            while length < 1 and _is_feasible(correlation, diagonal + min(4 * length, 2.0) * step):
                length = min(2 * length, 1.0)
            diagonal = diagonal + length * step
    return diagonal


def _is_feasible(correlation: Matrix, diagonal: Vector) -> bool:
    try:
        cho_factor(correlation - np.diag(diagonal), check_finite=False)
    except LinAlgError:
        return False
    return bool(diagonal.min() > 0)
