"""The warnings that a desk should read before it sends orders: the limits that they miss, and
what whole lots cost against the target. All are worked out from the fill, and not from the
search."""

from math import sqrt

import numpy as np

from service.construction.optimum import Optimum
from service.construction.orders.fill import Fill
from service.errors import listed
from service.model.account import Account, cash_weight
from service.model.arrays import Vector, names_where
from service.model.evaluation import Evaluation
from service.model.notice import Notice
from service.model.problem import Problem
from service.model.program import HARD_TOLERANCE
from service.model.wording import how_missed, label, labels, percent

# Lots are costly if they lose this share of the objective, and the loss is not negligible. Most
# roundings lose something, so a much lower share would warn of them all.
_COSTLY = 0.05
# What is not negligible, as tracking error, in a typical asset's volatility: about 0.5% a year.
_NOTABLE_RISK = 0.02
# The same as a return: about 0.05% a year.
_NOTABLE_RETURN = 1e-4
# The same as a relative distance: that of weights which are each a tenth off.
_NOTABLE_DISTANCE = 0.01
# Of value. More idle cash than this changes the portfolio, even where the verdict allows it.
_LARGE_REMAINDER = 0.05
# A target or a difference below this weight is too small to be worth a notice.
_NEGLIGIBLE_WEIGHT = 1e-6
# Of value. Negative cash of less than this is rounding error.
_LEAST_OVERDRAFT = 1e-12
# In lots. An order this near a whole number differs from it only by rounding error.
_WHOLE_LOTS = 1e-6


def order_notices(
    problem: Problem, account: Account, optimum: Optimum, fill: Fill, cut_short: bool
) -> list[Notice]:
    """All warnings about a request's orders. `cut_short` says that the time limit ended the
    search for them."""
    notices = []
    if cut_short:
        message = (
            "The time limit ended the search for orders early, so more time may give better ones. "
            "`rounded.verdict` is of the orders as they stand."
        )
        notices.append(Notice("search_cut_short", message, "/options/time_limit_seconds"))
    if fill.breaches:
        broken = labels(problem, [problem.limits[index] for index in fill.breaches])
        message = (
            f"These orders breach {broken}; no orders in whole lots were found that keep every "
            "hard limit. Review them before sending."
        )
        notices.append(Notice("orders_breach", message, "/portfolio/lot_size"))
    missed = sorted(fill.breaches + fill.remainders)
    notices += [_missed_limit(problem, account, fill, index, cut_short) for index in missed]
    notices += _inferred_counts(problem, account, fill)
    return notices + lot_notices(problem, account, optimum.weights, fill, optimum.evaluation)


def lot_notices(
    problem: Problem, account: Account, target: Vector, fill: Fill, ideal: Evaluation | None
) -> list[Notice]:
    """How whole lots keep the account from its `target`, beside any limits that they miss.
    `ideal` is the target's evaluation, if the objective means something to the caller."""
    return [
        *_overdraft(problem, target, fill),
        *_large_remainder(fill),
        *_uninvested(target, fill),
        *_oversized_lots(problem, account, target, fill),
        *(_costly_lots(problem, ideal, fill) if ideal else ()),
    ]


def _missed_limit(
    problem: Problem, account: Account, fill: Fill, index: int, cut_short: bool
) -> Notice:
    """Says by how much the hard limit at `index` is missed, and the likeliest remedy."""
    limit, state = problem.limits[index], fill.evaluation.limits[index]
    side = 1 if np.all(state.value > limit.upper) else -1
    field = limit.source.field(side)
    amount = f"{state.violation * field.scale:.6g}" + " a year" * field.annual
    if state.asset_violations is not None:
        amount += f", most for {problem.assets[int(state.asset_violations.argmax())]!r}"
    elif index in problem.cash_limits:
        amount += f", or {state.violation * account.value:,.2f} in currency"
    else:
        amount += f", {how_missed(problem, limit, state)}"
    remedy = "Widen it, or use smaller lots."
    if cut_short:
        remedy = "Time ran out, so raise options.time_limit_seconds before you widen it."
    elif index in problem.cash_limits and fill.cash < min(limit.lower, 0):
        remedy = "Cash is overdrawn, and the assets' own limits allow no more sales. Widen those."
    elif state.violation <= 2 * fill.evaluation.trading_cost:
        remedy = "The target leaves no room for whole lots and for paying trading costs. Widen it."
    if index in fill.remainders:
        cause = "less than the dearest lot" if side > 0 else "no more than the trading costs"
        remedy = f"That is {cause}, and cash is not overdrawn."
    message = f"After rounding to lots, {label(problem, limit)} is missed by {amount}. {remedy}"
    return Notice("lots_too_coarse", message, f"/limits/{index}")


def _overdraft(problem: Problem, target: Vector, fill: Fill) -> list[Notice]:
    """Warns of an overdraft that the target does not have, unless a hard floor on cash reports
    it."""
    has_hard_floor = any(x.lower > -np.inf and not x.soft for x in problem.cash_limits.values())
    if fill.cash > -_LEAST_OVERDRAFT or cash_weight(target) < -HARD_TOLERANCE or has_hard_floor:
        return []
    message = (
        f"The orders overdraw cash by {-fill.cash_after:,.2f}, to keep the hard limits. Add a hard "
        "cash limit with a min of 0 to forbid that."
    )
    return [Notice("cash_overdrawn", message, "/limits")]


def _large_remainder(fill: Fill) -> list[Notice]:
    """Warns of a large remainder of cash, since the verdict allows for the dearest lot however
    dear that is."""
    miss = max((fill.evaluation.limits[index].violation for index in fill.remainders), default=0.0)
    if miss <= _LARGE_REMAINDER:
        return []
    message = (
        f"The orders leave {percent(fill.cash)} in cash, {percent(miss)} of the portfolio outside "
        "its limit. Review them: use smaller lots, or leave out assets whose lots are too dear."
    )
    return [Notice("large_cash_remainder", message, "/portfolio/lot_size")]


def _uninvested(target: Vector, fill: Fill) -> list[Notice]:
    """Warns of much more cash than the target has, where no limit on cash reports a remainder."""
    wanted = cash_weight(target)
    if fill.remainders or fill.cash - wanted <= _LARGE_REMAINDER:
        return []
    message = (
        f"The orders leave {percent(fill.cash)} in cash, where the target has "
        f"{percent(round(wanted, 9))}. Review them: use smaller lots, or leave out assets whose "
        "lots are too dear."
    )
    return [Notice("large_cash_remainder", message, "/portfolio/lot_size")]


def _inferred_counts(problem: Problem, account: Account, fill: Fill) -> list[Notice]:
    """Warns of closing orders for fractions of a share, where shares were inferred from weights."""
    if not account.inferred:
        return []
    lots = fill.orders / account.lot_sizes
    odd = (np.abs(lots - np.round(lots)) > _WHOLE_LOTS) & (fill.orders != np.round(fill.orders))
    if not (names := names_where(problem.assets, odd)):
        return []
    message = (
        f"The orders that close {listed(names)} are for fractions of a share, inferred from "
        "weights. Send portfolio.shares and cash, to close what is really held."
    )
    return [Notice("inferred_shares", message, "/portfolio/weights")]


def _oversized_lots(problem: Problem, account: Account, target: Vector, fill: Fill) -> list[Notice]:
    """Warns of new positions whose whole target is less than one lot."""
    sizes, lots = np.abs(target), account.weights_of(account.lot_sizes)
    missed = np.abs(fill.weights - target) > _NEGLIGIBLE_WEIGHT
    over = np.flatnonzero(
        (sizes > _NEGLIGIBLE_WEIGHT) & (lots > sizes) & missed & (problem.holdings == 0)
    )
    if not over.size:
        return []
    over = over[np.argsort(-sizes[over], kind="stable")]
    names, first = [problem.assets[i] for i in over.tolist()], over[0]
    message = (
        f"One lot exceeds the whole target of {listed(names)}. For {names[0]!r} it is "
        f"{percent(lots[first])} of the portfolio, against a target of {percent(target[first])}, "
        f"and the orders leave it at {percent(fill.weights[first])}. Use smaller lots, or leave "
        "such assets out."
    )
    return [Notice("lot_exceeds_target", message, "/portfolio/lot_size")]


def _costly_lots(problem: Problem, ideal: Evaluation, fill: Fill) -> list[Notice]:
    """Warns if the orders' objective is notably worse than the target's, which `ideal` gives."""
    rounded = fill.evaluation
    loss, volatility = ideal.objective - rounded.objective, problem.risk.typical_volatility
    squared = (_NOTABLE_RISK * volatility) ** 2
    thresholds = {"min_variance": squared, "hierarchical": squared, "max_sharpe": _NOTABLE_RETURN}
    if problem.objective.distance == "relative":
        thresholds["hierarchical"] = _NOTABLE_DISTANCE
    threshold = thresholds.get(problem.objective.kind, _NOTABLE_RETURN * volatility)
    costly = loss > max(_COSTLY * abs(ideal.objective), threshold)
    if not (costly or problem.objective.seeks_return):
        # The cost of trading, which lots barely change, can dwarf the risk that they do change.
        wanted, got = (_before_costs(problem, figures) for figures in (ideal, rounded))
        costly = loss > 0 and wanted - got > max(_COSTLY * abs(wanted), threshold)
    if not costly:
        return []
    what = "tracking error" if problem.objective.active else "risk"
    before, after = (
        percent(e.performance.risk * sqrt(problem.periods_per_year)) for e in (ideal, rounded)
    )
    safer = rounded.performance.risk < ideal.performance.risk
    cause = f", in costs, return or penalties and not in {what}" if safer else ""
    message = (
        f"Whole lots lower the objective from {ideal.objective + 0.0:.3g} by {loss:.3g}{cause}. "
        f"Annual {what} is {after} after the orders, against the target's {before}, and cash is "
        f"{percent(fill.cash)}. Use smaller lots or fewer assets; `rounded.summary` has the rest."
    )
    return [Notice("lots_costly", message, "/portfolio/lot_size")]


def _before_costs(problem: Problem, evaluation: Evaluation) -> float:
    """The objective without what is paid once, in trading and tax."""
    costs = evaluation.one_off_costs.items()
    paid = sum(getattr(problem.objective, scale) * cost for scale, cost in costs)
    return evaluation.objective + paid
