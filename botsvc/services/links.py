"""The open sessions of each account. This is the only place where a stored key is unsealed."""

import asyncio
from collections.abc import Container
from dataclasses import dataclass
from datetime import datetime

from botsvc.domain.amounts import ZERO
from botsvc.domain.errors import Refusal
from botsvc.domain.markets import Balance, MarketKind
from botsvc.domain.people import AccountLabel
from botsvc.exchanges.ports import HoldsPositions, Lends, Session, Venue
from botsvc.services.core import Core, not_traded
from botsvc.storage import accounts
from botsvc.tasks import Tasks
from botsvc.vault import VaultError


@dataclass(frozen=True)
class Link:
    """One account, in one kind of market."""

    account_id: int
    user_id: int
    label: AccountLabel
    linked_at: datetime
    kind: MarketKind
    # Whether the account's health is judged by this one.
    is_first: bool
    venue: Venue
    session: Session

    @property
    def is_leveraged(self) -> bool:
        return self.kind is not MarketKind.SPOT

    @property
    def nets(self) -> bool:
        return self.venue.traits.nets_positions

    @property
    def holder(self) -> HoldsPositions:
        assert isinstance(self.session, HoldsPositions)
        return self.session

    @property
    def lender(self) -> Lends:
        assert isinstance(self.venue, Lends)
        return self.venue


class KeyUnusable(Refusal):
    pass


class Links:
    def __init__(self, core: Core) -> None:
        self._core = core
        self._open: dict[int, list[Link]] = {}
        self._retired: list[Link] = []
        self._lock = asyncio.Lock()
        self._tasks = Tasks()

    async def all_of(self, account_id: int) -> list[Link]:
        if links := self._open.get(account_id):
            return links
        async with self._lock:
            if account_id not in self._open:
                self._open[account_id] = await self._unseal(account_id)
            return self._open[account_id]

    async def get(self, account_id: int, kind: MarketKind) -> Link:
        links = await self.all_of(account_id)
        for link in links:
            if link.kind is kind:
                return link
        raise not_traded(links[0].label.exchange_title, kind, [link.kind for link in links])

    async def drop(self, account_id: int) -> None:
        """For an account whose key was replaced or removed."""
        async with self._lock:
            if links := self._open.pop(account_id, None):
                self._retired.append(links[0])
                self._tasks.spawn(self._close_later(links[0]))

    async def drop_all(self, account_ids: Container[int]) -> None:
        for account_id in [each for each in self._open if each in account_ids]:
            await self.drop(account_id)

    async def close(self) -> None:
        await self._tasks.stop()
        for link in [*(links[0] for links in self._open.values()), *self._retired]:
            await link.session.close()

    async def _close_later(self, link: Link) -> None:
        # Closing under an order in flight would make it unknown.
        await asyncio.sleep(self._core.pace.placing_timeout_seconds)
        await link.session.close()
        self._retired.remove(link)

    async def _unseal(self, account_id: int) -> list[Link]:
        core = self._core
        account = await core.db.read(accounts.get, account_id)
        sealed = await core.db.read(accounts.sealed_key, account_id)
        if sealed is None:
            raise Refusal(f"{account.name} has been disconnected.")
        try:
            credentials = core.vault.open(sealed, account.user_id, account.id)
        except VaultError as error:
            raise KeyUnusable(f"The stored key of {account.name} cannot be opened: {error}.") from None
        exchange = core.exchanges[account.exchange]
        sessions, whose = exchange.sessions(credentials), (account.id, account.user_id, core.label(account))
        return [
            Link(*whose, account.linked_at, kind, index == 0, venue, sessions[kind])
            for index, (kind, venue) in enumerate(exchange.venues.items())
        ]


async def balance_of(link: Link, asset: str) -> Balance:
    return next((each for each in await link.session.balances() if each.asset == asset), Balance(asset, ZERO, ZERO))
