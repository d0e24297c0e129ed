"""Which stages the interior-point method takes, and how its answer becomes their candidates."""

import numpy as np

from service.deadline import Deadline
from service.model import forms
from service.model.arrays import Matrix, Vector
from service.model.program import Stages, by_stage
from service.model.separable_terms import Centre
from service.solvers.interior_point.images import is_factorised_densely
from service.solvers.interior_point.iterate import InteriorPoint, PredictorCorrector
from service.solvers.interior_point.translation import (
    HANDLERS,
    SmoothTranslation,
    count_auxiliaries,
)
from service.solvers.solution import Candidate

# A dense matrix of this order takes about 290 MB, and one is factorised at every step.
_LARGEST_ORDER = 6000
# Past this many variables, forms whose matrices are largely zeros are left to a sparse solver.
_MOST_VARIABLES_WITH_SPARSE_FORMS = 1000
# The sums' Jacobian is dense, and at this size each copy of it takes 160 MB.
_MOST_JACOBIAN_ENTRIES = 20_000_000
# The starting weights are uneven by this share: enough to differ from an equal-weighted benchmark,
# and little enough that all stay positive.
_START_UNEVENNESS = 0.1


def is_needed(stages: Stages) -> bool:
    """Whether the stages have periods or forms that the dual Newton method cannot take."""
    return len(stages) > 1 or stages[0].has_nonseparable_terms


def uncovered(stages: Stages) -> str | None:
    """What in the stages this method cannot take, in words for the caller; or None."""
    used = [term.form for stage in stages for term in stage.terms.values()]
    if any(form not in HANDLERS for form in used):
        return "a cost or a limit that only CVXPY can state"
    # Such a limit has no interior, and a risk has no gradient where it is zero.
    if any(row.upper <= 0 for stage in stages for _, row, _ in stage.rows_of(forms.Risk)):
        return "a risk limit of zero"

    assets, periods = stages[0].size, len(stages) // 2 + 1
    footprints = [HANDLERS[form].footprint(form, assets) for form in used]
    auxiliaries = max(map(count_auxiliaries, stages))
    variables = (assets + auxiliaries) * periods
    if variables > _MOST_VARIABLES_WITH_SPARSE_FORMS and any(x.is_sparse for x in footprints):
        return "a drawdown, or concentration beside scenarios, budgets or periods, at this size"

    factors = sum(risk.model.root.shape[1] for stage in stages for risk in stage.risks.values())
    block_rows = factors + sum(footprint.block_rows for footprint in footprints)
    dense = is_factorised_densely(variables, block_rows, auxiliaries > 0)
    sums = len(used) + sum(int(block.bounded.sum()) for stage in stages for block in stage.blocks)
    hessian_order, border_order = variables if dense else block_rows, 2 * sums  # two sides each
    too_large = max(hessian_order, border_order) > _LARGEST_ORDER
    if too_large or sums * variables > _MOST_JACOBIAN_ENTRIES:
        return "so many assets with so many periods, factors, scenarios or groups"
    return None


def candidates(deadline: Deadline, stages: Stages, rough: bool) -> list[Candidate]:
    """Solves the stages, and returns a candidate for each. If `rough`, it stops early, at weights
    that serve only to choose a working set of scenarios."""
    translation = SmoothTranslation(stages)
    program = translation.program
    with np.errstate(all="ignore"):  # the iteration stops by itself at what is not finite
        start = _starting_weights(stages, program.images.shape)
        method = PredictorCorrector(program, start, typical_weight=1 / stages[0].size)
        found = method.run(deadline, rough)
    return _candidates(stages, translation, found)


def _starting_weights(stages: Stages, shape: tuple[int, int]) -> Matrix:
    """Half way from the holdings to nearly equal weights, in every period. A start on the holdings
    or on a benchmark could make a risk zero, where it has no gradient."""
    assets, holdings = stages[0].size, stages[0].centres[Centre.HOLDINGS]
    uneven = 1 + _START_UNEVENNESS * np.cos(np.arange(assets))
    share = 0.5 if holdings.any() else 1.0
    start = np.zeros(shape)
    start[:, :assets] = 0.5 * holdings + share * uneven / assets
    return start


def _candidates(
    stages: Stages, translation: SmoothTranslation, found: InteriorPoint
) -> list[Candidate]:
    """Undoes the scaling, and hands each dual to the row, group or form that it belongs to."""
    duals = translation.program.split(translation.scale * found.duals)
    candidates = [
        _stage_candidate(stages, s, weights, translation, found)
        for s, weights in enumerate(by_stage(found.weights[:, : stages[0].size]))
    ]
    for side, dual in zip(translation.side_origins, duals.sides.tolist(), strict=True):
        candidate, unscaled = candidates[side.stage], side.sign * dual / side.scale
        if side.group is None:
            candidate.row_duals[side.number] += unscaled
        else:
            candidate.block_duals[side.number][side.group] += unscaled
    for (s, number), source in translation.dual_sources.items():
        form = stages[s].terms[number].form
        of_form = (duals.above if source.among == "distances" else duals.bounds)[source.numbers]
        of_form = HANDLERS[form].minorant_duals(form, of_form / form.scale())
        candidates[s].form_duals[number] = of_form
    return candidates


def _stage_candidate(
    stages: Stages, s: int, weights: Vector, translation: SmoothTranslation, found: InteriorPoint
) -> Candidate:
    """Stage s's candidate, with the duals of its rows and groups still zero."""
    stage, scale, point = stages[s], translation.scale, found.linearisation
    risk_duals = {}
    for key, form in stage.risks.items():
        theta = scale * point.thetas[translation.risk_indices[s, key]] / form.scale() ** 2
        risk_duals[key] = theta * form.parts(weights)
    # The dual of "trades = later - earlier weights" is the Lagrangian's slope in the trades.
    link = scale * point.image_gradient[translation.program.images.of_stage(s)] if s % 2 else None
    return Candidate(
        weights=weights,
        row_duals=np.zeros(len(stage.rows)),
        iterations=found.steps,
        block_duals={b: np.zeros(block.lower.size) for b, block in enumerate(stage.blocks)},
        risk_duals=risk_duals,
        link=link,
    )
