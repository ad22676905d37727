"""The exit that is being worked on in one position: its trades, its goal, and what its attempts remember."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal

from sqlalchemy import Connection

from botsvc.domain.amounts import ZERO, approximate
from botsvc.domain.exit_goals import ExitGoal
from botsvc.domain.markets import Side
from botsvc.domain.positions import PositionRef
from botsvc.domain.trades import Trade, in_shrink_order
from botsvc.services.base.connections import AccountConnection
from botsvc.storage.repositories import trades


class Waiting(Exception):
    """The exit cannot go on just now, though nothing has failed. The message says what it waits for."""


@dataclass
class ExitProgress:
    """What the attempts at one position's exit remember between them. None of it is needed after a restart."""

    started_at: float = field(default_factory=time.monotonic)
    # The attempts in a row that closed nothing, and what held up the last one.
    failures: int = 0
    cause: str | None = None
    # Whether it is the bound on the price that holds the exit back, and whether its order rests there.
    is_bounded: bool = False
    is_resting: bool = False
    # How many attempts were refused outright, and how many of them as too small.
    refusals: int = 0
    too_small: int = 0
    # The orders of unknown outcome that the exchange refused when they were repeated.
    not_repeatable: set[int] = field(default_factory=set)


@dataclass(frozen=True)
class CurrentExit:
    """The trades of one position that the next order is for, and the goal that decides its terms."""

    account_conn: AccountConnection
    ref: PositionRef
    goal: ExitGoal
    trades: list[Trade]
    # Whether these are all of the position's trades, and each is to be closed whole.
    is_whole: bool

    @classmethod
    def among(
        cls, account_conn: AccountConnection, ref: PositionRef, held: Sequence[Trade], refusals: int
    ) -> "CurrentExit | None":
        """Pick the most urgent goal, with the others that one order can serve as well. None if there is no goal.

        After each refusal the next goal gets its turn, so that one which cannot be met holds up no other.
        """
        goals = [(trade.goal, trade) for trade in in_shrink_order(held) if trade.goal]
        if not goals:
            return None
        by_urgency = sorted((goal for goal, _ in goals), key=lambda goal: (goal.limit is not None, goal.set_at))
        lead = by_urgency[refusals % len(by_urgency)]
        alike = [trade for goal, trade in goals if (goal.reason, goal.limit) == (lead.reason, lead.limit)]
        is_whole = len(alike) == len(held) and all(trade.to_exit == trade.quantity for trade in alike)
        return cls(account_conn, ref, lead, alike, is_whole)

    @property
    def wanted(self) -> Decimal:
        return sum((trade.to_exit for trade in self.trades), ZERO)

    def unchanged_trades(self, connection: Connection) -> list[Trade]:
        """Return the trades as stored, or nothing if a quantity or a goal has changed since they were read."""
        stored = [trades.get(connection, trade.id) for trade in self.trades]
        return stored if list(map(_terms, stored)) == list(map(_terms, self.trades)) else []


def _terms(trade: Trade) -> object:
    return trade.quantity, trade.goal and (trade.goal.down_to, trade.goal.set_at)


def no_takers(side: Side, limit: Decimal) -> str:
    """Say that the book has nothing for an exit at its bound."""
    who, way = ("buyers", "more") if side is Side.SELL else ("sellers", "less")
    return f"There are no {who} at {approximate(limit)} or {way}, and I do not trade further from the last fair price."
