"""Names for array types. n counts assets, k factors and T dates."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.int64]


def rms(values: Vector) -> float:
    return float(values @ values / values.size) ** 0.5  # type: ignore[no-any-return]


def quantile(values: Vector, level: float) -> float:
    """Linearly interpolated, as `numpy.quantile`, whose overhead would dominate a small solve."""
    ordered = np.sort(values)
    place = level * (ordered.size - 1)
    below = int(place)
    above = min(below + 1, ordered.size - 1)
    return float(ordered[below] + (place - below) * (ordered[above] - ordered[below]))
