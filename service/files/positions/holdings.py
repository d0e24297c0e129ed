"""Positions by asset, and how they were read."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from api_schemas.common import nearest_hint
from service.errors import InvalidInputError, listed
from service.model.arrays import Vector
from service.model.notice import Notice

_ROUNDED_WEIGHTS = 0.02  # how far from 1 the weights of a whole portfolio may sum


@dataclass(frozen=True)
class Positions:
    """Each vector has an entry per asset, and is None if the file lacks it for any."""

    source: str
    assets: list[str]
    shares: Vector | None
    values: Vector | None  # in currency
    weights: Vector | None  # of everything, cash included
    prices: Vector  # NaN where the file has none
    cash: float | None  # in currency
    cash_weight: float | None
    set_aside: Sequence[str] = ()  # the ids of the lines of cash and of totals
    currencies: dict[str, str] = field(default_factory=dict)  # by asset or line of cash
    groups: dict[str, dict[str, str | None]] = field(default_factory=dict)  # by heading and asset
    lot_reading: str = ""  # how they are read, if it has any
    lots: Callable[..., list[dict[str, Any]]] = (
        list  # read only for tax, since they may be at fault
    )
    notes: tuple[str, ...] = ()
    warnings: tuple[Notice, ...] = ()

    @property
    def unit(self) -> str:
        given = {"shares": self.shares, "values": self.values, "weights": self.weights}
        return " and ".join(name for name, vector in given.items() if vector is not None)

    @property
    def worth(self) -> float | None:
        """Of the whole, if the file lists it all."""
        if self.values is None:
            return None
        listed_share = 1.0 if self.weights is None else self.weights.sum() + (self.cash_weight or 0)
        worth = float(self.values.sum()) + (self.cash or 0.0)
        return worth if worth > 0 and abs(listed_share - 1) < _ROUNDED_WEIGHTS else None

    def shares_of_all(self) -> Vector | None:
        """Weights. Values give them more exactly than a rounded column does."""
        worth = self.worth
        return self.weights if self.values is None or worth is None else self.values / worth

    def require_unambiguous(self, priced: Sequence[str], source: str) -> None:
        if both := [name for name in self.set_aside if name in priced]:
            raise InvalidInputError(
                f"{self.source}: {listed(both)} reads as cash or a total, but is also an asset in "
                f"{source}. Rename the line to 'Cash balance'; or, for the asset, give its price."
            )

    def by_asset(self, vector: Vector) -> dict[str, float]:
        """Without the assets that are not held."""
        return {name: x for name, x in zip(self.assets, vector.tolist(), strict=True) if x}

    def require_among(self, vector: Vector, priced: Sequence[str], source: str) -> None:
        known = set(priced)
        if missing := [name for name in self.by_asset(vector) if name not in known]:
            hint = nearest_hint(missing[0], list(priced[:5000]))
            hint = hint or "".join(
                f" Did you mean {name!r}?"
                for name in [name for name in priced if name.startswith(f"{missing[0]} ")][:1]
            )
            raise InvalidInputError(
                f"{self.source} has {listed(missing, 20)}, without prices in {source}.{hint} Add "
                "their prices under the same ids, or remove their lines."
            )

    def __str__(self) -> str:
        count = len(self.assets)
        assets = f"{count:,} asset{'s' * (count != 1)}" + f" ({listed(self.assets, 3)})" * (
            count > 0
        )
        cash = "no cash" if self.cash_weight is None else f"cash {self.cash_weight:.2%}"
        cash = cash if self.cash is None else f"cash {self.cash:,.2f}"
        return "; ".join(
            filter(None, (f"{self.source}: positions", assets, self.unit, cash, self.lot_reading))
        )


def complete(vector: Vector) -> Vector | None:
    return None if np.isnan(vector).any() else vector


def foreign_currencies(currencies: dict[str, str]) -> str:
    """Words for what is not in the commonest currency; empty if all is."""
    if len(counts := Counter(currencies.values())) < 2:
        return ""
    home = counts.most_common(1)[0][0]
    foreign = [f"{name!r} is in {code}" for name, code in currencies.items() if code != home]
    more = f", and {len(foreign) - 10} more" * (len(foreign) > 10)
    return f"{', '.join(foreign[:10])}{more}, while the rest is in {home}"
