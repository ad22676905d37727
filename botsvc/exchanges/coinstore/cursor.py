"""Chooses the Coinstore markets whose fills a poll reads.

A fill changes two balances, so a poll that finds no change need not search any market. Each balance change is offset
against the fills that are found. What they leave unexplained is searched for, and in the end attributed to a deposit or
a withdrawal.
"""

import json
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, field
from decimal import Decimal

from botsvc.domain.amounts import ZERO, plain
from botsvc.domain.markets import Balance, Pair
from botsvc.exchanges.coinstore.parse import Fill, Match

# A smaller difference is a rounding error.
_DUST = Decimal("1e-7")
# Fill times are in whole seconds, and we know the exchange's clock to about two seconds.
_CLOCK_TOLERANCE_MILLIS = 3000
# How late a fill may be listed.
_MAX_LAG_MILLIS = 120_000


@dataclass
class PollCursor:
    """The state that one poll passes to the next.

    It is stored as JSON, so fields may be added but never renamed. Times are the exchange's, in milliseconds. Markets
    are keyed as "BASE/QUOTE".
    """

    # When the account was connected. Earlier fills are not reported.
    linked: int
    # Each asset's total balance at the last poll.
    totals: dict[str, str]
    # For each asset, the balance change that no fill explains.
    unexplained: dict[str, str] = field(default_factory=dict)
    # For each of those assets, when its unexplained amount last changed.
    since: dict[str, int] = field(default_factory=dict)
    # For each market, the id of the last fill handled.
    last_match: dict[str, int] = field(default_factory=dict)
    # For each market, when it was last searched. Cleared once nothing is unexplained.
    searched: dict[str, int] = field(default_factory=dict)
    # The ids of orders with a new fill, and when it was found. Each stays until a read of the order shows the fill.
    unread: dict[str, int] = field(default_factory=dict)

    @classmethod
    def start(cls, balances: Sequence[Balance], now: int) -> "PollCursor":
        """Return the cursor of a newly connected account."""
        return cls(now, {balance.asset: plain(balance.total) for balance in balances if balance.total})

    @classmethod
    def from_json(cls, cursor: str) -> "PollCursor":
        return cls(**json.loads(cursor))

    def __str__(self) -> str:
        return json.dumps(asdict(self), sort_keys=True)

    def apply_balances(self, balances: Sequence[Balance]) -> None:
        """Record the current balances, adding each change to the asset's unexplained amount."""
        totals = {balance.asset: balance.total for balance in balances if balance.total}
        for asset in totals.keys() | self.totals:
            self._add_unexplained(asset, totals.get(asset, ZERO) - Decimal(self.totals.get(asset, 0)))
        self.totals = {asset: plain(total) for asset, total in totals.items()}

    def likely_markets(self, pairs: Collection[Pair], before: "PollCursor") -> list[Pair]:
        """Return the markets to search whose two assets both have unexplained changes, least recently searched first.

        A market is due if either change differs from `before`, the previous poll's cursor, or until it has been
        searched late enough for a delayed fill to be listed.
        """

        def is_due(pair: Pair) -> bool:
            assets = (pair.base, pair.quote)
            is_new = any(self.unexplained[asset] != before.unexplained.get(asset) for asset in assets)
            return is_new or not self._was_searched(pair, _MAX_LAG_MILLIS)

        return sorted((pair for pair in pairs if self._both_changed(pair) and is_due(pair)), key=self._searched_at)

    def possible_markets(
        self, pairs: Collection[Pair], account_assets: Collection[str], wait_millis: int, now: int
    ) -> list[Pair]:
        """Return the markets to search where only one asset changed, as when a coin was bought and all sold again.

        Each is searched once, and not until the change is `wait_millis` old. `account_assets` are the assets that the
        account's balances list.
        """
        due = [
            pair
            for pair in self._candidates(pairs, account_assets)
            if not self._both_changed(pair)
            and not self._was_searched(pair, wait_millis)
            and now >= self._changed_at(pair) + wait_millis
        ]
        return sorted(due, key=lambda pair: (self._searched_at(pair), _name(pair) not in self.last_match))

    def is_old(self, pair: Pair, match: Match) -> bool:
        """Return whether a fill was already handled, or is clearly from before the account was connected."""
        last = self.last_match.get(_name(pair))
        return match.at < self.linked - _CLOCK_TOLERANCE_MILLIS if last is None else match.number <= last

    def apply_matches(self, pair: Pair, matches: Sequence[Match], now: int) -> None:
        """Record a search of a market: offset its new fills against the balance changes, and queue their orders.

        `matches` are the market's latest fills, oldest first.
        """
        new = [match for match in matches if not self.is_old(pair, match)]
        for fill in self._fills_since_connected(pair, new) if _name(pair) not in self.last_match else _fills(new):
            self._add_unexplained(pair.base, -fill.coins_gained)
            self._add_unexplained(pair.quote, -fill.quote_gained)
            self.unread.setdefault(fill.order_id, now)
        if new:
            self.last_match[_name(pair)] = new[-1].number
        self.searched[_name(pair)] = now

    def update_change_times(self, before: "PollCursor", now: int) -> None:
        """Set `since` to now for each asset whose unexplained amount differs from that in `before`."""
        self.since = {
            asset: before.since[asset] if amount == before.unexplained.get(asset) else now
            for asset, amount in self.unexplained.items()
        }

    def drop_searched_changes(self, pairs: Collection[Pair], account_assets: Collection[str], wait_millis: int) -> None:
        """Forget each unexplained change whose markets have all been searched without explaining it."""
        pending = {
            asset
            for pair in self._candidates(pairs, account_assets)
            if not self._was_searched(pair, _MAX_LAG_MILLIS if self._both_changed(pair) else wait_millis)
            for asset in (pair.base, pair.quote)
        }
        self.unexplained = {asset: amount for asset, amount in self.unexplained.items() if asset in pending}
        self.since = {asset: self.since[asset] for asset in self.unexplained}
        if not self.unexplained:
            self.searched = {}

    def _fills_since_connected(self, pair: Pair, matches: Sequence[Match]) -> list[Fill]:
        """Return the fills that came after the account was connected.

        For fills within seconds of that moment, the balance change decides which came after. If it cannot, all count.
        """
        fills, ambiguous = _fills(matches), sum(match.at <= self.linked + _CLOCK_TOLERANCE_MILLIS for match in matches)
        remainder = Decimal(self.unexplained.get(pair.base, 0)) - sum(fill.coins_gained for fill in fills)
        for first in range(ambiguous):
            if abs(remainder) < _DUST:
                return fills[first:]
            remainder += fills[first].coins_gained
        return fills[ambiguous:] if abs(remainder) < _DUST else fills

    def _add_unexplained(self, asset: str, change: Decimal) -> None:
        amount = Decimal(self.unexplained.pop(asset, 0)) + change
        if abs(amount) >= _DUST:
            self.unexplained[asset] = plain(amount)

    def _candidates(self, pairs: Collection[Pair], account_assets: Collection[str]) -> list[Pair]:
        """Return the markets in which a fill could explain a balance change."""
        return [
            pair
            for pair in pairs
            if pair.base in self.unexplained
            or (pair.quote in self.unexplained and (pair.base in account_assets or _name(pair) in self.last_match))
        ]

    def _both_changed(self, pair: Pair) -> bool:
        return pair.base in self.unexplained and pair.quote in self.unexplained

    def _changed_at(self, pair: Pair) -> int:
        return max(self.since.get(asset, 0) for asset in (pair.base, pair.quote))

    def _searched_at(self, pair: Pair) -> int:
        return self.searched.get(_name(pair), 0)

    def _was_searched(self, pair: Pair, wait_millis: int) -> bool:
        """Return whether a market was searched at least `wait_millis` after its assets last changed."""
        return self._searched_at(pair) >= self._changed_at(pair) + wait_millis


def _name(pair: Pair) -> str:
    return f"{pair.base}/{pair.quote}"


def _fills(matches: Sequence[Match]) -> list[Fill]:
    return [match.fill for match in matches]
