"""Read-only answers: balances, prices, and how each account is doing."""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass, replace

from botsvc.domain.errors import Refusal
from botsvc.domain.markets import Balance, DayStats, MarketKind, MarketName, NotListed, Pair, Quote, Side
from botsvc.domain.orders import LIVE, State
from botsvc.domain.people import Account, AccountLabel, Health, User
from botsvc.domain.plans import spent_asset
from botsvc.exchanges.errors import ExchangeError, Rejected
from botsvc.exchanges.ports import Venue
from botsvc.services.core import Core
from botsvc.services.links import Links
from botsvc.services.names import linked_accounts
from botsvc.services.planning import find_market
from botsvc.services.watchers import Watchers
from botsvc.storage import accounts, orders, positions

_POPULAR_COINS = ("BTC", "ETH", "SOL", "XRP")
_POPULAR_CURRENCIES = ("USDT", "INR")
_SUGGESTIONS = 6
_SUGGESTION_SECONDS = 2


@dataclass(frozen=True)
class Holdings:
    account: AccountLabel
    kind: MarketKind
    # Or why they could not be read.
    balances: list[Balance] | str


@dataclass(frozen=True)
class PriceLine:
    exchange_title: str
    pair: Pair
    quote: Quote
    day: DayStats | None


@dataclass(frozen=True)
class AccountStatus:
    account: Account
    label: AccountLabel
    # None where the exchange has no stream.
    stream_is_up: bool | None
    seconds_since_seen: float | None
    open_orders: int
    unknown_orders: int
    positions: int
    # Its other kinds of market that cannot be read.
    unread: list[MarketKind]


class Overview:
    def __init__(self, core: Core, links: Links, watchers: Watchers) -> None:
        self._core = core
        self._links = links
        self._watchers = watchers

    async def balances(self, user: User, account_name: str | None = None) -> list[Holdings]:
        chosen = await self._core.db.read(linked_accounts, user, account_name)
        return [wallet for wallets in await asyncio.gather(*map(self._wallets, chosen)) for wallet in wallets]

    async def prices(self, user: User, name: MarketName) -> list[PriceLine | str]:
        """From the user's exchanges, or from all before one is linked. A str says why one could not answer."""
        venues = await self._venues(user, name.kind) or await self._venues(user, MarketKind.PERPETUAL)
        if not venues:
            raise Refusal(f"None of your exchanges has {name.kind.markets}.")
        answers = await asyncio.gather(*(_price(venue, replace(name, kind=kind)) for kind, venue in venues))
        if lines := [answer for answer in answers if not isinstance(answer, NotListed)]:
            return lines
        raise max((miss for miss in answers if isinstance(miss, NotListed)), key=NotListed.helpfulness)

    async def status(self, user: User) -> list[AccountStatus]:
        statuses = []
        for account in await self._core.db.read(accounts.of_user, user.id):
            live = await self._core.db.read(orders.in_states, LIVE, [account.id])
            unknown = sum(order.state is State.UNKNOWN for order in live)
            watchers = self._watchers.of(account.id)
            watcher = next(iter(watchers), None)
            seen_at = watcher.monitor.seen_at if watcher else None
            statuses.append(
                AccountStatus(
                    account=account,
                    label=self._core.label(account),
                    stream_is_up=watcher.stream.is_up if watcher and watcher.stream else None,
                    seconds_since_seen=None if seen_at is None else time.monotonic() - seen_at,
                    open_orders=len(live) - unknown,
                    unknown_orders=unknown,
                    positions=len(await self._core.db.read(positions.open_on, [account.id])),
                    unread=[each.link.kind for each in watchers[1:] if each.monitor.health is not Health.OK],
                )
            )
        return statuses

    async def suggest_markets(self, user: User, kind: MarketKind, side: Side | None) -> list[str]:
        """For buttons: well-known markets, and for a spot trade only those that the user has the funds for."""
        pairs: list[Pair] = []
        with suppress(ExchangeError, TimeoutError):
            async with asyncio.timeout(_SUGGESTION_SECONDS):
                for _, venue in await self._venues(user, kind):
                    pairs += [m.pair for m in await venue.markets() if m.active and m.pair.quote in _POPULAR_CURRENCIES]
                if side is not None:
                    wallets = [each for each in await self.balances(user) if each.kind is kind]
                    held = [each.balances for each in wallets if isinstance(each.balances, list)]
                    free = {balance.asset for balances in held for balance in balances if balance.free}
                    pairs = [pair for pair in pairs if spent_asset(pair, side) in free]
        ranks = {coin: rank for rank, coin in enumerate(_POPULAR_COINS)}
        pairs = [pair for pair in pairs if side is Side.SELL or pair.base in ranks]
        pairs.sort(key=lambda pair: (ranks.get(pair.base, len(ranks)), _POPULAR_CURRENCIES.index(pair.quote)))
        return list(dict.fromkeys(pair.base + pair.quote for pair in pairs))[:_SUGGESTIONS]

    async def _venues(self, user: User, kind: MarketKind) -> list[tuple[MarketKind, Venue]]:
        theirs = {account.exchange for account in await self._core.db.read(accounts.of_user, user.id)}
        exchanges = [exchange for name, exchange in self._core.exchanges.items() if name in theirs or not theirs]
        return [(kind, exchange.venues[kind]) for exchange in exchanges if kind in exchange.venues]

    async def _wallets(self, account: Account) -> list[Holdings]:
        """Margin orders draw on the spot wallet. A further one is left out if it is empty, or closed to this key."""
        label = self._core.label(account)
        wallets: list[Holdings] = []
        for kind in self._core.exchanges[account.exchange].venues:
            if kind is MarketKind.MARGIN:
                continue
            try:
                balances = await (await self._links.get(account.id, kind)).session.balances()
            except (ExchangeError, Refusal) as error:
                if not wallets or not isinstance(error, Rejected):
                    wallets.append(Holdings(label, kind, str(error)))
                break
            if not wallets or any(balance.free or balance.held for balance in balances):
                wallets.append(Holdings(label, kind, balances))
        return wallets


async def _price(venue: Venue, name: MarketName) -> PriceLine | NotListed | str:
    try:
        market = await find_market(venue, name)
        if not market.active:
            return f"{venue.traits.title} has stopped trading in {market.pair.symbol}."
        quote = await venue.quote(market.pair)
    except NotListed as miss:
        return miss
    except ExchangeError as error:
        return str(error)
    day = None
    with suppress(ExchangeError):
        day = await venue.day_stats(market.pair)
    return PriceLine(venue.traits.title, market.pair, quote, day)
