"""Tracks which of an account's spot coins belong to a hook, or to stops that were set in chat.

Only an owner's own coins are ever sold on its behalf.
"""

from dataclasses import dataclass, replace
from decimal import Decimal

from botsvc.domain.amounts import ONE, ZERO
from botsvc.domain.markets import Pair, Side
from botsvc.domain.positions import MarginSettings, Position, PositionRef

# The owner tag of coins that are covered by stops set in chat.
CHAT = "chat"

# The highest plausible fee rate, where the fee is deducted from the coins and not reported.
_MAX_FEE_RATE = Decimal("0.01")
# The rate that is assumed when the balance has also changed for other reasons.
_ASSUMED_FEE_RATE = Decimal("0.002")


def hook_tag(hook_name: str) -> str:
    """Return the owner tag of a hook's holdings."""
    return f"hook {hook_name.lower()}"


def hook_of(tag: str | None) -> str:
    """Return the hook name in an owner tag, or an empty string for any other tag."""
    return (tag or "").partition("hook ")[2]


@dataclass(frozen=True)
class SpotHolding:
    """The coins that one owner holds in one spot market.

    It is stored as JSON, so fields may be added but never renamed.
    """

    pair: Pair
    owner: str
    bought: Decimal
    sold: Decimal
    # The price of its latest buy.
    entry: Decimal
    # The rest of the account's balance of the coin, at the first buy or the last count. None unless fees are deducted
    # from the coins.
    coins_before: Decimal | None
    # The quantity after fees at the last count. `bought` and `sold` are the totals since then.
    counted: Decimal = ZERO

    @property
    def ref(self) -> PositionRef:
        return PositionRef(self.pair, Side.BUY, self.owner)

    @property
    def gross(self) -> Decimal:
        """The quantity held, before deducting the fees paid in coins since the last count."""
        return self.counted + self.bought - self.sold

    @property
    def may_be_only_fees(self) -> bool:
        """Whether what remains is so little that fees may have taken all of it."""
        return self.gross <= (ZERO if self.coins_before is None else self.bought * _MAX_FEE_RATE)

    def fees(self, coins_now: Decimal) -> Decimal:
        """Estimate the fees paid in coins since the last count, from the account's current balance."""
        if self.coins_before is None:
            return ZERO
        implied = self.gross - (coins_now - self.coins_before)
        return implied if ZERO <= implied <= self.bought * _MAX_FEE_RATE else self.bought * _ASSUMED_FEE_RATE

    def net(self, coins_now: Decimal) -> Decimal:
        """Return the quantity held after fees, capped at the account's current balance."""
        return max(ZERO, min(coins_now, self.gross - self.fees(coins_now)))

    def counted_as(self, net: Decimal, coins_now: Decimal) -> "SpotHolding":
        """Return the holding after a count that found `net` coins, with `bought` and `sold` reset."""
        others = None if self.coins_before is None else coins_now - net
        return replace(self, counted=net, bought=ZERO, sold=ZERO, coins_before=others)

    def as_position(self, quantity: Decimal) -> Position:
        """Return the holding as an unleveraged long position of that quantity."""
        return Position(self.ref, "", quantity, self.entry, MarginSettings(ONE, currency=self.pair.quote), ZERO, None)
