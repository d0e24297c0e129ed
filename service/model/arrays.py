"""Names for array types. n counts assets, k factors and T dates."""

from collections.abc import Sequence
from itertools import compress
from math import isnan, sqrt
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.int64]


def names_where(names: Sequence[str], chosen: Mask) -> list[str]:
    return list(compress(names, chosen))


def filled(size: int, value: float) -> Vector:
    """As `numpy.full`, at a third of its overhead."""
    vector = np.empty(size)
    vector.fill(value)
    return vector


def rms(values: Vector) -> float:
    return sqrt(values.dot(values) / values.size)


def quantile(values: Vector, level: float) -> float:
    """Linearly interpolated, as `numpy.quantile`, whose overhead would dominate a small solve."""
    ordered = values.copy()
    ordered.sort()
    place = level * (ordered.size - 1)
    below = int(place)
    above = min(below + 1, ordered.size - 1)
    return float(ordered[below] + (place - below) * (ordered[above] - ordered[below]))


def with_nulls(values: Vector) -> list[float | None]:
    """As a list for JSON, with None for NaN."""
    return [None if isnan(value) else value for value in values.tolist()]
