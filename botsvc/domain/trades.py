"""Trades: what one owner holds in one market, on one side, on one account. A position is the sum of its trades."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from decimal import Decimal

from botsvc.domain.amounts import ONE, ZERO
from botsvc.domain.exit_goals import ExitGoal
from botsvc.domain.markets import MarketKind, Pair, Side
from botsvc.domain.orders import Order, OrderOrigin
from botsvc.domain.pnl import Pnl
from botsvc.domain.positions import MarginSettings, Position, PositionRef

# The owners of trades, besides hooks. OUTSIDE is the exchange's own app, or any other program.
CHAT = "chat"
OUTSIDE = "outside"


def hook_tag(hook_name: str) -> str:
    """Return the name under which a hook owns trades."""
    return f"hook {hook_name.lower()}"


def hook_of(tag: str | None) -> str:
    """Return the hook's name in an owner's name, or an empty string for any other owner."""
    return (tag or "").partition("hook ")[2]


def owner_of(order: Order) -> str:
    """Return the owner of the trade that an order's fills open or add to."""
    if order.hook_name:
        return hook_tag(order.hook_name)
    return OUTSIDE if order.origin is OrderOrigin.ELSEWHERE else CHAT


@dataclass(frozen=True)
class Trade:
    """One owner's quantity in a market, with its cost, its realised result and the exit that is under way.

    Its stops and targets are the emulated stops that name it. It is over once its quantity reaches zero.
    """

    id: int
    account_id: int
    pair: Pair
    # A long, or spot coins, is BUY.
    side: Side
    # The `PositionRef.tag` of its position. Empty for a position that is not identified yet, and for spot coins that
    # the service never sells by itself: those bought outside, or from the chat with no stop.
    tag: str
    owner: str
    opened_at: datetime
    quantity: Decimal = ZERO
    # Some exchanges give a fill's price only later, so the average `entry` covers `costed`, which may lag `quantity`.
    costed: Decimal = ZERO
    entry: Decimal = ZERO
    result: Pnl = field(default_factory=Pnl)
    # Spot only: the coins bought whose fee came out of them and is not known yet, and the fees taken since the last
    # sale. Those fees count toward a target position, though they cannot be sold.
    unknown_fee_on: Decimal = ZERO
    coin_fees: Decimal = ZERO
    # The fees that were worked out from the balance. The exchange may yet report them, and they must not count twice.
    inferred_fees: Decimal = ZERO
    # The market's spread at the latest entry, in percent, if it was seen.
    spread: Decimal | None = None
    goal: ExitGoal | None = None
    closed_at: datetime | None = None

    @property
    def ref(self) -> PositionRef:
        return PositionRef(self.pair, self.side, self.tag)

    @property
    def to_exit(self) -> Decimal:
        """The quantity that its goal has yet to close."""
        return max(ZERO, self.quantity - self.goal.down_to) if self.goal else ZERO

    @property
    def kept(self) -> Decimal:
        """The quantity that will be left after an exit at market, if one is under way."""
        return self.quantity - (self.to_exit if self.goal and self.goal.limit is None else ZERO)

    def is_part_of(self, ref: PositionRef) -> bool:
        """Return whether the trade is in that position. With no tag, it is in any leveraged one on its side."""
        is_unidentified = not self.tag and self.pair.kind is not MarketKind.SPOT
        return (self.pair, self.side) == (ref.pair, ref.side) and (self.tag == ref.tag or is_unidentified)

    def with_cost(self, quantity: Decimal, price: Decimal) -> "Trade":
        """Return the trade with a quantity at that price averaged into its entry."""
        costed = self.costed + quantity
        return replace(self, costed=costed, entry=(self.costed * self.entry + quantity * price) / costed)

    def realise(self, quantity: Decimal, price: Decimal | None, entry: Decimal | None = None) -> tuple["Trade", Pnl]:
        """Take a closed quantity out of the trade's cost, and return the trade and the gain, before fees.

        What has no known cost, or no `price`, is returned as uncosted. `entry` is the average entry when the quantity
        was closed, in case the trade has been added to since.
        """
        matched = min(quantity, self.costed)
        after = replace(self, costed=self.costed - matched)
        if price is None:
            return after, Pnl(uncosted=quantity)
        if entry is None or entry == self.entry or not after.costed:
            entry = self.entry
        else:
            after = replace(after, entry=(self.costed * self.entry - matched * entry) / after.costed)
        return after, Pnl(gain=self.side.sign * (price - entry) * matched, uncosted=quantity - matched)

    def as_position(self) -> Position:
        """Return the trade as an unleveraged position, which is how a spot trade is shown and closed."""
        terms = MarginSettings(ONE, currency=self.pair.quote)
        return Position(self.ref, "", self.quantity, self.entry, terms, ZERO, None)


@dataclass(frozen=True)
class TradeResult:
    """The realised result of the trades that an order reduced, net of all their fees and funding so far.

    It is stored as JSON, so fields may be added but never renamed.
    """

    net: Decimal
    is_over: bool
    # Whether the exchange has not reported one of the fees, which is then missing from `net`.
    lacks_fee: bool
    trade_ids: tuple[int, ...]


def result_of(trades: Iterable[Trade]) -> TradeResult | None:
    """Sum up the trades' results. Return None if there is no trade, or part of one was closed at no known gain."""
    trades = list(trades)
    total = sum((trade.result for trade in trades), Pnl())
    # A part that was closed at a price that is not reported yet is still in the cost.
    if not trades or total.uncosted or any(trade.costed > trade.quantity for trade in trades):
        return None
    is_over = not any(trade.quantity for trade in trades)
    lacks_fee = total.unknown_fees > 0 or any(trade.unknown_fee_on for trade in trades)
    return TradeResult(total.net, is_over, lacks_fee, tuple(trade.id for trade in trades))


def total_quantity(trades: Iterable[Trade]) -> Decimal:
    return sum((trade.quantity for trade in trades), ZERO)


def bought_with_unknown_fee(trades: Iterable[Trade]) -> Decimal:
    """Return the quantity that the trades have bought whose fee is not known yet."""
    return sum((trade.unknown_fee_on for trade in trades), ZERO)


def in_shrink_order(trades: Iterable[Trade]) -> list[Trade]:
    """Sort trades in the order in which they give up what none of their owners closed: outside, chat, hooks."""
    return sorted(trades, key=lambda trade: ({OUTSIDE: 0, CHAT: 1}.get(trade.owner, 2), bool(trade.tag), trade.id))


def share_out(quantity: Decimal, trades: Iterable[Trade]) -> Iterator[tuple[Trade, Decimal]]:
    """Take a quantity from the trades in turn, and yield each one that gives some, with how much."""
    for trade in trades:
        if taken := min(quantity, trade.quantity):
            quantity -= taken
            yield trade, taken
