"""The groups and exposures of a fundamental factor model."""

from collections.abc import Callable

import numpy as np

from api_schemas import forecasts as schemas
from api_schemas import sizes
from service.api.reading.arrays import MatrixValue, Universe
from service.api.reading.optimize.groups import read_labels
from service.errors import InvalidInputError, TooLargeError, pointer_to
from service.forecasts.covariance.estimator import Characteristics
from service.forecasts.history import last_known
from service.model.arrays import Matrix

CHARACTERISTICS = ("groups", "exposures", "exposure_histories")


def read_characteristics(
    given: schemas.CovarianceOptions,
    universe: Universe,
    read_history: Callable[[MatrixValue, str], Matrix],
    at: str,
) -> Characteristics | None:
    """The factors of the method `fundamental`, in order: the market, one for each label of each
    grouping, the constant exposures and the dated ones. Gives None for any other method."""
    if given.method != "fundamental":
        for field in CHARACTERISTICS:
            if getattr(given, field):
                detail = f"{field} is for the method fundamental, not {given.method}. Change one."
                raise InvalidInputError(detail, f"{at}/{field}")
        return None
    names, columns, partitions = ["market"], [np.ones(len(universe))], []
    for title, given_labels in (given.groups or {}).items():
        labels = read_labels(given_labels, universe, pointer_to(f"{at}/groups", title))
        distinct = sorted({label for label in labels if label is not None})
        _require_within_size(len(names) + len(distinct), universe, at)
        if None not in labels:
            partitions.append(slice(len(names), len(names) + len(distinct)))
        names += [f"{title}:{label}" for label in distinct]
        columns += list(1.0 * (np.array(labels, dtype=object) == np.array(distinct)[:, None]))
    styles, histories = given.exposures or {}, given.exposure_histories or {}
    names += [*styles, *histories]
    _require_within_size(len(names), universe, at)
    columns += [universe.vector(styles[k], pointer_to(f"{at}/exposures", k)) for k in styles]
    dated = tuple(
        last_known(read_history(history, pointer_to(f"{at}/exposure_histories", name)))
        for name, history in histories.items()
    )
    Universe(names, f"{at}/exposures")  # no two factors may share a name
    return Characteristics(tuple(names), np.column_stack(columns), dated, tuple(partitions))


def _require_within_size(factors: int, universe: Universe, at: str) -> None:
    if factors > sizes.FACTORS or factors * len(universe) > sizes.MATRIX_ENTRIES:
        raise TooLargeError(
            f"Groups and exposures may make at most {sizes.FACTORS:,} factors, and "
            f"{sizes.MATRIX_ENTRIES:,} loadings.",
            f"{at}/groups",
        )
