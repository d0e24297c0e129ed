"""Warnings for prices that do not move as prices do."""

from collections.abc import Sequence
from math import log

import numpy as np

from service.errors import listed
from service.forecasts.history import spans
from service.model.arrays import Mask, Matrix, names_where
from service.model.notice import Notice

# A rise of 172% or a fall of 63% on one date is more often a fault in the data than a real move.
_SUSPECT_LOG_RETURN = 1.0
# The ratios of common splits, each with the real log return that may come on the same date.
_SPLITS = ((2.0, 0.08), (1.5, 0.02))
# Below this log return, no move is near any of those splits.
_LEAST_SPLIT_MOVE = 0.3
# A move is taken for a split only if it is `_UNUSUAL` times the mean move on the `_AROUND` dates
# either side, which tells it from a crash.
_UNUSUAL, _AROUND = 15.0, 5
# An asset is sparse if it has returns on less than this fraction of its dates. It is well below
# 0.69, which trading days are of all days.
_SPARSE = 0.4


def check_price_moves(
    returns: Matrix, assets: Sequence[str], dates: Sequence[object] | np.ndarray, pointer: str
) -> list[Notice]:
    if not returns.size:
        return []
    return _check_jumps(returns, assets, dates, pointer) + _check_spacing(returns, assets, pointer)


def is_sparse(returns: Matrix) -> Mask:
    """For `returns` (T, n), the assets that have prices on few of the dates from their first to
    their last, as one with monthly prices has in a daily history."""
    rows, known = spans(returns).sum(axis=0), (~np.isnan(returns)).sum(axis=0)
    sparse: Mask = (known > 2) & (known < _SPARSE * rows)
    return sparse


def _check_spacing(returns: Matrix, assets: Sequence[str], pointer: str) -> list[Notice]:
    if not (names := names_where(assets, is_sparse(returns))):
        return []
    message = (
        f"{listed(names)} has prices on few of the dates, and so seems not to move with the "
        "others. Give all assets at the same frequency."
    )
    return [Notice("sparse_history", message, pointer)]


def _check_jumps(
    returns: Matrix, assets: Sequence[str], dates: Sequence[object] | np.ndarray, pointer: str
) -> list[Notice]:
    moves = np.abs(np.log1p(np.maximum(np.nan_to_num(returns), -1 + 1e-15)))
    suspect = (moves > _SUSPECT_LOG_RETURN) | _like_splits(moves)
    if not suspect.any():
        return []
    t, i = divmod(int((moves * suspect).argmax()), moves.shape[1])
    others = [name for name in names_where(assets, suspect.sum(axis=0) > 0) if name != assets[i]]
    message = (
        f"{assets[i]!r} moves by {returns[t, i]:+.0%} at {dates[t]}. Check that these are "
        "prices, and adjusted for splits." + f" So too for {listed(others)}." * bool(others)
    )
    return [Notice("price_jump", message, f"{pointer}/{t}/{i}")]


def _like_splits(moves: Matrix) -> Mask:
    """Which of the absolute log returns `moves` (T, n) are near the ratio of a common split, and
    have calm dates around them. A crash has large moves around it."""
    found = np.zeros(moves.shape, dtype=bool)
    if moves.max() < _LEAST_SPLIT_MOVE:
        return found
    near = np.any([np.abs(moves - log(ratio)) < width for ratio, width in _SPLITS], axis=0)
    for t, i in np.argwhere(near).tolist():
        around = moves[max(t - _AROUND, 0) : t + _AROUND + 1, i]
        others = np.count_nonzero(around) - 1
        found[t, i] = others and moves[t, i] > _UNUSUAL * (around.sum() - moves[t, i]) / others
    return found
