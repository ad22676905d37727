"""Reports each account's status, and suggests markets to trade."""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass

from botsvc.domain.accounts import Account, AccountLabel, Health, User
from botsvc.domain.markets import MarketKind, Pair, Side
from botsvc.domain.orders import LIVE, OrderStatus
from botsvc.domain.plans import spent_asset
from botsvc.exchanges.errors import ExchangeError
from botsvc.exchanges.ports import Venue
from botsvc.services.base.context import ServiceContext
from botsvc.services.portfolio.balances import BalanceService
from botsvc.services.reconciliation.supervisor import SyncSupervisor
from botsvc.storage.repositories import accounts, orders, poll_state, positions

_POPULAR_COINS = ("BTC", "ETH", "SOL", "XRP")
_POPULAR_CURRENCIES = ("USDT", "INR")
_MAX_SUGGESTIONS = 6
_SUGGESTION_TIMEOUT_SECONDS = 2


@dataclass(frozen=True)
class AccountStatus:
    """An account's connection state and open counts, as /status shows them."""

    account: Account
    label: AccountLabel
    # None where the exchange has no stream.
    stream_is_up: bool | None
    seconds_since_seen: float | None
    open_orders: int
    unknown_orders: int
    positions: int
    # The secondary kinds of market that cannot be read.
    unread: list[MarketKind]


class Overview:
    """Builds the status of a user's accounts, and the markets to offer on buttons."""

    def __init__(
        self, context: ServiceContext, balance_service: BalanceService, sync_supervisor: SyncSupervisor
    ) -> None:
        self._context = context
        self._balance_service = balance_service
        self._sync_supervisor = sync_supervisor

    async def status(self, user: User) -> list[AccountStatus]:
        statuses = []
        for account in await self._context.db.read(accounts.of_user, user.id):
            live = await self._context.db.read(orders.in_states, LIVE, [account.id])
            unknown = sum(order.state is OrderStatus.UNKNOWN for order in live)
            stream_is_up, since_seen = await self._last_seen(account)
            statuses.append(
                AccountStatus(
                    account=account,
                    label=self._context.label(account),
                    stream_is_up=stream_is_up,
                    seconds_since_seen=since_seen,
                    open_orders=len(live) - unknown,
                    unknown_orders=unknown,
                    positions=len(await self._context.db.read(positions.open_on, [account.id])),
                    unread=await self._unreadable_kinds(account),
                )
            )
        return statuses

    async def suggest_markets(self, user: User, kind: MarketKind, side: Side | None) -> list[str]:
        """Return a few market names to offer as buttons, the best-known first.

        With a `side`, as for a spot trade, keep only the markets that the user has the funds for. Only a sell offers
        coins that are not well known.
        """
        pairs: list[Pair] = []
        with suppress(ExchangeError, TimeoutError):
            async with asyncio.timeout(_SUGGESTION_TIMEOUT_SECONDS):
                for venue in await self._venues(user, kind):
                    pairs += [m.pair for m in await venue.markets() if m.active and m.pair.quote in _POPULAR_CURRENCIES]
                if side is not None:
                    wallets = [each for each in await self._balance_service.of_user(user) if each.kind is kind]
                    free = {balance.asset for wallet in wallets for balance in wallet.balances if balance.free}
                    pairs = [pair for pair in pairs if spent_asset(pair, side) in free]
        ranks = {coin: rank for rank, coin in enumerate(_POPULAR_COINS)}
        pairs = [pair for pair in pairs if side is Side.SELL or pair.base in ranks]
        pairs.sort(key=lambda pair: (ranks.get(pair.base, len(ranks)), _POPULAR_CURRENCIES.index(pair.quote)))
        return list(dict.fromkeys(pair.base + pair.quote for pair in pairs))[:_MAX_SUGGESTIONS]

    async def _unreadable_kinds(self, account: Account) -> list[MarketKind]:
        """Return the account's secondary kinds of market that cannot be read, from its syncs or else the database."""
        if syncs := self._sync_supervisor.of(account.id):
            return [each.account_conn.kind for each in syncs[1:] if each.monitor.health is not Health.OK]
        return [
            kind
            for kind in self._context.exchanges[account.exchange].venues
            if await self._context.db.read(poll_state.state_of, account.id, f"health of {kind}")
            not in (None, Health.OK)
        ]

    async def _last_seen(self, account: Account) -> tuple[bool | None, float | None]:
        """Return whether the account's stream is up, and the seconds since its last successful poll."""
        for sync in self._sync_supervisor.of(account.id)[:1]:
            seen_at = sync.monitor.seen_at
            return sync.stream.is_up if sync.stream else None, seen_at and time.monotonic() - seen_at
        stream_is_up, at = await self._context.db.read(accounts.last_seen, account.id)
        return stream_is_up, (self._context.clock() - at).total_seconds() if at else None

    async def _venues(self, user: User, kind: MarketKind) -> list[Venue]:
        """Return the venues of this kind on the user's exchanges, or on all if the user has no account."""
        linked = {account.exchange for account in await self._context.db.read(accounts.of_user, user.id)}
        exchanges = [exchange for name, exchange in self._context.exchanges.items() if name in linked or not linked]
        return [exchange.venues[kind] for exchange in exchanges if kind in exchange.venues]
