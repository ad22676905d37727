"""Answers the chat's questions about a market: prices, order books and candles. No account is needed."""

import asyncio
from collections.abc import Awaitable
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from typing import TypeVar

from botsvc.domain.accounts import Health, User
from botsvc.domain.errors import AmbiguousInput, Refusal, listed
from botsvc.domain.market_data import Candle, OrderBook, PerpetualStatistics, PublicTrade
from botsvc.domain.markets import DayStats, MarketName, NotListed, Pair, Quote
from botsvc.exchanges.data_ports import HasCandles, HasReferencePrice, HasStatistics, ShowsBook, ShowsTrades
from botsvc.exchanges.errors import ExchangeError
from botsvc.exchanges.ports import Session, Venue
from botsvc.parsing.chat.price_alerts import candle_length
from botsvc.services.base.account_lookup import account_named
from botsvc.services.base.connections import AccountConnections
from botsvc.services.base.context import ServiceContext, underlying_venue
from botsvc.services.market_data.chart_levels import ChartLevel, read_chart_levels
from botsvc.services.market_data.lookup import find_market
from botsvc.storage.repositories import accounts

T = TypeVar("T")

_CANDLE_COUNT = 60
# One exchange that is down must not hold up an answer that the others can give.
_TIMEOUT_SECONDS = 4


@dataclass(frozen=True)
class Listing:
    """A market as listed on one exchange."""

    exchange: str
    title: str
    venue: Venue
    pair: Pair


@dataclass(frozen=True)
class PriceSummary:
    """A market's best prices on one exchange, with whatever further statistics could be read."""

    listing: Listing
    quote: Quote
    day: DayStats | None
    statistics: PerpetualStatistics | None
    reference: Decimal | None


class MarketQueries:
    """Looks up market data for a user, preferring the exchanges where they have accounts.

    In every method, `where` is the name of an account or an exchange to restrict the search to.
    """

    def __init__(self, context: ServiceContext, account_conns: AccountConnections) -> None:
        self._context = context
        self._account_conns = account_conns

    async def prices(self, user: User, name: MarketName, where: str | None) -> list[PriceSummary | str]:
        """Return the market's prices on each exchange that lists it, the user's own first.

        A str in the result says why one of the user's exchanges could not answer. Raise Refusal if no exchange could.
        """
        own, others = await self._exchanges(user, where)

        async def ask(exchange: str) -> PriceSummary | NotListed | str:
            found = await self._find(exchange, name)
            return (
                await _price_summary(found, await self._session(user, found)) if isinstance(found, Listing) else found
            )

        answers = dict(zip([*own, *others], await asyncio.gather(*map(ask, [*own, *others])), strict=True))
        if not any(isinstance(answer, PriceSummary) for answer in answers.values()):
            raise _best_refusal([answers[each] for each in own or others])
        return [
            answer
            for exchange, answer in answers.items()
            if isinstance(answer, PriceSummary) or (isinstance(answer, str) and exchange in own)
        ]

    async def listing(self, user: User, name: MarketName, where: str | None, port: type = object) -> Listing:
        """Return the market on the first exchange that lists it and whose venue implements `port`.

        The default account's exchange is tried first, then the user's others, then the rest.
        """
        own, others = await self._exchanges(user, where)
        misses: dict[str, NotListed | str] = {}
        for exchange in [*own, *others]:
            found = await self._find(exchange, name)
            if isinstance(found, Listing) and isinstance(found.venue, port):
                return found
            misses[exchange] = f"{found.title}'s API does not give that." if isinstance(found, Listing) else found
        raise _best_refusal([misses[each] for each in own or others])

    async def book(
        self, user: User, name: MarketName, where: str | None
    ) -> tuple[Listing, OrderBook, list[PublicTrade]]:
        """Return the market's listing, its order book, and its recent trades where the exchange gives them."""
        listing = await self.listing(user, name, where, ShowsBook)
        venue, pair = listing.venue, listing.pair
        assert isinstance(venue, ShowsBook)
        book = await venue.book(pair)
        return (
            listing,
            book,
            (await _optional(venue.recent_trades(pair)) or []) if isinstance(venue, ShowsTrades) else [],
        )

    async def candles(
        self, user: User, name: MarketName, length: timedelta, where: str | None
    ) -> tuple[Listing, list[Candle], list[timedelta]]:
        """Return the market's listing, its latest candles, and all the candle lengths that the exchange offers."""
        listing = await self.listing(user, name, where, HasCandles)
        venue = listing.venue
        assert isinstance(venue, HasCandles)
        if length not in venue.intervals:
            offered = [candle_length(each) for each in venue.intervals]
            raise AmbiguousInput(f"{listing.title} has candles of {listed(offered)}.", candle_length(length), offered)
        if not (candles := await venue.candles(listing.pair, length, _CANDLE_COUNT)):
            raise Refusal(f"{listing.title} has no candles of {listing.pair.symbol} yet.")
        return listing, candles, list(venue.intervals)

    async def chart_levels(self, user: User, pair: Pair) -> list[ChartLevel]:
        return await self._context.db.read(read_chart_levels, self._context, user, pair)

    async def _session(self, user: User, listing: Listing) -> Session | None:
        """Return the session of a healthy account that the user has on the listing's exchange, if any."""
        for account in await self._context.db.read(accounts.of_user, user.id):
            if account.exchange == listing.exchange and account.health is Health.OK:
                return (await self._account_conns.get(account.id, listing.pair.kind)).session
        return None

    async def _exchanges(self, user: User, where: str | None) -> tuple[list[str], list[str]]:
        """Return the names of the user's exchanges and of the others, or only of the one that `where` selects.

        A paper account stands for the exchanges that it follows.
        """
        exchanges = self._context.exchanges
        linked = await self._context.db.read(accounts.of_user, user.id)
        linked.sort(key=lambda account: account.id != user.default_account_id)
        names = [account.exchange for account in linked]
        if where:
            is_exchange = where.lower() in exchanges and where.lower() not in (each.name.lower() for each in linked)
            names = [where.lower() if is_exchange else account_named(linked, where).exchange]
        followed = [underlying_venue(venue) for name in names for venue in exchanges[name].venues.values()]
        own = [name for venue in followed for name, exchange in exchanges.items() if venue in exchange.venues.values()]
        others = [name for name in exchanges if name not in own and not exchanges[name].profile.is_paper]
        return list(dict.fromkeys(own)), [] if where else others

    async def _find(self, exchange: str, name: MarketName) -> Listing | NotListed | str:
        """Return the market's listing on one exchange, or NotListed, or a str that says why it is unavailable."""
        title, venue = (
            self._context.exchanges[exchange].profile.title,
            self._context.exchanges[exchange].venues.get(name.kind),
        )
        if venue is None:
            return NotListed(f"{title} has no {name.kind.markets}.", "", ())
        try:
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                market = await find_market(venue, name)
        except NotListed as miss:
            return miss
        except (ExchangeError, TimeoutError) as error:
            return str(error) or f"{title} did not answer in time."
        if not market.active:
            return f"{title} has stopped trading in {market.pair.symbol}."
        return Listing(exchange, title, venue, market.pair)


def _best_refusal(misses: list[PriceSummary | NotListed | str]) -> Refusal:
    """Return the failure reasons as one refusal, or if there are none, the most helpful NotListed."""
    if reasons := [miss for miss in misses if isinstance(miss, str)]:
        return Refusal(" ".join(reasons))
    return max((miss for miss in misses if isinstance(miss, NotListed)), key=NotListed.helpfulness)


async def _price_summary(listing: Listing, session: Session | None) -> PriceSummary | str:
    venue, pair = listing.venue, listing.pair
    try:
        async with asyncio.timeout(_TIMEOUT_SECONDS):
            quote = await venue.quote(pair)
    except (ExchangeError, TimeoutError) as error:
        return str(error) or f"{listing.title} did not answer in time."
    return PriceSummary(
        listing=listing,
        quote=quote,
        day=await _optional(venue.day_stats(pair)),
        statistics=await _optional(session.statistics(pair)) if isinstance(session, HasStatistics) else None,
        reference=await _optional(venue.reference_price(pair)) if isinstance(venue, HasReferencePrice) else None,
    )


async def _optional(request: Awaitable[T]) -> T | None:
    """Await a request, and return None if it fails or times out."""
    with suppress(ExchangeError, TimeoutError):
        async with asyncio.timeout(_TIMEOUT_SECONDS):
            return await request
    return None
