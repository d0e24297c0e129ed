"""Tax lots and rules, checked against each other and against the holdings."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal

import numpy as np

from api_schemas import sizes
from api_schemas import tax as schemas
from api_schemas.optimize import Portfolio
from service.api.reading.arrays import Universe
from service.errors import InvalidInputError, TooLargeError, listed, pointer_to
from service.model.account import Account, TaxLots
from service.model.arrays import Mask, Vector, names_where
from service.model.notice import Notice
from service.model.tax import Tax, TaxRules

_LOTS = "/portfolio/tax_lots"
# Few shares fall to a twentieth of their cost, so a basis this many times the price is more likely
# the whole lot's.
_FAR_ABOVE = 20.0


def shares_of_lots(
    lots: Sequence[schemas.TaxLot], given: Vector | None, universe: Universe
) -> Vector:
    """The shares held (n,): the sums of the lots, which must match any that are `given`. They are
    added in decimal, as the caller would add them."""
    totals, seen = [Decimal(0)] * len(universe), set()
    for index, lot in enumerate(lots):
        if lot.asset not in universe.places:
            universe.place(lot.asset, f"{_LOTS}/{index}/asset")
        if lot.shares <= 0:
            fault = f"has {lot.shares:.12g} shares. A taxed asset cannot be short; remove the lot"
            raise _lot_error(lot, index, "shares", fault)
        if lot.basis < 0:
            raise _lot_error(lot, index, "basis", "has a negative basis. Give its cost per share")
        if (lot.asset, lot.id) in seen:
            raise _lot_error(lot, index, "id", "comes twice. Give each lot an id of its own")
        seen.add((lot.asset, lot.id))
        totals[universe.places[lot.asset]] += Decimal(repr(lot.shares))
    shares = np.array(totals, dtype=float)
    if given is not None:
        _require_lots_match_shares(given, shares, universe)
    return shares if given is None else given


def read_tax(
    given: schemas.Tax | None,
    portfolio: Portfolio,
    account: Account | None,
    universe: Universe,
    notices: list[Notice],
) -> Tax | None:
    if given is None:
        if portfolio.tax_lots:
            message = "The lots only gave the shares. Add tax, with a date and rates, to tax sales."
            notices.append(Notice("no_tax", message, "/tax"))
        return None
    if account is None:
        raise InvalidInputError("Tax needs portfolio.tax_lots, cash and prices. Add them.", _LOTS)
    if portfolio.tax_lots is None:
        _require_lots_match_shares(account.shares, np.zeros(len(universe)), universe)
    lots = _lots(portfolio.tax_lots or [], given, universe)
    if (too_high := lots.basis > _FAR_ABOVE * account.prices[lots.assets]).any():
        names = list(dict.fromkeys(universe.names[i] for i in lots.assets[too_high].tolist()))
        message = (
            f"A basis of {listed(names)} is over {_FAR_ABOVE:g} times the price. Check that it is "
            "per share, and adjusted for splits."
        )
        notices.append(Notice("basis_in_doubt", message, f"{_LOTS}/{too_high.argmax()}/basis"))
    elif _bases_look_divided_by_shares(lots, account.prices):
        message = "Most bases are far below the price, but near it times the shares. Check them."
        notices.append(Notice("basis_in_doubt", message, _LOTS))
    rules = TaxRules(*(getattr(given, name) for name in TaxRules._fields))
    return Tax(replace(account, tax_lots=lots), rules, _barred_by_wash_sale(given, universe))


def _lots(given: Sequence[schemas.TaxLot], tax: schemas.Tax, universe: Universe) -> TaxLots:
    today = tax.date.toordinal()
    ages = np.array([today - lot.acquired.toordinal() for lot in given], dtype=np.int64)
    for index in np.flatnonzero(ages < 0).tolist():
        fault = f"was acquired on {given[index].acquired}, after tax.date {tax.date}. Correct one"
        raise _lot_error(given[index], index, "acquired", fault)
    periods = np.array([today - (x.held_from or x.acquired).toordinal() for x in given], np.int64)
    for index in np.flatnonzero(periods < 0).tolist():
        fault = f"is held from {given[index].held_from}, after tax.date {tax.date}. Correct one"
        raise _lot_error(given[index], index, "held_from", fault)
    for asset, count in Counter(lot.asset for lot in given).most_common(1):
        most = min(sizes.LOTS_PER_ASSET, sizes.ASSETS_TIMES_LOTS // len(universe))
        if count > most:
            detail = f"{asset!r} has {count:,} lots, and may have {most:,} here. Merge like ones."
            raise TooLargeError(detail, _LOTS)
    assets = np.array([universe.places[lot.asset] for lot in given], dtype=np.int64)
    shares, basis = np.array([(x.shares, x.basis) for x in given], dtype=float).reshape(-1, 2).T
    return TaxLots(
        ids=[lot.id for lot in given],
        assets=assets,
        shares=shares,
        basis=basis,
        ages=ages,
        holding_periods=periods,
    )


def _bases_look_divided_by_shares(lots: TaxLots, prices: Vector) -> bool:
    """Whether most bases look like a cost per share that was divided by the shares once more."""
    ratios = lots.basis / prices[lots.assets]
    suspect = (
        (ratios < 1 / _FAR_ABOVE) & (ratios * lots.shares > 1 / 3) & (ratios * lots.shares < 3)
    )
    return bool(2 * suspect.sum() > suspect.size)


def _barred_by_wash_sale(tax: schemas.Tax, universe: Universe) -> Mask:
    """The assets (n,) that were sold at a loss so lately that to buy them would be a wash sale."""
    barred = np.zeros(len(universe), dtype=bool)
    for asset, date in (tax.loss_sales or {}).items():
        at = pointer_to("/tax/loss_sales", asset[: sizes.NAME_LENGTH])
        index = universe.place(asset, at)
        if date > tax.date:
            detail = f"{asset!r} was sold on {date}, after tax.date {tax.date}. Correct one."
            raise InvalidInputError(detail, at)
        barred[index] = tax.wash_sale_days > 0 and (tax.date - date).days <= tax.wash_sale_days
    return barred


def _require_lots_match_shares(held: Vector, in_lots: Vector, universe: Universe) -> None:
    if names := names_where(universe.names, held < 0):
        raise InvalidInputError(
            f"{listed(names)} is short, and the tax of a short position is not modelled. Close it "
            "first, or leave out tax and the lots.",
            "/portfolio/shares",
        )
    if (differing := np.abs(held - in_lots) > 1e-12 * np.abs(held)).any():
        i, others = int(differing.argmax()), names_where(universe.names, differing)[1:]
        more = f" So too for {listed(others)}." if others else ""
        raise InvalidInputError(
            f"The lots of {universe.names[i]!r} add up to {in_lots[i]:.15g} shares, but "
            f"{held[i]:.15g} are held. Correct the lots, or the shares.{more}",
            _LOTS,
        )


def _lot_error(lot: schemas.TaxLot, index: int, field: str, fault: str) -> InvalidInputError:
    return InvalidInputError(
        f"Lot {lot.id!r} of {lot.asset!r} {fault}.", f"{_LOTS}/{index}/{field}"
    )
