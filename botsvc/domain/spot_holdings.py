"""Spot coins that have an owner within an account: a hook, or the chat's stops. Only they are ever sold for it."""

from dataclasses import dataclass, replace
from decimal import Decimal

from botsvc.domain.amounts import ONE, ZERO
from botsvc.domain.markets import Pair, Side
from botsvc.domain.positions import MarginSettings, Position, PositionRef

CHAT = "chat"

# Where the fee comes out of the coins and is not reported: the most that it is believed to be.
_LARGEST_FEE = Decimal("0.01")
# And what it is taken for when the balance has moved for other reasons too.
_ASSUMED_FEE = Decimal("0.002")


def hook_tag(hook_name: str) -> str:
    return f"hook {hook_name.lower()}"


def hook_of(tag: str | None) -> str:
    """Empty for any other tag."""
    return (tag or "").partition("hook ")[2]


@dataclass(frozen=True)
class SpotHolding:
    """Stored as JSON: add, never rename."""

    pair: Pair
    owner: str
    bought: Decimal
    sold: Decimal
    # The price of its latest buy.
    entry: Decimal
    # The account's other coins, at its first buy or last count. Kept only where fees come out of the coins.
    coins_before: Decimal | None
    # What it had, net of fees, when it was last counted. `bought` and `sold` are since then.
    counted: Decimal = ZERO

    @property
    def ref(self) -> PositionRef:
        return PositionRef(self.pair, Side.BUY, self.owner)

    @property
    def gross(self) -> Decimal:
        return self.counted + self.bought - self.sold

    @property
    def may_be_only_fees(self) -> bool:
        return self.gross <= (ZERO if self.coins_before is None else self.bought * _LARGEST_FEE)

    def fees(self, coins_now: Decimal) -> Decimal:
        if self.coins_before is None:
            return ZERO
        shown = self.gross - (coins_now - self.coins_before)
        return shown if ZERO <= shown <= self.bought * _LARGEST_FEE else self.bought * _ASSUMED_FEE

    def net(self, coins_now: Decimal) -> Decimal:
        return max(ZERO, min(coins_now, self.gross - self.fees(coins_now)))

    def counted_as(self, net: Decimal, coins_now: Decimal) -> "SpotHolding":
        others = None if self.coins_before is None else coins_now - net
        return replace(self, counted=net, bought=ZERO, sold=ZERO, coins_before=others)

    def as_position(self, quantity: Decimal) -> Position:
        return Position(self.ref, "", quantity, self.entry, MarginSettings(ONE, currency=self.pair.quote), ZERO, None)
