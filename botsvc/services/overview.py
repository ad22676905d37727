"""Read-only answers: balances, prices, and how each account is doing."""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass

from botsvc.domain.errors import Refusal
from botsvc.domain.intents import Side
from botsvc.domain.markets import Balance, DayStats, MarketName, NotListed, Pair, Quote
from botsvc.domain.orders import LIVE, State
from botsvc.domain.people import Account, AccountLabel, User
from botsvc.domain.plans import spent_asset
from botsvc.exchanges.errors import ExchangeError
from botsvc.exchanges.ports import Venue
from botsvc.services.core import Core
from botsvc.services.links import Links
from botsvc.services.names import linked_accounts
from botsvc.services.planning import find_market
from botsvc.services.watchers import Watchers
from botsvc.storage import accounts, orders

_POPULAR_COINS = ("BTC", "ETH", "SOL", "XRP")
_POPULAR_CURRENCIES = ("USDT", "INR")
_SUGGESTIONS = 6
_SUGGESTION_SECONDS = 2


@dataclass(frozen=True)
class Holdings:
    account: AccountLabel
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


class Overview:
    def __init__(self, core: Core, links: Links, watchers: Watchers) -> None:
        self._core = core
        self._links = links
        self._watchers = watchers

    async def balances(self, user: User, account_name: str | None = None) -> list[Holdings]:
        chosen = await self._core.db.read(linked_accounts, user, account_name)
        return list(await asyncio.gather(*map(self._holdings, chosen)))

    async def prices(self, user: User, name: MarketName) -> list[PriceLine | str]:
        """From the user's exchanges, or from all before one is linked. A str says why one could not answer."""
        answers = await asyncio.gather(*(_price(venue, name) for venue in await self._venues(user)))
        if lines := [answer for answer in answers if not isinstance(answer, NotListed)]:
            return lines
        raise max((miss for miss in answers if isinstance(miss, NotListed)), key=lambda miss: bool(miss.options))

    async def status(self, user: User) -> list[AccountStatus]:
        statuses = []
        for account in await self._core.db.read(accounts.of_user, user.id):
            live = await self._core.db.read(orders.in_states, LIVE, [account.id])
            unknown = sum(order.state is State.UNKNOWN for order in live)
            watcher = self._watchers.of(account.id)
            seen_at = watcher.monitor.seen_at if watcher else None
            statuses.append(
                AccountStatus(
                    account=account,
                    label=self._core.label(account),
                    stream_is_up=watcher.stream.is_up if watcher and watcher.stream else None,
                    seconds_since_seen=None if seen_at is None else time.monotonic() - seen_at,
                    open_orders=len(live) - unknown,
                    unknown_orders=unknown,
                )
            )
        return statuses

    async def suggest_markets(self, user: User, side: Side | None) -> list[str]:
        """For buttons: well-known markets, and for a trade only those that the user has the funds for."""
        pairs: list[Pair] = []
        with suppress(ExchangeError, TimeoutError):
            async with asyncio.timeout(_SUGGESTION_SECONDS):
                for venue in await self._venues(user):
                    pairs += [m.pair for m in await venue.markets() if m.active and m.pair.quote in _POPULAR_CURRENCIES]
                if side is not None:
                    held = [each.balances for each in await self.balances(user) if isinstance(each.balances, list)]
                    free = {balance.asset for balances in held for balance in balances if balance.free}
                    pairs = [pair for pair in pairs if spent_asset(pair, side) in free]
        ranks = {coin: rank for rank, coin in enumerate(_POPULAR_COINS)}
        pairs = [pair for pair in pairs if side is Side.SELL or pair.base in ranks]
        pairs.sort(key=lambda pair: (ranks.get(pair.base, len(ranks)), _POPULAR_CURRENCIES.index(pair.quote)))
        return list(dict.fromkeys(pair.symbol for pair in pairs))[:_SUGGESTIONS]

    async def _venues(self, user: User) -> list[Venue]:
        theirs = {account.exchange for account in await self._core.db.read(accounts.of_user, user.id)}
        return [venue for name, venue in self._core.venues.items() if name in theirs or not theirs]

    async def _holdings(self, account: Account) -> Holdings:
        try:
            balances = await (await self._links.get(account.id)).session.balances()
        except (ExchangeError, Refusal) as error:
            return Holdings(self._core.label(account), str(error))
        return Holdings(self._core.label(account), balances)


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
