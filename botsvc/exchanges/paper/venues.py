"""Paper-trading venues, which serve the followed exchange's rules and prices with Paper's name and capabilities."""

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
    """A paper venue that forwards requests for market data to a real one. Spot uses it as it is."""

    traits = Capabilities(
        TITLE, amends_quantity=True, fee_reserve_percent=fees.SPOT_PERCENT, times_in_force=frozenset(TimeInForce)
    )

    def __init__(self, followed: Venue, timings: Timings) -> None:
        self.followed = followed
        self.price_cache = PriceCache(followed, timings.eager_seconds)
        self._followed_markets: MarketList | None = None
        self._markets = MarketList(TITLE, ())
        # Services detect a venue's features by its attributes, so these exist only if the followed venue has them.
        if isinstance(followed, HasMarks):
            self.marks = followed.marks
        if isinstance(followed, StreamsMarks):
            self.mark_stream = followed.mark_stream

    async def markets(self, max_age: float = RULES_MAX_AGE) -> MarketList:
        latest = await self.followed.markets(max_age)
        if latest is not self._followed_markets:
            self._followed_markets, self._markets = (
                latest,
                MarketList(TITLE, (each for each in latest if _is_offered(each.pair))),
            )
        return self._markets

    async def quote(self, pair: Pair, max_age: float = QUOTE_MAX_AGE) -> Quote:
        with _rejected_as_paper(pair):
            return await self.followed.quote(pair, max_age)

    async def day_stats(self, pair: Pair) -> DayStats:
        with _rejected_as_paper(pair):
            return await self.followed.day_stats(pair)

    async def market(self, pair: Pair) -> Market:
        """Return the rules that an order in this market must meet, or raise `Rejected` if it is not listed."""
        try:
            return (await self.markets()).of(pair)
        except NotListed as refusal:
            raise Rejected(str(refusal)) from None


class PerpetualProxyVenue(ProxyVenue):
    """A paper venue for the followed exchange's USDT perpetuals, with Paper's own fees."""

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
        with _rejected_as_paper(pair):
            market = await self.followed.rules(pair)
        return replace(market, lending=replace(market.lending or LeverageRules(), fee_percent=fees.TAKER_PERCENT))

    async def rate(self, currency: str) -> Decimal:
        require_margin_in(currency)
        return ONE


def _is_offered(pair: Pair) -> bool:
    return pair.kind is MarketKind.SPOT or pair.quote == MARGIN_CURRENCY


@contextmanager
def _rejected_as_paper(pair: Pair) -> Iterator[None]:
    """Reword a rejection from the followed exchange, to say that Paper cannot follow the pair."""
    try:
        yield
    except Rejected as error:
        raise Rejected(f"{TITLE} cannot follow {pair.symbol}: {error}") from None
