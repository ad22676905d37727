"""Which contracts to look in. Cobidex lists trades one contract at a time, so the account itself gives the lead."""

import json
from collections.abc import Collection
from dataclasses import asdict, dataclass, field
from decimal import Decimal
from typing import Any

from botsvc.domain.amounts import ZERO, plain
from botsvc.exchanges.cobidex.futures import parse

# A contract stays in view this long after a sign of life, since its trades can be listed late.
ACTIVE_MILLIS = 30_000
_SEARCHED_A_POLL = 2
_FEES_KEPT = 50


@dataclass
class PollCursor:
    """The cursor. Stored as JSON: add, never rename."""

    # Trades before this are history.
    linked: int
    # What each contract's positions, and the wallets, looked like at the last poll.
    positions: dict[str, str] = field(default_factory=dict)
    funds: str = ""
    warm_until: dict[str, int] = field(default_factory=dict)
    to_search: list[str] = field(default_factory=list)
    last_trade: dict[str, int] = field(default_factory=dict)
    # An order carries no fee, so its trades' are summed. Each is an order's id and its total, the latest last.
    fees: list[list[str]] = field(default_factory=list)

    @classmethod
    def from_json(cls, cursor: str) -> "PollCursor":
        return cls(**json.loads(cursor))

    def __str__(self) -> str:
        return json.dumps(asdict(self), sort_keys=True)

    def add_fee(self, order_id: str, fee: Decimal) -> Decimal:
        totals = {each: Decimal(total) for each, total in self.fees}
        totals[order_id] = totals.pop(order_id, ZERO) + fee
        self.fees = [[each, plain(total)] for each, total in totals.items()][-_FEES_KEPT:]
        return totals[order_id]

    def choose_contracts(
        self, account: Any, contracts: Collection[str], expected: Collection[str], now: int
    ) -> list[str]:
        """Takes in the account as it is now, and returns the contracts whose trades to read."""
        positions: dict[str, str] = {}
        for _, name, row in parse.position_rows(account):
            positions[name] = positions.get(name, "") + f"{row['id']} {row['volume']} {row['avgPrice']};"
        funds = " ".join(str(row["accountNormal"]) for row in account["account"])
        changed = {
            name for name in positions.keys() | self.positions if positions.get(name) != self.positions.get(name)
        }
        # A position that came and went between two polls shows only in the funds.
        if funds != self.funds:
            self.to_search += [name for name in contracts if name not in self.to_search]
        self.positions, self.funds = positions, funds
        self.warm_until |= dict.fromkeys(changed | set(expected), now + ACTIVE_MILLIS)
        self.warm_until = {name: until for name, until in self.warm_until.items() if until > now}
        cold = [name for name in self.to_search if name not in self.warm_until]
        self.to_search = cold[_SEARCHED_A_POLL:]
        return [name for name in [*self.warm_until, *cold[:_SEARCHED_A_POLL]] if name in contracts]
