"""The input and the output of a position monitor's checks."""

from collections.abc import Callable
from dataclasses import dataclass

from sqlalchemy import Connection

from botsvc.domain.accounts import Account
from botsvc.domain.liquidation import WarningState
from botsvc.domain.markets import Pair
from botsvc.domain.positions import AccountPositions
from botsvc.domain.preferences import Preferences
from botsvc.storage.repositories.emulated_stops import EmulatedStop

# A database write that a check has found necessary. The guard runs one monitor's writes in one transaction.
PendingWrite = Callable[[Connection], None]


@dataclass(frozen=True)
class MonitorState:
    """All that a position monitor knows about an account in one kind of market, apart from the mark prices."""

    account: Account
    preferences: Preferences
    # The open positions. On spot, the trades that have a stop.
    exposure: AccountPositions
    # The stored warnings, by subject: one position, the cross-margin pool, or stale data.
    warnings: dict[str, WarningState]
    stops: list[EmulatedStop]

    @property
    def pairs(self) -> set[Pair]:
        return {position.ref.pair for position in self.exposure.positions}
