"""Which markets to look in. A fill moves two balances, so a poll that finds none moved need look in no market.

Each change of a balance is set against the fills that are found. What they leave unexplained is searched for, and
at last put down to a deposit or a withdrawal.
"""

import json
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, field
from decimal import Decimal

from botsvc.domain.amounts import ZERO, plain
from botsvc.domain.markets import Balance, Pair
from botsvc.exchanges.coinstore.parse import Fill, Match

# Less than this is rounding.
_DUST = Decimal("1e-7")
# Fills are timed in whole seconds, by a clock that is known to about two.
_DOUBT_MILLIS = 3000
# How late a fill may be listed.
_LAG_MILLIS = 120_000


@dataclass
class PollCursor:
    """The cursor. Stored as JSON: add, never rename. Times are the exchange's, in milliseconds."""

    # Fills before this are history.
    linked: int
    totals: dict[str, str]
    # For each asset: the change that no fill explains, and since when it has stood at that.
    unexplained: dict[str, str] = field(default_factory=dict)
    since: dict[str, int] = field(default_factory=dict)
    # For each market: its latest fill, and when it was last searched.
    last_match: dict[str, int] = field(default_factory=dict)
    searched: dict[str, int] = field(default_factory=dict)
    # Orders that have a new fill, and when it was found, until they can be read.
    unread: dict[str, int] = field(default_factory=dict)

    @classmethod
    def start(cls, balances: Sequence[Balance], now: int) -> "PollCursor":
        return cls(now, {balance.asset: plain(balance.total) for balance in balances if balance.total})

    @classmethod
    def from_json(cls, cursor: str) -> "PollCursor":
        return cls(**json.loads(cursor))

    def __str__(self) -> str:
        return json.dumps(asdict(self), sort_keys=True)

    def apply_balances(self, balances: Sequence[Balance]) -> None:
        totals = {balance.asset: balance.total for balance in balances if balance.total}
        for asset in totals.keys() | self.totals:
            self._add(asset, totals.get(asset, ZERO) - Decimal(self.totals.get(asset, 0)))
        self.totals = {asset: plain(total) for asset, total in totals.items()}

    def likely_markets(self, pairs: Collection[Pair], before: "PollCursor") -> list[Pair]:
        """The markets whose assets both moved, those searched longest ago first."""

        def is_due(pair: Pair) -> bool:
            assets = (pair.base, pair.quote)
            is_new = any(self.unexplained[asset] != before.unexplained.get(asset) for asset in assets)
            return is_new or not self._was_searched(pair, _LAG_MILLIS)

        return sorted((pair for pair in pairs if self._both_moved(pair) and is_due(pair)), key=self._searched_at)

    def possible_markets(self, pairs: Collection[Pair], known: Collection[str], wait: int, now: int) -> list[Pair]:
        """Those where only one moved, as when a coin was bought and all sold again. `known` are the account's assets.

        Each is searched once, and not until the change has stood for `wait`.
        """
        due = [
            pair
            for pair in self._suspects(pairs, known)
            if not self._both_moved(pair) and not self._was_searched(pair, wait) and now >= self._moved_at(pair) + wait
        ]
        return sorted(due, key=lambda pair: (self._searched_at(pair), _name(pair) not in self.last_match))

    def is_old(self, pair: Pair, match: Match) -> bool:
        last = self.last_match.get(_name(pair))
        return match.at < self.linked - _DOUBT_MILLIS if last is None else match.number <= last

    def apply_matches(self, pair: Pair, matches: Sequence[Match], now: int) -> None:
        """Takes in a market's latest fills, oldest first."""
        new = [match for match in matches if not self.is_old(pair, match)]
        for fill in self._since_linking(pair, new) if _name(pair) not in self.last_match else _fills(new):
            self._add(pair.base, -fill.coins_gained)
            self._add(pair.quote, -fill.quote_gained)
            self.unread.setdefault(fill.order_id, now)
        if new:
            self.last_match[_name(pair)] = new[-1].number
        self.searched[_name(pair)] = now

    def update_change_times(self, before: "PollCursor", now: int) -> None:
        self.since = {
            asset: before.since[asset] if amount == before.unexplained.get(asset) else now
            for asset, amount in self.unexplained.items()
        }

    def drop_searched_changes(self, pairs: Collection[Pair], known: Collection[str], wait: int) -> None:
        """Forgets each change whose markets have all been searched in vain."""
        pending = {
            asset
            for pair in self._suspects(pairs, known)
            if not self._was_searched(pair, _LAG_MILLIS if self._both_moved(pair) else wait)
            for asset in (pair.base, pair.quote)
        }
        self.unexplained = {asset: amount for asset, amount in self.unexplained.items() if asset in pending}
        self.since = {asset: self.since[asset] for asset in self.unexplained}
        if not self.unexplained:
            self.searched = {}

    def _since_linking(self, pair: Pair, matches: Sequence[Match]) -> list[Fill]:
        """Of fills in the seconds around the link, the balances tell which came after. If they cannot, all count."""
        fills, doubtful = _fills(matches), sum(match.at <= self.linked + _DOUBT_MILLIS for match in matches)
        left = Decimal(self.unexplained.get(pair.base, 0)) - sum(fill.coins_gained for fill in fills)
        for first in range(doubtful):
            if abs(left) < _DUST:
                return fills[first:]
            left += fills[first].coins_gained
        return fills[doubtful:] if abs(left) < _DUST else fills

    def _add(self, asset: str, change: Decimal) -> None:
        amount = Decimal(self.unexplained.pop(asset, 0)) + change
        if abs(amount) >= _DUST:
            self.unexplained[asset] = plain(amount)

    def _suspects(self, pairs: Collection[Pair], known: Collection[str]) -> list[Pair]:
        return [
            pair
            for pair in pairs
            if pair.base in self.unexplained
            or (pair.quote in self.unexplained and (pair.base in known or _name(pair) in self.last_match))
        ]

    def _both_moved(self, pair: Pair) -> bool:
        return pair.base in self.unexplained and pair.quote in self.unexplained

    def _moved_at(self, pair: Pair) -> int:
        return max(self.since.get(asset, 0) for asset in (pair.base, pair.quote))

    def _searched_at(self, pair: Pair) -> int:
        return self.searched.get(_name(pair), 0)

    def _was_searched(self, pair: Pair, wait: int) -> bool:
        return self._searched_at(pair) >= self._moved_at(pair) + wait


def _name(pair: Pair) -> str:
    return f"{pair.base}/{pair.quote}"


def _fills(matches: Sequence[Match]) -> list[Fill]:
    return [match.fill for match in matches]
