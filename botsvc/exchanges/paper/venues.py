"""The followed exchange's rules and prices, under Paper's name and with Paper's abilities."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from decimal import Decimal

from botsvc.common.timings import Timings
from botsvc.domain.amounts import ONE
from botsvc.domain.intents import MarginMode, TimeInForce
from botsvc.domain.markets import DayStats, LeverageRules, Market, MarketKind, MarketList, NotListed, Pair, Quote
from botsvc.exchanges.cache import QUOTE_MAX_AGE, RULES_MAX_AGE
from botsvc.exchanges.errors import Rejected
from botsvc.exchanges.paper import TITLE, fees
from botsvc.exchanges.paper.account import MARGIN_CURRENCY
from botsvc.exchanges.paper.prices import PriceCache
from botsvc.exchanges.paper.rules import require_margin_in
from botsvc.exchanges.ports import Capabilities, HasMarks, LeveragedVenue, StreamsMarks, Venue


class ProxyVenue:
    traits = Capabilities(
        TITLE, amends_quantity=True, fee_reserve_percent=fees.SPOT_PERCENT, times_in_force=frozenset(TimeInForce)
    )

    def __init__(self, followed: Venue, timings: Timings) -> None:
        self.followed = followed
        self.price_cache = PriceCache(followed, timings.eager_seconds)
        self._their_list: MarketList | None = None
        self._list = MarketList(TITLE, ())
        # Services ask what a venue can do by what it has, so these exist only where the followed one has them.
        if isinstance(followed, HasMarks):
            self.marks = followed.marks
        if isinstance(followed, StreamsMarks):
            self.mark_stream = followed.mark_stream

    async def markets(self, max_age: float = RULES_MAX_AGE) -> MarketList:
        theirs = await self.followed.markets(max_age)
        if theirs is not self._their_list:
            self._their_list, self._list = theirs, MarketList(TITLE, (each for each in theirs if _offers(each.pair)))
        return self._list

    async def quote(self, pair: Pair, max_age: float = QUOTE_MAX_AGE) -> Quote:
        with _in_our_name(pair):
            return await self.followed.quote(pair, max_age)

    async def day_stats(self, pair: Pair) -> DayStats:
        with _in_our_name(pair):
            return await self.followed.day_stats(pair)

    async def market(self, pair: Pair) -> Market:
        """The rules that an order is held to."""
        try:
            return (await self.markets()).of(pair)
        except NotListed as refusal:
            raise Rejected(str(refusal)) from None


class PerpetualProxyVenue(ProxyVenue):
    traits = replace(
        ProxyVenue.traits,
        fee_reserve_percent=fees.TAKER_PERCENT,
        stop_limit_orders=True,
        stop_market_orders=True,
        changes_margin=True,
        margins={MARGIN_CURRENCY: tuple(MarginMode)},
        nets_positions=True,
    )

    async def market(self, pair: Pair) -> Market:
        return await self.rules(pair)

    async def rules(self, pair: Pair) -> Market:
        require_margin_in(pair.quote)
        assert isinstance(self.followed, LeveragedVenue)
        with _in_our_name(pair):
            market = await self.followed.rules(pair)
        return replace(market, lending=replace(market.lending or LeverageRules(), fee_percent=fees.TAKER_PERCENT))

    async def rate(self, currency: str) -> Decimal:
        require_margin_in(currency)
        return ONE


def _offers(pair: Pair) -> bool:
    return pair.kind is MarketKind.SPOT or pair.quote == MARGIN_CURRENCY


@contextmanager
def _in_our_name(pair: Pair) -> Iterator[None]:
    try:
        yield
    except Rejected as error:
        raise Rejected(f"{TITLE} cannot follow {pair.symbol}: {error}") from None
