"""Reads the market's rules and prices for an exit's next order."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal

from botsvc.domain.errors import Refusal
from botsvc.domain.exit_goals import ExitReason
from botsvc.domain.exit_plans import ExitPrice, price_exit
from botsvc.domain.exit_prices import MAX_SLIPPAGE_PERCENT, BookTop, can_absorb
from botsvc.domain.markets import Market, Pair, Quote
from botsvc.exchanges.data_ports import ShowsBook
from botsvc.exchanges.errors import ExchangeError
from botsvc.services.base.connections import AccountConnection
from botsvc.services.base.context import ServiceContext, underlying_venue
from botsvc.services.exits.current_exit import CurrentExit
from botsvc.services.market_data.lookup import market_rules_for, optional_last_price, optional_quote
from botsvc.services.market_data.mark_prices import MarkFeeds

_DEPTH_SECONDS = 1.5


@dataclass(frozen=True)
class PricedExit:
    """A market's rules, and the price of an exit's next order in it."""

    market: Market
    # None if no price could be read. A whole position can often be closed without one.
    price: ExitPrice | None
    believable: Decimal | None
    # Whether the book was read, and its spread is far wider than usual or it is too thin for the exit.
    is_hollow: bool

    def require(self) -> ExitPrice:
        """Return the price, or raise a Refusal if there is none."""
        if self.price is None:
            raise Refusal(f"The exchange shows no price for {self.market.pair.symbol}.")
        return self.price


class ExitPricer:
    """Prices exits from the order book, and from the mark or the last trade where the book is hollow or unreadable."""

    def __init__(self, context: ServiceContext, feeds: MarkFeeds) -> None:
        self._context = context
        self._feeds = feeds

    async def price(self, exit_: CurrentExit, *, is_retry: bool) -> PricedExit:
        """Price an exit's next order. Raise a Refusal while the market is halted."""
        priced, is_thin = await asyncio.gather(self._price(exit_, is_retry), self._is_too_thin(exit_))
        return replace(priced, is_hollow=priced.is_hollow or is_thin)

    async def _is_too_thin(self, exit_: CurrentExit) -> bool:
        """Return whether a stop that could close at market would take the price past the widest bound."""
        account_conn, venue = exit_.account_conn, underlying_venue(exit_.account_conn.venue)
        may_go_at_market = account_conn.is_leveraged and account_conn.venue.traits.closes_whole_at_market
        if exit_.goal.reason is ExitReason.STOP_LOSS and may_go_at_market and isinstance(venue, ShowsBook):
            with suppress(ExchangeError, TimeoutError):
                async with asyncio.timeout(_DEPTH_SECONDS):
                    return not can_absorb(await venue.book(exit_.ref.pair), exit_.ref.side, exit_.wanted)
        return False

    async def _price(self, exit_: CurrentExit, is_retry: bool) -> PricedExit:
        account_conn, trade, goal = exit_.account_conn, exit_.trades[0], exit_.goal
        pair, venue, timings = trade.pair, account_conn.venue, self._context.timings
        market = await self._rules(account_conn, pair, is_retry)
        # A stop has just read the quote to confirm its trigger.
        is_first_try = goal.reason.is_trigger and not goal.attempts
        quote = await optional_quote(venue, pair, timings.hint_seconds if is_first_try else 0)
        book, witness = BookTop(trade.side, quote or Quote(None, None), trade.spread), None
        is_hollow = not book.is_usual(MAX_SLIPPAGE_PERCENT)
        if is_hollow and (account_conn.is_leveraged or quote is None):
            witness = (await self._feeds.of(venue).fresh([pair])).get(pair)
        elif is_hollow:
            witness = await optional_last_price(venue, pair)
        if quote is None and witness:
            book = BookTop(trade.side, Quote(witness, witness), trade.spread)
        elif quote is None:
            # The book may only be slow.
            try:
                book = BookTop(trade.side, await venue.quote(pair, 0), trade.spread)
            except ExchangeError:
                if not goal.rests:
                    return PricedExit(market, None, None, is_hollow=False)
        believable = book.believable_price(witness, goal.price) or goal.limit
        slippage = self._context.settings.slippage_percent
        price = price_exit(goal, book, believable, market, slippage) if believable else None
        return PricedExit(market, price, believable, is_hollow and quote is not None)

    async def _rules(self, account_conn: AccountConnection, pair: Pair, is_retry: bool) -> Market:
        """Return the market's rules. They are read again after a failure, and while they show a halt."""
        market = await market_rules_for(account_conn, pair)
        if account_conn.is_leveraged or (market.active and not is_retry):
            return market
        market = (await account_conn.venue.markets(self._context.timings.refire_seconds)).of(pair)
        if not market.active:
            raise Refusal(f"{account_conn.label.exchange_title} has halted trading in {pair.symbol}.")
        return market
