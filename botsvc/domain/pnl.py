"""Realised profit and loss, by the average-cost method.

Amounts are in the market's quote currency. These classes are stored as JSON, so fields may be added but never renamed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

from botsvc.domain.amounts import ZERO
from botsvc.domain.markets import Side


@dataclass(frozen=True)
class Lot:
    """A quantity held in one market by one owner, with its average entry price."""

    side: Side
    # The hook that opened it, in lower case; empty for anything else.
    owner: str
    quantity: Decimal
    price: Decimal
    # The margin currency, which distinguishes positions in one perpetual. Empty if it is not known.
    margin: str = ""


@dataclass(frozen=True)
class Pnl:
    """A realised result: the trading gain, fees and funding, and what is missing from them."""

    gain: Decimal = ZERO
    fees: Decimal = ZERO
    funding: Decimal = ZERO
    # The coins that were sold or closed with no known cost, and so are left out of `gain`.
    uncosted: Decimal = ZERO
    # The number of orders whose fee the exchange has not reported. Negative when a fee arrives late.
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
        """Return the result converted to another currency."""
        return replace(self, gain=self.gain * rate, fees=self.fees * rate, funding=self.funding * rate)


@dataclass(frozen=True)
class ClosedLots:
    """The result of `close_lots`."""

    # The lots that remain open.
    lots: tuple[Lot, ...]
    # The realised gain, by the owner of each lot that was closed.
    gains: dict[str, Decimal]
    # The quantity for which there was no lot.
    unmatched: Decimal


def add_lot(lots: Sequence[Lot], new: Lot) -> tuple[Lot, ...]:
    """Add a lot, averaging it into an existing one with the same side, owner and margin currency."""
    existing = next(
        (lot for lot in lots if (lot.side, lot.owner, lot.margin) == (new.side, new.owner, new.margin)), None
    )
    if existing is None:
        return (*lots, new)
    quantity = existing.quantity + new.quantity
    price = (existing.quantity * existing.price + new.quantity * new.price) / quantity
    return tuple(replace(lot, quantity=quantity, price=price) if lot is existing else lot for lot in lots)


def close_lots(
    lots: Sequence[Lot], side: Side, owner: str, quantity: Decimal, price: Decimal | None, margin: str = ""
) -> ClosedLots:
    """Close a quantity from the lots on `side`, taking the owner's first and then the oldest.

    If `price` is None, no gain or loss is recorded.
    """
    remaining = []
    gains: dict[str, Decimal] = {}
    for lot in sorted(lots, key=lambda lot: lot.owner != owner):
        taken = min(lot.quantity, quantity) if lot.side is side and (not margin or lot.margin in ("", margin)) else ZERO
        quantity -= taken
        if taken and price is not None:
            gains[lot.owner] = gains.get(lot.owner, ZERO) + side.sign * (price - lot.price) * taken
        if taken < lot.quantity:
            remaining.append(replace(lot, quantity=lot.quantity - taken))
    return ClosedLots(tuple(remaining), gains, quantity)
