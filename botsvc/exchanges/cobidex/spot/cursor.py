"""Chooses the spot markets whose trades a poll reads.

Cobidex lists trades one market at a time, so changes in the balances decide where to search. A market is "warm" if both
of its assets changed, and "cold" if only one did.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field

from botsvc.domain.amounts import plain
from botsvc.domain.markets import Balance, Pair
from botsvc.exchanges.cobidex.spot.parse import Trade

# A market stays warm for this long after its balances change, since its trades can be listed late.
_WARM_MILLIS = 30_000
_WARM_PER_POLL = 4
# Hundreds of markets can share a currency, so a poll reads only this many cold ones. Each warm market in the poll
# lowers the number, but never below one.
_COLD_PER_POLL = 3


@dataclass
class PollCursor:
    """The state that one spot poll passes to the next.

    It is stored as JSON, so fields may be added but never renamed. Times are the exchange's, in milliseconds.
    """

    # When the account was connected. Trades up to this time are not reported.
    linked: int
    # Each asset's total balance at the last poll.
    totals: dict[str, str] = field(default_factory=dict)
    # The queue of warm markets, each with the time until which it stays warm.
    warm_until: dict[str, int] = field(default_factory=dict)
    # The queue of cold markets, each to be read once.
    to_search: list[str] = field(default_factory=list)
    # The id of the last trade handled in each market.
    last_trade: dict[str, int] = field(default_factory=dict)

    @classmethod
    def from_json(cls, cursor: str) -> "PollCursor":
        return cls(**json.loads(cursor))

    def __str__(self) -> str:
        return json.dumps(asdict(self))

    def choose_markets(self, balances: Sequence[Balance], pairs: Mapping[str, Pair], now: int) -> list[str]:
        """Record the current balances, and return the markets whose trades to read, warm ones first."""
        before, self.totals = self.totals, balance_totals(balances, pairs)
        changed = {asset for asset in before.keys() | self.totals if before.get(asset) != self.totals.get(asset)}
        both_changed = {name: now + _WARM_MILLIS for name, pair in pairs.items() if {pair.base, pair.quote} <= changed}
        # Newly warm markets go first, and the others keep their place.
        warm = (
            {name: until for name, until in both_changed.items() if name not in self.warm_until}
            | self.warm_until
            | both_changed
        )
        self.warm_until = {name: until for name, until in warm.items() if name in pairs}
        # A coin that was bought and all sold between two polls shows only in its quote currency.
        cold = [
            *(name for name, pair in pairs.items() if pair.base in changed),
            *self.to_search,
            *(name for name, pair in pairs.items() if pair.quote in changed),
        ]
        self.to_search = [name for name in dict.fromkeys(cold) if name in pairs and name not in self.warm_until]
        next_warm = list(self.warm_until)[:_WARM_PER_POLL]
        return next_warm + self.to_search[: max(1, _COLD_PER_POLL - len(next_warm))]

    def is_new(self, name: str, trade: Trade) -> bool:
        """Return whether a trade in the named market has yet to be handled."""
        last = self.last_trade.get(name)
        return trade.millis > self.linked if last is None else trade.number > last

    def record_search(self, name: str, now: int, *, has_more: bool) -> None:
        """Record that a market's trades were read, and requeue it if needed.

        A warm market goes to the back of its queue, and leaves only after a search made once its time is up. With
        `has_more`, any market goes to the back of the warm queue.
        """
        until = self.warm_until.pop(name, 0)
        if name in self.to_search:
            self.to_search.remove(name)
        if has_more or until > now:
            self.warm_until[name] = until


def balance_totals(balances: Sequence[Balance], pairs: Mapping[str, Pair]) -> dict[str, str]:
    """Return each non-zero total balance as text, by asset.

    A coin with no market yet is left out, so that it counts as changed when the list of markets catches up.
    """
    traded = {asset for pair in pairs.values() for asset in (pair.base, pair.quote)}
    return {balance.asset: plain(balance.total) for balance in balances if balance.total and balance.asset in traded}
