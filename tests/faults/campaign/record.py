"""What was asked of the service and what the exchanges did, as seen from outside it."""

import time
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from decimal import Decimal

from botsvc.sandbox.exchanges import PerpOrder, SimOrder
from tests.faults.campaign.stage import Account

# A step that every exchange takes, and how many of them are safely above the smallest order.
_LOTS = {
    "BTCUSDT": (Decimal("0.00001"), 100),
    "ETHUSDT": (Decimal("0.0001"), 100),
    "BTCUSDT.P": (Decimal("0.001"), 0),
    "ETHUSDT.P": (Decimal("0.01"), 0),
}


@dataclass(eq=False)
class Intent:
    """One alert, or one order in chat."""

    accounts: list[Account]
    market: str
    # buy, sell, long, short, close or target.
    action: str
    # None of the user's other intents in that market has it. A target's is signed; a whole close has none.
    size: Decimal | None
    by_value: bool = False
    # Both are None in chat.
    hook: str | None = None
    note: str | None = None
    accepted: bool = False
    sent_at: float = field(default_factory=time.time)
    # For an alert with no id and no date: when each copy was sent and answered, by the service's clock.
    undated_at: list[float] | None = None

    @property
    def side(self):
        """Of the order that has its size. None where the service works the size out."""
        return (
            None if self.by_value else {"buy": "buy", "long": "buy", "sell": "sell", "short": "sell"}.get(self.action)
        )


@dataclass(eq=False)
class Taken:
    """An order in an exchange's book."""

    account: Account
    order: SimOrder | PerpOrder
    by_hand: bool
    # The signed position as the order came in.
    held: Decimal = Decimal(0)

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
    def exchange_id(self):
        """CoinDCX answers an exit with the id of a group."""
        return f"group:{self.order.group_id}" if self.is_perpetual and self.order.group_id else self.order.id

    def __str__(self):
        order = self.order
        return f"{order.side} {order.quantity} {self.market} ({self.exchange_id}) of {whose(self.account)}"


@dataclass(eq=False)
class Liquidation:
    account: Account
    market: str
    # Signed.
    quantity: Decimal
    at: float = field(default_factory=time.time)


def whose(account):
    return f"user {account.user.id} on {account.name}"


class Record:
    def __init__(self, stage):
        self.intents = []
        self.taken = []
        self.liquidations = []
        # Of faults and of what the traffic met with.
        self.counts = Counter()
        # Seconds until the accounts of a replica that was "killed" or "frozen" had all moved.
        self.moves = {"killed": [], "frozen": []}
        # Called when an exchange has taken an order of the service's, and has not yet answered.
        self.on_taken = lambda taken: None
        self._accounts = {account.held: account for account in stage.accounts}
        self._seen = set()
        self._sizes = Counter()
        self._by_hand = False
        for sim in stage.world.exchanges.values():
            sim.follow_orders(self._note)
            if hasattr(sim, "perps"):
                sim.perps.follow_orders(self._note)

    def new_size(self, user, market):
        step, least = _LOTS[market]
        self._sizes[user, market] += 1
        return step * (least + self._sizes[user, market])

    @contextmanager
    def by_hand(self):
        self._by_hand = True
        try:
            yield
        finally:
            self._by_hand = False

    def _note(self, order):
        if order in self._seen:
            return
        self._seen.add(order)
        if isinstance(order, PerpOrder):
            taken = Taken(self._accounts[order.position.wallet.account], order, self._by_hand, order.position.quantity)
        else:
            taken = Taken(self._accounts[order.account], order, self._by_hand)
        self.taken.append(taken)
        if not (taken.by_hand or taken.is_liquidation):
            self.on_taken(taken)
