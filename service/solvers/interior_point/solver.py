"""Which stages the interior-point method takes, and its claim for them."""

import numpy as np

from service.deadline import Deadline
from service.model import forms
from service.model.arrays import Matrix, Vector
from service.model.forms.scenario_risk import DRAWDOWNS
from service.model.program import Stages, by_stage
from service.model.separable_terms import Centre
from service.solvers.interior_point.images import is_by_weight
from service.solvers.interior_point.iterate import Iteration, Result
from service.solvers.interior_point.newton import Functions
from service.solvers.interior_point.smooth import Smooth, further_variables, rows_of
from service.solvers.solution import Candidate

_LARGEST_ORDER = 6000  # of a matrix that is factorised
_MOST_BESIDE_SPARSE = 1000  # variables, past which terms that are sparse should be solved so
_MOST_ENTRIES = 20_000_000  # of the sums' gradients


def is_needed(stages: Stages) -> bool:
    """Whether they have what the kernels lack."""
    return len(stages) > 1 or stages[0].has_nonseparable_terms


def uncovered(stages: Stages) -> str | None:
    if any(stage.forms_of(forms.CvxpyForm) for stage in stages):
        return "a cost or a limit that only CVXPY can state"
    if any(isinstance(x.form, forms.Risk) and x.upper <= 0 for s in stages for x in s.rows):
        return "a risk limit of zero"
    used, size = [term.form for stage in stages for term in stage.terms.values()], stages[0].size
    further = max(map(further_variables, stages))
    weights = (size + further) * (len(stages) // 2 + 1)
    entries = sum(x.model.root.shape[1] for stage in stages for x in stage.risks.values())
    entries += sum(form.caps.size for form in used if isinstance(form, forms.ScenarioRisk))
    largest = sum(isinstance(form, forms.SumOfLargest) for form in used)
    paths = any(isinstance(x, forms.ScenarioRisk) and x.measure in DRAWDOWNS for x in used)
    if (largest or paths) and weights > _MOST_BESIDE_SPARSE:
        return "a drawdown, or concentration beside scenarios, budgets or periods, at this size"
    order = weights if is_by_weight(weights, entries + 2 * size * largest, further > 0) else entries
    sums = len(used) + sum(int(x.bounded.sum()) for stage in stages for x in stage.blocks)
    if max(order, 2 * sums) > _LARGEST_ORDER or sums * weights > _MOST_ENTRIES:
        return "so many assets with so many periods, factors, scenarios or groups"
    return None


def claim(deadline: Deadline, stages: Stages, rough: bool) -> list[Candidate]:
    smooth = Smooth(stages)
    functions = Functions(smooth)
    with np.errstate(all="ignore"):
        iteration = Iteration(functions, _start(stages, smooth), 1 / stages[0].size)
        result = iteration.run(deadline, rough)
    return _claims(stages, smooth, functions, result)


def _start(stages: Stages, smooth: Smooth) -> Matrix:
    """Near the holdings, but not on them: a risk has no gradient where it is zero."""
    size = stages[0].size
    weights = stages[0].centres[Centre.HOLDINGS]
    weights = (
        0.5 * weights + (0.5 if weights.any() else 1.0) * (1 + 0.1 * np.cos(np.arange(size))) / size
    )
    start = np.zeros(smooth.images.shape)
    start[:, :size] = weights
    return start


def _claims(
    stages: Stages, smooth: Smooth, functions: Functions, result: Result
) -> list[Candidate]:
    unit, point = smooth.unit, result.point
    above, _, bounds, sides = functions.parts(unit * result.duals)
    claims = []
    points = by_stage(result.weights[:, : stages[0].size])
    for s, (program, weights) in enumerate(zip(stages, points, strict=True)):
        link = unit * point.image_slopes[smooth.images.of_stage(s)] if s % 2 else None
        blocks = {b: np.zeros(block.lower.size) for b, block in enumerate(program.blocks)}
        risks = {
            key: unit
            * point.thetas[smooth.risk_of[s, key]]
            / form.scale() ** 2
            * form.parts(weights)
            for key, form in program.risks.items()
        }
        claims.append(
            Candidate(weights, np.zeros(len(program.rows)), result.steps, blocks, risks, link=link)
        )
    for side, dual in zip(smooth.sides, sides.tolist(), strict=True):
        s, index, group = side.owner
        duals = claims[s].row_duals if group is None else claims[s].block_duals[index]
        duals[index if group is None else group] += side.sign * dual / side.unit
    found = {"distances": above, "bounds": bounds}
    for (s, number), (among, places) in smooth.priced.items():
        form = stages[s].terms[number].form
        claims[s].form_duals[number] = _spread(form, found[among][places] / form.scale())
    return claims


def _spread(form: forms.ScalarForm, prices: Vector) -> Vector:
    """Over all of the form's assets or scenarios."""
    if isinstance(form, forms.SumOfLargest):
        return np.asarray(prices.reshape(2, -1).sum(axis=0))
    assert isinstance(form, forms.ScenarioRisk | forms.LogBarrier)
    used = form.budgets > 0 if isinstance(form, forms.LogBarrier) else rows_of(form)
    whole = np.zeros(used.size)
    whole[used] = prices
    return whole
