"""Judges which prices are believable: whether one may fire an exit, and how far from it the exit may trade.

`side` is the trade's side throughout. The comments speak of a long, which sells to the bid; a short mirrors it.
"""

from dataclasses import dataclass
from decimal import Decimal
from enum import Enum, auto

from botsvc.domain.amounts import HUNDRED
from botsvc.domain.market_data import OrderBook
from botsvc.domain.markets import Quote, Side

# An exit's slippage doubles after each order that ends unfilled, up to this (or the configured slippage, if larger).
MAX_SLIPPAGE_PERCENT = Decimal(5)
# A spread is usual up to this many times the one at the trade's entry, plus the margin.
_SPREAD_FACTOR, _SPREAD_MARGIN_PERCENT = Decimal("1.5"), Decimal("0.1")


class Evidence(Enum):
    """How well the market supports a stop that the price seems to have reached."""

    NONE = auto()
    # Only the trades or the mark have reached it. The stop fires if that lasts.
    PARTIAL = auto()
    AGREED = auto()


@dataclass(frozen=True)
class BookTop:
    """The best prices of a market, as one trade sees them."""

    side: Side
    quote: Quote
    # The spread at the trade's entry, in percent, if it was seen.
    entry_spread: Decimal | None

    @property
    def near(self) -> Decimal | None:
        """The price that an exit would trade against: the bid."""
        return self.quote.against(self.side.opposite)

    @property
    def far(self) -> Decimal | None:
        """The best price on the other side: the ask."""
        return self.quote.against(self.side)

    def is_usual(self, default_spread: Decimal) -> bool:
        """Return whether both sides are there, no further apart than is usual. The default is in percent."""
        bid, ask = self.quote.bid, self.quote.ask
        if not bid or not ask:
            return False
        usual = default_spread if self.entry_spread is None else self.entry_spread * _SPREAD_FACTOR
        return abs(ask - bid) / ask * HUNDRED <= usual + _SPREAD_MARGIN_PERCENT

    def is_past(self, level: Decimal, price: Decimal | None) -> bool:
        """Return whether a price is at a stop's level, or on its losing side."""
        return price is not None and self.side.sign * (price - level) <= 0

    def stop_evidence(self, level: Decimal, witness: Decimal | None, *, is_mark: bool) -> Evidence:
        """Weigh the book, and one `witness` from outside it, on whether a stop's level has really been reached.

        The witness is a perpetual's mark price, which no one print moves, or else the last trade.
        """
        has_witness = self.is_past(level, witness)
        if self.is_past(level, self.far) and (self.near is None or self.is_past(level, self.near)):
            return Evidence.AGREED
        if self.is_past(level, self.near) and (self.is_usual(Decimal(0)) or (is_mark and has_witness)):
            return Evidence.AGREED
        # A last trade below a bid that is still above the stop is a stray print, however long it stays the last.
        is_contradicted = not is_mark and self.near is not None and not self.is_past(level, self.near)
        return Evidence.PARTIAL if has_witness and not is_contradicted else Evidence.NONE

    def believable_price(self, *recent: Decimal | None) -> Decimal | None:
        """Return the price from which an exit is bounded, or None if nothing gives one.

        That is the bid while the spread is usual. In a hollow book it is where the bid would be at the usual spread,
        but no higher than the `recent` prices, in case it is the asks that are missing.
        """
        if self.is_usual(MAX_SLIPPAGE_PERCENT):
            return self.near
        better, worse = (max, min) if self.side is Side.BUY else (min, max)
        estimates = [better(known)] if (known := [price for price in recent if price]) else []
        if self.far:
            estimates.append(self.far * (1 - self.side.sign * (self.entry_spread or 0) / HUNDRED))
        if not estimates:
            return self.near
        return better(worse(estimates), self.near) if self.near else worse(estimates)


def usual_spread(at_entry: Decimal | None) -> Decimal | None:
    """Return the spread that a trade takes as usual, given the one at its entry. A hollow book's says nothing."""
    return at_entry if at_entry is not None and at_entry <= MAX_SLIPPAGE_PERCENT + _SPREAD_MARGIN_PERCENT else None


def can_absorb(book: OrderBook, side: Side, quantity: Decimal) -> bool:
    """Return whether the book would take an exit of that quantity within the widest bound of its best price."""
    levels = book.bids if side is Side.BUY else book.asks
    within = (size for price, size in levels if abs(price / levels[0][0] - 1) * HUNDRED <= MAX_SLIPPAGE_PERCENT)
    return sum(within) >= quantity


def exit_slippage(first_percent: Decimal, unfilled: int) -> Decimal:
    """Return the slippage, in percent, that an exit allows after that many orders have ended unfilled."""
    return min(first_percent * (1 << min(unfilled, 20)), max(first_percent, MAX_SLIPPAGE_PERCENT))
