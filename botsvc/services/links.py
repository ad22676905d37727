"""The open session of each account. This is the only place where a stored key is unsealed."""

import asyncio
from dataclasses import dataclass
from datetime import datetime

from botsvc.domain.errors import Refusal
from botsvc.domain.people import AccountLabel
from botsvc.exchanges.ports import Session, Venue
from botsvc.services.core import Core
from botsvc.storage import accounts
from botsvc.tasks import Tasks
from botsvc.vault import VaultError


@dataclass(frozen=True)
class Link:
    account_id: int
    user_id: int
    label: AccountLabel
    linked_at: datetime
    venue: Venue
    session: Session


class KeyUnusable(Refusal):
    pass


class Links:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._open: dict[int, Link] = {}
        self._retired: list[Link] = []
        self._lock = asyncio.Lock()
        self._tasks = Tasks()

    async def get(self, account_id: int) -> Link:
        if link := self._open.get(account_id):
            return link
        async with self._lock:
            if account_id not in self._open:
                self._open[account_id] = await self._unseal(account_id)
            return self._open[account_id]

    async def drop(self, account_id: int) -> None:
        """For an account whose key was replaced or removed."""
        async with self._lock:
            if link := self._open.pop(account_id, None):
                self._retired.append(link)
                self._tasks.spawn(self._close_later(link))

    async def close(self) -> None:
        await self._tasks.stop()
        for link in [*self._open.values(), *self._retired]:
            await link.session.close()

    async def _close_later(self, link: Link) -> None:
        # Closing under an order in flight would make it unknown.
        await asyncio.sleep(self._core.pace.placing_timeout_seconds)
        await link.session.close()
        self._retired.remove(link)

    async def _unseal(self, account_id: int) -> Link:
        core = self._core
        account = await core.db.read(accounts.get, account_id)
        sealed = await core.db.read(accounts.sealed_key, account_id)
        if sealed is None:
            raise Refusal(f"{account.name} has been disconnected.")
        try:
            credentials = core.vault.open(sealed, account.user_id, account.id)
        except VaultError as error:
            raise KeyUnusable(f"The stored key of {account.name} cannot be opened: {error}.") from None
        venue = core.venues[account.exchange]
        return Link(
            account.id, account.user_id, core.label(account), account.linked_at, venue, venue.session(credentials)
        )
