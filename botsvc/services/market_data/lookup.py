"""Looks up a market, its rules and its best prices on a venue."""

import asyncio
from contextlib import suppress
from decimal import Decimal

from botsvc.domain.markets import Market, MarketName, NotListed, Pair, Quote
from botsvc.exchanges.cache import NEW_MARKET_MAX_AGE
from botsvc.exchanges.errors import ExchangeError
from botsvc.exchanges.ports import Venue
from botsvc.services.base.connections import AccountConnection

_OPTIONAL_QUOTE_SECONDS = 1.5


async def find_market(venue: Venue, name: MarketName) -> Market:
    """Return the named market, which may be inactive, or raise NotListed.

    If it is missing or inactive in the cached list, look again in a newer one.
    """
    with suppress(NotListed):
        if (market := (await venue.markets()).find(name)).active:
            return market
    return (await venue.markets(NEW_MARKET_MAX_AGE)).find(name)


async def optional_quote(venue: Venue, pair: Pair, max_age: float = 1) -> Quote | None:
    """Return the best bid and ask, or None if the exchange fails or is slow."""
    with suppress(ExchangeError, TimeoutError):
        async with asyncio.timeout(_OPTIONAL_QUOTE_SECONDS):
            return await venue.quote(pair, max_age)
    return None


async def market_rules_for(account_conn: AccountConnection, pair: Pair) -> Market:
    """Return the pair's trading rules in the connection's kind of market."""
    return (
        await account_conn.leveraged_venue.rules(pair)
        if account_conn.is_leveraged
        else (await account_conn.venue.markets()).of(pair)
    )


async def optional_last_price(venue: Venue, pair: Pair) -> Decimal | None:
    """Return the price of the market's last trade, or None if the exchange gives none, fails or is slow."""
    with suppress(ExchangeError, TimeoutError):
        async with asyncio.timeout(_OPTIONAL_QUOTE_SECONDS):
            return (await venue.day_stats(pair)).last
    return None
