"""The data that every simulated exchange keeps: markets, accounts, and spot orders and trades."""

import secrets
import time
from collections import defaultdict
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Literal

Amount = Decimal | str | int
Side = Literal["buy", "sell"]
Status = Literal["open", "filled", "cancelled", "rejected", "reversed"]
# Which source to follow where an exchange's API reference and field reports (the "notes") disagree.
Style = Literal["reference", "notes"]

ZERO = Decimal(0)


@dataclass(frozen=True, kw_only=True)
class SimMarket:
    """A market and its basic trading rules."""

    coin: str
    quote: str
    opening_price: Decimal
    price_step: Decimal
    min_notional: Decimal
    fee_rate: Decimal
    # If false, the fee is taken from whichever asset is received.
    fee_in_quote: bool
    takes_market_orders: bool = False
    active: bool = True

    @property
    def symbol(self) -> str:
        return self.coin + self.quote


@dataclass(eq=False)
class SimAccount:
    """An account's API credentials, spot balances, orders and trades.

    `totals` holds each asset's whole balance, and `held` the part of it that is reserved for orders.
    """

    totals: defaultdict[str, Decimal]
    key: str = field(default_factory=lambda: secrets.token_hex(24), repr=False)
    secret: str = field(default_factory=lambda: secrets.token_hex(32), repr=False)
    held: defaultdict[str, Decimal] = field(default_factory=lambda: defaultdict(Decimal))
    orders: list["SimOrder"] = field(default_factory=list, repr=False)
    orders_by_client_id: dict[str, "SimOrder"] = field(default_factory=dict, repr=False)
    trades: list["SimTrade"] = field(default_factory=list, repr=False)
    revoked: bool = False
    callback_url: str | None = field(default=None, repr=False)

    def free(self, asset: str) -> Decimal:
        return self.totals.get(asset, ZERO) - self.locked(asset)

    def locked(self, asset: str) -> Decimal:
        return self.held.get(asset, ZERO)


@dataclass(eq=False, kw_only=True)
class SimOrder:
    """A spot order. `price` is None for a market order, and `held` is how much of `paying_asset` it reserves."""

    id: str
    client_id: str | None
    account: SimAccount = field(repr=False)
    market: SimMarket = field(repr=False)
    side: Side
    quantity: Decimal
    price: Decimal | None
    status: Status = "open"
    held: Decimal = ZERO
    trades: list["SimTrade"] = field(default_factory=list, repr=False)
    created_at: float = field(default_factory=time.time)
    updated_at: float = field(default_factory=time.time)

    @property
    def symbol(self) -> str:
        return self.market.symbol

    @property
    def kind(self) -> Literal["market", "limit"]:
        return "market" if self.price is None else "limit"

    @property
    def filled(self) -> Decimal:
        return sum((trade.quantity for trade in self.trades), ZERO)

    @property
    def unfilled(self) -> Decimal:
        return self.quantity - self.filled

    @property
    def filled_value(self) -> Decimal:
        return sum((trade.notional for trade in self.trades), ZERO)

    @property
    def average_price(self) -> Decimal:
        """The average fill price, or zero if nothing has filled."""
        if not self.trades:
            return ZERO
        return round(self.filled_value / self.filled, 12)

    @property
    def paying_asset(self) -> str:
        return self.market.quote if self.side == "buy" else self.market.coin


@dataclass(frozen=True, eq=False, kw_only=True)
class SimTrade:
    """One fill of a spot order."""

    id: int
    order: SimOrder = field(repr=False)
    quantity: Decimal
    price: Decimal
    maker: bool
    at: float = field(default_factory=time.time)

    @property
    def notional(self) -> Decimal:
        return self.quantity * self.price

    @property
    def fee_asset(self) -> str:
        market = self.order.market
        return market.quote if market.fee_in_quote or self.order.side == "sell" else market.coin

    @property
    def fee(self) -> Decimal:
        market = self.order.market
        return market.fee_rate * (self.notional if self.fee_asset == market.quote else self.quantity)
