"""Warnings for prices that do not move as prices do."""

from collections.abc import Sequence
from math import log

import numpy as np

from service.errors import listed
from service.forecasts.history import spans
from service.model.arrays import Mask, Matrix, names_where
from service.model.notice import Notice

_SUSPECT_LOG_RETURN = 1.0
_SPLITS = ((2.0, 0.08), (1.5, 0.02))  # each ratio, and the day's own move that may come with it
_UNUSUAL, _AROUND = 15.0, 5  # times the mean move on so many dates either side
_SPARSE = 0.4  # of the dates; weekdays among all days are 0.69


def check_price_moves(
    returns: Matrix, assets: Sequence[str], dates: Sequence[object] | np.ndarray, pointer: str
) -> list[Notice]:
    if not returns.size:
        return []
    return _check_jumps(returns, assets, dates, pointer) + _check_spacing(returns, assets, pointer)


def is_sparse(returns: Matrix) -> Mask:
    """Priced on few of the dates from its first to its last, as month ends among days are."""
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
    """Near the ratio of a common split, amid calm. A crash has wild days about it."""
    found = np.zeros(moves.shape, dtype=bool)
    if moves.max() < 0.3:
        return found
    near = np.any([np.abs(moves - log(ratio)) < width for ratio, width in _SPLITS], axis=0)
    for t, i in np.argwhere(near).tolist():
        around = moves[max(t - _AROUND, 0) : t + _AROUND + 1, i]
        others = np.count_nonzero(around) - 1
        found[t, i] = others and moves[t, i] > _UNUSUAL * (around.sum() - moves[t, i]) / others
    return found
