"""Which markets to look in. Cobidex lists trades one market at a time, so the balances give the lead."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field

from botsvc.domain.amounts import plain
from botsvc.domain.markets import Balance, Pair
from botsvc.exchanges.cobidex.spot.parse import Trade

# A market stays in view this long after a sign of life, since its trades can be listed late.
_WARM_MILLIS = 30_000
_WARM_A_POLL = 4
# Hundreds of markets can share a currency. Their search gives way to the warm ones, but never stops.
_COLD_A_POLL = 3


@dataclass
class PollCursor:
    """The cursor. Stored as JSON: add, never rename."""

    # Trades up to this time are history.
    linked: int
    totals: dict[str, str] = field(default_factory=dict)
    # Both are queues. In a warm market both assets have changed; in the others, one.
    warm_until: dict[str, int] = field(default_factory=dict)
    to_search: list[str] = field(default_factory=list)
    last_trade: dict[str, int] = field(default_factory=dict)

    @classmethod
    def from_json(cls, cursor: str) -> "PollCursor":
        return cls(**json.loads(cursor))

    def __str__(self) -> str:
        return json.dumps(asdict(self))

    def choose_markets(self, balances: Sequence[Balance], pairs: Mapping[str, Pair], now: int) -> list[str]:
        """Takes in the balances as they are now, and returns the markets whose trades to read."""
        before, self.totals = self.totals, balance_totals(balances, pairs)
        changed = {asset for asset in before.keys() | self.totals if before.get(asset) != self.totals.get(asset)}
        heated = {name: now + _WARM_MILLIS for name, pair in pairs.items() if {pair.base, pair.quote} <= changed}
        # New ones go first, and the others keep their place.
        warm = {name: until for name, until in heated.items() if name not in self.warm_until} | self.warm_until | heated
        self.warm_until = {name: until for name, until in warm.items() if name in pairs}
        # A coin that was bought and all sold between two polls shows only in its currency.
        cold = [
            *(name for name, pair in pairs.items() if pair.base in changed),
            *self.to_search,
            *(name for name, pair in pairs.items() if pair.quote in changed),
        ]
        self.to_search = [name for name in dict.fromkeys(cold) if name in pairs and name not in self.warm_until]
        first = list(self.warm_until)[:_WARM_A_POLL]
        return first + self.to_search[: max(1, _COLD_A_POLL - len(first))]

    def is_new(self, name: str, trade: Trade) -> bool:
        last = self.last_trade.get(name)
        return trade.millis > self.linked if last is None else trade.number > last

    def record_search(self, name: str, now: int, *, has_more: bool) -> None:
        """A warm market goes to the back, and leaves only after a search that came when its time was up."""
        until = self.warm_until.pop(name, 0)
        if name in self.to_search:
            self.to_search.remove(name)
        if has_more or until > now:
            self.warm_until[name] = until


def balance_totals(balances: Sequence[Balance], pairs: Mapping[str, Pair]) -> dict[str, str]:
    """A coin with no market yet is left out, so that it counts as changed when the list of markets catches up."""
    traded = {asset for pair in pairs.values() for asset in (pair.base, pair.quote)}
    return {balance.asset: plain(balance.total) for balance in balances if balance.total and balance.asset in traded}
