"""Every kind of limit, by its name."""

from collections.abc import Callable
from math import sqrt

from service.model import limits, nonconvex_limits  # noqa: F401  they define the kinds
from service.model.limit import Quantity

QUANTITIES: dict[str, Callable[..., Quantity]] = {
    quantity.kind: quantity for quantity in Quantity.__subclasses__()
}
FRACTIONS = {quantity.kind for quantity in Quantity.__subclasses__() if quantity.fraction}
PERIODIC = {quantity.kind for quantity in Quantity.__subclasses__() if quantity.periodic}


def annual_scale(kind: str, periods_per_year: float) -> float:
    """From a figure per period to one per year. Variance grows with time, and so risk with its
    root."""
    return sqrt(periods_per_year) if kind == "risk" else periods_per_year
