"""Scenarios: validate inline ones, fit any to the universe, and warn of a tail that is too thin."""

from collections.abc import Iterator, Sequence
from math import ceil

import numpy as np

from api_schemas import scenarios as schemas
from api_schemas import sizes
from service.api.reading.arrays import Universe, matrix, shape_of
from service.api.reading.forecasts.returns import check_returns
from service.api.reading.optimize.risk_model import ModelLookup, indices_in, require_only_id
from service.errors import InvalidInputError, TooLargeError, pointer_to
from service.model.arrays import Vector
from service.model.forms.scenario_risk import WITH_LEVEL, measure_name
from service.model.limit import Limit
from service.model.limits import ScenarioMeasure
from service.model.notice import Notice
from service.model.problem import Objective
from service.model.risk import NamedRiskModel, RiskModel
from service.model.scenarios import Scenarios

_AT = "/scenarios"
# A rule of thumb: the mean of fewer scenarios than this is mostly noise.
_FEWEST_IN_TAIL = 10
# The units are checked on at most this many rows, which is ample for a typical size.
_SAMPLE = 2000


def read_scenarios(
    given: schemas.Scenarios, universe: Universe, lookup: ModelLookup, notices: list[Notice]
) -> Scenarios:
    if given.id is not None:
        require_only_id(given, _AT)
        if (found := stored_scenarios(lookup(given.id), universe)) is None:
            detail = "This stored model has no scenarios. Store it with them, or send returns."
            raise InvalidInputError(detail, f"{_AT}/id")
        return found
    covered = universe if given.assets is None else Universe(given.assets, f"{_AT}/assets")
    scenarios = read_scenario_data(given, covered, notices)
    if covered.names == universe.names:
        return scenarios
    return scenarios.of_assets(
        indices_in(covered.places, universe, "The scenarios do", f"{_AT}/assets")
    )


def stored_scenarios(stored: NamedRiskModel, universe: Universe) -> Scenarios | None:
    if stored.scenarios is None or stored.assets == universe.names:
        return stored.scenarios
    return stored.scenarios.of_assets(indices_in(stored.places, universe, "The scenarios do", _AT))


def read_scenario_data(
    given: schemas.ScenarioData, universe: Universe, notices: list[Notice]
) -> Scenarios:
    at = f"{_AT}/returns"
    if given.returns is None or (count := shape_of(given.returns)[0]) < 2:
        raise InvalidInputError("Give returns, with a row for each of at least two scenarios.", at)
    if count > sizes.SCENARIOS or count * len(universe) > sizes.SCENARIO_ENTRIES:
        raise TooLargeError(
            f"The limit is {sizes.SCENARIOS:,} scenarios, and {sizes.SCENARIO_ENTRIES:,} for "
            "scenarios times assets. Send fewer, with probabilities if they stand for more.",
            at,
        )
    rows = [f"scenario {row}" for row in range(count)]
    returns = matrix(given.returns, at, rows, universe.names, most=sizes.SCENARIO_ENTRIES)
    notices += _check_returns(returns, universe)
    if given.probabilities is None:
        return Scenarios.equally_likely(returns)
    probabilities, at = np.array(given.probabilities), f"{_AT}/probabilities"
    if probabilities.size != count:
        detail = (
            f"There are {probabilities.size} probabilities for {count} scenarios. Give one per row."
        )
        raise InvalidInputError(detail, at)
    if abs(probabilities.sum() - 1) > 1e-6:
        detail = f"They add up to {probabilities.sum():.8g}. Divide them by that, to make it 1."
        raise InvalidInputError(detail, at)
    return Scenarios(returns, probabilities / probabilities.sum())


def _check_returns(returns: np.ndarray, universe: Universe) -> list[Notice]:
    at = f"{_AT}/returns"
    if notices := check_returns(returns[:: ceil(len(returns) / _SAMPLE)], at):
        return notices
    row, asset = divmod(int(returns.argmin()), len(universe))
    if returns[row, asset] >= -1:
        return []
    message = (
        f"{universe.names[asset]!r} returns {returns[row, asset]:.4g} in scenario {row}, which is "
        "a loss of more than its price. Send simple returns as fractions."
    )
    return [Notice("looks_like_percent", message, pointer_to(at, row, asset))]


def covariance_of(scenarios: Scenarios) -> RiskModel:
    """The risk model of a request that gives only scenarios."""
    count, assets = scenarios.returns.shape
    if min(count, assets) > sizes.DENSE_ASSETS:
        raise TooLargeError(
            f"With over {sizes.DENSE_ASSETS:,} of both assets and scenarios, their covariance is "
            "too large. Give a factor model beside them.",
            _AT,
        )
    if count < assets:
        return RiskModel.from_root(scenarios.deviations().T)
    return RiskModel.from_covariance(scenarios.covariance())


def require_level_applies(measure: str | None, level: float, at: str) -> None:
    if level != schemas.DEFAULT_LEVEL and measure not in WITH_LEVEL:
        detail = f"A level is for cvar and cdar, and has no part in {measure or 'this'}. Remove it."
        raise InvalidInputError(detail, f"{at}/level")


def check_tails(
    objective: Objective, at: str, limits: Sequence[Limit], probabilities: Vector, remedy: str
) -> Iterator[Notice]:
    """Warns of a level below a half, and of a tail with too few scenarios. `at` is the objective's
    pointer. For `probabilities` p (S,), the effective number of scenarios is 1 / sum(p^2)."""
    uses = [(objective.measure, objective.level, at)]
    uses += [
        (x.quantity.measure, x.quantity.level, x.source.pointer)
        for x in limits
        if isinstance(x.quantity, ScenarioMeasure)
    ]
    for measure, level, pointer in uses:
        if measure in WITH_LEVEL and level < 0.5:
            message = (
                f"At a level of {level:g}, the tail is the worst {1 - level:.0%} of the scenarios. "
                f"For the worst {level:.1%}, send {1 - level:g}."
            )
            yield Notice("low_level", message, f"{pointer}/level")
        elif measure in WITH_LEVEL:
            in_tail = (1 - level) / float(probabilities @ probabilities)
            if in_tail < _FEWEST_IN_TAIL - 1e-6:
                message = (
                    f"The tail of the {measure_name(measure, level)} holds about {in_tail:.3g} "
                    f"scenarios, so the weights will fit their accidents. {remedy}"
                )
                yield Notice("thin_tail", message, pointer)
