"""Risk models: validate an inline one, and fit any to the request's universe."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from api_schemas import risk_models as schemas
from api_schemas import sizes
from api_schemas.common import Request
from service.api.reading.arrays import Universe, matrix, shape_of
from service.errors import InvalidInputError, TooLargeError, listed
from service.model.arrays import Indices
from service.model.covariance import checked_root
from service.model.notice import Notice
from service.model.risk import Factors, NamedRiskModel, RiskModel, default_factor_names

ModelLookup: TypeAlias = Callable[[str], NamedRiskModel]
_FACTOR_FIELDS = ("loadings", "factor_covariance", "idiosyncratic_variance")


def read_risk_model(
    given: schemas.RiskModel,
    universe: Universe,
    lookup: ModelLookup,
    repair: bool,
    notices: list[Notice],
    at: str = "/risk_model",
) -> RiskModel:
    """The model of the universe's assets, in their order. With `repair`, a covariance that is not
    positive semidefinite is mended instead of refused."""
    named = read_named_model(given, universe, lookup, repair=repair, notices=notices, at=at)
    return _aligned(named, universe, at)


def read_named_model(
    given: schemas.RiskModel,
    universe: Universe,
    lookup: ModelLookup,
    repair: bool,
    notices: list[Notice],
    at: str,
) -> NamedRiskModel:
    """The model of the assets that it names, which default to the universe."""
    if given.id is not None:
        require_only_id(given, at)
        return lookup(given.id)
    covered = universe if given.assets is None else Universe(given.assets, f"{at}/assets")
    return NamedRiskModel(covered.names, read_risk_data(given, covered, at, repair, notices))


def require_only_id(given: Request, at: str) -> None:
    if extra := [name for name, value in given if value is not None and name != "id"]:
        detail = "A stored model is given by its id alone. Remove this field, or the id."
        raise InvalidInputError(detail, f"{at}/{extra[0]}")


def read_risk_data(
    given: schemas.RiskData, universe: Universe, pointer: str, repair: bool, notices: list[Notice]
) -> RiskModel:
    names = universe.names
    if given.covariance is not None:
        for field in (*_FACTOR_FIELDS, "factors"):
            if getattr(given, field) is not None:
                detail = "Give either covariance or a factor model, not both."
                raise InvalidInputError(detail, f"{pointer}/{field}")
        at = f"{pointer}/covariance"
        require_dense_size(len(names), at)
        covariance = matrix(given.covariance, at, names, names)
        return RiskModel.from_root(checked_root(covariance, names, at, repair, notices))
    if (
        given.loadings is None
        or given.factor_covariance is None
        or given.idiosyncratic_variance is None
    ):
        missing = [field for field in _FACTOR_FIELDS if getattr(given, field) is None]
        raise InvalidInputError(
            f"Give covariance; or all of {', '.join(_FACTOR_FIELDS)}; or a stored model's id.",
            pointer if len(missing) == len(_FACTOR_FIELDS) else f"{pointer}/{missing[0]}",
        )
    count = shape_of(given.loadings)[1]
    if count > sizes.FACTORS:
        raise TooLargeError(f"The limit is {sizes.FACTORS:,} factors.", f"{pointer}/loadings")
    if count == 0:
        raise InvalidInputError("A factor model needs at least one factor.", f"{pointer}/loadings")
    factors = Universe(given.factors or default_factor_names(count), f"{pointer}/factors").names
    loadings = matrix(given.loadings, f"{pointer}/loadings", names, factors)
    at = f"{pointer}/factor_covariance"
    covariance = matrix(given.factor_covariance, at, factors, factors)
    root = checked_root(covariance, factors, at, repair, notices)
    at = f"{pointer}/idiosyncratic_variance"
    specific = universe.nonnegative(given.idiosyncratic_variance, at, default=None)
    return RiskModel.from_factors(Factors(tuple(factors), loadings, root), specific)


def require_dense_size(assets: int, pointer: str) -> None:
    if assets > sizes.DENSE_ASSETS:
        raise TooLargeError(
            f"A dense covariance covers at most {sizes.DENSE_ASSETS:,} assets. Use a factor "
            "model: your own, or one by the method pca or fundamental.",
            pointer,
        )


def _aligned(named: NamedRiskModel, universe: Universe, at: str) -> RiskModel:
    if named.assets == universe.names:
        return named.model
    pointer = None if at == "/risk_model" else at
    return named.model.subset(indices_in(named.places, universe, "The risk model does", pointer))


def indices_in(
    indices: dict[str, int], universe: Universe, subject: str, at: str | None
) -> Indices:
    """The index (n,) of each of the universe's assets in a model or in scenarios, from their
    `indices` by name. `subject` begins the error for assets that are missing."""
    if missing := [name for name in universe.names if name not in indices]:
        raise InvalidInputError(
            f"{subject} not cover {listed(missing)}. Add them to the model, or remove "
            "them from the universe; but a benchmark's member that is removed counts as cash.",
            at or f"/assets/{universe.places[missing[0]]}",
        )
    return np.array([indices[name] for name in universe.names])
