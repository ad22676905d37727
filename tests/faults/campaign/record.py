"""Records what was asked of the service and what the exchanges did, as seen from outside the service."""

import time
from collections import Counter, defaultdict
from contextlib import contextmanager
from dataclasses import dataclass, field
from decimal import Decimal

from botsvc.sandbox.exchanges import PerpOrder, SimOrder
from tests.faults.campaign.environment import Account
from tests.faults.campaign.price_history import PriceHistory

# For each market: a quantity step that every exchange accepts, and a number of steps safely above the minimum order.
_LOTS = {
    "BTCUSDT": (Decimal("0.00001"), 100),
    "ETHUSDT": (Decimal("0.0001"), 100),
    "XRPUSDT": (Decimal("0.1"), 1000),
    "BTCUSDT.P": (Decimal("0.001"), 0),
    "ETHUSDT.P": (Decimal("0.01"), 0),
}


@dataclass(eq=False)
class Intent:
    """One request to trade: an alert, or an order in chat."""

    accounts: list[Account]
    market: str
    # buy, sell, long, short, close or target.
    action: str
    # Unique among the user's intents in that market. A target's is signed, and a full close has none.
    size: Decimal | None
    by_value: bool = False
    # Both are None in chat.
    hook: str | None = None
    note: str | None = None
    accepted: bool = False
    sent_at: float = field(default_factory=time.time)
    # For an alert with no id and no date: when each copy was sent and answered, by the service's clock.
    undated_at: list[float] | None = None
    # When it was last delivered or confirmed. The service cannot have received it later than this.
    settled_at: float = field(default_factory=time.time)
    # An entry's exits: two prices, and a distance in percent.
    stop_loss: Decimal | None = None
    take_profit: Decimal | None = None
    trail: Decimal | None = None

    @property
    def is_whole_close(self):
        return self.action == "close" and self.size is None

    @property
    def side(self):
        """The side of the order that has this intent's size, or None where the service computes the size."""
        return (
            None if self.by_value else {"buy": "buy", "long": "buy", "sell": "sell", "short": "sell"}.get(self.action)
        )


@dataclass(eq=False)
class ExchangeOrder:
    """An order that an exchange accepted. `manual` means that it was placed without the service."""

    account: Account
    order: SimOrder | PerpOrder
    manual: bool
    # The signed size of the position when the order arrived.
    position_before: Decimal = Decimal(0)

    @property
    def is_perpetual(self):
        return isinstance(self.order, PerpOrder)

    @property
    def market(self):
        return self.order.symbol + ".P" * self.is_perpetual

    @property
    def reduces(self):
        return self.is_perpetual and self.order.reduce_only

    @property
    def is_liquidation(self):
        return self.is_perpetual and self.order.stage == "liquidate"

    @property
    def is_exchange_stop(self):
        """Whether this is a stop-loss or take-profit that the exchange holds on a whole position."""
        return self.is_perpetual and self.order.stage == "tpsl_exit"

    @property
    def is_sent_by_service(self):
        return not (self.manual or self.is_liquidation or self.is_exchange_stop)

    @property
    def exchange_id(self):
        """The id by which the service knows the order. CoinDCX answers an exit with the id of a group."""
        is_group = self.is_perpetual and self.order.group_id and self.account.name == "coindcx"
        return f"group:{self.order.group_id}" if is_group else self.order.id

    def __str__(self):
        order = self.order
        return f"{order.side} {order.quantity} {self.market} ({self.exchange_id}) of {describe_account(self.account)}"


@dataclass(eq=False)
class Liquidation:
    """A position that an exchange liquidated."""

    account: Account
    market: str
    # Signed.
    quantity: Decimal
    at: float = field(default_factory=time.time)


def describe_account(account):
    return f"user {account.user.id} on {account.name}"


class Record:
    """The intents, exchange orders, liquidations, prices and counts of one campaign."""

    def __init__(self, env):
        self.intents = []
        self.exchange_orders = []
        # The same orders, by account and market.
        self.orders_of = defaultdict(list)
        self.liquidations = []
        self.prices = PriceHistory(env.world.exchanges.values())
        # By account and market: when the user let a hook take over a position.
        self.takeovers = defaultdict(list)
        # Counts of faults, kills, freezes, duplicates and resends.
        self.counts = Counter()
        # Seconds until the accounts of a replica that was "killed" or "frozen" had all moved.
        self.moves = {"killed": [], "frozen": []}
        # Called when an exchange has taken an order of the service's, and has not yet answered.
        self.on_placed = lambda placed: None
        self._accounts = {account.sim_account: account for account in env.accounts}
        self._seen = set()
        self._sizes = Counter()
        self._is_manual = False
        for sim in env.world.exchanges.values():
            sim.follow_orders(self._record_order)
            if hasattr(sim, "perps"):
                sim.perps.follow_orders(self._record_order)
                sim.perps.follow_liquidations(self._record_liquidation)

    def new_size(self, user, market):
        """Return a size that the user has not used in this market, so that an order can be traced by its size."""
        step, base = _LOTS[market]
        self._sizes[user, market] += 1
        return step * (base + self._sizes[user, market])

    @contextmanager
    def placing_manually(self):
        """Mark the orders placed inside this block as manual."""
        self._is_manual = True
        try:
            yield
        finally:
            self._is_manual = False

    def _record_liquidation(self, position):
        account = self._accounts[position.wallet.account]
        self.liquidations.append(Liquidation(account, f"{position.symbol}.P", position.quantity))

    def _record_order(self, order):
        if order in self._seen:
            return
        self._seen.add(order)
        if isinstance(order, PerpOrder):
            placed = ExchangeOrder(
                self._accounts[order.position.wallet.account], order, self._is_manual, order.position.quantity
            )
        else:
            placed = ExchangeOrder(self._accounts[order.account], order, self._is_manual)
        self.exchange_orders.append(placed)
        self.orders_of[placed.account, placed.market].append(placed)
        if placed.is_sent_by_service:
            self.on_placed(placed)
