"""Chooses the futures contracts whose trades a poll reads.

Cobidex lists trades one contract at a time, so changes in the account's positions and funds decide where to search.
"""

import json
from collections.abc import Collection
from dataclasses import asdict, dataclass, field
from decimal import Decimal
from typing import Any

from botsvc.domain.amounts import ZERO, plain
from botsvc.exchanges.cobidex.futures import parse

# A contract is polled for this long after a sign of activity, since its trades can be listed late.
ACTIVE_MILLIS = 30_000
_QUEUED_PER_POLL = 2
_MAX_FEE_TOTALS = 50


@dataclass
class PollCursor:
    """The state that one futures poll passes to the next.

    It is stored as JSON, so fields may be added but never renamed. Times are the exchange's, in milliseconds.
    """

    # When the account was connected. Earlier trades are not reported.
    linked: int
    # Fingerprints from the last poll, to detect changes: of each contract's positions, and of the wallets' free funds.
    positions: dict[str, str] = field(default_factory=dict)
    funds: str = ""
    # The recently active contracts, each with the time until which every poll reads it.
    warm_until: dict[str, int] = field(default_factory=dict)
    # The queue of other contracts to read once, after the funds changed.
    to_search: list[str] = field(default_factory=list)
    # The id of the last trade handled in each contract.
    last_trade: dict[str, int] = field(default_factory=dict)
    # [order id, total fee] pairs, latest last. An order has no fee field, so its trades' fees are summed.
    fees: list[list[str]] = field(default_factory=list)

    @classmethod
    def from_json(cls, cursor: str) -> "PollCursor":
        return cls(**json.loads(cursor))

    def __str__(self) -> str:
        return json.dumps(asdict(self), sort_keys=True)

    def add_fee(self, order_id: str, fee: Decimal) -> Decimal:
        """Add a trade's fee to its order's total, and return the new total."""
        totals = {each: Decimal(total) for each, total in self.fees}
        totals[order_id] = totals.pop(order_id, ZERO) + fee
        self.fees = [[each, plain(total)] for each, total in totals.items()][-_MAX_FEE_TOTALS:]
        return totals[order_id]

    def choose_contracts(
        self, account: Any, contracts: Collection[str], expected: Collection[str], now: int
    ) -> list[str]:
        """Record the account's current state, and return the contracts whose trades to read.

        Those are the recently active contracts, which include `expected`, and the next few of the search queue.
        """
        positions: dict[str, str] = {}
        for _, name, row in parse.position_rows(account):
            positions[name] = positions.get(name, "") + f"{row['id']} {row['volume']} {row['avgPrice']};"
        funds = " ".join(str(row["accountNormal"]) for row in account["account"])
        changed = {
            name for name in positions.keys() | self.positions if positions.get(name) != self.positions.get(name)
        }
        # A position that opened and closed between two polls shows only in the funds.
        if funds != self.funds:
            self.to_search += [name for name in contracts if name not in self.to_search]
        self.positions, self.funds = positions, funds
        self.warm_until |= dict.fromkeys(changed | set(expected), now + ACTIVE_MILLIS)
        self.warm_until = {name: until for name, until in self.warm_until.items() if until > now}
        queued = [name for name in self.to_search if name not in self.warm_until]
        self.to_search = queued[_QUEUED_PER_POLL:]
        return [name for name in [*self.warm_until, *queued[:_QUEUED_PER_POLL]] if name in contracts]
