"""What a report needs to know of a request, beside its answer."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

_MEAN_SOURCES = ("mean", "factor_mean", "means", "historical", "synthetic", "black_litterman")


class Aim(NamedTuple):
    kind: str
    active: bool
    has_mean: bool

    @classmethod
    def of(cls, request: Mapping[str, Any]) -> Self:
        """From the JSON of a valid request."""
        given = request.get("policy") if "market" in request else request
        if given is None:
            return cls("min_variance", active=False, has_mean=False)
        objective, forecast = given.get("objective", {}), given.get("forecast", {})
        has_mean = any(forecast.get(name) is not None for name in _MEAN_SOURCES)
        return cls(objective.get("kind", "max_return"), objective.get("active", False), has_mean)
