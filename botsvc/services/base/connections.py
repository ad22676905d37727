"""Opens and caches each account's exchange sessions.

This is the only service that decrypts a stored API key.
"""

import asyncio
from collections.abc import Container
from dataclasses import dataclass
from datetime import datetime

from botsvc.common.tasks import Tasks
from botsvc.common.vault import VaultError
from botsvc.domain.accounts import AccountLabel
from botsvc.domain.amounts import ZERO
from botsvc.domain.errors import Refusal
from botsvc.domain.markets import Balance, MarketKind
from botsvc.exchanges.ports import LeveragedSession, LeveragedVenue, Session, Venue
from botsvc.services.base.context import ServiceContext, market_kind_not_supported
from botsvc.storage.repositories import accounts


@dataclass(frozen=True)
class AccountConnection:
    """One account's session and venue for one kind of market."""

    account_id: int
    user_id: int
    label: AccountLabel
    linked_at: datetime
    kind: MarketKind
    # True for the exchange's first kind of market, whose polls decide the account's health.
    is_primary: bool
    venue: Venue
    session: Session

    @property
    def is_leveraged(self) -> bool:
        return self.kind is not MarketKind.SPOT

    @property
    def nets_positions(self) -> bool:
        """Whether an order against a position reduces it, rather than opening an opposite one."""
        return self.venue.traits.nets_positions

    @property
    def leveraged_session(self) -> LeveragedSession:
        assert isinstance(self.session, LeveragedSession)
        return self.session

    @property
    def leveraged_venue(self) -> LeveragedVenue:
        assert isinstance(self.venue, LeveragedVenue)
        return self.venue


class KeyUnusable(Refusal):
    """An account's stored key cannot be decrypted."""


class AccountConnections:
    """A cache of each account's connections, opened on first use."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context
        self._open: dict[int, list[AccountConnection]] = {}
        self._retired: list[AccountConnection] = []
        self._lock = asyncio.Lock()
        self._tasks = Tasks()

    async def all_of(self, account_id: int) -> list[AccountConnection]:
        """Return the account's connections, one for each kind of market, with the primary first."""
        if account_conns := self._open.get(account_id):
            return account_conns
        async with self._lock:
            if account_id not in self._open:
                self._open[account_id] = await self._connect(account_id)
            return self._open[account_id]

    async def get(self, account_id: int, kind: MarketKind) -> AccountConnection:
        """Return the connection for one kind of market. Raise NotListed if the exchange does not support it."""
        account_conns = await self.all_of(account_id)
        for account_conn in account_conns:
            if account_conn.kind is kind:
                return account_conn
        raise market_kind_not_supported(
            account_conns[0].label.exchange_title, kind, [account_conn.kind for account_conn in account_conns]
        )

    async def drop(self, account_id: int) -> None:
        """Forget an account's connections, as when its key is replaced or removed, and close them after a delay."""
        async with self._lock:
            if account_conns := self._open.pop(account_id, None):
                self._retired.append(account_conns[0])
                self._tasks.spawn(self._close_later(account_conns[0]))

    async def drop_all(self, account_ids: Container[int]) -> None:
        for account_id in [each for each in self._open if each in account_ids]:
            await self.drop(account_id)

    async def close(self) -> None:
        await self._tasks.stop()
        for account_conn in [*(account_conns[0] for account_conns in self._open.values()), *self._retired]:
            await account_conn.session.close()

    async def _close_later(self, account_conn: AccountConnection) -> None:
        # Closing the session while an order is in flight would leave that order's outcome unknown.
        await asyncio.sleep(self._context.timings.placing_timeout_seconds)
        await account_conn.session.close()
        self._retired.remove(account_conn)

    async def _connect(self, account_id: int) -> list[AccountConnection]:
        """Decrypt the account's key, and open a connection for each kind of market."""
        context = self._context
        account = await context.db.read(accounts.get, account_id)
        sealed = await context.db.read(accounts.sealed_key, account_id)
        if sealed is None:
            raise Refusal(f"{account.name} has been disconnected.")
        try:
            credentials = context.vault.open(sealed, account.user_id, account.id)
        except VaultError as error:
            raise KeyUnusable(f"The stored key of {account.name} cannot be opened: {error}.") from None
        exchange = context.exchanges[account.exchange]
        sessions, label = exchange.sessions(credentials), context.label(account)
        return [
            AccountConnection(
                account_id=account.id,
                user_id=account.user_id,
                label=label,
                linked_at=account.linked_at,
                kind=kind,
                is_primary=index == 0,
                venue=venue,
                session=sessions[kind],
            )
            for index, (kind, venue) in enumerate(exchange.venues.items())
        ]


async def balance_of(account_conn: AccountConnection, asset: str) -> Balance:
    """Read one asset's balance from the exchange. It is zero if the exchange does not list the asset."""
    return next(
        (each for each in await account_conn.session.balances() if each.asset == asset), Balance(asset, ZERO, ZERO)
    )
