"""CoinDCX's margin markets, which are its spot markets with leverage limits."""

from dataclasses import replace
from decimal import Decimal

from botsvc.domain.amounts import ONE
from botsvc.domain.markets import DayStats, Market, MarketKind, MarketList, Pair, Quote
from botsvc.exchanges.cache import QUOTE_MAX_AGE, RULES_MAX_AGE
from botsvc.exchanges.coindcx.rest import TITLE
from botsvc.exchanges.coindcx.spot.venue import SpotVenue
from botsvc.exchanges.ports import Capabilities


def spot_pair(pair: Pair) -> Pair:
    return replace(pair, kind=MarketKind.SPOT)


class MarginVenue:
    """CoinDCX's public margin data, all read through the spot venue."""

    traits = Capabilities(
        TITLE,
        amends_price=False,
        fee_reserve_percent=SpotVenue.traits.fee_reserve_percent,
        stop_limit_orders=True,
        holds_stops=True,
        changes_margin=True,
        closes_part=False,
    )

    def __init__(self, spot: SpotVenue) -> None:
        self._spot = spot

    async def markets(self, max_age: float = RULES_MAX_AGE) -> MarketList:
        return (await self._spot.catalogue.get(max_age)).margin_markets

    async def rules(self, pair: Pair) -> Market:
        return (await self.markets()).of(pair)

    async def quote(self, pair: Pair, max_age: float = QUOTE_MAX_AGE) -> Quote:
        return await self._spot.quote(spot_pair(pair), max_age)

    async def day_stats(self, pair: Pair) -> DayStats:
        return await self._spot.day_stats(spot_pair(pair))

    async def rate(self, currency: str) -> Decimal:
        return ONE
