"""Finding a market, its rules and its best prices on a venue."""

import asyncio
from contextlib import suppress

from botsvc.domain.markets import Market, MarketName, NotListed, Pair, Quote
from botsvc.exchanges.cache import NEW_MARKET_MAX_AGE
from botsvc.exchanges.errors import ExchangeError
from botsvc.exchanges.ports import Venue
from botsvc.services.links import Link

_OPTIONAL_QUOTE_SECONDS = 1.5


async def find_market(venue: Venue, name: MarketName) -> Market:
    """A market that is missing or stopped in an old list is looked for again in a new one."""
    with suppress(NotListed):
        if (market := (await venue.markets()).find(name)).active:
            return market
    return (await venue.markets(NEW_MARKET_MAX_AGE)).find(name)


async def optional_quote(venue: Venue, pair: Pair, max_age: float = 1) -> Quote | None:
    with suppress(ExchangeError, TimeoutError):
        async with asyncio.timeout(_OPTIONAL_QUOTE_SECONDS):
            return await venue.quote(pair, max_age)
    return None


async def rules_of(link: Link, pair: Pair) -> Market:
    return await link.lender.rules(pair) if link.is_leveraged else (await link.venue.markets()).of(pair)
