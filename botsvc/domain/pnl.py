"""Realised profit, by average cost. Amounts are in the market's quote currency. Stored as JSON: add, never rename."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

from botsvc.domain.amounts import ZERO
from botsvc.domain.markets import Side


@dataclass(frozen=True)
class Lot:
    """What is held in one market, with the average price that it was entered at."""

    side: Side
    # The hook that opened it, in lower case; empty for anything else.
    owner: str
    quantity: Decimal
    price: Decimal
    # The margin's currency, which tells apart positions in one perpetual. Empty where it is not known.
    margin: str = ""


@dataclass(frozen=True)
class Pnl:
    gain: Decimal = ZERO
    fees: Decimal = ZERO
    funding: Decimal = ZERO
    # Coins that were sold or closed with no known cost, and so are in no gain.
    uncosted: Decimal = ZERO
    # Orders whose fee the exchange has not given. Below zero where one has come late.
    unknown_fees: int = 0

    @property
    def net(self) -> Decimal:
        return self.gain - self.fees + self.funding

    def __add__(self, other: "Pnl") -> "Pnl":
        return Pnl(
            self.gain + other.gain,
            self.fees + other.fees,
            self.funding + other.funding,
            self.uncosted + other.uncosted,
            self.unknown_fees + other.unknown_fees,
        )

    def at_rate(self, rate: Decimal) -> "Pnl":
        return replace(self, gain=self.gain * rate, fees=self.fees * rate, funding=self.funding * rate)


@dataclass(frozen=True)
class ClosedLots:
    lots: tuple[Lot, ...]
    # By the owner of what was closed.
    gains: dict[str, Decimal]
    # What there was no lot for.
    unmatched: Decimal


def add_lot(lots: Sequence[Lot], new: Lot) -> tuple[Lot, ...]:
    same = next((lot for lot in lots if (lot.side, lot.owner, lot.margin) == (new.side, new.owner, new.margin)), None)
    if same is None:
        return (*lots, new)
    quantity = same.quantity + new.quantity
    price = (same.quantity * same.price + new.quantity * new.price) / quantity
    return tuple(replace(lot, quantity=quantity, price=price) if lot is same else lot for lot in lots)


def close_lots(
    lots: Sequence[Lot], side: Side, owner: str, quantity: Decimal, price: Decimal | None, margin: str = ""
) -> ClosedLots:
    """Takes from the lots on `side`: the owner's first, then the oldest. With no price, nothing is gained or lost."""
    left = []
    gains: dict[str, Decimal] = {}
    for lot in sorted(lots, key=lambda lot: lot.owner != owner):
        taken = min(lot.quantity, quantity) if lot.side is side and (not margin or lot.margin in ("", margin)) else ZERO
        quantity -= taken
        if taken and price is not None:
            gains[lot.owner] = gains.get(lot.owner, ZERO) + side.sign * (price - lot.price) * taken
        if taken < lot.quantity:
            left.append(replace(lot, quantity=lot.quantity - taken))
    return ClosedLots(tuple(left), gains, quantity)
