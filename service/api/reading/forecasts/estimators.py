"""Estimator settings, which the forecast routes and a back-test's policy share."""

import numpy as np

from api_schemas import forecasts as schemas
from api_schemas import sizes
from service.api.reading.arrays import Universe
from service.errors import InvalidInputError, TooLargeError
from service.forecasts.black_litterman import BlackLitterman
from service.forecasts.covariance.estimator import Characteristics, CovarianceSpec
from service.forecasts.means import Historical
from service.model.arrays import Matrix
from service.model.notice import Notice

SYNTHETIC_WARNING = "The synthetic forecast uses future returns. No one could have traded on it."
# Relative to the largest mean: far above the rounding of a least-squares fit, and far below any
# difference between views that was meant.
_CONTRADICTION = 1e-9
# The covariance methods that use each option.
_METHODS_BY_OPTION = {
    "half_life": ("ewma", "iterated_ewma", "pca", "fundamental"),
    "volatility_half_life": ("iterated_ewma",),
    "window": ("sample", "ledoit_wolf", "dcc"),
    "factors": ("pca",),
}


def read_covariance_spec(
    given: schemas.CovarianceOptions,
    most_factors: int,
    characteristics: Characteristics | None,
    at: str,
) -> CovarianceSpec:
    factors = given.factors
    if "factors" not in given.model_fields_set:
        factors = min(factors, most_factors)
    if given.method == "pca" and factors > most_factors:
        detail = f"The data supports at most {most_factors} factors. Ask for fewer."
        raise InvalidInputError(detail, f"{at}/factors")
    return CovarianceSpec(
        method=given.method,
        half_life=given.half_life,
        volatility_half_life=given.volatility_half_life,
        window=given.window,
        factors=factors,
        characteristics=characteristics,
    )


def unused_options(given: schemas.CovarianceOptions, at: str) -> list[Notice]:
    """Warns of options that the chosen method ignores. One at its default value is let pass, since
    some clients send every field."""
    return [
        Notice(
            "unused_option",
            f"{name} has no effect: it is for the covariance method {' or '.join(methods)}, and "
            f"this is {given.method}. Set method, or remove it.",
            f"{at}/{name}",
        )
        for name, methods in _METHODS_BY_OPTION.items()
        if given.method not in methods
        and getattr(given, name) != type(given).model_fields[name].default
    ]


def read_historical(given: schemas.Historical, at: str) -> Historical:
    if given.window is not None and given.half_life is not None:
        raise InvalidInputError("Give window or half_life, not both.", f"{at}/half_life")
    return Historical(given.window, given.half_life, given.shrinkage)


def read_black_litterman(
    given: schemas.BlackLitterman, universe: Universe, at: str
) -> BlackLitterman:
    if len(given.views) * len(universe) > sizes.ASSETS_TIMES_LIMITS:
        detail = f"Views times assets may be at most {sizes.ASSETS_TIMES_LIMITS:,}."
        raise TooLargeError(detail, f"{at}/views")
    views = np.zeros((len(given.views), len(universe)))
    for index, view in enumerate(given.views):
        pointer = f"{at}/views/{index}/weights"
        views[index] = universe.vector(view.weights, pointer, 0.0)
        if not views[index].any():
            raise InvalidInputError("A view needs at least one weight that is not zero.", pointer)
        if view.confidence is not None and (view.variance is not None or view.variance_scale != 1):
            detail = "Give confidence, or variance and variance_scale, not both."
            raise InvalidInputError(detail, f"{at}/views/{index}/confidence")
    _require_consistent(given.views, views, at)
    return BlackLitterman(
        market_weights=universe.vector(given.market_weights, f"{at}/market_weights", 0.0),
        risk_aversion=given.risk_aversion,
        tau=given.tau,
        views=views,
        view_means=np.array([view.mean for view in given.views]),
        view_variances=np.array(
            [0 if _certain(view) else view.variance for view in given.views], dtype=float
        ),
        view_scales=np.array([_variance_scale(view) for view in given.views]),
    )


def _certain(view: schemas.View) -> bool:
    return view.variance == 0 or view.confidence == 1


def _variance_scale(view: schemas.View) -> float:
    """The multiple of a view's default variance. For a confidence c it is 1 / c - 1, so that the
    view alone moves the weights a share c of the way to where certainty would."""
    return view.variance_scale if view.confidence is None else 1 / view.confidence - 1


def _require_consistent(given: list[schemas.View], weights: Matrix, at: str) -> None:
    """Refuses views that are held with certainty if no mean returns satisfy them all."""
    certain = [index for index, view in enumerate(given) if _certain(view)]
    if len(certain) < 2:
        return
    means = np.array([given[index].mean for index in certain])
    misses = np.abs(weights[certain] @ np.linalg.lstsq(weights[certain], means)[0] - means)
    if at_odds := np.compress(misses > _CONTRADICTION * np.abs(means).max(), certain).tolist():
        raise InvalidInputError(
            f"The views {at_odds[:10]} are held with certainty, but contradict each other. Give "
            "one a positive variance, or remove it.",
            f"{at}/views/{at_odds[-1]}/variance",
        )
