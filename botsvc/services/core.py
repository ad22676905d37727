"""What every service is built from."""

from collections.abc import Mapping
from dataclasses import dataclass

from botsvc.clock import Clock
from botsvc.config import Settings
from botsvc.domain.people import Account, AccountLabel
from botsvc.exchanges.ports import Venue
from botsvc.pace import Pace
from botsvc.storage.database import Database
from botsvc.vault import Vault


@dataclass(frozen=True)
class Core:
    settings: Settings
    db: Database
    vault: Vault
    venues: Mapping[str, Venue]
    clock: Clock
    pace: Pace

    def label(self, account: Account) -> AccountLabel:
        return AccountLabel(account.name, self.venues[account.exchange].traits.title)
