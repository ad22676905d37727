"""Works out what each hook held at each moment, from the exchanges' own fills and not from the service's trades.

In each market of `HOOK_MARKETS`, one hook has exits that the service sizes. Everything else there is someone else's.
"""

from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

from tests.faults.campaign.price_history import USUAL_MINIMUM
from tests.faults.campaign.record import ExchangeOrder, Intent

HOOK_MARKETS = {"XRPUSDT": "guarded", "ETHUSDT": "everywhere", "BTCUSDT.P": "swing", "ETHUSDT.P": "steer"}
# An order that reaches its exchange this soon after a change may have been sized before it.
RACE_SECONDS = 10
# How long the service may take to see a trade by hand on an exchange that it has to poll, through faults.
_UNSEEN_SECONDS = 30
# An offer to take over a position is carried out within this long of the tap.
_TAKEOVER_SECONDS = 90
# A sale by hand is of the hook's coins if its size is this near to theirs, and might be if it is within the second.
_SAME_SIZE, _SIMILAR_SIZE = Decimal("0.005"), Decimal("0.02")
# Where a buy's fee is not reported, the service may assume this much more than the real one.
_FEE_DOUBT = Decimal("0.0011")
_ZERO = Decimal(0)


class Entry(NamedTuple):
    """A fill that added to a hook's holding."""

    intent: Intent | None
    price: Decimal
    at: float


class Sale(NamedTuple):
    """A fill of a hook's order, or of the exchange's own stop, that reduced a position."""

    placed: ExchangeOrder
    quantity: Decimal
    at: float
    # How much of the quantity the hook did not own.
    excess: Decimal
    # Whether someone else changed the position just before the order arrived.
    is_raced: bool
    entries: tuple[Entry, ...]
    leaves_nothing: bool


@dataclass(eq=False)
class Holding:
    """What one hook holds on one side of one market of one account. `sign` is 1 for a long, and -1 for a short."""

    account: object
    market: str
    sign: int
    # The hook surely owns `quantity`, and may own `doubtful` besides: dust, or a position that it took over.
    quantity: Decimal = _ZERO
    doubtful: Decimal = _ZERO
    # What others hold beside it, apart from savings.
    others: Decimal = _ZERO
    # The entries since it was last empty, and all of them.
    entries: list[Entry] = field(default_factory=list)
    all_entries: list[Entry] = field(default_factory=list)
    sales: list[Sale] = field(default_factory=list)
    # When it shrank, for any reason.
    reduced_at: list[float] = field(default_factory=list)
    changed_by_others_at: float = 0
    has_left_dust: bool = False

    def is_plain(self, at):
        """Return whether a sale by hand of this size, at that time, could only be taken as one of these coins."""
        if not self.quantity or self.others or self.has_left_dust:
            return False
        is_whole = not self.reduced_at or self.reduced_at[-1] < self.entries[0].at
        return is_whole and self.entries[-1].at < at - RACE_SECONDS / 2

    def add(self, entry, quantity):
        # An entry that was under way as the holding emptied may join the old trade, if its fill is seen first.
        emptied_at = self.reduced_at[-1] if self.reduced_at else 0
        if not self.quantity and (entry.intent is None or entry.intent.sent_at > emptied_at):
            self.entries = []
        self.entries.append(entry)
        self.all_entries.append(entry)
        self.quantity += quantity

    def sell(self, placed, quantity, at):
        """Take a fill of the hook's own order from what it owns, and record any excess."""
        sure = min(quantity, self.quantity)
        unsure = min(quantity - sure, self.doubtful)
        self.quantity, self.doubtful = self.quantity - sure, self.doubtful - unsure
        self.record_sale(placed, quantity, at, quantity - sure - unsure)

    def record_sale(self, placed, quantity, at, excess):
        is_raced = placed.order.created_at < self.changed_by_others_at + RACE_SECONDS
        self.sales.append(Sale(placed, quantity, at, excess, is_raced, tuple(self.entries), not self.quantity))
        self.reduced_at.append(at)

    def doubt(self):
        """Stop counting on the hook to own, or to sell, what is left."""
        self.quantity, self.doubtful = _ZERO, self.doubtful + self.quantity

    def drop_dust(self, price, minimum, sold=_ZERO):
        """After an exit, stop counting on the hook to sell what is below the exchange's minimum."""
        if 0 < (value := (self.quantity - sold * _FEE_DOUBT) * price) < minimum * Decimal("1.1") or value <= 0:
            self.has_left_dust |= value > USUAL_MINIMUM / 10
            self.doubt()


def replay_spot(account, market, orders, record, is_hooks, intents):
    """Return a hook's holding after all of a spot market's fills. `intents` gives the intent behind each entry."""
    holding, history = Holding(account, market, 1), record.prices.of(account, market)
    fills = _fills_of(orders)
    for at, placed, fill in fills:
        coin_fee = fill.fee if fill.fee_asset != "USDT" else _ZERO
        if placed.order.side == "buy" and is_hooks(placed):
            holding.add(Entry(intents.get(placed), fill.price, at), fill.quantity - coin_fee)
        elif placed.order.side == "buy":
            holding.others += fill.quantity - coin_fee
        elif is_hooks(placed):
            holding.sell(placed, fill.quantity, at)
            holding.drop_dust(fill.price, _minimum_near(history, at), placed.order.quantity)
        else:
            is_followed = any(
                at < later < at + _UNSEEN_SECONDS and is_hooks(other) and other.order.side == "buy"
                for later, other, _ in (fills if holding.quantity else ())
            )
            _sell_by_hand(holding, placed.order, fill.quantity, at, is_followed)
    return holding


def _sell_by_hand(holding, order, quantity, at, is_followed):
    """Take someone else's sale from their own coins or the savings, unless it is of just the hook's size.

    `is_followed` means that the hook bought again before the service had to have seen the sale.
    """
    difference = abs(order.quantity - holding.quantity) / order.quantity
    if difference <= _SIMILAR_SIZE:
        if difference <= _SAME_SIZE and holding.is_plain(at) and order.status == "filled" and not is_followed:
            holding.quantity = max(_ZERO, holding.quantity - order.quantity)
        else:
            holding.has_left_dust = True
        holding.doubt()
        holding.changed_by_others_at = at
        holding.reduced_at.append(at)
    holding.others = max(_ZERO, holding.others - quantity)


def replay_perpetual(account, market, orders, record, is_hooks, intents):
    """Return a hook's long and short holdings after all of a perpetual's fills and liquidations."""
    holdings, history = {sign: Holding(account, market, sign) for sign in (1, -1)}, record.prices.of(account, market)
    takeovers = record.takeovers[account, market]
    changes = _fills_of(placed for placed in orders if not placed.is_liquidation)
    changes += [
        (each.at, None, each) for each in record.liquidations if (each.account, each.market) == (account, market)
    ]
    for at, placed, fill in sorted(changes, key=lambda change: change[0]):
        if any(tapped <= at <= tapped + _TAKEOVER_SECONDS for tapped in takeovers):
            for holding in holdings.values():
                holding.doubtful, holding.others = holding.doubtful + holding.others, _ZERO
        if placed is None:
            _shrink(holdings[1 if fill.quantity > 0 else -1], abs(fill.quantity), at)
            continue
        sign = 1 if placed.order.side == "buy" else -1
        opened, reduced = holdings[sign], holdings[-sign]
        # On Cobidex a long and a short are separate positions, so an entry reduces nothing.
        nets = placed.reduces or account.name != "cobidex"
        closing = min(fill.quantity, reduced.quantity + reduced.doubtful + reduced.others) if nets else _ZERO
        if closing and is_hooks(placed):
            reduced.sell(placed, closing, at)
            reduced.others -= reduced.sales[-1].excess
            reduced.drop_dust(fill.price, _minimum_near(history, at))
        elif closing:
            _shrink(reduced, closing, at)
            if placed.is_exchange_stop:
                reduced.record_sale(placed, closing, at, excess=_ZERO)
        if (opening := fill.quantity - closing) and is_hooks(placed):
            opened.add(Entry(intents.get(placed), fill.price, at), opening)
        elif opening:
            opened.others, opened.changed_by_others_at = opened.others + opening, at
    return list(holdings.values())


def _shrink(holding, quantity, at):
    """Take a quantity that the hook did not close from the other owners first, and from the hook last."""
    for name in ("others", "doubtful", "quantity"):
        taken = min(quantity, getattr(holding, name))
        setattr(holding, name, getattr(holding, name) - taken)
        quantity -= taken
    holding.changed_by_others_at = at
    if taken:
        holding.reduced_at.append(at)


def _fills_of(orders):
    fills = [(fill.at, placed, fill) for placed in orders for fill in placed.order.trades]
    return sorted(fills, key=lambda each: each[0])


def _minimum_near(history, at):
    return max(history.minimums.between(at - RACE_SECONDS, at + RACE_SECONDS))
