"""Checks that a matrix of returns is in plausible units."""

import numpy as np

from service.api.reading.plausibility import units
from service.model.arrays import Matrix
from service.model.notice import Notice

_SMALLEST_PRICE = 0.5  # a typical return above this is a price, or one plus a return


def check_returns(returns: Matrix, pointer: str) -> list[Notice]:
    if (typical := units.median(returns)) > _SMALLEST_PRICE:
        message = (
            f"The typical return is {typical:.4g}, or {typical:.0%} a period. Send prices as "
            "`prices`, and a return of 1% as 0.01."
        )
        return [Notice("looks_like_prices", message, pointer)]
    return units.check_volatility(typical_volatility(returns), None, pointer)


def typical_volatility(returns: Matrix) -> float:
    """The median over assets of the root mean square of each one's returns (T, n), ignoring
    gaps."""
    counts = (~np.isnan(returns)).sum(axis=0)
    squares = np.nansum(returns**2, axis=0)[counts > 0]
    return units.median(np.sqrt(squares / counts[counts > 0]))
