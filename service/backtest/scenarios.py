"""A date's scenarios: the returns that trail it."""

import numpy as np

from service.forecasts.history import trailing
from service.model.arrays import Indices, Matrix
from service.model.scenarios import Scenarios

_WORST_RETURN = -0.99


def trailing_scenarios(returns: Matrix, history: Indices, span: int) -> Scenarios:
    """`history` counts each asset's returns so far, on each of the rows. Where a period has a
    `span` of several dates, a scenario is a run of that many, and one ends on every date."""
    path = Scenarios.equally_likely(_filled(returns, history))
    span = min(span, len(returns))
    if span == 1:
        return path
    growth = np.vstack((0 * path.returns[:1], np.cumsum(np.log1p(path.returns), axis=0)))
    runs = Scenarios.equally_likely(np.expm1(growth[span:] - growth[:-span]))
    return Scenarios(runs.returns, runs.probabilities, path, span)


def _filled(returns: Matrix, history: Indices) -> Matrix:
    """A gap is no move. Before its listing an asset moves with the average older one, at its
    own volatility, so that a short history does not look safe."""
    filled, unlisted = np.nan_to_num(returns), history == 0
    if (young := np.flatnonzero(unlisted[0] & ~unlisted[-1])).size:
        older = returns if unlisted[0].all() else returns[:, ~unlisted[0]]
        average, listed = np.nan_to_num(trailing(older.T, "mean")), ~unlisted[:, young]
        own, common = (filled[:, young] ** 2).sum(axis=0), average**2 @ listed
        ratios = np.sqrt(np.divide(own, common, out=np.ones(young.size), where=common > 0))
        proxy = np.maximum(np.outer(average, ratios), _WORST_RETURN)
        filled[:, young] = np.where(listed, filled[:, young], proxy)
    return filled
