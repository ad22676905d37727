"""Paper-trading sessions, which fetch prices and then run a matching engine on the account."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Collection, Sequence
from contextlib import asynccontextmanager
from decimal import Decimal
from typing import Generic, TypeVar

from botsvc.common.clock import Clock
from botsvc.common.timings import Timings
from botsvc.domain.intents import ExitType
from botsvc.domain.markets import Balance, Market, MarketKind, Pair
from botsvc.domain.orders import OrderReport
from botsvc.domain.plans import OrderPlan
from botsvc.domain.positions import AccountPositions, MarginSettings, Position
from botsvc.exchanges.errors import NoAnswer, NotSent, unsupported
from botsvc.exchanges.paper import TITLE
from botsvc.exchanges.paper.account import Account
from botsvc.exchanges.paper.account_state import AccountState
from botsvc.exchanges.paper.futures_matching import FuturesMatchingEngine
from botsvc.exchanges.paper.matching import MatchingEngine
from botsvc.exchanges.paper.prices import Prices
from botsvc.exchanges.paper.venues import ProxyVenue
from botsvc.exchanges.ports import Activity, Hint, OpenOrders, OrderRef, Subscribed

D = TypeVar("D", bound=MatchingEngine)
T = TypeVar("T")


class PaperSession(Generic[D]):
    """One paper account's trading in one kind of market.

    Nothing runs in the background: orders are matched when the account is read, changed or streamed.
    """

    def __init__(
        self, engine_class: type[D], state: AccountState, venue: ProxyVenue, clock: Clock, timings: Timings
    ) -> None:
        self._engine_class = engine_class
        self._kind = engine_class.kind
        self._state = state
        self._venue = venue
        self._clock = clock
        self._timings = timings

    async def balances(self) -> list[Balance]:
        return (await self._poll()).balances()

    async def place(self, plan: OrderPlan, client_id: str, max_wait: float) -> OrderReport:
        market, prices = await self._market_and_prices(plan.pair, max_wait)
        return await self._edit(prices, lambda engine: engine.place(plan, client_id, market).report())

    async def cancel(self, order: OrderRef) -> None:
        """Cancel an order. This needs no price, so it works while the followed exchange is down."""
        await self._edit(Prices(), lambda engine: engine.cancel(engine.find_open(order.exchange_id, order.client_id)))

    async def amend(self, order: OrderRef, price: Decimal, quantity: Decimal) -> None:
        market, prices = await self._market_and_prices(order.pair, self._timings.request_timeout_seconds)
        await self._edit(
            prices,
            lambda engine: engine.amend(engine.find_open(order.exchange_id, order.client_id), price, quantity, market),
        )

    async def read_orders(self, orders: Sequence[OrderRef]) -> list[OrderReport]:
        engine = await self._poll()
        return [found.report() for order in orders if (found := engine.find(order.exchange_id, order.client_id))]

    async def open_orders(self, pairs: Collection[Pair]) -> OpenOrders:
        return OpenOrders([order.report() for order in (await self._poll()).account.open_orders(self._kind)])

    async def activity(self, cursor: str | None) -> Activity:
        """Return the orders that changed since the cursor, which is a revision of the account."""
        account = (await self._poll()).account
        if cursor is None:
            return Activity([], str(account.revision))
        # An account that replaced one whose key was lost is given the old account's cursor, which may not be valid
        # here.
        since = int(cursor) if cursor.isdecimal() and int(cursor) <= account.revision else 0
        # A cursor is passed back only after it has been stored, along with the reports before it.
        self._state.delivered[self._kind] = since
        return Activity([order.report() for order in account.changed_since(since, self._kind)], str(account.revision))

    async def stream(self) -> AsyncGenerator[Subscribed | OrderReport | Hint]:
        """Match orders repeatedly, and yield each change. No prices are fetched while nothing is open."""
        account = await self._state.read()
        yield Subscribed()
        while True:
            reported_revision, account = account.revision, (await self._poll()).account
            for order in account.changed_since(reported_revision, self._kind):
                yield order.report()
            is_idle = not account.open_orders(self._kind) and not self._position_pairs(account)
            await self._state.wait_for_change(account, None if is_idle else self._timings.eager_seconds)

    async def close(self) -> None:
        await self._state.wait_until_idle()

    def _position_pairs(self, account: Account) -> list[Pair]:
        """Return the pairs in which the account has a position, and so needs a mark."""
        return [position.pair for position in account.holdings.values() if position.pair.kind is self._kind]

    async def _poll(self) -> D:
        """Match the account at current prices, and return the engine, which must be used only for reading."""
        account = await self._state.read()
        resting = {order.pair for order in account.open_orders(self._kind)}
        return await self._match(
            await self._venue.price_cache.read(polled=resting, marked=self._position_pairs(account))
        )

    async def _match(self, prices: Prices) -> D:
        def match(account: Account) -> D:
            engine = self._engine_class(account, prices, self._clock())
            engine.match()
            return engine

        return await self._state.change(match)

    async def _edit(self, prices: Prices, edit: Callable[[D], T]) -> T:
        """Match the account at these prices, and then apply `edit`. The matches stand even if the edit is refused."""
        await self._match(prices)
        return await self._state.change(lambda account: edit(self._engine_class(account, prices, self._clock())))

    async def _market_and_prices(self, pair: Pair, max_wait: float) -> tuple[Market, Prices]:
        async with _before_any_change(max_wait):
            market = await self._venue.market(pair)
            return market, await self._venue.price_cache.read(
                trading=[pair], marked=self._position_pairs(await self._state.read())
            )


class FuturesSession(PaperSession[FuturesMatchingEngine]):
    """A paper session in perpetuals, which adds positions, margin and wallet transfers."""

    async def exposure(self) -> AccountPositions:
        return (await self._poll()).exposure()

    async def prepare(self, pair: Pair, terms: MarginSettings) -> None:
        market, prices = await self._market_and_prices(pair, self._timings.request_timeout_seconds)
        await self._edit(prices, lambda engine: engine.prepare(market, terms))

    async def change_margin(self, position: Position, amount: Decimal, max_wait: float) -> None:
        await self._edit(await self._marks(max_wait), lambda engine: engine.change_margin(position, amount))

    async def set_exit(self, position: Position, exit_: ExitType, price: Decimal) -> None:
        raise unsupported(TITLE, "hold a stop")

    async def transfer(self, asset: str, amount: Decimal, to: MarketKind, max_wait: float) -> None:
        await self._edit(await self._marks(max_wait), lambda engine: engine.transfer(asset, amount, to))

    async def _marks(self, max_wait: float) -> Prices:
        async with _before_any_change(max_wait):
            return await self._venue.price_cache.read(marked=self._position_pairs(await self._state.read()))


@asynccontextmanager
async def _before_any_change(max_wait: float) -> AsyncIterator[None]:
    """Limit the reads that precede a change to `max_wait` seconds, and raise `NotSent` for a timeout or `NoAnswer`.

    However the followed exchange fails, the paper account has certainly not been changed.
    """
    try:
        async with asyncio.timeout(max_wait):
            yield
    except TimeoutError:
        raise NotSent(f"{TITLE} got no prices in time.") from None
    except NoAnswer as error:
        raise NotSent(f"{TITLE} could not get the market's rules. {error}") from None
