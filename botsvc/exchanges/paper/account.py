"""A paper account's data, and its encoding as a JSON document.

These classes are stored: give any new field a default, and rename nothing.
"""

from dataclasses import dataclass, replace
from datetime import datetime
from decimal import Decimal
from typing import Literal

from pydantic import TypeAdapter

from botsvc.domain.amounts import ZERO
from botsvc.domain.intents import TimeInForce
from botsvc.domain.markets import MarketKind, Pair, Side
from botsvc.domain.orders import OrderPurpose, OrderReport, OrderStatus, OrderType
from botsvc.exchanges.paper.positions import MarketSettings, PaperPosition

MARGIN_CURRENCY = "USDT"
# How many ended orders are kept for each kind of market once the order tracker has stored their reports.
ENDED_ORDERS_KEPT = 50


@dataclass(frozen=True)
class PaperOrder:
    """An order in a paper account, open or ended."""

    id: str
    client_id: str
    pair: Pair
    side: Side
    quantity: Decimal
    price: Decimal | None
    created_at: datetime
    updated_at: datetime
    role: OrderPurpose = OrderPurpose.TRADE
    reduce_only: bool = False
    time_in_force: TimeInForce | None = None
    trigger: Decimal | None = None
    # While the order waits for its trigger: 1 if that is above the market, and -1 if below. Otherwise 0.
    awaits: int = 0
    state: OrderStatus = OrderStatus.OPEN
    # Book depth is not simulated, so an order fills only once, and that ends it.
    filled: Decimal = ZERO
    fill_price: Decimal | None = None
    fee: Decimal | None = None
    fee_percent: Decimal | None = None
    # The account's revision when this order last changed.
    revision: int = 0

    def report(self) -> OrderReport:
        return OrderReport(
            exchange_id=self.id,
            pair=self.pair,
            side=self.side,
            style=OrderType.MARKET if self.price is None else OrderType.LIMIT,
            state=self.state,
            quantity=self.quantity,
            price=self.price,
            filled=self.filled,
            average_price=self.fill_price,
            fee=self.fee,
            fee_percent=self.fee_percent,
            client_id=self.client_id,
            created_at=self.created_at,
            updated_at=self.updated_at,
            role=self.role,
            trigger=self.trigger,
        )


@dataclass
class Account:
    """A paper account's wallets, orders and positions.

    Only a copy from `draft` is ever changed, so a saved account can be read without a lock.
    """

    version: Literal[1]
    # Goes up by one with each change to an order.
    revision: int
    # The two wallets. Both include the funds that orders and positions hold, and exclude unrealised profit or loss.
    spot: dict[str, Decimal]
    futures: Decimal
    # By id, oldest first.
    orders: dict[str, PaperOrder]
    # The open positions, and each market's leverage and margin mode. Both are keyed by the market's symbol.
    holdings: dict[str, PaperPosition]
    setups: dict[str, MarketSettings]

    def draft(self) -> "Account":
        """Return a copy that can be changed without affecting this account."""
        return replace(
            self, spot=dict(self.spot), orders=dict(self.orders), holdings=dict(self.holdings), setups=dict(self.setups)
        )

    def orders_in(self, kind: MarketKind) -> list[PaperOrder]:
        return [order for order in self.orders.values() if order.pair.kind is kind]

    def open_orders(self, kind: MarketKind) -> list[PaperOrder]:
        return [order for order in self.orders_in(kind) if order.state is OrderStatus.OPEN]

    def changed_since(self, revision: int, kind: MarketKind) -> list[PaperOrder]:
        """Return the orders of this kind that changed after `revision`, in the order of their last change."""
        return sorted((each for each in self.orders_in(kind) if each.revision > revision), key=lambda o: o.revision)

    def credit(self, asset: str, amount: Decimal) -> None:
        """Add an amount to the spot wallet, or take it out if it is negative."""
        self.spot[asset] = self.spot.get(asset, ZERO) + amount
        if not self.spot[asset]:
            del self.spot[asset]

    def forget(self, kind: MarketKind, up_to: int) -> None:
        """Drop the orders that had ended by revision `up_to`, except for the latest `ENDED_ORDERS_KEPT` to end."""
        ended = [each for each in self.changed_since(0, kind) if each.state is not OrderStatus.OPEN]
        for order in ended[:-ENDED_ORDERS_KEPT]:
            if order.revision <= up_to:
                del self.orders[order.id]


_DOCUMENT = TypeAdapter(Account)


def new_account() -> Account:
    """Return an account with the starting balances."""
    spot = {"USDT": Decimal(10_000), "INR": Decimal(500_000)}
    return Account(version=1, revision=0, spot=spot, futures=Decimal(10_000), orders={}, holdings={}, setups={})


def encode(account: Account) -> str:
    return _DOCUMENT.dump_json(account).decode()


def decode(document: str) -> Account:
    """Parse a stored account. Raises `ValueError` if the document is damaged or of another version."""
    return _DOCUMENT.validate_json(document)
